"""Half a turn added to every other slice, as GE's 3D reconstruction leaves it."""

import numpy as np

from qsmprep.core.numerics.sampling import lines
from qsmprep.core.tissue import signal_level
from qsmprep.core.types import Volume

# Of the mean cosine of the step between neighbours: near 1 in a clean scan, near 0 in noise.
LEAST_OPPOSITION = 0.25
_UNMISTAKABLE = 0.8


def neighbour_agreement(magnitude: Volume, phase: Volume) -> list[float]:
    """The mean cosine of the phase step between neighbours with signal, along each axis."""
    level = signal_level(magnitude) or 1.0
    agreement = []
    for axis in range(3):
        strength = np.minimum(lines(magnitude, axis, 30_000) / level, 1)
        weights = np.square(strength[:, 1:] * strength[:, :-1])
        cosines = np.cos(np.diff(lines(phase, axis, 30_000)))
        agreement.append(float((weights * cosines).sum() / (weights.sum() or 1)))
    return agreement


def alternating_axes(agreement: list[float], least: float = LEAST_OPPOSITION) -> list[int]:
    """The axes that alternate. Ask the first echo: its true steps are the smallest."""
    return [axis for axis, value in enumerate(agreement) if value < -least]


def contradicts(first: list[float], second: list[float]) -> bool:
    """Whether one of two echoes plainly alternates and the other plainly does not."""
    return any(
        min(pair) < -_UNMISTAKABLE and max(pair) > _UNMISTAKABLE
        for pair in zip(first, second, strict=True)
    )


def remove_alternation(phase: Volume, axis: int) -> None:
    """Turn the odd slices of all echoes by half a turn, in place.

    Had the even ones been meant, all echoes are off by one constant, which no map depends on.
    """
    for echo in phase:
        odd = np.moveaxis(echo, axis, 0)[1::2]
        odd -= np.copysign(np.float32(np.pi), odd)
