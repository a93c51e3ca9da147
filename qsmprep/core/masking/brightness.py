"""How bright the noise is, and how bright tissue is in each part of a magnitude image."""

import numpy as np

from qsmprep.core.contrasts.magnitude import root_sum_of_squares
from qsmprep.core.numerics.smoothing import Lattice, blur, centres_mm
from qsmprep.core.tissue import typical_tissue
from qsmprep.core.types import Echoes, Grid, Mask, Volume
from qsmprep.errors import InputError

_BIAS_SIGMA_MM = 18.0
# Nothing dimmer than this share of typical tissue is tissue, however the coil falls off.
_DIMMEST_TISSUE = 0.06
# A sum of squares over this many channels has the highest noise floor that is believed.
_MOST_CHANNELS = 8


def combined_magnitude(echoes: Echoes) -> Volume:
    """The root sum of squares over the echoes, which must hold some signal."""
    combined = root_sum_of_squares(echoes.magnitude)
    if not combined.any():
        raise InputError("The magnitude is 0 everywhere. Check the conversion of this scan.")
    return combined


def noise_floor(magnitude: Volume, coarse: Volume, grid: Grid, echo_count: int) -> float:
    """The brightness of empty space; ``coarse`` is the magnitude on the coarse ``grid``.

    It is that of the darkest parts. Those are tissue if the background was blanked, which gives
    0, or was cropped away; so it is held to what the graininess of the image can explain.
    """
    blanked = blur(coarse == 0, grid.voxel_mm, 2.0) > 0.05
    rows = magnitude[::3, ::3]
    steps = np.abs(rows[..., 2:] - rows[..., :-2])[(rows[..., 2:] > 0) & (rows[..., :-2] > 0)]
    if steps.size == 0 or blanked.all():
        return 0.0
    measured = blur(coarse, grid.voxel_mm, 3.0)[~blanked]
    darkest = np.percentile(measured[::5], 10)
    if np.count_nonzero(measured < 1.3 * darkest) < 0.5 * np.count_nonzero(blanked):
        return 0.0
    return float(min(darkest, np.median(steps[::5]) * np.sqrt(2 * echo_count * _MOST_CHANNELS)))


def tissue_level(image: Volume, grid: Grid, floor: float) -> Volume:
    """The brightness of bulky tissue near each voxel: the bias field, found without a mask.

    Tissue is what is not much darker than the level, and the level follows the local mean of
    tissue; refining the two in turn leads it into the dim side of the coil. Thin layers count
    little, so that bright fat does not raise the level of the cortex beneath it.
    """
    typical = typical_tissue(image)
    dimmest = min(max(_DIMMEST_TISSUE * typical, 1.3 * floor), 0.5 * typical)
    level = np.full(image.shape, typical, np.float32)
    for _ in range(4):
        tissue = image > np.maximum(0.5 * level, dimmest)
        bulk = np.square(np.square(blur(tissue, grid.voxel_mm, 5.0))) * tissue
        level = np.maximum(refined_level(level, image, bulk, grid), 2 * dimmest)
    return level


def refined_level(level: Volume, image: Volume, weights: Volume | Mask, grid: Grid) -> Volume:
    """The level times the smoothed share of it that the image has; unchanged far from weight."""
    lattice = Lattice(centres_mm(image.shape, grid.voxel_mm), _BIAS_SIGMA_MM)
    weights = weights.astype(np.float32)
    excess = lattice.gather(weights * (np.minimum(image / level, 1.5) - 1))
    return level * (1 + lattice.spread(excess / (lattice.gather(weights) + np.float32(1e-3))))
