"""The brain in a head whose skull is too thin to look dark, as a rodent's or a newborn's is.

Muscle there is as bright and as bulky as the brain, and only a faint line parts the two. So the
brain is grown from its middle through even tissue, until it meets edges on all sides.
"""

import numpy as np

from qsmprep.core.masking.brightness import refined_level
from qsmprep.core.masking.coarse_grid import CoarseGrid
from qsmprep.core.masking.minimal_surface import best_region
from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.components import fill_holes, joined_to, large_components
from qsmprep.core.numerics.distance import distance_to
from qsmprep.core.numerics.morphology import dilate, erode, volume_ml
from qsmprep.core.numerics.smoothing import blur
from qsmprep.core.tissue import typical_tissue
from qsmprep.core.types import Grid, Mask, Volume

# The constants were chosen on one real mouse and on simulated rodents, monkeys and infants.
_SPACING_MM = 1.8
_DIMMEST_TISSUE = 0.25  # of the typical signal
# An edge changes the brightness by this share in each mm, and stands this far clear of the noise.
_LEAST_EDGE_PER_MM, _CLEAR_OF_NOISE = 0.06, 2.2
_BRIGHTNESS_SPREAD = 0.15  # of brain tissue about its local level
_SEED_SIGMA_MM, _SEED_SHARE = 12.0, 0.85
_MOST_SEEDS = 3  # the neck, or a pad of gel, may be more even than the brain
_ROUNDS, _REACH_MM = 3, 40.0
# Rewards for each mm³, where a mm² of surface through even brain costs 1 and along an edge less.
_SEED_REWARD, _EVEN_REWARD, _EDGE_COST = 0.2, 0.02, 0.02
_OPENING_MM, _REGROWTH_MM = 9.0, 12.0
_EDGE_MM = 2.0  # half the width of an edge
_SMALLEST_ML = 200.0
_WALL_MM, _LEAST_WALL_DEPTH, _LEAST_COVER = 14.0, 0.04, 0.35


def brain_within_edges(magnitude: Volume, grid: Grid) -> Mask | None:
    """The broad, even region that has a darker layer round it and tissue beyond, if any has."""
    coarse_grid = CoarseGrid(magnitude.shape, grid, _SPACING_MM)
    coarse = coarse_grid.grid
    image = blur(coarse_grid.downsample(magnitude), coarse.voxel_mm, 1.0)
    image /= np.float32(typical_tissue(image))
    evenness = _evenness(image, coarse)
    # The padding keeps seeds from the faces of the volume, where the neck and the body are.
    score = np.pad(evenness * np.sqrt(np.minimum(image, 1)), 8)
    score = blur(score, coarse.voxel_mm, _SEED_SIGMA_MM)[8:-8, 8:-8, 8:-8]
    for _ in range(_MOST_SEEDS):
        if not score.any():
            break
        seeds = joined_to(score > _SEED_SHARE * score.max(), score == score.max())
        region, relative = _grow(seeds, image, evenness, coarse)
        if volume_ml(region, coarse) > _SMALLEST_ML and _is_walled(region, relative, coarse):
            soft = blur(_with_cortex(region, relative, coarse), coarse.voxel_mm, 1.5)
            return fill_holes(coarse_grid.upsample(soft, (slice(None),) * 3) > 0.5)
        tried = joined_to(evenness > 0.6, seeds) | seeds
        score *= ~dilate(tried, coarse, _SEED_SIGMA_MM)
    return None


def _evenness(image: Volume, grid: Grid) -> Volume:
    """1 in tissue, falling to 0 on edges and lines. Being relative, it ignores the coil."""
    logarithm, squares = np.log(image + np.float32(0.1)), np.zeros_like(image)
    for axis, size in enumerate(grid.voxel_mm):
        steps = np.moveaxis(np.square(np.diff(logarithm, axis=axis) / np.float32(size)), axis, 0)
        np.moveaxis(squares, axis, 0)[1:] += steps
        np.moveaxis(squares, axis, 0)[:-1] += steps
    slope = blur(np.sqrt(squares), grid.voxel_mm, 1.0)
    tissue = blur(image, grid.voxel_mm, 3.0) > _DIMMEST_TISSUE
    noise = float(np.percentile(slope[tissue], 15)) if tissue.any() else 0.0
    edge = max(_LEAST_EDGE_PER_MM, _CLEAR_OF_NOISE * noise)
    return tissue / (1 + np.square(np.square(slope / np.float32(edge))))


def _grow(seeds: Mask, image: Volume, evenness: Volume, grid: Grid) -> tuple[Mask, Volume]:
    """The region, and the image over the brightness that it has nearby."""
    region, level = seeds, np.full(image.shape, np.median(image[seeds]) or 1, np.float32)
    for _ in range(_ROUNDS):
        for _ in range(2):
            level = refined_level(level, image, region & (np.abs(image / level - 1) < 0.25), grid)
        alike = evenness * np.exp(-0.5 * np.square((image / level - 1) / _BRIGHTNESS_SPREAD))
        away_mm = distance_to(region, grid.voxel_mm, _REACH_MM)
        # A thin wall costs a cut next to nothing, so what lies beyond one must bring no reward.
        reached = joined_to(blur(alike, grid.voxel_mm, 1.5) > 0.6, region)
        gain = blur(alike * _near(reached, grid, _EDGE_MM), grid.voxel_mm, 2.0)
        reward = _EVEN_REWARD * (2 * gain - 0.6)
        reward -= 0.05 * _EVEN_REWARD * np.maximum(away_mm - 15, 0)
        reward[seeds] = _SEED_REWARD
        box, cut = extent(away_mm < 0.99 * _REACH_MM), np.zeros(image.shape, bool)
        cut[box] = best_region(
            reward[box], _EDGE_COST + alike[box], grid.voxel_mm, away_mm[box] < 5
        )
        region = joined_to(fill_holes(cut | seeds), seeds)
    core = large_components(erode(region, grid, _OPENING_MM, at_faces=False), 1.0)
    return region & dilate(core, grid, _REGROWTH_MM), image / level


def _with_cortex(region: Mask, relative: Volume, grid: Grid) -> Mask:
    """The region stops where the edge begins; the brain goes on until the wall's dark line."""
    is_ridge = relative > blur(relative, grid.voxel_mm, 2.5)
    cortex = _near(region, grid, 3 * _EDGE_MM) & is_ridge & (relative > 0.7)
    return _near(region, grid, _EDGE_MM) | joined_to(cortex | region, region)


def _near(mask: Mask, grid: Grid, radius_mm: float) -> Mask:
    """Unlike a dilation, this does not reach into the next slice if that is thick."""
    reach_mm = 1.1 * max(radius_mm, min(grid.voxel_mm))
    return distance_to(mask, grid.voxel_mm, 2 * reach_mm) < reach_mm


def _is_walled(region: Mask, relative: Volume, grid: Grid) -> bool:
    """Whether, on the way out, the typical brightness dips and rises, or never falls to air's."""
    step_mm = min(grid.voxel_mm)
    shells = np.rint(distance_to(region, grid.voxel_mm, _WALL_MM + step_mm) / step_mm)
    layers = (relative[shells == shell] for shell in range(1, int(_WALL_MM / step_mm) + 1))
    profile = np.array([np.median(layer) for layer in layers if layer.size])
    rises = profile - np.minimum.accumulate(profile) > _LEAST_WALL_DEPTH
    return bool(rises.any() or (profile[-1:] > _LEAST_COVER).any())
