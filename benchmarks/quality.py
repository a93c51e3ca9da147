"""Show that the report's quality measures tell good runs from spoiled ones.

    python -m benchmarks.quality HEADS_DIR [--good NAME ...] [--spoil NAME ...]

A name is a simulated head, which is made in HEADS_DIR if need be, or the path of a BIDS dataset.
Prints a Markdown table with the values beyond their limits in bold, and exits with 1 if a good
run has a warning or a spoiled one lacks the warning for its fault.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.heads import SCANS, head
from benchmarks.in_memory import Case
from qsmprep.core.numerics.morphology import dilate
from qsmprep.core.types import Grid
from qsmprep.derivatives.measures import MEASURES
from qsmprep.derivatives.quality import Quality
from qsmprep.inspection.assessment import assess


def threshold_mask(case: Case) -> Case:
    magnitude = case.echoes.magnitude[0]
    return replace(case, mask=magnitude > 0.3 * np.median(magnitude[case.mask]))


def grown_mask(case: Case) -> Case:
    return replace(case, mask=dilate(case.mask, case.grid, 12.0))


def wrong_sign(case: Case) -> Case:
    return replace(case, sign="-1")


def turned_b0(degrees: float) -> Callable[[Case], Case]:
    def spoil(case: Case) -> Case:
        b0 = Rotation.from_euler("z", degrees, degrees=True).apply(case.grid.b0)
        return replace(case, grid=Grid(case.grid.voxel_mm, tuple(b0.tolist())))

    return spoil


def heavy_noise(case: Case) -> Case:
    """Noise for a signal-to-noise ratio of 5 in the first echo."""
    echoes, rng = case.echoes, np.random.default_rng(1)
    sigma = np.median(echoes.magnitude[0][case.mask]) / 5
    real, imaginary = (
        echoes.magnitude * part(echoes.phase)
        + sigma * rng.standard_normal(echoes.phase.shape, np.float32)
        for part in (np.cos, np.sin)
    )
    magnitude, phase = np.hypot(real, imaginary), np.arctan2(imaginary, real)
    return replace(case, echoes=replace(echoes, magnitude=magnitude, phase=phase))


def moved_echo(case: Case) -> Case:
    """The second echo lies about 2 mm further forward."""
    magnitude, phase = case.echoes.magnitude.copy(), case.echoes.phase.copy()
    for images in (magnitude, phase):
        images[1] = np.roll(images[1], max(1, round(2 / case.grid.voxel_mm[1])), axis=1)
    return replace(case, echoes=replace(case.echoes, magnitude=magnitude, phase=phase))


def turned_echo(case: Case) -> Case:
    """The second echo's phase is 1 rad ahead."""
    phase = case.echoes.phase.copy()
    phase[1] = (phase[1] + 1 + np.pi) % (2 * np.pi) - np.pi
    return replace(case, echoes=replace(case.echoes, phase=phase))


def streaky_inversion(case: Case) -> Case:
    return replace(case, inversion=("tkd", {"threshold": 0.01}))


def weak_map(case: Case) -> Case:
    return replace(case, gain=0.25)


GOOD = [name for name in SCANS if name != "fine"]  # which would take many gigabytes


class Fault(NamedTuple):
    spoil: Callable[[Case], Case]
    measure: str  # the one that must warn of it
    fewest_echoes: int = 1


FAULTS = {
    "threshold for a mask": Fault(threshold_mask, "scalp_percent"),
    "mask 12 mm too wide": Fault(grown_mask, "scalp_percent"),
    "wrong sign": Fault(wrong_sign, "sign_evidence"),
    "B0 off by 25°": Fault(turned_b0(25), "b0_mismatch_deg"),
    "B0 off by 90°": Fault(turned_b0(90), "b0_mismatch_deg"),
    "heavy noise": Fault(heavy_noise, "snr"),
    "echo moved": Fault(moved_echo, "echo_shift_mm", 2),
    "echo off by 1 rad": Fault(turned_echo, "echo_misfit_rad", 3),
    "TKD at 0.01": Fault(streaky_inversion, "streaking"),
    "map 4 times too weak": Fault(weak_map, "unexplained_field_percent"),
}


def table_row(title: str, quality: Quality) -> str:
    values, cells = quality.scan | quality.methods["default"], [title]
    for name, measure in MEASURES.items():
        text = "–" if (value := values[name]) is None else measure.text(value)
        text = text.removesuffix(measure.unit).strip()
        cells.append(text if measure.accepts(value) else f"**{text}**")
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("heads_dir", type=Path)
    parser.add_argument("--good", nargs="*", default=GOOD, metavar="NAME")
    parser.add_argument("--spoil", nargs="*", default=["3t"], metavar="NAME")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    def read(name: str) -> Case:
        return Case.read(head(args.heads_dir, name, args.seed) if name in SCANS else Path(name))

    print(f"| Run | {' | '.join(MEASURES)} |\n|---|{'--:|' * len(MEASURES)}")
    wrong = []
    for name in args.good:
        quality = assess(read(name).process())
        print(table_row(Path(name).name, quality), flush=True)
        wrong += [f"{name}: {warning.topic}" for warning in quality.warnings]
    for name in args.spoil:
        case = read(name)
        for title, fault in FAULTS.items():
            if len(case.echoes.times_s) >= fault.fewest_echoes:
                quality = assess(fault.spoil(case).process())
                print(table_row(f"{Path(name).name}, {title}", quality), flush=True)
                if fault.measure not in [
                    warning.evidence["measure"] for warning in quality.warnings
                ]:
                    wrong.append(f"{name}, {title}: no warning from {fault.measure}")
    for line in wrong:
        print(line, file=sys.stderr)
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
