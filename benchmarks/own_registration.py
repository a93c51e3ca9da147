"""Our rigid registration of R2 to R2* against ANTs and DIPY, on known motions.

    python -m benchmarks.own_registration STUDY       from `benchmarks.study make`; needs dipy

R2* is the command's own map of the base scan. R2 is the true map after the motion, as a spin echo
would sample it. All start from the headers, work at three scales on one thread, and resample the
map. The libraries get the maps masked, capped and band-passed as ours are, so that only the search
differs. ANTs is also tried on the plain maps, which would need none of our code.

Ours stays if each library either costs 2% of the command more, with its import, or misses a motion
by over half a voxel where ours does not.
"""

import os
import sys
import tempfile
import time
from collections import defaultdict
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.measure import cpu_seconds, import_seconds
from benchmarks.separation import R2_MAP
from benchmarks.tables import table
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.separation.alignment import (
    _DETAIL_MM,
    _RIM_MM,
    _SAMPLES,
    RateMap,
    _detail,
    align_r2,
    resample_rate,
)
from qsmprep.core.types import Grid

# Degrees about each axis, and millimetres along it.
MOTIONS = [((1, -1, 0.5), (1, 0.5, -1)), ((4, -2, 2), (-2, 3, 3)), ((-9, 4, 6), (5, -8, 7))]
# The slices' thickness in voxels, the share of them that is scanned, and the noise in 1/s.
SPIN_ECHOES = [(1, 1.0, 0.5), (3, 1.0, 1.5), (3, 0.3, 1.5)]
PLAIN = "ANTs, mutual information of the plain maps"
TO_ITK = np.diag([-1.0, -1, 1, 1])


def spin_echo(true: RateMap, motion: np.ndarray, thickness: int, share: float, noise: float):
    moved = RateMap(true.values, motion @ true.affine)
    values = resample_rate(moved, true.affine, true.values.shape)
    count = int(share * values.shape[2]) // thickness
    first = (values.shape[2] - count * thickness) // 2
    values = values[..., first : first + count * thickness].reshape(*values.shape[:2], count, -1)
    noisy = values.mean(3) + np.random.default_rng(0).normal(0, noise, values.shape[:3])
    slices = np.diag([1.0, 1, thickness, 1])
    slices[2, 3] = first + (thickness - 1) / 2
    return RateMap(np.float32(noisy.clip(0.1) * values.all(3)), true.affine @ slices)


def prepared(rate: RateMap, detail_mm: float | None, step: int) -> tuple[np.ndarray, ...]:
    """The values, the mask and the affine of every so many voxels."""
    known = rate.values > 0
    values = _detail(rate, detail_mm, np.median(rate.values[known])) if detail_mm else rate.values
    picks = (slice(None, None, step),) * 3
    return values[picks], known[picks], rate.affine @ np.diag([step] * 3 + [1])


def by_ants(fixed: tuple, moving: tuple, band_passed: bool = False) -> np.ndarray:
    import ants

    def image(values: np.ndarray, affine: np.ndarray):
        affine = TO_ITK @ affine
        mm = np.linalg.norm(affine[:3, :3], axis=0)
        return ants.from_numpy(np.float32(values), [*affine[:3, 3]], [*mm], affine[:3, :3] / mm)

    with tempfile.TemporaryDirectory() as folder:
        done = ants.registration(
            *(image(values, affine) for values, _, affine in (fixed, moving)),
            "Rigid",
            initial_transform="Identity",
            outprefix=f"{folder}/",
            mask=image(*fixed[1:]),
            moving_mask=image(*moving[1:]),
            mask_all_stages=True,
            aff_metric="GC" if band_passed else "mattes",
            aff_random_sampling_rate=min(1.0, _SAMPLES / fixed[1].sum()),
            aff_iterations=(100,) if band_passed else (100, 100, 100),
            aff_shrink_factors=(1,) if band_passed else (3, 2, 1),
            aff_smoothing_sigmas=(0,) if band_passed else (2, 1, 0),  # with more it does worse
        )
        found = ants.read_transform(done["fwdtransforms"][0])
    origin, *axes = (np.array(found.apply_to_point(p)) for p in ([0, 0, 0], *np.eye(3).tolist()))
    matrix = np.eye(4)
    matrix[:3] = np.transpose([*(axes - origin), origin])
    return TO_ITK @ matrix @ TO_ITK


def by_dipy(fixed: tuple, moving: tuple, band_passed: bool) -> np.ndarray:
    """Mutual information is its only metric for this."""
    from dipy.align.imaffine import AffineRegistration
    from dipy.align.transforms import RigidTransform3D

    found = AffineRegistration(level_iters=[100], factors=[1], sigmas=[0], verbosity=0).optimize(
        fixed[0],
        moving[0],
        RigidTransform3D(),
        None,
        static_grid2world=fixed[2],
        moving_grid2world=moving[2],
        static_mask=np.int32(fixed[1]),
        moving_mask=np.int32(moving[1]),
    )
    return found.affine


# What it imports, and how it registers.
WAYS = {
    "Ours": ("qsmprep.core.separation.alignment", None),
    "ANTs, correlation": ("ants", by_ants),
    "DIPY, mutual information": ("dipy.align.imaffine", by_dipy),
    PLAIN: ("ants", by_ants),
}


def register(way: str, r2: RateMap, r2star: RateMap) -> np.ndarray:
    if not (library := WAYS[way][1]):
        return np.array(align_r2(r2, r2star)[1].evidence.get("matrix", np.eye(4)))
    core = erode(r2star.values > 0, Grid(r2star.voxel_mm), _RIM_MM)
    fixed, matrix = RateMap(r2star.values * core, r2star.affine), np.eye(4)
    if way == PLAIN:
        matrix = library(prepared(fixed, None, 2), prepared(r2, None, 1))
    else:
        for detail_mm, step in zip(_DETAIL_MM, (4, 3, 2), strict=True):
            so_far = RateMap(r2.values, np.linalg.solve(matrix, r2.affine))
            pair = prepared(fixed, detail_mm, step), prepared(so_far, detail_mm, 1)
            matrix = matrix @ library(*pair, band_passed=True)
    resample_rate(r2, matrix @ r2star.affine, r2star.values.shape)
    return matrix


def read(path: Path) -> RateMap:
    image = nib.load(path)
    return RateMap(np.ascontiguousarray(image.get_fdata(dtype=np.float32)), image.affine)


def compare(study: Path) -> str:
    options = ["--participant-label", "base", "--nprocs", "1", "--separate-sources"]
    options += ["--derivatives", study / "derivatives/r2"]
    for _ in range(2):  # the first run may compile
        with tempfile.TemporaryDirectory() as out:
            command_s = cpu_seconds("-m", "qsmprep", study, out, "participant", *options)
            r2star = read(Path(out, "sub-base/anat/sub-base_R2starmap.nii.gz"))
    true = read(study / R2_MAP)
    voxels = np.argwhere(true.values)[::100]
    points = true.affine @ np.c_[voxels, np.ones(len(voxels))].T
    missed_mm, seconds = defaultdict(list), defaultdict(list)
    for (degrees, mm), scan in product(MOTIONS, SPIN_ECHOES):
        motion = np.eye(4)
        motion[:3] = np.c_[Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), mm]
        r2 = spin_echo(true, motion, *scan)
        for way in WAYS:
            start = time.process_time()
            matrix = register(way, r2, r2star)
            seconds[way].append(time.process_time() - start)
            missed_mm[way].append(np.linalg.norm((matrix - motion) @ points, axis=0).mean())
            print(way, degrees, scan, f"{missed_mm[way][-1]:.2f} mm", file=sys.stderr)
    rows = []
    for way, (module, _) in WAYS.items():
        cost_s = np.median(seconds[way]) + import_seconds(module, "qsmprep.cli.participants")
        missed = np.array(missed_mm[way])
        wrong = f"{np.count_nonzero(missed > min(r2star.voxel_mm) / 2)} of {len(missed)}"
        errors = (f"{value:.2f}" for value in (np.median(missed), missed.max()))
        rows.append((way, *errors, wrong, f"{100 * cost_s / command_s:.0f}"))
    return table(
        "Registration | Median error, mm | Worst, mm | Over half a voxel | % of the command", rows
    )


if __name__ == "__main__":
    os.environ |= {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1", "ANTS_RANDOM_SEED": "1"}
    print(compare(Path(sys.argv[1]).absolute()))
