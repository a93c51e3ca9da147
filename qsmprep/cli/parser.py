"""The command line's arguments. A flag that is not given is absent, so --config can set it."""

import argparse
from pathlib import Path
from typing import Any

from qsmprep import __version__
from qsmprep.methods.table import METHODS, steps_of

ENGINES = ("Linear", "MultiProc", "SLURM", "SLURMGraph", "SGE", "PBS", "LSF")


class _OrPlugin(list[str]):
    """Choices that admit an installed plug-in's name too. Only another name makes it look."""

    def __contains__(self, name: object) -> bool:
        if super().__contains__(name):
            return True
        from qsmprep.methods.plugins import installed

        return name in installed()


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is no whole number above 0")
    return int(text)


def megabytes(text: str) -> int:
    """A size in MB, or with fMRIPrep's suffixes: 8000, 8G, 8GB."""
    number = text.upper().removesuffix("B")
    scale = {"M": 1, "G": 1000, "T": 10**6}.get(number[-1:])
    return positive(number[:-1]) * scale if scale else positive(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qsmprep",
        usage="qsmprep BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Quantitative susceptibility maps from a BIDS dataset's gradient-echo scans.",
        epilog="Exit status: 0, all done; 1, some acquisition failed; 2, nothing could start.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("bids_dir", type=Path, help="the BIDS dataset; it is never written to")
    parser.add_argument("output_dir", type=Path, help="where the derivatives go")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="participant makes the maps; group then gathers their tables",
    )
    group: Any = parser

    def add(*flags: str, **details: Any) -> None:
        # BIDS apps spell their flags with underscores, and fMRIPrep with hyphens.
        if details.get("nargs") == "+":
            details["action"] = "extend"
        action = group.add_argument(*flags, **details)
        twins = {"--" + flag[2:].replace("-", "_") for flag in flags if flag.startswith("--")}
        if twins := twins - set(flags):
            hidden = {**details, "dest": action.dest, "help": argparse.SUPPRESS}
            group.add_argument(*sorted(twins), **hidden)

    group = parser.add_argument_group("which scans")
    add("--participant-label", nargs="+", metavar="LABEL", help="subjects, with or without sub-")
    add("--session-label", nargs="+", metavar="LABEL", help="sessions, with or without ses-")
    add("--bids-filter-file", type=Path, metavar="FILE", help="JSON that selects by BIDS entities")
    add("--skip-bids-validation", action="store_true", help="do not check the dataset's form")

    group = parser.add_argument_group("how to process them")
    add(
        "--method",
        nargs="+",
        choices=_OrPlugin(METHODS),
        metavar="NAME",
        help=f"one or more of: {', '.join(METHODS)}, or a plug-in's (default: default)",
    )
    for stage in ("unwrap", "background", "inversion"):
        names = steps_of(stage)
        add(
            f"--{stage}",
            choices=_OrPlugin(names),
            metavar="STEP",
            help=f"replace that step: {', '.join(names)}, or a plug-in's",
        )
    add(
        "--as-published",
        action="store_true",
        help="run each paper's method with the paper's own steps and constants, and nothing else",
    )
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="TOML that sets any parameter; each run writes one",
    )
    add(
        "--mask",
        choices=("brain", "signal"),
        help="signal: all that has signal, for phantoms, specimens and the body (default: brain)",
    )
    add(
        "--derivatives",
        "-d",
        nargs="+",
        metavar="PATH",
        help="datasets whose masks, fields, segmentations and transforms are reused",
    )
    add(
        "--phase-sign",
        choices=("auto", "+1", "-1"),
        help="what the phase is multiplied by to make iron positive (default: auto)",
    )
    add(
        "--reference",
        metavar="REGION",
        help="what is set to 0 ppm: brain (default), csf, none, or a region of the atlas",
    )

    group = parser.add_argument_group("what else to write")
    add(
        "--output-spaces",
        nargs="+",
        metavar="SPACE",
        help="also resample the map to T1w, or to a template such as MNI152NLin2009cAsym:res-2",
    )
    add(
        "--atlas",
        metavar="NAME_OR_FILE",
        help="tabulate regions of a TemplateFlow atlas such as MASSP20, or of a label image",
    )
    add(
        "--no-label-refinement",
        action="store_true",
        help="leave the atlas where the registration puts it, without fitting it to the maps",
    )
    add(
        "--separate-sources",
        action="store_true",
        help="also split the map into its paramagnetic (iron) and diamagnetic (myelin) parts",
    )
    add("--no-reports", action="store_true", help="make no HTML report and no quality measures")

    group = parser.add_argument_group("the group level")
    add(
        "--model",
        metavar="TERMS",
        help='fit each region to columns of participants.tsv, such as "group + age + sex"',
    )
    add(
        "--include-do-not-use",
        action="store_true",
        help='keep maps marked "do not use" in the models and the mean maps',
    )

    group = parser.add_argument_group("how to run")
    add(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        type=positive,
        metavar="N",
        help="CPUs in all (default: all that the job or the container allows)",
    )
    add(
        "--omp-nthreads",
        type=positive,
        metavar="N",
        help="threads for one acquisition (default: up to 8)",
    )
    add(
        "--mem-mb",
        "--mem",
        type=megabytes,
        metavar="MB",
        help="memory in all (default: what the job or the container allows)",
    )
    add(
        "--work-dir",
        "-w",
        type=Path,
        metavar="PATH",
        help="keep each step's result here, so that a rerun redoes only what changed",
    )
    add(
        "--plugin",
        choices=ENGINES,
        metavar="NAME",
        help=f"where the acquisitions run: {', '.join(ENGINES)}",
    )
    add(
        "--plugin-args",
        metavar="JSON",
        help="its arguments: a JSON object, or a file that holds one",
    )
    add("--dry-run", action="store_true", help="list the scans and the findings; write nothing")
    add("--verbose", "-v", action="count", help="print each finding; twice, Nipype's log as well")
    parser.add_argument("--version", action="version", version=f"qsmprep {__version__}")
    return parser
