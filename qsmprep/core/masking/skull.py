"""The space inside the skull, on a coarse grid."""

import numpy as np

from qsmprep.core.distance import dilate, distance_to
from qsmprep.core.fft import extent
from qsmprep.core.masking.minimal_surface import best_region
from qsmprep.core.masking.pieces import fill_holes, frame, joined_to, large_pieces
from qsmprep.core.smoothing import blur, centres_mm
from qsmprep.core.types import Grid, Mask, Volume

# Brightness, as a share of that of nearby tissue, below which a voxel is bone or air.
_DARK = 0.25
# Open air holds a ball of this radius; the skull and the ear canals do not.
_AIR_RADIUS_MM = 8.0
# Seeds lie within this distance of the top of the head, which keeps them out of the neck.
_CRANIUM_HEIGHT_MM = 130.0
_DEEPEST_MM = 30.0
# The share of its depth that bulky tissue loses, to part it from the eyes and the face.
_PEELED_SHARE = 0.37
# Costs of the surface for each mm², where a cut through brain costs 1.
_BONE_COST, _SKIN_COST, _FACE_OF_VOLUME_COST = 0.02, 0.35, 0.5
_SKIN_MM = 4.0
# Rewards for each mm³. Lesser seeds, as the temporal lobes are in a slab, pay only for a surface
# that runs mostly through bone.
_MAIN_SEED_REWARD, _LESSER_SEED_REWARD, _BONE_REWARD = 0.15, 0.04, -0.04
_REWARD_BY_MM_FROM_BULK = {0: 0.02, 10: 0.0, 20: -0.005, 40: -0.04}


def inside_skull(relative: Volume, grid: Grid) -> tuple[Mask, float]:
    """The cranial cavity, and how dim its brain tissue gets.

    ``relative`` is the magnitude over that of nearby tissue. The cavity's wall is the surface
    round the deepest even tissue that cuts through the least signal. It runs through bone, and
    crosses the orbits and the skull base where they are narrowest (after Sadananthan et al. 2010).
    """
    open_air = joined_to(~dilate(relative > _DARK, grid, _AIR_RADIUS_MM), frame(relative.shape, 2))
    under_skin_mm = distance_to(open_air, grid.voxel_mm, 90.0) - _AIR_RADIUS_MM
    bright = relative > 0.5
    cranium = _near_the_top(bright, grid)
    deep = cranium & bright
    deep &= under_skin_mm >= 0.5 * under_skin_mm[deep].max()
    # Near 0.9 in most gradient-echo scans; grey matter lowers it under strong T1 weighting.
    dim = float(np.clip(np.percentile(relative[deep], 10), 0.65, 0.9))

    likeness = np.clip(1 - (np.abs(relative - 1.025) - (1.025 - dim)) / 0.4, 0, 1)
    evenness = blur(likeness, grid.voxel_mm, 5.0)
    bulk = fill_holes(evenness >= 0.85 * np.percentile(evenness[deep], 75))
    depth_mm = distance_to(~bulk, grid.voxel_mm, _DEEPEST_MM) * cranium
    peeled_mm = _PEELED_SHARE * float(depth_mm.max())
    seeds = large_pieces(depth_mm > peeled_mm, 0.1)
    farthest_mm = max(_REWARD_BY_MM_FROM_BULK)
    beyond_mm = distance_to(seeds, grid.voxel_mm, farthest_mm + peeled_mm + 1) - peeled_mm

    brightness = np.clip((relative - 0.2) / (max(dim, 0.8) - 0.15), 0, 1)
    cost = np.maximum(_BONE_COST + brightness**2, _SKIN_COST * (under_skin_mm < _SKIN_MM))
    reward = np.interp(beyond_mm, *zip(*_REWARD_BY_MM_FROM_BULK.items(), strict=True))
    reward += _BONE_REWARD * np.clip((0.5 - relative) / 0.3, 0, 1) * ~bulk
    reward[seeds] = _LESSER_SEED_REWARD
    reward[large_pieces(seeds, 1.0)] = _MAIN_SEED_REWARD
    # The brain may run out of the field of view for nothing, but the neck may not.
    leaving = frame(reward.shape, 1) * np.clip(beyond_mm / 8 - 1, 0, 1) * brightness
    reward -= _FACE_OF_VOLUME_COST * leaving / np.mean(grid.voxel_mm)

    box = extent((beyond_mm < farthest_mm) & ~open_air)
    cavity = np.zeros(relative.shape, bool)
    cavity[box] = best_region(reward[box], cost[box], grid.voxel_mm, beyond_mm[box] < 6)
    DEBUG.update(seeds=seeds, skin=dim, radius=peeled_mm)
    return cavity, dim


DEBUG = {}


def _near_the_top(head: Mask, grid: Grid) -> Mask:
    """Where a cranium can be. The scanner's z axis, along which B0 lies, points to the vertex."""
    positions = np.ix_(*centres_mm(head.shape, grid.voxel_mm))
    height_mm = sum(position * up for position, up in zip(positions, grid.b0, strict=True))
    return height_mm > np.percentile(np.asarray(height_mm)[head], 99.9) - _CRANIUM_HEIGHT_MM
