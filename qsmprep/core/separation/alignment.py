"""An R2 map brought onto the gradient-echo grid, following the head where it moved.

R2 is a part of R2*, so the two maps share their pattern, and plain correlation aligns them.
ANTs is as accurate, and takes over twice as long (benchmarks/own_registration.py).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.morphology import erode
from qsmprep.core.numerics.smoothing import blur_within
from qsmprep.core.types import Grid, Shape, Volume

Matrix = NDArray[np.float64]

_CODE = "r2-alignment"
# The detail that each pass looks at, in mm of a human brain. Coarse passes reach further.
_DETAIL_MM = (6.0, 3.0, 1.5)
# At the surface bone and air raise R2* alone. A thin slab, with less below its rim, keeps that.
_RIM_MM, _LEAST_CORE = 4.0, 0.3
_SAMPLES = 30_000
_FEWEST_SAMPLES = 200
_HEAD_RADIUS_MM = 60.0
# Less movement than this, in voxels, is not worth the blur of resampling.
_STILL_VOXELS = 0.25
# Nor is one that raises the correlation by less than this share: the maps' own differences do.
_LEAST_GAIN = 0.02
# Maps of different heads correlate less than this after registration.
_LEAST_CORRELATION = 0.25
_FARTHEST_MM = 30.0
# A map whose detail is below this share of its value is one number, and needs no aligning.
_FEATURELESS = 0.01


@dataclass(frozen=True)
class RateMap:
    """A rate in 1/s, 0 where it is unknown, and the affine from its indices to millimetres."""

    values: Volume
    affine: Matrix

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())


def resample_rate(rate: RateMap, affine: Matrix, shape: Shape) -> Volume:
    """The map on another grid. Unknown voxels do not dilute their neighbours."""
    to_source = np.linalg.solve(rate.affine, affine)
    if shape == rate.values.shape and np.allclose(to_source, np.eye(4), atol=1e-4):
        return rate.values
    values, known = (
        ndimage.affine_transform(v, to_source, output_shape=shape, order=1, mode="grid-constant")
        for v in (rate.values, (rate.values > 0).astype(np.float32))
    )
    return np.divide(values, known, out=np.zeros_like(values), where=known >= 0.5)


def align_r2(r2: RateMap, r2star: RateMap) -> tuple[Volume, Finding]:
    """R2 on the grid of R2*, after a rigid registration that starts from the two headers."""
    brain = r2star.values > 0
    grid = Grid(r2star.voxel_mm)
    size = size_factor(brain, grid)
    core = erode(brain, grid, _RIM_MM * size)
    if np.count_nonzero(core) > _LEAST_CORE * np.count_nonzero(brain):
        r2star = RateMap(r2star.values * core, r2star.affine)
    voxels = np.argwhere(r2star.values)
    voxels = np.random.default_rng(0).permutation(voxels[:: max(1, len(voxels) // _SAMPLES // 4)])
    voxels = voxels[:_SAMPLES].T
    points = r2star.affine[:3, :3] @ voxels + r2star.affine[:3, 3:]
    pose = _Pose(points.mean(axis=1), _HEAD_RADIUS_MM * size)
    unmoved = resample_rate(r2, r2star.affine, brain.shape)
    shared = unmoved[tuple(voxels)]
    shared = shared[shared > 0]
    if len(shared) < _FEWEST_SAMPLES:
        return unmoved, Finding(_CODE, "by the headers; too little overlap to register")

    motion, known = np.zeros(6), (r2.values > 0).astype(np.float32)
    for detail_mm in _DETAIL_MM:
        # Detail finer than either map's voxels is not shared.
        sigma_mm = max(detail_mm * size, 0.4 * max(*r2.voxel_mm, *r2star.voxel_mm))
        fixed = _detail(r2star, sigma_mm, np.median(r2star.values[tuple(voxels)]))[tuple(voxels)]
        moving = _detail(r2, sigma_mm, np.median(shared))
        match = _Match(fixed, points, RateMap(moving, r2.affine), known, pose)
        motion = match.improve(motion, sigma_mm)
    if match.sample(moving, np.zeros(6)).std() < _FEATURELESS * np.median(shared):
        return unmoved, Finding(_CODE, "by the headers; too little detail to register")

    correlation, at_rest = match.correlation(motion), match.correlation(np.zeros(6))
    matrix = pose.matrix(motion)
    moved_mm = np.linalg.norm(matrix[:3, :3] @ points + matrix[:3, 3:] - points, axis=0).mean()
    evidence = {"correlation": round(correlation, 2), "mean_shift_mm": round(float(moved_mm), 2)}
    if correlation < _LEAST_CORRELATION or moved_mm > _FARTHEST_MM * size:
        warning = (
            "R2 does not resemble R2* in any position nearby, so it was placed by its header "
            "alone. Check that it is this subject's, and that it lies on the gradient-echo image: "
            "if it does not, the paramagnetic and diamagnetic maps are wrong."
        )
        return unmoved, Finding(_CODE, "by the headers; unconfirmed", evidence, warning)
    if moved_mm < _STILL_VOXELS * min(r2star.voxel_mm) or at_rest > (1 - _LEAST_GAIN) * correlation:
        return unmoved, Finding(_CODE, "by the headers; the head kept still", evidence)
    rotation_deg = np.degrees(np.linalg.norm(motion[3:]) / pose.radius_mm)
    outcome = f"registered; the head moved by {moved_mm:.1f} mm and turned by {rotation_deg:.1f}°"
    finding = Finding(_CODE, outcome, {**evidence, "matrix": matrix.round(5).tolist()})
    return resample_rate(r2, matrix @ r2star.affine, brain.shape), finding


@dataclass(frozen=True)
class _Pose:
    """Rigid motions as six lengths in mm: a shift, and the arcs of a turn at the head's radius."""

    centre: Matrix
    radius_mm: float

    def matrix(self, motion: Matrix) -> Matrix:
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec(motion[3:] / self.radius_mm).as_matrix()
        matrix[:3, 3] = self.centre + motion[:3] - matrix[:3, :3] @ self.centre
        return matrix


def _detail(rate: RateMap, sigma_mm: float, typical: float) -> Volume:
    """The map band-passed. It is capped first, since veins, bone and air are in one map only."""
    capped, known = np.minimum(rate.values, np.float32(1.6 * typical)), rate.values > 0
    fine = blur_within(capped, known, rate.voxel_mm, sigma_mm)
    return fine - blur_within(capped, known, rate.voxel_mm, 3 * sigma_mm)


@dataclass(frozen=True)
class _Match:
    """The detail of R2* at some points, and that of R2 as it moves over them."""

    fixed: Volume
    points: Matrix
    moving: RateMap
    known: Volume  # 1 where the moving map has a value
    pose: _Pose

    def sample(self, volume: Volume, motion: Matrix, mode: str = "nearest") -> Matrix:
        matrix = np.linalg.solve(self.moving.affine, self.pose.matrix(motion))
        at = matrix[:3, :3] @ self.points + matrix[:3, 3:]
        return ndimage.map_coordinates(volume, at, np.float64, order=1, mode=mode)

    def improve(self, motion: Matrix, scale_mm: float) -> Matrix:
        """The overlap is held during a fit, or leaving the map would count as a gain."""

        def misfit(step: Matrix, start: Matrix, overlap: Matrix) -> Matrix:
            return self._unexplained(start + step * scale_mm, overlap)

        for _ in range(2):
            held = (motion, self.sample(self.known, motion, "grid-constant"))
            fit = optimize.least_squares(
                misfit, np.zeros(6), xtol=1e-2, ftol=1e-5, max_nfev=20, args=held
            )
            motion = motion + fit.x * scale_mm
        return motion

    def correlation(self, motion: Matrix) -> float:
        overlap = self.sample(self.known, motion, "grid-constant")
        whole = np.sum(np.square(self.fixed * overlap))
        explained = whole - np.sum(np.square(self._unexplained(motion, overlap)))
        return float(np.sqrt(max(explained, 0) / whole)) if whole else 0.0

    def _unexplained(self, motion: Matrix, overlap: Matrix) -> Matrix:
        target, seen = self.fixed * overlap, self.sample(self.moving.values, motion) * overlap
        return target - seen * max(float(seen @ target), 0) / (seen @ seen + 1e-12)
