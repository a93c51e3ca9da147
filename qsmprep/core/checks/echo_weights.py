"""Less weight for spoiled echoes, in a form that every method of field mapping heeds.

Each voxel's phase gets a line with the wanted weights. An echo's distance from that line is then
multiplied by its weight, after which a fit that knows of no weights finds much the same line.
The line passes through the smooth coil phase, so that even one clean echo can fix it.
"""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.smoothing import centres_mm
from qsmprep.core.phase.smooth_phase import smooth_phase
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import FAINT, signal_level
from qsmprep.core.types import Echoes, Grid, Volume

# Wider than the blotches that ghosts leave. On simulated heads 10 and 25 mm do about as well.
_COIL_SMOOTHING_MM = 15.0
_FLAT_RAD = 0.01


def weigh_echoes(echoes: Echoes, grid: Grid, weights: NDArray[np.float64]) -> None:
    """Give three echoes or more these weights, from 0 to 1, by changing the phase in place."""
    from qsmprep.core.phase.best_path import unwrap_best_path  # it loads Numba

    times_s, shares = (np.array(v, np.float32)[:, None] for v in (echoes.times_s, weights))
    # The cleanest two successive echoes tell how many turns lie between the others.
    first = int(np.minimum(weights[:-1], weights[1:]).argmax())
    magnitude = echoes.magnitude[first + 1]
    level = signal_level(magnitude)
    tissue = (magnitude > FAINT * level) & echoes.magnitude.all(axis=0)
    advance = unwrap_best_path(echoes.phase[first + 1] - echoes.phase[first], tissue, magnitude)
    reach = (times_s - times_s[first]) / (times_s[first + 1] - times_s[first])
    intercept, precision = np.zeros((2, *tissue.shape), np.float32)

    def unwrapped(block: slice) -> tuple[Volume, Volume]:
        """The phase of the voxels with signal, and how far each value is trusted."""
        here = tissue[block]
        phase = echoes.phase[:, block][:, here]
        line = phase[first] + reach * advance[block][here]
        power = np.square(echoes.magnitude[:, block][:, here] / np.float32(level))
        return line + wrap(phase - line), shares * (power + np.float32(1e-6))

    def fit_intercept(block: slice) -> None:
        phase, trust = unwrapped(block)
        # What an intercept adds to each echo, beyond what a slope could.
        own = 1 - times_s * _slope(np.ones_like(phase), trust, times_s)
        precision[block][tissue[block]] = total = (trust * own**2).sum(axis=0) + np.float32(1e-12)
        intercept[block][tissue[block]] = (trust * own * phase).sum(axis=0) / total

    def weigh(block: slice) -> None:
        phase, trust = unwrapped(block)
        left = phase - intercept[block][tissue[block]]
        left -= times_s * _slope(left, trust, times_s)
        echoes.phase[:, block][:, tissue[block]] = wrap(phase - (1 - shares) * left)

    over_blocks(fit_intercept, tissue.shape)
    # If the first echo was subtracted from all, the intercept is as detailed as the field.
    if tissue.any() and np.ptp(echoes.phase[0][tissue]) > _FLAT_RAD:
        positions = centres_mm(tissue.shape, grid.voxel_mm)
        coil_phase = smooth_phase(intercept, precision, positions, _COIL_SMOOTHING_MM)
        intercept -= np.sin(intercept - coil_phase)  # bounded, since a fringe line is not smooth
    over_blocks(weigh, tissue.shape)


def _slope(phase: Volume, trust: Volume, times_s: Volume) -> Volume:
    """Of the weighted line through 0."""
    return (trust * times_s * phase).sum(axis=0) / (trust * times_s**2).sum(axis=0)
