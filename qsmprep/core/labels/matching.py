"""Finding the smooth warp that lays labels on the nuclei.

The labels are painted, each with the brightness found under it, and the painting is warped until
it matches the image. Every nucleus pulls alike, whatever its iron.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from qsmprep.core.labels.warp import GaussianBumps, SmoothField, sample_with_slopes
from qsmprep.core.types import Labels, Mask, Volume

SCALES = (GaussianBumps(16.0, 2.0), GaussianBumps(6.0, 0.7))
# Each round's blur, the spacing of its samples, and its iterations.
_ROUNDS = ((2.0, 2.0, 15), (1.2, 2.0, 15), (0.7, 2.0, 20), (0.0, 1.0, 15))
_EDGE_MM = 0.5  # the blur of a nucleus's edge in the maps
_BACKGROUND_MM = 6.0
_EVIDENCE_PER_MM3 = 1.0
# Against a change of volume; chosen on one real brain and one simulated one.
_STIFFNESS_PER_MM3 = 0.1
_OUTLIER = 0.7  # a residual of this share of a nucleus's contrast pulls hardest


@dataclass(frozen=True)
class Scene:
    """The nuclei, numbered from 1, and the iron around them, on a grid no finer than needed."""

    numbers: Labels
    iron: Volume
    has_value: Mask
    near: Mask
    voxel_mm: NDArray[Any]

    @classmethod
    def at_1_mm(
        cls, numbers: Labels, iron: Volume, has_value: Mask, near: Mask, voxel_mm: NDArray[Any]
    ) -> "Scene":
        steps = _steps(1.0, voxel_mm)
        picks = tuple(slice(None, None, step) for step in steps)
        iron = _blur(iron, 0.35 * steps * (steps > 1))
        return cls(numbers[picks], iron[picks], has_value[picks], near[picks], voxel_mm * steps)

    @property
    def lengths_mm(self) -> list[float]:
        return ((np.array(self.numbers.shape) - 1) * self.voxel_mm).tolist()

    def planes(self, steps: NDArray[Any]) -> list[NDArray[Any]]:
        axes = zip(self.numbers.shape, steps, self.voxel_mm, strict=True)
        return [np.arange(0, length, step) * size for length, step, size in axes]

    def spread(self, values: Volume, where: Mask, sigma_mm: float) -> Volume:
        """A smooth image that follows the values ``where`` they count."""
        # Sums over blocks first: the width makes finer detail worthless.
        steps = _steps(3.0, self.voxel_mm)
        sums = []
        for image in (values * where, where.astype(np.float32)):
            for axis, step in enumerate(steps):
                image = np.add.reduceat(image, np.arange(0, image.shape[axis], step), axis)
            sums.append(scipy.ndimage.gaussian_filter(image, sigma_mm / (steps * self.voxel_mm)))
        smooth = sums[0] / (sums[1] + np.float32(1e-12))
        for axis, step in enumerate(steps):
            smooth = smooth.repeat(step, axis)
        return smooth[tuple(map(slice, values.shape))]


def match_scene(scene: Scene, typical: NDArray[Any]) -> NDArray[Any]:
    """The field's coefficients, a row for each axis."""
    everywhere = SmoothField(SCALES, scene.lengths_mm, scene.planes(np.ones(3, int)))
    coefficients = np.zeros((3, everywhere.size))
    counted, voxels = scene.near & scene.has_value, np.nonzero(scene.near)
    for round_, (blur_mm, spacing_mm, iterations) in enumerate(_ROUNDS):
        shifts_mm = np.stack([everywhere(own)[voxels] for own in coefficients])
        moved = np.zeros_like(scene.numbers)
        points = voxels + shifts_mm / scene.voxel_mm[:, None]
        moved[voxels] = scipy.ndimage.map_coordinates(scene.numbers, points, order=0)
        around = scene.has_value & (moved == 0)
        image = scene.iron - scene.spread(scene.iron, around, _BACKGROUND_MM)
        image *= scene.has_value
        inside = counted & (moved > 0)
        if not inside.any() or not (around & counted).any():
            break
        clutter = 1.4826 * np.median(np.abs(image[around & counted]))
        gain = max(image[inside].mean() / typical[moved[inside]].mean(), clutter, 1e-3)
        brightness = gain * typical
        # Until the labels are near their nuclei, what lies under them says nothing of those.
        if round_ > 0:
            for number in np.unique(moved[inside]):
                own = image[inside][moved[inside] == number]
                brightness[number] = max(np.median(own), 0.1 * brightness[number])
        brightness = brightness.astype(np.float32)
        contrast = scene.spread(brightness[moved] ** 2, moved > 0, 3.0) + clutter**2 + 1e-6
        painting = _blur(brightness[scene.numbers], np.hypot(blur_mm, _EDGE_MM) / scene.voxel_mm)
        image = _blur(image, blur_mm / scene.voxel_mm)
        steps = _steps(spacing_mm, scene.voxel_mm)
        coefficients = _match(
            scene, painting, image, contrast**-0.5, steps, coefficients, iterations
        )
    return coefficients


def _match(
    scene: Scene,
    painting: Volume,
    image: Volume,
    weights: Volume,
    steps: NDArray[Any],
    start: NDArray[Any],
    iterations: int,
) -> NDArray[Any]:
    """Lower the Cauchy loss between the warped painting and the image, with the priors."""
    picks = tuple(slice(None, None, step) for step in steps)
    counted = (scene.near & scene.has_value)[picks]
    samples = np.flatnonzero(counted)
    voxels = (np.array(np.nonzero(counted)) * steps[:, None]).astype(np.float32)
    target, weights = image[picks][counted], weights[picks][counted] / np.float32(_OUTLIER)
    evidence = _EVIDENCE_PER_MM3 * _OUTLIER**2 * prod(steps * scene.voxel_mm)
    per_mm = (1 / scene.voxel_mm[:, None]).astype(np.float32)
    field = SmoothField(SCALES, scene.lengths_mm, scene.planes(steps))

    sparse = _steps(3.0, scene.voxel_mm)
    slopes = [SmoothField(SCALES, scene.lengths_mm, scene.planes(sparse), a) for a in range(3)]
    stiffness = scene.near[tuple(slice(None, None, step) for step in sparse)] * np.float32(
        _STIFFNESS_PER_MM3 * prod(sparse * scene.voxel_mm)
    )
    force = np.zeros(counted.shape, np.float32)

    def cost(flat: NDArray[Any]) -> tuple[float, NDArray[Any]]:
        coefficients = flat.reshape(3, -1)
        shifts_mm = np.stack([field(own).ravel()[samples] for own in coefficients])
        painted, gradients = sample_with_slopes(painting, voxels + shifts_mm * per_mm)
        residual = (painted - target) * weights
        pull = residual * weights / (1 + residual**2) * np.float32(evidence)
        swelling = sum(slope(own) for slope, own in zip(slopes, coefficients, strict=True))
        gradient = coefficients.copy()
        for axis in range(3):
            force.ravel()[samples] = pull * gradients[axis] * per_mm[axis]
            gradient[axis] += field.adjoint(force) + slopes[axis].adjoint(stiffness * swelling)
        value = evidence * np.log1p(residual**2).sum(dtype=np.float64)
        value += (stiffness * swelling**2).sum(dtype=np.float64) + flat @ flat
        return value / 2, gradient.ravel()

    options = {"maxiter": iterations, "maxfun": 2 * iterations}
    best = scipy.optimize.minimize(
        cost, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return best.x.reshape(3, -1)


def _steps(spacing_mm: float, voxel_mm: NDArray[Any]) -> NDArray[Any]:
    return np.maximum(1, np.round(spacing_mm / voxel_mm)).astype(int)


def _blur(image: Volume, sigma_voxels: NDArray[Any]) -> Volume:
    return scipy.ndimage.gaussian_filter(image, sigma_voxels, truncate=3.0)
