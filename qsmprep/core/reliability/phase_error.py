"""How far a voxel's phase lies from what its neighbours, and its other echoes, predict."""

from functools import partial

import numpy as np

from qsmprep.core.numerics.sampling import Voxels, values_at
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Echoes, Volume

UNRELIABLE_RADIANS = 0.5


def phase_error(echoes: Echoes, voxels: Voxels) -> Volume:
    """Radians by which the phase departs from its neighbours', or from a line in time."""
    roughness = _roughness(echoes, voxels)
    return roughness if len(echoes.times_s) < 3 else np.fmax(roughness, line_misfit(echoes, voxels))


def line_misfit(echoes: Echoes, voxels: Voxels) -> Volume:
    """The weighted root mean square residual of a line through each voxel's phases."""
    times = np.array(echoes.times_s, np.float32)[:, None]
    spacing = np.diff(times, axis=0)
    weights = _power_shares(echoes, voxels)
    times = times - np.sum(weights * times, axis=0)
    advance = np.diff(values_at(echoes.phase, voxels), axis=0)
    # The first advance is known but for whole turns, which matter only if spacing is uneven.
    turns = [0] if np.ptp(spacing) < 1e-3 * spacing.min() else range(-2, 3)
    least = np.full(voxels.shape[1], np.inf)
    for turn in turns:
        expected = (wrap(advance[0]) + 2 * np.pi * turn) * spacing / spacing[0]
        residual = np.zeros_like(weights)
        residual[1:] = np.cumsum(wrap(advance - expected), axis=0)
        residual -= np.sum(weights * residual, axis=0)
        spread = np.maximum(np.sum(weights * times**2, axis=0), 1e-20)
        residual -= times * np.sum(weights * times * residual, axis=0) / spread
        least = np.minimum(least, np.sum(weights * residual**2, axis=0))
    return np.sqrt(least)


def _roughness(echoes: Echoes, voxels: Voxels) -> Volume:
    """The phase noise that second differences imply, with the echoes weighted by their power."""
    phase = partial(values_at, echoes.phase, voxels)
    centre = phase()
    squares = sum(
        wrap(phase(step) + phase(-step) - 2 * centre) ** 2 for step in np.eye(3, dtype=int)
    )
    # Three axes, and a second difference has six times the variance of its terms.
    return np.sqrt(np.sum(_power_shares(echoes, voxels) * squares, axis=0) / 18)


def _power_shares(echoes: Echoes, voxels: Voxels) -> Volume:
    magnitude = values_at(echoes.magnitude, voxels)
    power = np.square(magnitude / (magnitude.max(initial=0) or 1)) + 1e-12
    return power / power.sum(axis=0)
