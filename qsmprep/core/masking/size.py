"""The size of a brain against an adult human's, which every length in millimetres assumes.

Susceptibility does not depend on size, so a mouse is processed as a human head with finer voxels.
"""

import numpy as np

from qsmprep.core.numerics.sampling import coarsened, lattice
from qsmprep.core.tissue import FAINT, tissue_in
from qsmprep.core.types import Grid, Mask, Volume

# The largest cross-section of an adult's brain, and head. Unlike the volume, a slab has it too.
_ADULT_BRAIN_MM2, _ADULT_HEAD_MM2 = 16_500.0, 24_000.0
# Sizes between the inner two are an adult's. Beyond the outer two, lengths are in proportion.
# The ramps between keep a growing child's maps from jumping.
_SIZES, _FACTORS = (0.7, 0.8, 1.2, 1.3), (0.7, 1.0, 1.0, 1.3)
# What leaves the field of view may be a slab that missed the widest part of a brain, or a trunk.
_SMALLEST_SLAB, _LARGEST_TRUNK = 0.5, 3.5
_LARGEST_HEAD = 2.0  # with its shoulders
# Finer voxels than this are an animal's or a specimen's.
_FINEST_HUMAN_MM = 0.25
# The brainstem leaves the field of view through less than this share of the widest section.
_CUT_SHARE = 0.2
_MOST_TISSUE_WITH_AIR = 0.9  # of the volume


def size_factor(mask: Mask, grid: Grid) -> float:
    """What to multiply an adult human's lengths by for this brain: about 0.08 in a mouse.

    It is exactly 1 for an adult, and for a slab or crop that could be an adult's.
    """
    sections = sections_mm2(mask, grid)
    size = float(np.sqrt(max(areas.max() for areas in sections) / _ADULT_BRAIN_MM2))
    cut_axes = sum(areas[[0, -1]].max() > _CUT_SHARE * areas.max() for areas in sections)
    is_crop = cut_axes > 1 and min(grid.voxel_mm) >= _FINEST_HUMAN_MM
    smallest_adult = 0 if is_crop else _SMALLEST_SLAB
    return 1.0 if cut_axes and smallest_adult <= size < _LARGEST_TRUNK else _factor(size)


def head_size_factor(magnitude: Volume, grid: Grid) -> float:
    """A first guess at ``size_factor`` from the whole head, for use before there is a mask."""
    some = lattice(magnitude.shape)
    tissue = tissue_in(magnitude, some, FAINT)
    if not tissue.any():
        return 1.0
    sampled = coarsened(grid, [span.step for span in some])
    size = float(np.sqrt(max(a.max() for a in sections_mm2(tissue, sampled)) / _ADULT_HEAD_MM2))
    is_crop = tissue.mean() > _MOST_TISSUE_WITH_AIR and min(grid.voxel_mm) >= _FINEST_HUMAN_MM
    smallest_adult = 0 if is_crop else _SIZES[1]
    return 1.0 if smallest_adult <= size < _LARGEST_HEAD else _factor(size)


def _factor(size: float) -> float:
    factor = np.interp(size, _SIZES, _FACTORS) if _SIZES[0] < size < _SIZES[-1] else size
    return float(f"{factor:.2g}") or 1.0


def human_equivalent(grid: Grid, factor: float) -> Grid:
    """The grid on which a brain of this size factor is as large as an adult's."""
    if factor == 1:
        return grid
    return Grid(tuple(round(size / factor, 5) for size in grid.voxel_mm), grid.b0)


def sections_mm2(mask: Mask, grid: Grid) -> list[np.ndarray]:
    """For each axis, the area of the mask in every plane across it."""
    ones = mask.view(np.uint8)
    rows, columns = ones.sum(axis=2, dtype=np.uint16), ones.sum(axis=0, dtype=np.uint16)
    counts = rows.sum(axis=1), rows.sum(axis=0), columns.sum(axis=0)
    voxel_mm3 = float(np.prod(grid.voxel_mm))
    return [count * (voxel_mm3 / size) for count, size in zip(counts, grid.voxel_mm, strict=True)]
