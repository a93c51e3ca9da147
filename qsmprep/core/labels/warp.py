"""A smooth displacement field, and images and labels seen through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.smoothing import Positions
from qsmprep.core.types import Labels, Volume


@dataclass(frozen=True)
class GaussianBumps:
    """One part of the field: Gaussian bumps of a width, and the deviation they add up to."""

    width_mm: float
    deviation_mm: float


class SmoothField:
    """Sums of bumps at several scales, on one grid.

    Coefficients drawn from a standard normal give each scale its deviation. Their sum of squares
    is therefore the prior, and an optimiser needs no preconditioner.
    """

    def __init__(
        self,
        scales: Sequence[GaussianBumps],
        lengths_mm: Sequence[float],
        positions: Positions,
        slope_along: int | None = None,
    ) -> None:
        self._bases = [
            [
                _bumps(planes, length, scale, slope=axis == slope_along)
                for axis, (planes, length) in enumerate(zip(positions, lengths_mm, strict=True))
            ]
            for scale in scales
        ]
        self._shapes = [tuple(bumps.shape[1] for bumps in basis) for basis in self._bases]
        self.size = sum(map(prod, self._shapes))

    def __call__(self, coefficients: NDArray[Any]) -> Volume:
        """One component of the field, in mm, or its slope."""
        parts = np.split(coefficients.astype(np.float32), np.cumsum(list(map(prod, self._shapes))))
        planes = [
            basis[1] @ part.reshape(shape) @ basis[2].T
            for basis, shape, part in zip(self._bases, self._shapes, parts, strict=False)
        ]
        return np.tensordot(np.hstack([basis[0] for basis in self._bases]), np.vstack(planes), 1)

    def adjoint(self, volume: Volume) -> NDArray[np.float32]:
        return np.concatenate(
            [(y.T @ np.tensordot(z.T, volume, 1) @ x).ravel() for z, y, x in self._bases]
        )


def _bumps(planes: NDArray[Any], length_mm: float, scale: GaussianBumps, slope: bool) -> Volume:
    spacing_mm = 1.25 * scale.width_mm  # their sum is then flat to 1e-5
    count = int(length_mm / spacing_mm) + 3
    centres = length_mm / 2 + spacing_mm * (np.arange(count) - (count - 1) / 2)
    offsets = (planes[:, None] - centres) / scale.width_mm
    height = scale.deviation_mm ** (1 / 3) * (1.25 / np.sqrt(np.pi)) ** 0.5
    bumps = height * np.exp(-(offsets**2) / 2) * (np.abs(offsets) < 6)  # no denormal numbers
    return (bumps * (-offsets / scale.width_mm if slope else 1)).astype(np.float32)


@kernel
def sample_with_slopes(image: Volume, points: Volume) -> tuple[Volume, Volume]:
    """Linear interpolation at points (3, n) in voxels, and its derivative along each axis.

    The image has two planes or more along each, and its outermost values go on for ever.
    """
    values = np.zeros(points.shape[1], np.float32)
    slopes = np.zeros(points.shape, np.float32)
    for n in range(points.shape[1]):
        z = min(max(points[0, n], 0.0), image.shape[0] - 1.001)
        y = min(max(points[1, n], 0.0), image.shape[1] - 1.001)
        x = min(max(points[2, n], 0.0), image.shape[2] - 1.001)
        k, j, i = int(z), int(y), int(x)
        z, y, x = z - k, y - j, x - i
        for dk in range(2):
            along_z = z if dk else 1 - z
            for dj in range(2):
                along_y = y if dj else 1 - y
                first, second = image[k + dk, j + dj, i], image[k + dk, j + dj, i + 1]
                line = first + x * (second - first)
                values[n] += along_z * along_y * line
                slopes[0, n] += (2 * dk - 1) * along_y * line
                slopes[1, n] += (2 * dj - 1) * along_z * line
                slopes[2, n] += along_z * along_y * (second - first)
    return values, slopes


def sample_labels(labels: Labels, points: NDArray[Any]) -> Labels:
    """The label with the greatest linear weight at points (3, n) in voxels."""
    last = np.array(labels.shape)[:, None] - 1
    points = points.clip(0, last)
    low = points.astype(np.intp)
    corners = np.indices((2, 2, 2)).reshape(3, 8).T[..., None]
    found = np.stack([labels[tuple(np.minimum(low + corner, last))] for corner in corners])
    mixed = np.flatnonzero((found != found[0]).any(axis=0))
    fractions, rivals = (points - low)[:, mixed], found[:, mixed]
    weights = np.where(corners, fractions, 1 - fractions).prod(axis=1)
    votes = np.stack([(weights * (rivals == rival)).sum(axis=0) for rival in rivals])
    found[0, mixed] = rivals[votes.argmax(axis=0), np.arange(mixed.size)]
    return found[0]
