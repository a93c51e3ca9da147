"""A mask of all that has signal, for phantoms, specimens and the body."""

import numpy as np

from qsmprep.core.masking.brightness import combined_magnitude
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.components import ConnectedComponents, frame, joined_to, large_components
from qsmprep.core.numerics.morphology import VOXELS, dilate, erode
from qsmprep.core.numerics.sampling import lines
from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.tissue import typical_tissue
from qsmprep.core.types import Echoes, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

# Pieces below this share of the largest are specks of noise, or ghosts.
_SMALLEST_PIECE = 0.01
# Noise alone passes in about one voxel of a hundred, too few to join into pieces.
_NOISE_DEVIATIONS = 3.5
# Ghosts fall into the gaps of an object as they do round it; a specimen is this much brighter.
_CLEAR_OF_GHOSTS = 2.0
_BLURRED_VOXELS = 2  # an edge rings and fades over this distance
_FEWEST_SAMPLES = 100
_SMALL_OBJECT = 0.5  # as a size factor


def signal_mask(
    echoes: Echoes, grid: Grid, *, threshold: float = 0.15, largest_hole_ml: float = 1.0
) -> Mask:
    """The voxels with signal, among them a dark specimen in a bright fluid.

    Parameters
    ----------
    threshold
        The share of the typical signal that a voxel needs. A body that is immersed in brighter
        signal only needs to be above the noise.
    largest_hole_ml
        Enclosed voids up to this volume stay inside, since they are usually vessels or strong
        sources. Larger ones are taken for air or bone, whose field counts as background. The
        volume shrinks with an object under half the width of an adult's brain.
    """
    if not 0 < threshold < 1:
        raise SetupError(f"The mask's threshold must lie between 0 and 1, not {threshold}.")
    if not largest_hole_ml >= 0:
        raise SetupError(f"largest_hole_ml must be 0 or more, not {largest_hole_ml}.")
    magnitude = combined_magnitude(echoes)
    typical = typical_tissue(magnitude)
    # In noise, the sum of squares is chi-square with two degrees of freedom an echo.
    freedom = 2 * len(echoes.times_s)
    most_chi_square = freedom + _NOISE_DEVIATIONS * np.sqrt(2 * freedom)
    floor = noise_sd(echoes, magnitude > 0.5 * typical, grid) * np.sqrt(most_chi_square)
    # Rough phase passes for noise; it must not take the object itself away.
    cutoff = max(threshold * typical, min(floor, 0.5 * typical))
    mask = large_components(magnitude > cutoff, _SMALLEST_PIECE)
    if not mask.any():
        raise InputError("No voxel has signal. Check the magnitude image, or lower the threshold.")
    mask |= _immersed(magnitude, mask, floor)
    voids = ConnectedComponents(~mask)
    voxel_ml = np.prod(grid.voxel_mm) / 1000
    shrinkage = min(size_factor(mask, grid) / _SMALL_OBJECT, 1) ** 3
    small = voids.sizes * voxel_ml <= largest_hole_ml * shrinkage
    return mask | voids.select(small & ~voids.holding(frame(mask.shape, 2)))


def _immersed(magnitude: Volume, bright: Mask, floor: float) -> Mask:
    """Dim bodies with bright voxels on both sides, along two axes or more."""
    flanked = np.zeros(bright.shape, np.uint8)
    for axis in range(3):
        before = np.logical_or.accumulate(bright, axis)
        flanked += before & np.flip(np.logical_or.accumulate(np.flip(bright, axis), axis), axis)
    air = (flanked == 0) & ~dilate(bright, VOXELS, _BLURRED_VOXELS)
    ghosts = max(_ghost_level(magnitude, bright, air, axis) for axis in range(3))
    dim = (flanked >= 2) & ~bright & (magnitude > max(floor, _CLEAR_OF_GHOSTS * ghosts))
    # The blurred wall of a bubble is dim too, but only a voxel or two thick.
    return joined_to(dim, erode(dim, VOXELS, 1.5))


def _ghost_level(magnitude: Volume, bright: Mask, air: Mask, axis: int) -> float:
    """The mean of the air under a copy of the object, at the shift where that is brightest."""
    values, body, empty = (lines(volume, axis, 400_000) for volume in (magnitude, bright, air))
    copies = np.fft.rfft(body).conj()
    totals, counts = (
        np.fft.irfft((np.fft.rfft(rows) * copies).sum(axis=0), body.shape[1])
        for rows in (values * empty, empty)
    )
    enough = counts > _FEWEST_SAMPLES
    return float(np.max(totals[enough] / counts[enough], initial=0))
