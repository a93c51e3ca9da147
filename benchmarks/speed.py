"""Time and memory of the real command, alone or beside another commit's in the same run."""

import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterable, Iterator
from io import BytesIO
from pathlib import Path
from statistics import median

from benchmarks.command import THIS_CHECKOUT
from benchmarks.heads import head
from benchmarks.measure import measure, typical
from benchmarks.tables import table
from qsmprep.methods.table import METHODS, STEPS

PARTS = ("command", "steps", "methods", "scaling")
_RUN = ("OUT", "participant", "--nprocs", 2)
_BARE = (*_RUN, "--no-reports")
_ROUNDS = 5


def export(commit: str, folder: Path) -> Path:
    """A folder that holds the package as it was at that commit."""
    archive = subprocess.check_output(["git", "archive", commit, "qsmprep"], cwd=THIS_CHECKOUT)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def in_turns(checkouts: list[Path], *arguments: object) -> list[str]:
    """They take turns, so that a change in the machine's speed touches all."""
    rounds = [[measure(*arguments, checkout=own) for own in checkouts] for _ in range(_ROUNDS + 1)]
    del rounds[0]  # it compiles
    cells = [
        f"{median(cost.seconds for cost in own):.1f} s, {max(cost.peak_mb for cost in own):.0f} MB"
        for own in zip(*rounds, strict=True)
    ]
    if len(checkouts) > 1:
        ratios = sorted(ours.seconds / theirs.seconds for ours, theirs in rounds)
        cells.append(f"{median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    return cells


def command_table(heads: Path, against: str | None) -> str:
    dataset, checkouts, header = head(heads, "3t"), [THIS_CHECKOUT], "Run | Time and memory"
    with tempfile.TemporaryDirectory() as folder:
        if against:
            checkouts.append(export(against, Path(folder)))
            header += f" | At {against} | Ratio of the times"
        rows = [
            ("The whole command", *in_turns(checkouts, dataset, *_RUN)),
            ("With `--no-reports`", *in_turns(checkouts, dataset, *_BARE)),
        ]
        empty = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), folder)
        first = measure(dataset, *_RUN, env=empty)
    blanks = ("", "") if against else ()
    rows += [
        ("The first run, which compiles", f"{first.seconds:.0f} s", *blanks),
        ("`--help`", f"{typical('--help').seconds:.2f} s", *blanks),
    ]
    return table(header, rows)


def steps_table(heads: Path) -> str:
    cost = typical(head(heads, "3t"), *_RUN, by_step=True)
    steps = [step for step in cost.steps if step.title]
    rows = [
        (step.title, f"{step.seconds:.2f}", f"{step.peak_mb:.0f}", f"{step.declared_mb:.0f}")
        for step in steps
    ]
    rest_s = cost.seconds - sum(step.seconds for step in steps)
    rows.append(("imports, discovery, the graph and the page", f"{rest_s:.2f}", "", ""))
    return table("Step | Seconds | Peak MB | MB told to Nipype", rows)


def methods_table(heads: Path) -> str:
    """Each method, then each other step in place of the default's."""
    in_methods = {name for method in METHODS.values() for name in method.steps[:1]}
    in_methods |= set(METHODS["default"].steps)
    choices = [("--method", name) for name in METHODS]
    choices += [
        (f"--{step.stage}", name)
        for name, step in STEPS.items()
        if step.is_in_chain and name not in in_methods
    ]

    def row(flag: str, name: str) -> tuple[str, ...]:
        measure(head(heads, "tiny"), *_BARE, flag, name)  # compiles
        cost = measure(head(heads, "3t"), *_BARE, flag, name, by_step=True)
        used = max(step.peak_mb / step.declared_mb for step in cost.steps if step.title)
        return f"`{flag} {name}`", f"{cost.seconds:.0f}", f"{cost.peak_mb:.0f}", f"{used:.2f}"

    return table(
        "Choice | Seconds | Peak MB | Most used / declared", [row(*choice) for choice in choices]
    )


def link_subjects(source: Path, dataset: Path, count: int) -> Path:
    for label in (f"sub-{number:04}" for number in range(count)):
        (dataset / label / "anat").mkdir(parents=True)
        for file in source.glob("sub-01/anat/*"):
            (dataset / label / "anat" / file.name.replace("sub-01", label)).symlink_to(file)
    shutil.copy(source / "dataset_description.json", dataset)
    return dataset


def scaling_table(heads: Path) -> str:
    dataset, tiny = head(heads, "3t"), head(heads, "tiny")
    one, fine = typical(dataset, *_RUN), measure(head(heads, "fine"), *_RUN)
    with tempfile.TemporaryDirectory() as folder:
        eight = measure(link_subjects(dataset, Path(folder, "eight"), 8), *_RUN)
        crowd = link_subjects(tiny, Path(folder, "crowd"), 1000)
        picking_s = typical(crowd, *_RUN, "--participant-label", "0500").seconds
    picking_s -= typical(tiny, *_RUN).seconds
    return table(
        "Measure | Result",
        [
            ("Time at ten times the voxels", f"{fine.seconds / one.seconds:.1f}-fold"),
            ("Memory at ten times the voxels", f"{fine.peak_mb / one.peak_mb:.1f}-fold"),
            ("Eight subjects", f"{eight.seconds / one.seconds:.1f} single runs"),
            ("Picking one subject of 1,000 adds", f"{picking_s:.2f} s"),
        ],
    )


def tables(heads: Path, parts: Iterable[str], against: str | None) -> Iterator[str]:
    makers = {"steps": steps_table, "methods": methods_table, "scaling": scaling_table}
    for part in parts:
        if part == "command":
            yield command_table(heads.absolute(), against)
        elif part in makers:
            yield makers[part](heads.absolute())
