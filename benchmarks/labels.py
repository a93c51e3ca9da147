"""Do the labels sit on the nuclei, whatever their iron? python -m benchmarks.labels --help

Heads and outputs are kept in the work folder, and those that are there are not made again. Only
`overlap` takes more than the first seed, and only `real` more than the first study.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import atlas_head
from benchmarks.command import THIS_CHECKOUT, run
from benchmarks.study import RELAXIVITY
from benchmarks.tables import table
from qsmprep.core.labels.nuclei import Nucleus, nucleus_named
from qsmprep.core.labels.placement import judge_labels
from qsmprep.core.labels.refinement import refine_labels
from qsmprep.core.types import Grid
from qsmprep.files.filenames import beside
from qsmprep.files.images import load, save
from qsmprep.files.text import read_table
from qsmprep.files.volumes import load_labels
from qsmprep.spaces.registration import transform

NUCLEI = {name: left for name, left in atlas_head.NUCLEI.items() if name != "dentate"}
# Neighbours change in opposite ways, which tempts a shared border most.
_DOUBLED_FIRST = ("caudate", "pallidum", "red-nucleus")
IRON = {
    "usual": {},
    "first": {name: 2 if name in _DOUBLED_FIRST else 0.5 for name in NUCLEI},
    "second": {name: 0.5 if name in _DOUBLED_FIRST else 2 for name in NUCLEI},
}
_PLANTED_PPB = {"lesions": 25, "microbleeds": 400}
_T1W = "sub-01/anat/sub-01_T1w.nii.gz"


def sides(name: str) -> list[list[int]]:
    return [[index + side for index in NUCLEI[name]] for side in (0, 100)]


def nuclei_of(cit168: Path) -> dict[int, Nucleus]:
    names = read_table(beside(cit168, ".tsv"))
    return {int(row["index"]): own for row in names if (own := nucleus_named(row["name"]))}


def both(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


@dataclass(frozen=True)
class Labelled:
    """One scan's truth, and what the command made of it."""

    dataset: Path
    anat: Path

    @classmethod
    def by_command(cls, dataset: Path, subject: str, out: Path, cit168: Path) -> "Labelled":
        anat = out / f"sub-{subject}/anat"
        if not any(anat.glob("*_seg-*_stats.tsv")):
            run(dataset, out, "--atlas", cit168, "--participant-label", subject, "--nprocs", 1)
        return cls(dataset, anat)

    def file(self, pattern: str) -> Path:
        return next(self.anat.glob(pattern))

    def truth(self, name: str) -> np.ndarray:
        return load(self.dataset / f"derivatives/truth/{name}.nii.gz")[0]

    def maps(self) -> tuple[np.ndarray, np.ndarray, Grid]:
        chi, geometry = load(self.file("*_Chimap.nii.gz"))
        return chi, load(self.file("*_R2starmap.nii.gz"))[0], geometry.grid

    def before_and_after(self, cit168: Path) -> tuple[np.ndarray, np.ndarray]:
        """The labels as registered, and as refined."""
        refined, geometry = load_labels(self.file("*_dseg.nii.gz"))
        kinds = ("*_from-MNI*_xfm.h5", "*_from-T1w_to-GRE_*.txt")
        way = [str(path) for kind in kinds for path in self.anat.glob(kind)]
        with tempfile.TemporaryDirectory() as folder:
            return transform(*load_labels(cit168), geometry, way, Path(folder)), refined

    def rows(self, indices: Sequence[int]) -> list[dict[str, str]]:
        rows = read_table(self.file("*_seg-*_stats.tsv"))
        return [row for row in rows if int(row["index"]) in indices]

    def fit(self, name: str) -> str:
        rows = [self.rows(side)[0] for side in sides(name)]
        marks = {"good": "", "poor": " (poor)"}
        return ", ".join(f"{float(row['fit']):.2f}{marks[row['placement']]}" for row in rows)

    def volume_and_mean(self, indices: Sequence[int]) -> np.ndarray:
        """From the table, as a study would take them."""
        volumes, means = np.transpose(
            [(float(row["volume_mm3"]), float(row["chi_mean_ppm"])) for row in self.rows(indices)]
        )
        return np.array([volumes.sum(), np.average(means, weights=volumes)])

    def means_in_true_nuclei(self) -> dict[str, np.ndarray]:
        """Of the truth and of the map, both relative to the brain's, on the left and the right."""
        chi, labels = self.truth("chi"), self.truth("atlas")
        both_maps = (chi - chi[self.truth("brain") > 0].mean(), self.maps()[0])
        return {
            name: np.array(
                [[own[np.isin(labels, s)].mean() for s in sides(name)] for own in both_maps]
            )
            for name in NUCLEI
        }


def simulated(work: Path, cit168: Path, seed: int, iron: str = "usual") -> Labelled:
    dataset = work / f"atlas-{iron}-{seed}"
    if not (dataset / "derivatives/truth/atlas.nii.gz").exists():
        atlas_head.simulate(cit168, dataset, seed, IRON[iron])
    return Labelled.by_command(dataset, "01", work / f"{dataset.name}-out", cit168)


def with_t1w(work: Path, cit168: Path, seed: int) -> Labelled:
    source, dataset = simulated(work, cit168, seed).dataset, work / f"atlas-t1w-{seed}"
    if not dataset.exists():
        shutil.copytree(source, dataset)
        shutil.copy(source / "derivatives/truth/T1w.nii.gz", dataset / _T1W)
    return Labelled.by_command(dataset, "01", work / f"{dataset.name}-out", cit168)


def real(work: Path, cit168: Path, study: Path, way: str = "base") -> Labelled:
    return Labelled.by_command(study, way, work / f"{study.name}-out", cit168)


def dice(first: np.ndarray, second: np.ndarray, indices: Sequence[int]) -> float:
    first, second = np.isin(first, indices), np.isin(second, indices)
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def overlap_rows(work: Path, cit168: Path, seeds: Sequence[int]) -> Iterator[list[object]]:
    heads = {str(seed): simulated(work, cit168, seed) for seed in seeds}
    heads[f"{seeds[0]}, with a T1w"] = with_t1w(work, cit168, seeds[0])
    for title, head in heads.items():
        truth, stages = head.truth("atlas"), head.before_and_after(cit168)
        for name in NUCLEI:
            overlaps = [both((dice(own, truth, s) for s in sides(name)), ".2f") for own in stages]
            yield [title, name, *overlaps, head.fit(name)]


def iron_rows(work: Path, cit168: Path, seeds: Sequence[int]) -> Iterator[list[object]]:
    usual, *changed = (simulated(work, cit168, seeds[0], iron) for iron in IRON)
    true_means = [head.means_in_true_nuclei() for head in (usual, *changed)]
    for name in NUCLEI:
        for head, iron, means in zip(changed, ("first", "second"), true_means[1:], strict=True):
            (volumes, before), (new_volumes, after) = (
                np.transpose([own.volume_and_mean(side) for side in sides(name)])
                for own in (usual, head)
            )
            planted, mapped = means[name] - true_means[0][name]
            shares = (both(change / planted, ".0%") for change in (after - before, mapped))
            yield [name, f"× {IRON[iron][name]}", both(new_volumes / volumes - 1, "+.1%"), *shares]


def real_rows(work: Path, cit168: Path, studies: Sequence[Path]) -> Iterator[list[object]]:
    for study in studies:
        brain = real(work, cit168, study)
        ppb, stages = 1000 * brain.truth("chi"), brain.before_and_after(cit168)
        for name in NUCLEI:
            means = (both((ppb[np.isin(o, s)].mean() for s in sides(name)), ".0f") for o in stages)
            yield [study.name, name, *means, brain.fit(name)]


def real_iron_rows(work: Path, cit168: Path, studies: Sequence[Path]) -> Iterator[list[object]]:
    """One nucleus at a time gets more or less iron in the maps, and the labels are fitted anew."""
    brain, nuclei = real(work, cit168, studies[0]), nuclei_of(cit168)
    (registered, usual), truth = brain.before_and_after(cit168), brain.truth("chi")
    chi, r2star, grid = brain.maps()
    is_free = ~np.isin(usual, list(nuclei))
    for name in NUCLEI:
        iron = sum(iron_of(np.isin(usual, side), is_free, truth) for side in sides(name))
        for factor in (0.5, 2):
            added = np.float32((factor - 1) * iron)
            maps = (chi + added, r2star + RELAXIVITY * added, chi != 0, grid)
            labels, growths, shares = refine_labels(registered, nuclei, *maps), [], []
            for side in sides(name):
                before, after = np.isin(usual, side), np.isin(labels, side)
                growths.append(after.sum() / before.sum() - 1)
                shares.append((maps[0][after].mean() - chi[before].mean()) / added[before].mean())
            yield [name, f"× {factor}", both(growths, "+.0%"), both(shares, ".0%")]


def iron_of(inside: np.ndarray, is_free: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A nucleus's χ, times the share of each voxel that its value suggests the nucleus fills."""
    widened = ndimage.binary_dilation(inside)
    shell = ndimage.binary_dilation(widened, iterations=2) & ~widened & is_free
    around, core = np.median(truth[shell]), np.median(truth[ndimage.binary_erosion(inside)])
    return core * np.maximum((truth - around) / (core - around), 0) * (inside | widened & is_free)


def rescan_rows(work: Path, cit168: Path, studies: Sequence[Path]) -> Iterator[list[object]]:
    """How far a label's volume, and the truth under it, move when the brain is scanned again."""

    def measured(way: str) -> np.ndarray:
        brain = real(work, cit168, studies[0], way)
        labels, ppb = load_labels(brain.file("*_dseg.nii.gz"))[0], 1000 * brain.truth("chi")
        if way == "thick":  # each slice is centred on every other one of the truth
            ppb = ndimage.convolve1d(ppb, [0.25, 0.5, 0.25], axis=0)[::2]
        return np.array(
            [
                [brain.volume_and_mean(side)[0], ppb[np.isin(labels, side)].mean()]
                for name in NUCLEI
                for side in sides(name)
            ]
        ).T

    volumes, truths = measured("base")
    for way in ("noisy", "tilted", "thick", "oneecho"):
        own_volumes, own_truths = measured(way)
        growths, gaps = np.abs(own_volumes / volumes - 1), np.abs(own_truths - truths)
        yield [
            way,
            both((np.median(growths), growths.max()), ".0%"),
            both((np.median(gaps), gaps.max()), ".1f"),
        ]


def lesion_rows(work: Path, cit168: Path, studies: Sequence[Path]) -> Iterator[list[object]]:
    """The study's planted lesions and microbleeds, as a mask of the scans with and without them."""
    study = studies[0]
    masks, out = work / f"{study.name}-masks", work / f"{study.name}-lesions-out"
    (lesions, geometry), (bleeds, _) = (
        load_labels(study / f"derivatives/truth/planted-{kind}.nii.gz") for kind in _PLANTED_PPB
    )
    drawn = np.uint8(lesions + 2 * bleeds)
    for way in ("base", "changed"):
        (anat := masks / f"sub-{way}/anat").mkdir(parents=True, exist_ok=True)
        save(drawn, geometry, anat / f"sub-{way}_label-lesion_mask.nii.gz")
    run(study, out, "-d", masks, "--participant-label", "base", "changed", "--nprocs", 1)
    before, after = (read_table(own) for own in sorted(out.glob("*/anat/*lesion_stats.tsv")))
    for value, (kind, ppb) in enumerate(_PLANTED_PPB.items(), 1):
        pairs = [p for p in zip(before, after, strict=True) if f"value {value}" in p[0]["name"]]
        volume = sum(float(row["volume_mm3"]) for _, row in pairs)
        true_volume = np.count_nonzero(drawn == value) * np.prod(geometry.grid.voxel_mm)
        rises = 1000 * np.diff([[float(row["chi_contrast_ppm"]) for row in p] for p in pairs])
        spread = f"{rises.mean():.1f} ({rises.min():.1f} to {rises.max():.1f})"
        yield [kind, len(pairs), f"{volume / true_volume:.0%}", ppb, spread]


def warning_rows(
    work: Path, cit168: Path, seeds: Sequence[int], studies: Sequence[Path]
) -> Iterator[list[object]]:
    """How many labels are called poor, once all are pushed off their nuclei along an axis."""
    nuclei = nuclei_of(cit168)
    scans = {
        "Simulated": simulated(work, cit168, seeds[0]),
        "Real": real(work, cit168, studies[0]),
    }
    for title, scan in scans.items():
        labels = load_labels(scan.file("*_dseg.nii.gz"))[0]
        labels *= np.isin(labels, list(nuclei))
        chi, r2star, grid = scan.maps()
        shares = []
        for voxels in range(4):
            placements = []
            for axis, way in product(range(3), (-voxels, voxels)) if voxels else [(0, 0)]:
                off = np.roll(labels, way, axis)
                judged = judge_labels(off, off, nuclei, chi, r2star, chi != 0, grid)
                placements += [own.placement for own in judged.values()]
            shares.append(f"{placements.count('poor') / len(placements):.0%}")
        yield [title, *shares]


def time_rows(
    work: Path, cit168: Path, studies: Sequence[Path], other: Path | None
) -> Iterator[list[object]]:
    """What --atlas adds to the command on one core: registration, labels and table."""
    alone = ("--participant-label", "base", "--nprocs", 1)
    for checkout in filter(None, (other, THIS_CHECKOUT)):
        costs = []
        for options in ((), ("--atlas", cit168)):
            with tempfile.TemporaryDirectory() as out:
                start = clocks()
                run(studies[0], Path(out), *alone, *options, checkout=checkout)
                costs.append(clocks() - start)
        yield [checkout, *(f"{seconds:.1f}" for seconds in costs[1] - costs[0])]


def clocks() -> np.ndarray:
    now = os.times()
    return np.array([now.elapsed, now.children_user + now.children_system])


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).absolute()

    # Each part's header, its rows, and the flags whose values those take.
    parts = {
        "overlap": ("Head | Nucleus | Registered | Refined | Fit", overlap_rows, ["seeds"]),
        "iron": ("Nucleus | Iron | Volume | Share | With true labels", iron_rows, ["seeds"]),
        "real": ("Scan | Nucleus | Registered | Refined | Fit", real_rows, ["study"]),
        "real-iron": ("Nucleus | Iron | Volume | Share of the change", real_iron_rows, ["study"]),
        "rescans": ("Scan | Volume | True χ under the label, ppb", rescan_rows, ["study"]),
        "warnings": ("Scan | In place | 1 voxel off | 2 | 3", warning_rows, ["seeds", "study"]),
        "lesions": ("Kind | Rows | Volume | Planted | Rise of contrast", lesion_rows, ["study"]),
        "time": ("Checkout | Seconds | CPU seconds", time_rows, ["study", "against"]),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.labels", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--cit168", type=path, required=True, help="its labels; right is 100 more")
    parser.add_argument("--work", type=path, default=path(".benchmarks"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="of simulated heads")
    parser.add_argument("--study", type=path, nargs="+", help="what benchmarks.study made")
    parser.add_argument("--against", type=path, help="another checkout, which has run before")
    given = vars(parser.parse_args())
    for part in given["parts"]:
        if lacking := [flag for flag in parts[part][2] if flag != "against" and not given[flag]]:
            parser.error(f"{part} needs --{lacking[0]}")
    for header, rows, flags in map(parts.get, given["parts"]):
        own = rows(given["work"], given["cit168"], *map(given.get, flags))
        print(table(header, own), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
