"""Does the verdict earn its colour? Random scans, a third of them clean, by the default method.

    python -m benchmarks.verdicts WORK_DIR [--seed N] [--scans N] [--kinds NAME ...]

A map is wrong if the mean values of its deep nuclei are off by over 10 ppb on average, with
the map's own reference. At least 95% of the wrong maps must get a warning that names their
true cause, and at most 2% of the clean scans any warning; otherwise the exit status is 1.
Each outcome is kept in WORK_DIR, so a stopped run goes on; use a new folder for changed code.
"""

import argparse
import copy
import json
import math
import sys
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

from benchmarks.hard_cases import Head
from benchmarks.head_phantom import PRESETS, simulate
from benchmarks.in_memory import Case, warnings_of
from benchmarks.random_faults import KINDS, blank_background, choose_protocol
from benchmarks.score import NUCLEI
from benchmarks.tables import table
from qsmprep.engine.allocator import keep_freed_memory
from qsmprep.errors import InputError

WRONG_PPB = 10
SCANS = 201
CLEAN = "clean"
_NEAR_MM = 20  # a reader who looks there finds it
# The simulator's brain is a large one. Shrunk until its voxels are 2 mm, it holds 1.2 litres.
_VOXEL_MM, _SHRINK = 2.35, 2 / 2.35
_STRAIGHT = replace(
    PRESETS["small"],
    shape=(80, 96, 68),
    voxel_mm=(_VOXEL_MM,) * 3,
    echo_ms=(4.0, 9.0, 14.0, 19.0, 24.0, 29.0),
)
SCANNERS = (
    _STRAIGHT,
    replace(_STRAIGHT, tilt_deg=(14.0, -5.0, 0.0)),
    replace(_STRAIGHT, tesla=7.0, echo_ms=(2.5, 5.0, 7.5, 10.0, 12.5, 15.0)),
)


@dataclass(frozen=True)
class Outcome:
    kind: str
    nuclei_ppb: float | None  # None if the scan was refused
    findings: list[str]  # the warnings' codes, or the error
    do_not_use: bool
    source_off_mm: float | None = None  # from what was implanted, to the nearest source named

    @property
    def is_wrong(self) -> bool:
        return self.nuclei_ppb is not None and self.nuclei_ppb > WRONG_PPB

    @property
    def names_cause(self) -> bool:
        """One code stands for metal, air and voids, so it must come with the right place."""
        codes = set(self.findings) & set(KINDS[self.kind].codes if self.kind != CLEAN else ())
        is_placed = self.source_off_mm is not None and self.source_off_mm < _NEAR_MM
        return bool(codes - {"strong-sources"}) or (bool(codes) and is_placed)


@cache
def simulated_head(folder: Path, scanner: int, seed: int) -> Head:
    root = folder / f"scanner-{scanner}_seed-{seed}"
    if not (root / "dataset_description.json").exists():
        simulate(SCANNERS[scanner], root, 100 * seed + scanner)
    head = Head(root)
    head.signal = head.signal.astype(np.complex64)
    return head


def kind_of(index: int) -> str:
    return CLEAN if index % 3 == 0 else list(KINDS)[(index - index // 3) % len(KINDS)]


def draw_scan(heads: Path, seed: int, index: int) -> Head:
    rng = np.random.default_rng([seed, index])
    head = copy.deepcopy(simulated_head(heads, int(rng.integers(len(SCANNERS))), seed))
    head.rng, is_blanked = rng, rng.random() < 0.2
    choose_protocol(head)
    if (kind := kind_of(index)) != CLEAN:
        KINDS[kind].spoil(head)
    if is_blanked:
        blank_background(head)
    head.affine[:3] *= _SHRINK
    head.signal = head.signal.astype(np.complex64)
    return head


def nuclei_ppb(head: Head, chi: np.ndarray) -> float:
    """With the map's own reference, and over the voxels that have a value."""
    valued = np.isin(head.labels, NUCLEI) & (chi != 0)
    if not valued.any():
        return 1e3
    error, labels = (chi - head.chi)[valued] + head.chi[head.brain].mean(), head.labels[valued]
    return float(1000 * np.abs(ndimage.mean(error, labels, np.unique(labels))).mean())


def judge(head: Head, kind: str) -> Outcome:
    with TemporaryDirectory() as folder:
        head.write(Path(folder))
        try:
            maps = Case.read(Path(folder)).process()
        except InputError as error:
            return Outcome(kind, None, [str(error).replace(folder, "")], True)
    warnings = warnings_of(maps)
    named = [s["position_mm"] for own in warnings for s in own.evidence.get("sources", ())]
    implanted = [head.affine[:3] @ [*voxel, 1] for voxel in head.implanted]
    return Outcome(
        kind,
        round(nuclei_ppb(head, maps.results[0].chi.T), 1),
        [warning.code for warning in warnings],
        any(warning.do_not_use and warning.affects("chi") for warning in warnings),
        min((math.dist(a, b) for a in named for b in implanted), default=None),
    )


def row(title: str, outcomes: list[Outcome]) -> list[object]:
    wrong = [outcome for outcome in outcomes if outcome.is_wrong]
    right = [o for o in outcomes if o.nuclei_ppb is not None and not o.is_wrong]
    groups = (
        outcomes,
        [outcome for outcome in outcomes if outcome.nuclei_ppb is None],
        wrong,
        [outcome for outcome in wrong if outcome.names_cause],
        [outcome for outcome in wrong if outcome.do_not_use],
        right,
        [outcome for outcome in right if outcome.findings],
        [outcome for outcome in right if outcome.do_not_use],
    )
    return [title, *map(len, groups)]


def summarise(outcomes: list[Outcome]) -> bool:
    """Print the table, and tell whether both shares are met."""
    header = (
        "Kind | Scans | Refused | Wrong maps | …with the cause named | …marked do not use"
        " | Right maps | …with a warning | …marked do not use"
    )
    rows = [row(kind, [o for o in outcomes if o.kind == kind]) for kind in (CLEAN, *KINDS)]
    print(table(header, [*(cells for cells in rows if cells[1]), row("**All**", outcomes)]))
    named = [outcome.names_cause for outcome in outcomes if outcome.is_wrong]
    warned = [bool(outcome.findings) for outcome in outcomes if outcome.kind == CLEAN]
    print(f"\nWrong maps whose cause is named: {sum(named)} of {len(named)}.")
    print(f"Clean scans with a warning: {sum(warned)} of {len(warned)}.")
    return sum(named) >= 0.95 * len(named) and sum(warned) <= 0.02 * len(warned)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--heads", type=Path, help="where to keep the heads; default: WORK_DIR")
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--scans", type=int, default=SCANS)
    parser.add_argument("--kinds", nargs="+", choices=[CLEAN, *KINDS], metavar="NAME")
    args = parser.parse_args()
    args.work_dir.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    outcomes = []
    for index in range(args.scans):
        kind, kept = kind_of(index), args.work_dir / f"seed-{args.seed}_scan-{index}.json"
        if args.kinds and kind not in args.kinds:
            continue
        if not kept.exists():
            outcome = judge(draw_scan(args.heads or args.work_dir, args.seed, index), kind)
            kept.write_text(json.dumps(asdict(outcome)))
            found = [finding[:60] for finding in outcome.findings]
            print(index, kind, outcome.nuclei_ppb, *found, sep=" | ", file=sys.stderr)
        outcomes.append(Outcome(**json.loads(kept.read_text())))
    return not summarise(outcomes)


if __name__ == "__main__":
    sys.exit(main())
