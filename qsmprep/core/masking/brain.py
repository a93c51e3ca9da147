"""Brain extraction from the magnitude."""

import numpy as np

from qsmprep.core.masking.brightness import (
    combined_magnitude,
    noise_floor,
    refined_level,
    tissue_level,
)
from qsmprep.core.masking.coarse_grid import CoarseGrid
from qsmprep.core.masking.missing_skull import without_flap
from qsmprep.core.masking.size import head_size_factor, human_equivalent, size_factor
from qsmprep.core.masking.skull import BRIGHT, SKIN_MM, THINNEST_COVER_MM, inside_skull
from qsmprep.core.masking.thin_skull import brain_within_edges
from qsmprep.core.numerics.components import fill_holes, large_components
from qsmprep.core.numerics.morphology import dilate, erode
from qsmprep.core.numerics.smoothing import blur
from qsmprep.core.types import Echoes, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

_SPACING_MM = 2.5
_TOLERATED_SIZE_ERROR = 1.25  # as a ratio; adults differ by as much
_CLEAR_OF_FLOOR = 1.6  # an image with no broad part this far above its floor is only noise
_USUAL_ECHO_S = 0.012
_BRAIN_RATE_SPREAD = 30.0  # R2* above the median, in 1/s
# Marrow, nerves and muscle that are thinner than twice this are parted from the brain.
_OPENING_MM, _REGROWTH_MM = 4.5, 7.5
# Sulci, veins and lesions at the surface that are narrower than twice this stay inside.
_CLOSING_MM = 8.0
# Tissue this much darker than the dim end of the brain does not count towards thickness.
_PARENCHYMA_MARGIN = 0.3
# A slab may cut the brain into pieces. Those below this share of the largest are not brain.
_SMALLEST_PIECE = 0.02
# Where the blurred coarse mask lies between these, the scan's own voxels decide.
_SURELY_OUT, _SURELY_IN = 0.25, 0.8
# Shares of a mask's surface that lie too near the skin. Past the first, the skull may have been
# missed, and the brain is sought by its edges too; past the second, it has been missed.
_PARTLY_THIN, _MOSTLY_THIN = 0.15, 0.6
_LEAST_DICE = 0.85  # of two masks of the same thing
_LARGEST_RODENT = 0.3  # as a size factor


def brain_mask(echoes: Echoes, grid: Grid, *, threshold: float = 0.45) -> Mask:
    """The brain with its veins, its lesions and the fluid around it, without holes.

    The echoes' root sum of squares is averaged onto a 2.5 mm grid and rid of its noise floor and
    its bias field. A minimum cut finds the inside of the skull there, and thin tissue that
    came with it is peeled off. Where the skull is too thin for that, the brain is found by its
    edges alone. Lengths are an adult human's, and follow the size of any other brain.

    Parameters
    ----------
    threshold
        The edge is drawn where the magnitude falls to this share of the nearby brain's. A lower
        value gives a larger mask.
    """
    if not 0 < threshold < 1:
        raise SetupError(f"The mask's threshold must lie between 0 and 1, not {threshold}.")
    magnitude = combined_magnitude(echoes)
    guess = head_size_factor(magnitude, grid)
    mask = _extract(echoes, magnitude, grid, guess, threshold)
    factor = size_factor(mask, grid)
    if max(factor / guess, guess / factor) > _TOLERATED_SIZE_ERROR:
        mask = _extract(echoes, magnitude, grid, factor, threshold)
    return mask


def _extract(
    echoes: Echoes, magnitude: Volume, grid: Grid, factor: float, threshold: float
) -> Mask:
    grid = human_equivalent(grid, factor)
    coarse_grid = CoarseGrid(magnitude.shape, grid, _SPACING_MM)
    coarse, image = coarse_grid.grid, coarse_grid.downsample(magnitude)
    floor = noise_floor(magnitude, image, coarse, len(echoes.times_s))
    _found(blur(image, coarse.voxel_mm, 6.0) > _CLEAR_OF_FLOOR * floor)
    image = np.sqrt(np.maximum(image**2 - floor**2, 0))
    level = tissue_level(image, coarse, floor)
    rate = _decay_rate(echoes, coarse_grid)
    image *= _further_decay(rate, echoes, image > BRIGHT * level)
    cavity = inside_skull(image / level, coarse)
    for _ in range(2):
        level = refined_level(level, image, cavity.mask & (image > BRIGHT * level), coarse)
    brain = _peel(cavity.mask, image / level, coarse, threshold, cavity.dim)

    surface = _found(brain) & ~erode(brain, coarse, min(coarse.voxel_mm), at_faces=False)
    cover_mm = cavity.under_skin_mm[surface]
    thin_share = float(np.mean(cover_mm < THINNEST_COVER_MM)) if cover_mm.size else 0.0
    in_doubt = factor < _LARGEST_RODENT or thin_share > _PARTLY_THIN
    if in_doubt and (floor or not _is_stripped(image, brain, coarse)):
        walled = brain_within_edges(magnitude, grid)
        if walled is not None and (
            thin_share > _MOSTLY_THIN
            or _differ(coarse_grid.downsample(walled.astype(np.float32)) > 0.5, brain)
        ):
            return walled
    on_skin = surface & (cavity.under_skin_mm < SKIN_MM)
    brain = without_flap(brain, on_skin, image, level, rate, coarse)
    return _found(_draw_edge(brain, magnitude, np.hypot(threshold * level, floor), coarse_grid))


def _is_stripped(image: Volume, brain: Mask, grid: Grid) -> bool:
    return bool(image[~dilate(brain, grid, _REGROWTH_MM)].sum() < 0.01 * image.sum())


def _differ(first: Mask, second: Mask) -> bool:
    return bool(2 * (first & second).sum() < _LEAST_DICE * (first.sum() + second.sum()))


def _decay_rate(echoes: Echoes, coarse_grid: CoarseGrid) -> Volume | None:
    """R2* in 1/s, from the first echo and the last."""
    if len(echoes.times_s) < 2:
        return None
    first, last = (coarse_grid.sample(echoes.magnitude[echo]) for echo in (0, -1))
    ratio = np.divide(first, last, out=np.ones_like(first), where=(first > 0) & (last > 0))
    return np.log(ratio) / np.float32(echoes.times_s[-1] - echoes.times_s[0])


def _further_decay(rate: Volume | None, echoes: Echoes, tissue: Mask) -> Volume | float:
    """What would be left, at a usual echo time, of all that decays much faster than brain.

    After short echoes, marrow and the tissue of the skull base are as bright as the brain.
    """
    wait_s = _USUAL_ECHO_S - float(np.mean(echoes.times_s))
    if rate is None or wait_s <= 0 or not tissue.any():
        return 1.0
    lower, median = np.percentile(rate[tissue], (16, 50)).tolist()
    fastest_brain = median + max(2 * (median - lower), _BRAIN_RATE_SPREAD)
    return np.exp(np.minimum(fastest_brain - rate, 0) * np.float32(wait_s))


def _peel(cavity: Mask, relative: Volume, grid: Grid, faintest: float, dim: float) -> Mask:
    """What lies close round the thick parts of the cavity's tissue."""
    parenchyma = max(faintest, dim - _PARENCHYMA_MARGIN)
    thick = erode(fill_holes(cavity & (relative > parenchyma)), grid, _OPENING_MM, at_faces=False)
    core = large_components(_found(thick), _SMALLEST_PIECE)
    brain = cavity & (relative > faintest) & dilate(core, grid, _REGROWTH_MM)
    hull = erode(fill_holes(dilate(brain, grid, _CLOSING_MM)), grid, _CLOSING_MM, at_faces=False)
    # Large dark ventricles or lesions may have looked like the outside to the cut.
    return fill_holes((hull & cavity) | erode(hull, grid, _CLOSING_MM, at_faces=False))


def _draw_edge(brain: Mask, magnitude: Volume, faintest: Volume, coarse_grid: CoarseGrid) -> Mask:
    """The coarse brain on the scan's grid, with the bright voxels along its surface."""
    soft = blur(brain, coarse_grid.grid.voxel_mm, 2.0)
    box = coarse_grid.reach(soft > 0.1)
    share = coarse_grid.upsample(soft, box)
    bright = magnitude[box] > coarse_grid.upsample(faintest, box)
    inside = (share > _SURELY_IN) | (bright & (share > _SURELY_OUT))
    mask = np.zeros(magnitude.shape, bool)
    mask[box] = fill_holes(large_components(inside, _SMALLEST_PIECE))
    return mask


def _found(mask: Mask) -> Mask:
    if not mask.any():
        raise InputError(
            "No brain was found in the magnitude image. For a phantom, a specimen or another "
            "part of the body use --mask signal, or supply a mask with --derivatives."
        )
    return mask
