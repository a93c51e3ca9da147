"""The space inside the skull, on a coarse grid.

Brightness is ``relative`` throughout: the magnitude over that of nearby tissue.
"""

from typing import NamedTuple

import numpy as np

from qsmprep.core.masking.minimal_surface import best_region
from qsmprep.core.numerics.boxes import extent, padded, sides_mm
from qsmprep.core.numerics.components import fill_holes, frame, joined_to, large_components
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.numerics.morphology import dilate
from qsmprep.core.numerics.smoothing import blur, centres_mm
from qsmprep.core.types import Grid, Mask, Volume

# Bone and air are darker than the first; tissue is brighter than the second.
_DARK, BRIGHT = 0.25, 0.5
# Open air holds a ball of this radius; the skull and the ear canals do not.
_AIR_RADIUS_MM = 8.0
SKIN_MM = 4.0
# Scalp and skull keep the brain's bulk further than this from the air, even in a small child.
THINNEST_COVER_MM = 9.0
# Seeds lie no lower than this share of the head's length, which keeps them out of the neck.
_CRANIUM_SHARE, _CRANIUM_LIMITS_MM = 0.65, (85.0, 130.0)
# Bulky tissue loses this share of its depth, to part it from the eyes and the face.
_PEELED_SHARE, _DEEPEST_MM = 0.37, 30.0

# Costs of the surface for each mm², where a cut through brain costs 1.
_BONE_COST, _SKIN_COST, _LEAVING_COST = 0.02, 0.35, 0.5
# Rewards for each mm³. Lesser seeds, as the temporal lobes are in a slab, pay only for a surface
# that runs mostly through bone.
_MAIN_SEED_REWARD, _LESSER_SEED_REWARD, _BONE_REWARD = 0.15, 0.04, -0.04
_MM_FROM_BULK, _REWARD_THERE = (0, 10, 20, 40), (0.02, 0.0, -0.005, -0.04)


class Cavity(NamedTuple):
    mask: Mask  # empty if there is no tissue
    dim: float  # how dim its brain tissue gets
    under_skin_mm: Volume


class _Core(NamedTuple):
    """What is surely brain."""

    bulk: Mask  # thick, even tissue
    seeds: Mask  # its deepest parts
    beyond_mm: Volume  # how far a voxel lies outside the bulk that is round the seeds


def inside_skull(relative: Volume, grid: Grid) -> Cavity:
    """The cranial cavity.

    The cavity's wall is the surface round the deepest even tissue that cuts through the least
    signal. It runs through bone, and crosses the orbits and the skull base where they are
    narrowest (after Sadananthan et al. 2010).
    """
    cavity = np.zeros(relative.shape, bool)
    head = blur(relative, grid.voxel_mm, 2.0) > _DARK
    tissue = head & (relative > BRIGHT)
    if not tissue.any():
        return Cavity(cavity, BRIGHT, np.zeros_like(relative))
    under_skin_mm = _under_skin_mm(head, grid)
    cranium = _near_the_top(tissue, grid)
    tissue &= cranium
    deep = tissue & (under_skin_mm >= 0.5 * under_skin_mm[tissue].max())
    # Near 0.9 in most gradient-echo scans; grey matter lowers it under strong T1 weighting.
    dim = float(np.clip(np.percentile(relative[deep], 10), 0.65, 0.9))
    core = _find_core(relative, grid, dim, deep, cranium)
    if not core.seeds.any():
        return Cavity(cavity, dim, under_skin_mm)

    # Bone that is thinner than a voxel, as round the orbit, shows only as a shallow valley.
    valleys = np.maximum(blur(relative, grid.voxel_mm, 3.0) - relative, 0)
    signal = np.clip((relative - 2 * valleys - 0.2) / (max(dim, 0.8) - 0.15), 0, 1)
    cost = _BONE_COST + signal**2
    # Air is darker still than bone, so going round the whole head needs a cost. A brain that
    # was stripped, or whose scalp has decayed, lies bare to the air and must not pay it.
    skin = under_skin_mm < SKIN_MM
    cover_mm = core.beyond_mm[skin & tissue]
    if cover_mm.size and np.median(cover_mm) > THINNEST_COVER_MM:
        cost = np.maximum(cost, np.float32(_SKIN_COST) * skin)

    box = extent((core.beyond_mm < _MM_FROM_BULK[-1]) & (under_skin_mm > -_AIR_RADIUS_MM))
    reward = _reward(relative, signal, core, cranium, grid)
    cavity[box] = best_region(reward[box], cost[box], grid.voxel_mm, core.beyond_mm[box] < 6)
    return Cavity(cavity, dim, under_skin_mm)


def _under_skin_mm(head: Mask, grid: Grid) -> Volume:
    """The padding gives room to the air beside a head that nearly fills the field of view."""
    head, own = padded(head, grid, _AIR_RADIUS_MM, "edge")
    open_air = joined_to(~dilate(head, grid, _AIR_RADIUS_MM), frame(head.shape, 2))
    return distance_to(open_air, grid.voxel_mm, 70.0)[own] - _AIR_RADIUS_MM


def _near_the_top(tissue: Mask, grid: Grid) -> Mask:
    """Where a cranium can be. The scanner's z axis, along which B0 lies, points to the vertex."""
    positions = np.ix_(*centres_mm(tissue.shape, grid.voxel_mm))
    height_mm = np.asarray(sum(mm * up for mm, up in zip(positions, grid.b0, strict=True)))
    below_mm = np.percentile(height_mm[tissue], 99.9) - height_mm
    length_mm = sides_mm(tissue & (below_mm < _CRANIUM_LIMITS_MM[0]), grid).max()
    return below_mm < np.clip(_CRANIUM_SHARE * length_mm, *_CRANIUM_LIMITS_MM)


def _find_core(relative: Volume, grid: Grid, dim: float, deep: Mask, cranium: Mask) -> _Core:
    """Outside the brain, bone that is darker than it, or fat that is brighter, is never far."""
    likeness = np.clip(1 - (np.abs(relative - 1.025) - (1.025 - dim)) / 0.4, 0, 1)
    evenness = blur(likeness, grid.voxel_mm, 5.0)
    bulk = fill_holes(evenness > 0.85 * np.percentile(evenness[deep], 75))
    depth_mm = distance_to(~bulk, grid.voxel_mm, _DEEPEST_MM) * cranium
    peeled_mm = _PEELED_SHARE * float(depth_mm.max())
    seeds = large_components(depth_mm > peeled_mm, 0.1)
    beyond_mm = distance_to(seeds, grid.voxel_mm, _MM_FROM_BULK[-1] + peeled_mm + 1) - peeled_mm
    return _Core(bulk, seeds, beyond_mm)


def _reward(relative: Volume, signal: Volume, core: _Core, cranium: Mask, grid: Grid) -> Volume:
    reward = np.interp(core.beyond_mm, _MM_FROM_BULK, _REWARD_THERE).astype(np.float32)
    reward += _BONE_REWARD * np.clip((BRIGHT - relative) / 0.3, 0, 1) * ~core.bulk
    reward[core.seeds] = _LESSER_SEED_REWARD
    reward[large_components(core.seeds, 1.0)] = _MAIN_SEED_REWARD
    # The brain may run out of the field of view for nothing, but the neck may not.
    leaving = (frame(reward.shape, 1) & ~cranium) * np.clip(core.beyond_mm / 8 - 1, 0, 1) * signal
    return reward - leaving * np.float32(_LEAVING_COST / np.mean(grid.voxel_mm))
