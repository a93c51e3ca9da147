"""A coarse copy of the magnitude, and the brightness that tissue has in each part of it."""

from math import ceil

import numpy as np

from qsmprep.core.smoothing import along_axes, blur, centres_mm, interpolators
from qsmprep.core.threads import thread_map
from qsmprep.core.types import Echoes, Grid, Mask, Shape, Volume
from qsmprep.errors import InputError


def combined_magnitude(echoes: Echoes) -> Volume:
    """The root sum of squares over the echoes."""
    combined = np.empty(echoes.magnitude.shape[1:], np.float32)

    def combine(plane: int) -> None:
        values = echoes.magnitude[:, plane]
        np.sqrt(np.einsum("eij,eij->ij", values, values), out=combined[plane])

    thread_map(combine, range(len(combined)))
    if not combined.any():
        raise InputError("The magnitude is 0 everywhere. Check the conversion of this scan.")
    return combined


def typical_tissue(image: Volume) -> float:
    """The median of the voxels that are not background, however much background there is."""
    values = np.sort(image[image > 0][:: image.size // 200_000 + 1])
    # From above, so as to settle on the object and not on the noise; a few bright vessels pass.
    typical = values[int(0.995 * (values.size - 1))]
    for _ in range(10):
        typical = values[(np.searchsorted(values, typical / 4) + values.size) // 2]
    return float(typical)


class Overview:
    """A grid over the same field of view whose voxels are about ``spacing_mm``, or the scan's own."""

    def __init__(self, shape: Shape, grid: Grid, spacing_mm: float) -> None:
        spans = np.multiply(shape, grid.voxel_mm)
        self.shape = tuple(min(n, ceil(s / spacing_mm)) for n, s in zip(shape, spans, strict=True))
        self.grid = Grid(tuple((spans / self.shape).tolist()), grid.b0)
        self._down = [_overlaps(few, many) for few, many in zip(self.shape, shape, strict=True)]
        self._up = interpolators(
            centres_mm(shape, grid.voxel_mm), centres_mm(self.shape, self.grid.voxel_mm)
        )

    def shrink(self, volume: Volume) -> Volume:
        """The mean of the scan's voxels in each coarse one."""
        return along_axes(volume, self._down)

    def enlarge(self, coarse: Volume | Mask, box: tuple[slice, ...]) -> Volume:
        """Linear interpolation onto a box of the scan's grid."""
        matrices = [matrix[span] for matrix, span in zip(self._up, box, strict=True)]
        return along_axes(coarse.astype(np.float32, copy=False), matrices)

    def reach(self, coarse: Mask) -> tuple[slice, ...]:
        """The box of the scan's grid outside which an enlarged mask is 0."""
        spans = []
        for axis, matrix in enumerate(self._up):
            occupied = coarse.any(axis=tuple({0, 1, 2} - {axis}))
            reached = np.flatnonzero(matrix[:, occupied].any(axis=1))
            spans.append(slice(int(reached[0]), int(reached[-1]) + 1))
        return tuple(spans)


def _overlaps(few: int, many: int) -> Volume:
    """How much of each of ``few`` equal cells each of ``many`` covers."""
    edges = np.linspace(0, many, few + 1)[:, None]
    return (np.diff(np.clip(edges - np.arange(many), 0, 1), axis=0) * few / many).astype(np.float32)


def local_mean(image: Volume, weights: Volume | Mask, grid: Grid, sigma_mm: float) -> Volume:
    """A weighted Gaussian mean, which fades into the overall mean far from all weight."""
    weights = weights.astype(np.float32)
    weighted = image * weights
    faint = np.float32(1e-3 * weights.max())
    overall = weighted.sum() / weights.sum()
    return (blur(weighted, grid.voxel_mm, sigma_mm) + faint * overall) / (
        blur(weights, grid.voxel_mm, sigma_mm) + faint
    )


def tissue_level(image: Volume, grid: Grid, sigma_mm: float) -> Volume:
    """The brightness of bulky tissue near each voxel: the bias field, found without a mask.

    Tissue is what is not much darker than the level, and the level is the local mean of tissue;
    the two are refined in turn, which follows the tissue into the dim side of the coil. Thin
    layers count little, so that bright fat does not raise the level of the cortex beneath it.
    """
    level = np.full(image.shape, typical_tissue(image), np.float32)
    for _ in range(4):
        tissue = image > 0.5 * level
        bulk = np.square(np.square(blur(tissue, grid.voxel_mm, 5.0))) * tissue
        level = local_mean(np.minimum(image, 1.5 * level), bulk, grid, sigma_mm)
    return level
