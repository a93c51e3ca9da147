"""The conventions in which phase is stored, and what one volume shows of its own."""

from dataclasses import dataclass
from math import tau
from typing import Self

import numpy as np

from qsmprep.core.numerics.sampling import lines
from qsmprep.core.types import Volume

_TOLERANCE = 0.002  # of a period: converters round the ends, as in ±3142
_FEWEST_WRAPS = 8


@dataclass(frozen=True)
class Convention:
    name: str
    low: float
    period: float
    zero: float = 0.0

    def holds(self, low: float, high: float) -> bool:
        slack = _TOLERANCE * self.period
        return self.low - slack <= low and high <= self.low + self.period + slack

    def spans(self, low: float, high: float) -> bool:
        return self.holds(low, high) and high - low >= (1 - _TOLERANCE) * self.period


RADIANS = Convention("radians", -np.pi, tau)
MILLIRADIANS = Convention("milliradians", -1000 * np.pi, 1000 * tau)
SIEMENS = Convention("−4096..4094", -4096, 8192)
CONVENTIONS = (
    RADIANS,
    Convention("radians, 0..2π", 0, tau),
    Convention("degrees", -180, 360),
    Convention("degrees, 0..360", 0, 360),
    Convention("−2048..2047", -2048, 4096),
    Convention("0..4095", 0, 4096, zero=2048),
    MILLIRADIANS,
    Convention("milliradians, 0..6283", 0, 1000 * tau),
    SIEMENS,
)


@dataclass(frozen=True)
class StoredPhase:
    """What one phase volume says of its scale. A value is ``slope * stored + intercept``."""

    name: str
    stored_range: tuple[float, float]
    stored_jump: float  # a step between neighbours that several pairs reach
    fills_range: bool
    stored_step: int  # the stored values' greatest common divisor; 0 unless they are whole
    slope: float = 1.0
    intercept: float = 0.0

    @classmethod
    def measure(cls, name: str, stored: Volume, slope: float, intercept: float) -> Self:
        """Sum up a volume, in which NaN marks voxels without a value."""
        low, high = float(np.fmin.reduce(stored, None)), float(np.fmax.reduce(stored, None))
        if not low < high:
            return cls(name, (low, high), 0.0, False, 0, slope, intercept)
        jumps, values = [np.zeros(_FEWEST_WRAPS)], []
        for axis in range(3):
            rows = lines(stored, axis, 30_000)
            # The ends are left out: a background filled with one steps like a wrap.
            inner = (rows > low) & (rows < high)
            jumps.append(np.abs(np.diff(rows))[inner[:, 1:] & inner[:, :-1]])
            values.append(rows[inner])
        jump = np.partition(np.concatenate(jumps), -_FEWEST_WRAPS)[-_FEWEST_WRAPS]
        sample = np.concatenate(values)[::3]
        sample = sample[sample != 0]
        counts = np.histogram(sample, 8, (np.float64(low), np.float64(high)))[0]
        whole = sample.size > 0 and max(-low, high) < 2**24 and (sample == np.rint(sample)).all()
        step = int(np.gcd.reduce(sample[:: 1 + sample.size // 500].astype(int))) if whole else 0
        fills = bool(counts.min() > 0.01 * sample.size)
        return cls(name, (low, high), float(jump), fills, step, slope, intercept)

    @property
    def range(self) -> tuple[float, float]:
        low, high = sorted(self.slope * end + self.intercept for end in self.stored_range)
        return low, high

    @property
    def jump(self) -> float:
        return abs(self.slope) * self.stored_jump

    @property
    def wraps(self) -> bool:
        """Whether it runs through its whole range, and then steps from one end to the other."""
        return self.fills_range and self.jump > 0.95 * (self.range[1] - self.range[0])
