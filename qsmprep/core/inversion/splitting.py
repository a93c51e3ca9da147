"""The voxel-wise halves of ADMM, from which the iterative inversions are built.

Each term of an objective is split off with one stored volume: the sum of its auxiliary variable
and its scaled multiplier, from which both follow. ``advance`` takes the term's argument at the
current solution and overwrites it with the target of the next least-squares solve in k-space.
"""

import numpy as np

from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.types import Mask, Volume

_RELAXATION = np.float32(1.7)  # over-relaxation; 1 is plain ADMM, and it must stay below 2


@kernel
def _advance_absolute(
    start: int, stop: int, value: Volume, state: Volume, where: Mask, threshold: np.float32
) -> None:
    for plane in range(start, stop):
        values, states, active = value[plane].ravel(), state[plane].ravel(), where[plane].ravel()
        for index in range(values.size):
            limit = threshold * np.float32(active[index])
            old = states[index]
            new = old + _RELAXATION * (values[index] - old + min(max(old, -limit), limit))
            states[index] = new
            values[index] = new - np.float32(2) * min(max(new, -limit), limit)


@kernel
def advance_squared(
    start: int,
    stop: int,
    state: Volume,
    model: Volume,
    goal: Volume,
    pull: Volume,
    relaxation: np.float32,
) -> None:
    """Step a flat split that moves ``pull`` of the way to ``goal``; ``model`` gets its target."""
    state, model = state[start:stop], model[start:stop]
    goal, pull = goal[start:stop], pull[start:stop]
    for index in range(state.size):
        value = state[index]
        value += relaxation * (model[index] - value - pull[index] * (goal[index] - value))
        state[index] = value
        model[index] = value + np.float32(2) * pull[index] * (goal[index] - value)


class AbsoluteTerm:
    """``weight · Σ|x|`` over the voxels of ``where``; ``threshold`` is weight / ADMM's penalty."""

    def __init__(self, where: Mask, threshold: float) -> None:
        self._where, self._threshold = where, np.float32(threshold)
        self._state = np.zeros(where.shape, np.float32)

    def advance(self, value: Volume) -> Volume:
        over_slabs(_advance_absolute, len(value), value, self._state, self._where, self._threshold)
        return value


class SquaredTerm:
    """``‖weights · (x − goal)‖² / 2``. The goal and the weights may change between iterations."""

    def __init__(self, goal: Volume, weights: Volume, penalty: float) -> None:
        self.goal, self._penalty = goal, np.float32(penalty)
        self._state = goal.copy()
        self.reweight(weights)

    def reweight(self, weights: Volume) -> None:
        self._pull = np.square(weights)
        self._pull /= self._pull + self._penalty

    def advance(self, value: Volume) -> Volume:
        volumes = self._state, value, self.goal, self._pull
        over_slabs(advance_squared, value.size, *map(np.ravel, volumes), _RELAXATION)
        return value


class Progress:
    """How much a map still changes inside its mask."""

    def __init__(self, mask: Mask) -> None:
        self._mask = mask
        self._last = np.zeros(np.count_nonzero(mask), np.float32)

    def change(self, chi: Volume) -> float:
        """The change since the last call, relative to the map; an offset is no change."""
        inside = chi[self._mask]
        step, size = float(np.std(inside - self._last)), float(np.std(inside))
        self._last = inside
        return step / size if size else 0.0
