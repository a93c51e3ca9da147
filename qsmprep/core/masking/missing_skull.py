"""Where a part of the skull is missing, so that nothing dark parts the brain from the scalp."""

import numpy as np

from qsmprep.core.masking.brightness import refined_level
from qsmprep.core.numerics.components import fill_holes, joined_to, large_components
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.numerics.morphology import dilate, erode
from qsmprep.core.numerics.smoothing import blur
from qsmprep.core.types import Grid, Mask, Volume

# Scalp, and what fills the gap, lie no further than this from where the mask meets the skin.
_DEEPEST_MM = 22.0
_SMALLEST_GAP_MM2 = 300.0
_GRAZE = (0.12, 0.5)  # shares of the widest section: more than a vertex, and less than a slab
_BRIGHTNESS_MARGIN = 0.06  # beyond the range of the brain's own, as a share of its level
# The brain's R2* lies within this many deviations of its median, or this many 1/s.
_RATE_DEVIATIONS, _LEAST_RATE_MARGIN = 3.0, 5.0
_OPENING_MM, _REGROWTH_MM = 4.5, 7.5
_THINNEST_FLAP_MM = 2.5  # a radius; the fluid over a bare brain is thinner


def without_flap(
    brain: Mask, on_skin: Mask, image: Volume, level: Volume, rate: Volume | None, grid: Grid
) -> Mask:
    """The brain without the thick layer, under ``on_skin``, that is unlike the rest of it.

    Brightness and R2* are held to limits that would cost cortex if they were set everywhere.
    """
    on_skin = on_skin | _at_the_vertex(brain, grid)
    if np.count_nonzero(on_skin) * np.prod(grid.voxel_mm) ** (2 / 3) < _SMALLEST_GAP_MM2:
        return brain
    doubtful = distance_to(on_skin, grid.voxel_mm, _DEEPEST_MM + 1) < _DEEPEST_MM
    sure = erode(brain, grid, _OPENING_MM, at_faces=False) & ~doubtful
    if not sure.any():
        return brain
    alike = sure
    for _ in range(2):  # the flap has drawn the level towards its own
        for _ in range(3):
            level = refined_level(level, image, alike & (image > 0.6 * level), grid)
        relative = image / level
        dim, bright = np.percentile(relative[sure], (10, 98))
        alike = brain & (relative > dim - _BRIGHTNESS_MARGIN)
        alike &= relative < bright + 2 * _BRIGHTNESS_MARGIN
        if rate is not None:
            mean = blur(rate * brain, grid.voxel_mm, 1.5) / (blur(brain, grid.voxel_mm, 1.5) + 1e-3)
            lower, median = np.percentile(mean[sure], (16, 50))
            alike &= mean < median + max(_RATE_DEVIATIONS * (median - lower), _LEAST_RATE_MARGIN)
    solid = fill_holes(alike | (brain & ~doubtful))
    core = large_components(erode(solid, grid, _OPENING_MM, at_faces=False), 0.1)
    rest = brain & doubtful & ~dilate(core, grid, _REGROWTH_MM)
    thick = brain & erode(rest, grid, _THINNEST_FLAP_MM, at_faces=False)
    return brain & ~joined_to(rest, thick & dilate(on_skin, grid, _REGROWTH_MM))


def _at_the_vertex(brain: Mask, grid: Grid) -> Mask:
    """Where the mask grazes the top of the volume, beyond which the skin may lie unseen."""
    axis = int(np.argmax(np.abs(grid.b0)))
    top = -1 if grid.b0[axis] > 0 else 0
    planes, grazing = np.moveaxis(brain, axis, 0), np.zeros(brain.shape, bool)
    if _GRAZE[0] < planes[top].sum() / planes.sum(axis=(1, 2)).max() < _GRAZE[1]:
        np.moveaxis(grazing, axis, 0)[top] = planes[top]
    return grazing
