"""The ``qsmprep-dicom`` command."""

import argparse
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from qsmprep import __version__
from qsmprep.errors import QsmprepError

_EXTRA_MODULES = ("dcm2niix", "pydicom", "tqdm")
_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qsmprep-dicom",
        description="From the scanner's DICOM to BIDS, and qsmprep's maps back to DICOM.",
        epilog="Exit status 0: done. 1: nothing was usable, or something failed. "
        "2: nothing could start.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_import(commands.add_parser("import", **_about(_import)))
    _add_export(commands.add_parser("export", **_about(_export)))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``qsmprep-dicom``, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if missing := [name for name in _EXTRA_MODULES if find_spec(name) is None]:
        return _fail(
            f"DICOM support is not installed (no {', '.join(missing)}). Add it with: "
            'pip install "qsmprep[dicom]"'
        )
    try:
        with _terminating_like_ctrl_c():
            return (_import if arguments.command == "import" else _export)(arguments)
    except QsmprepError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(
            f"{error.filename or 'Writing a file'}: {error.strerror}. Mend that, and run it again."
        )
    except KeyboardInterrupt:
        print("\nqsmprep-dicom: interrupted. Run the same command to go on.", file=sys.stderr)
        return _INTERRUPTED


def _add_import(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dicom_dir", metavar="DICOM_DIR", type=Path, help="a folder or a zip; it is only read")
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="the dataset to create or add to")
    add("--dry-run", action="store_true", help="print the table of series, and write nothing")
    add(
        "--series",
        **_several("SERIES"),
        help="take only these series: numbers, or descriptions such as '*qsm*'. "
        "A magnitude and its phase always go together",
    )
    add("--skip-series", **_several("SERIES"), help="leave these series")
    add("--patient", **_several("ID"), help="take only the people with these patient IDs")
    add("--date", **_several("YYYY-MM-DD"), help="take only the visits of these days")
    add(
        "--subject",
        "--participant-label",
        metavar="LABEL",
        type=_label("sub"),
        help="the label of the one person, in place of the next number",
    )
    add(
        "--session",
        "--session-label",
        metavar="LABEL",
        type=_label("ses"),
        help="the label of each person's one visit, in place of the next number",
    )
    add(
        "--same-person",
        action="store_true",
        help="with --subject: these visits are that subject's, whatever their headers say",
    )
    add(
        "--ignore-labels",
        action="store_true",
        help="also take series that are marked as derived, filtered or lossy, if the mark is wrong",
    )
    _add_nprocs(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output_dir", metavar="OUTPUT_DIR", type=Path, help="qsmprep's output folder")
    add("dicom_dir", metavar="DICOM_DIR", type=Path, help="the original DICOM; it is only read")
    add("destination", metavar="DESTINATION", type=Path, help="gets a folder for each new series")
    add(
        "--subject",
        "--participant-label",
        **_several("LABEL"),
        type=_label("sub"),
        help="export only these subjects",
    )
    add(
        "--bids-dir",
        type=Path,
        help="the imported dataset, for its key, if it is no longer where qsmprep read it",
    )
    _add_nprocs(parser)


def _add_nprocs(parser: argparse.ArgumentParser) -> None:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"'{text}' is no count. Give 1 or more.")
        return int(text)

    parser.add_argument("--nprocs", metavar="N", type=count, help="cores to use (default: all)")


def _about(command: Callable[..., int]) -> dict:
    return {"help": command.__doc__, "description": command.__doc__}


def _several(metavar: str) -> dict:
    return {"nargs": "+", "action": "extend", "default": [], "metavar": metavar}


def _label(entity: str) -> Callable[[str], str]:
    def label(text: str) -> str:
        if not re.fullmatch("[A-Za-z0-9]+", own := text.removeprefix(f"{entity}-")):
            raise argparse.ArgumentTypeError(f"'{text}' is no label. Use letters and digits only.")
        return own

    return label


def _import(arguments: argparse.Namespace) -> int:
    """Find the gradient echoes with phase, and write them as BIDS with their anatomical scans."""
    from qsmprep.core.numerics.machine import allowed_cpus
    from qsmprep.dicom.importing import import_dicom
    from qsmprep.dicom.key import key_path
    from qsmprep.dicom.labels import WantedLabels
    from qsmprep.dicom.selection import Selection
    from qsmprep.dicom.table import series_table

    done = import_dicom(
        arguments.dicom_dir,
        arguments.bids_dir,
        selection=Selection(
            arguments.patient, arguments.date, arguments.series, arguments.skip_series
        ),
        wanted=WantedLabels(arguments.subject, arguments.session, arguments.same_person),
        trust_labels=not arguments.ignore_labels,
        dry_run=arguments.dry_run,
        processes=arguments.nprocs or allowed_cpus(),
    )
    _say(series_table(done))
    _warn(done.warnings + done.failures)
    if not done.scans and not done.failures:
        return _fail(
            f"{arguments.dicom_dir} holds no DICOM image. Give the scanner's folder or zip."
        )
    if not done.images:
        _warn(["Nothing can be imported. The table gives each series' reason."])
    elif not arguments.dry_run:
        _say(
            f"\n{len(done.images) - len(done.there_already)} new scan(s) in {arguments.bids_dir}. "
            f"The key to the names is {key_path(arguments.bids_dir)}: do not share it."
        )
    return 0 if done.images and not done.failures else 1


def _export(arguments: argparse.Namespace) -> int:
    """Write susceptibility, R2* and SWI as new series of the original study."""
    from qsmprep.core.numerics.machine import allowed_cpus
    from qsmprep.dicom.exporting import export_maps

    done = export_maps(
        arguments.output_dir,
        arguments.dicom_dir,
        arguments.destination,
        subjects=arguments.subject,
        bids_dir=arguments.bids_dir,
        processes=arguments.nprocs or allowed_cpus(),
    )
    _say("\n".join(done.written))
    _warn(done.warnings + done.failures)
    return 0 if done.written and not done.failures else 1


def _say(text: str) -> None:
    """A terminal's code page may lack the letters of a series' name."""
    encoding = sys.stdout.encoding or "utf-8"
    if text:
        print(text.encode(encoding, "replace").decode(encoding))


def _warn(warnings: Sequence[str]) -> None:
    from qsmprep.dicom.labels import printable

    for warning in warnings:
        print(f"qsmprep-dicom: warning: {printable(warning)}", file=sys.stderr)


def _fail(message: str) -> int:
    print(f"qsmprep-dicom: error: {message}", file=sys.stderr)
    return 2


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    """So that unpacked DICOM files are cleared from the temporary folder."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


if __name__ == "__main__":
    sys.exit(main())
