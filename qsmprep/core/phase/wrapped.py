"""Arithmetic on phase that is known only up to whole turns."""

from dataclasses import replace

import numpy as np

from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.types import Echoes, Mask, Volume

TURN = np.float32(2 * np.pi)
# Echo spacings that agree this closely count as equal.
_SPACING_TOLERANCE = 0.01


def wrap(phase: Volume) -> Volume:
    """The same angle within −π..π."""
    turns = np.rint(phase * (1 / TURN))
    turns *= -TURN
    turns += phase
    return turns


def circular_mean(phase: Volume) -> float:
    return float(np.arctan2(np.sin(phase).sum(), np.cos(phase).sum()))


def beside_wraps(phase: Volume, inside: Mask) -> Mask:
    """One voxel of each pair of neighbours that lie more than half a turn apart."""
    beside = np.zeros(phase.shape, bool)
    for axis in range(3):
        jumps = np.abs(np.roll(phase, -1, axis) - phase) > np.pi
        beside |= jumps & inside & np.roll(inside, -1, axis)
    return beside


def echo_difference(echoes: Echoes) -> tuple[Volume, Volume, float]:
    """The wrapped phase gained from one echo to the next, which holds no coil phase.

    All pairs of successive echoes that are as far apart as the first are averaged, each by the
    product of its magnitudes. Returns that phase, a magnitude to go with it, and its radians
    per ppm. One echo is returned as it is.
    """
    if len(echoes.times_s) == 1:
        return echoes.phase[0], echoes.magnitude[0], float(echoes.radians_per_ppm[0])
    steps = np.diff(echoes.radians_per_ppm)
    pairs = np.flatnonzero(np.abs(steps / steps[0] - 1) < _SPACING_TOLERANCE)
    phase, magnitude = (np.empty(echoes.phase.shape[1:], np.float32) for _ in range(2))

    def combine(block: slice) -> None:
        sine, cosine, total = np.zeros((3, *phase[block].shape), np.float32)
        for first in pairs:
            delta_phase = echoes.phase[first + 1, block] - echoes.phase[first, block]
            product = echoes.magnitude[first + 1, block] * echoes.magnitude[first, block]
            sine += product * np.sin(delta_phase)
            cosine += product * np.cos(delta_phase)
            total += product
        phase[block], magnitude[block] = np.arctan2(sine, cosine), np.sqrt(total / len(pairs))

    over_blocks(combine, phase.shape)
    return phase, magnitude, float(steps[pairs].mean())


def echoes_in(echoes: Echoes, box: tuple[slice, ...]) -> Echoes:
    """A view of the echoes in a box."""
    every = (slice(None), *box)
    return replace(echoes, magnitude=echoes.magnitude[every], phase=echoes.phase[every])


def wrapping_rate(echoes: Echoes) -> float:
    """The radians per ppm at which the field wraps: those of one echo spacing, or one echo."""
    rates = echoes.radians_per_ppm
    return float(rates[1] - rates[0] if len(rates) > 1 else rates[0])
