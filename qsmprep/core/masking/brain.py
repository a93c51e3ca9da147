"""Brain extraction from the magnitude."""

import numpy as np

from qsmprep.core.distance import dilate, distance_to
from qsmprep.core.fft import extent
from qsmprep.core.masking.minimal_surface import best_region
from qsmprep.core.masking.overview import Overview, combined_magnitude, local_mean, tissue_level
from qsmprep.core.masking.pieces import fill_holes, frame, joined_to, large_pieces
from qsmprep.core.smoothing import blur
from qsmprep.core.types import Echoes, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

_SPACING_MM = 2.5
_BIAS_SIGMA_MM = 15.0
DEBUG = {}


def brain_mask(echoes: Echoes, grid: Grid, *, threshold: float = 0.45) -> Mask:
    """The brain with its veins, its lesions and the fluid around it."""
    if not 0 < threshold < 1:
        raise SetupError(f"The mask's threshold must lie between 0 and 1, not {threshold}.")
    magnitude = combined_magnitude(echoes)
    overview = Overview(magnitude.shape, grid, _SPACING_MM)
    coarse, image = overview.grid, overview.shrink(magnitude)
    relative = image / tissue_level(image, coarse, _BIAS_SIGMA_MM)
    cavity = _inside_skull(relative, coarse)
    DEBUG.update(relative=relative, cavity=cavity, grid=coarse)
    level = local_mean(image, cavity & (relative > 0.6), coarse, _BIAS_SIGMA_MM)
    tissue = cavity & (image > threshold * level)
    tissue = fill_holes(tissue)
    core = large_pieces(_erode(tissue, coarse, 4.0), 0.02)
    if not core.any():
        raise InputError("No brain was found.")
    brain = tissue & dilate(core, coarse, 6.5)
    brain = fill_holes(_erode(dilate(brain, coarse, 6.0), coarse, 6.0) | brain)
    DEBUG.update(brain=brain)

    soft = blur(brain, coarse.voxel_mm, 2.0)
    box = overview.reach(soft > 0.1)
    inside = overview.enlarge(soft, box)
    bright = magnitude[box] > overview.enlarge(threshold * level, box)
    mask = np.zeros(magnitude.shape, bool)
    mask[box] = fill_holes(large_pieces((inside > 0.8) | (bright & (inside > 0.25)), 0.02))
    return mask


def _erode(mask: Mask, grid: Grid, radius_mm: float) -> Mask:
    """Erosion that takes nothing where the field of view cuts the mask."""
    return ~dilate(~mask, grid, radius_mm)


def _inside_skull(relative: Volume, grid: Grid) -> Mask:
    open_air = joined_to(~dilate(relative > 0.25, grid, 8.0), frame(relative.shape, 2))
    depth_mm = distance_to(open_air, grid.voxel_mm, 90.0) - 8.0
    head = depth_mm > 0
    box = extent(head)
    relative, depth_mm = relative[box], depth_mm[box]
    radius_mm = max(float(depth_mm.max()), 20.0)
    brightness = np.clip((relative - 0.2) / 0.65, 0, 1)
    likeness = np.interp(relative, (0.2, 0.7, 1.3, 1.7), (0, 1, 1, 0)).astype(np.float32)
    bulk = blur(likeness, grid.voxel_mm, 5.0)
    seeds = bulk > 0.9 * np.percentile(bulk[depth_mm > 0.5 * depth_mm.max()], 75)
    seeds = large_pieces(_erode(fill_holes(seeds), grid, 4.0), 0.1)
    beyond_mm = distance_to(seeds, grid.voxel_mm, 36.0)
    reward = np.interp(beyond_mm, (0, 10, 20, 35), (1, 0.7, 0, -3))
    reward -= 2 * np.clip((0.5 - relative) / 0.3, 0, 1) * ~seeds
    reward *= 1.5 / radius_mm
    cavity = np.zeros(head.shape, bool)
    for skin in (1.0, 0.3, 0.0):
        cost = np.maximum(0.02 + brightness**2, skin * (depth_mm < 4))
        cavity[box] = best_region(reward, cost, grid.voxel_mm, beyond_mm < 8)
        DEBUG.update(skin=skin, radius=radius_mm, seeds=np.zeros(head.shape, bool))
        DEBUG["seeds"][box] = seeds
        if cavity.sum() > seeds.sum():
            break
    return cavity
