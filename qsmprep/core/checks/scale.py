"""Which stored values stand for which angles.

The range of all echoes together is matched to a known convention, and checked against the wraps:
across one, neighbours differ by a whole period. An image's own range is never stretched to a
turn unless wraps show that it is one, because a short echo may not wrap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import remainder, tau
from typing import Any, Self

import numpy as np

from qsmprep.core.checks.sampling import lines
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Decision, Volume
from qsmprep.errors import InputError

_TOLERANCE = 0.005  # of a period, for ranges that miss the last few codes
_FEWEST_WRAPS = 8
_LEAST_SPAN_RAD = 0.02  # below this, "radians" is more likely a stray slope
_REMEDY = (
    "State the values that stand for −π and π under [input] in --config, like "
    "phase_range = [-4096, 4096]; for radians, wrapped or not, [-3.141593, 3.141593]."
)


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
        return self.holds(low, high) and high - low >= (1 - 2 * _TOLERANCE) * self.period


_RADIANS = Convention("radians", -np.pi, tau)
_SIEMENS = Convention("−4096..4094", -4096, 8192)
_CONVENTIONS = (
    _RADIANS,
    Convention("radians, 0..2π", 0, tau),
    Convention("degrees", -180, 360),
    Convention("degrees, 0..360", 0, 360),
    Convention("−2048..2047", -2048, 4096),
    Convention("0..4095", 0, 4096, zero=2048),
    Convention("milliradians", -1000 * np.pi, 1000 * tau),
    Convention("milliradians, 0..6283", 0, 1000 * tau),
    _SIEMENS,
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


@dataclass(frozen=True)
class PhaseScale:
    convention: Convention
    decision: Decision
    ignores_header: bool = False

    def to_radians(self, stored: Volume, echo: StoredPhase) -> None:
        """Turn a volume into radians within ±π, in place."""
        factor, shift = self._line(echo)
        if factor != 1:
            stored *= np.float32(factor)
        if shift:
            stored += np.float32(shift)
        if max(abs(factor * end + shift) for end in echo.stored_range) > np.pi + 1e-6:
            stored[...] = wrap(stored)

    def lowest_code_rad(self, echo: StoredPhase) -> float | None:
        """The angle of the lowest stored value, if that lies at an end of the convention."""
        factor, shift = self._line(echo)
        angle = factor * echo.stored_range[0] + shift
        start = (self.convention.low - self.convention.zero) * tau / self.convention.period
        return remainder(angle, tau) if np.cos(angle - start) > 1 - 1e-4 else None

    def check_fits(self, echoes: Sequence[StoredPhase]) -> None:
        """Refuse further images that are scaled in another way."""
        for echo in map(self._as_read, echoes):
            if not self.convention.holds(*echo.range) or _wrap_elsewhere(
                [echo], self.convention.period
            ):
                raise InputError(
                    f"{echo.name} runs from {echo.range[0]:g} to {echo.range[1]:g}, but other "
                    f"coils are stored as {self.convention.name}. Convert all in the same way."
                )

    def _as_read(self, echo: StoredPhase) -> StoredPhase:
        return _unscaled(echo) if self.ignores_header else echo

    def _line(self, echo: StoredPhase) -> tuple[float, float]:
        echo, per_unit = self._as_read(echo), tau / self.convention.period
        return echo.slope * per_unit, (echo.intercept - self.convention.zero) * per_unit


def decide_scale(
    echoes: Sequence[StoredPhase], stated: Sequence[float] | None = None, units: str | None = None
) -> PhaseScale:
    """The one scale of all echoes; ``stated`` is the user's range and ``units`` the sidecar's."""
    for echo in echoes:
        if not np.isfinite(echo.stored_range).all():
            raise InputError(f"{echo.name} holds no finite value. Convert the scan again.")
    if all(echo.stored_range[0] == echo.stored_range[1] for echo in echoes):
        raise InputError(f"{echoes[0].name} holds one value throughout. Export the phase again.")
    low, high = _joint_range(echoes)
    evidence: dict[str, Any] = {
        "range": [float(f"{end:.6g}") for end in (low, high)],
        "largest_step": float(f"{max(echo.jump for echo in echoes):.6g}"),
        "wraps": any(echo.wraps for echo in echoes),
        "scl_slope": sorted({float(f"{echo.slope:.6g}") for echo in echoes}),
    }

    def scale(convention: Convention, basis: str, warning: str | None = None) -> PhaseScale:
        outcome = f"{convention.name}, {basis}"
        found = {**evidence, "period": round(convention.period, 6)}
        return PhaseScale(convention, Decision("phase scale", outcome, found, warning))

    if stated is not None:
        given = _named(stated[0], stated[1])
        warning = None
        if _wrap_elsewhere(echoes, given.period):
            warning = (
                f"phase_range spans {given.period:g}, but the phase runs from {low:g} to {high:g} "
                "and wraps there. The map is probably wrong: correct or remove phase_range."
            )
        return scale(given, "as configured", warning)
    if known := _confirmed(echoes):
        return scale(*known)
    unscaled = [_unscaled(echo) for echo in echoes]
    one_header = len({(echo.slope, echo.intercept) for echo in echoes}) == 1
    wrapping = [echo.wraps for echo in echoes]
    if (any(wrapping) if one_header else all(wrapping)) and (known := _confirmed(unscaled)):
        warning = (
            f"The header scales the phase to {low:g}..{high:g}, which is no known range. The "
            f"stored values wrap as {known[0].name}, so only the sign of scl_slope was used."
        )
        return replace(scale(known[0], "as stored", warning), ignores_header=True)
    if odd := _wrap_elsewhere(echoes, high - low):
        raise InputError(
            f"{odd.name} wraps between {odd.range[0]:g} and {odd.range[1]:g}, but all echoes "
            f"together run from {low:g} to {high:g}. Convert all echoes again, in the same way."
        )
    if any(wrapping):
        step = max(echo.stored_step * abs(echo.slope) for echo in echoes)
        warning = (
            f"The phase runs from {low:g} to {high:g}, which is no known range. It wraps from one "
            f"end to the other, so that was taken as one turn. {_REMEDY}"
        )
        return scale(_named(low, high + step), "from its wraps", warning)
    if known := _without_wraps(echoes, units):
        return scale(*known)
    raise InputError(
        f"{echoes[0].name}: the phase of all echoes runs from {low:g} to {high:g}. That fits no "
        f"one convention, and no wrap shows its period. {_REMEDY}"
    )


def _joint_range(echoes: Sequence[StoredPhase]) -> tuple[float, float]:
    return min(echo.range[0] for echo in echoes), max(echo.range[1] for echo in echoes)


def _unscaled(echo: StoredPhase) -> StoredPhase:
    """The stored values, mirrored within their range's convention if the slope is negative."""
    if echo.slope > 0:
        return replace(echo, slope=1.0, intercept=0.0)
    holder = next((c for c in _CONVENTIONS if c.holds(*echo.stored_range)), _RADIANS)
    return replace(echo, slope=-1.0, intercept=2 * holder.low + holder.period)


def _named(low: float, high: float) -> Convention:
    return Convention(f"{low:g}..{high:g}", low, high - low, zero=(low + high) / 2)


def _wrap_elsewhere(echoes: Sequence[StoredPhase], period: float) -> StoredPhase | None:
    """An echo whose wraps show another period."""
    wrapping = (echo for echo in echoes if echo.wraps)
    return next((e for e in wrapping if abs((e.range[1] - e.range[0]) / period - 1) > 0.03), None)


def _confirmed(echoes: Sequence[StoredPhase]) -> tuple[Convention, str] | None:
    """The convention whose period the data show."""
    low, high = _joint_range(echoes)
    jump = max(echo.jump for echo in echoes)
    for convention in _CONVENTIONS:
        if convention.holds(low, high) and not _wrap_elsewhere(echoes, convention.period):
            if jump > 0.8 * convention.period:
                return convention, "confirmed by wraps"
            if convention.spans(low, high):
                return convention, "by its range"
    return None


def _without_wraps(
    echoes: Sequence[StoredPhase], units: str | None
) -> tuple[Convention, str] | None:
    """The convention of phase that fills no turn, where something else gives it away."""
    low, high = _joint_range(echoes)
    first = echoes[0]
    if all(echo.stored_step for echo in echoes):
        # Scanners store 12 bits, and the header maps those onto the whole turn.
        ends = sorted((first.intercept, first.intercept + 4095 * first.slope))
        for convention in _CONVENTIONS:
            if first.slope != 1 and convention.spans(*ends) and convention.holds(low, high):
                return convention, "by the header's scaling"
        if all(e.stored_step * e.slope == 2 for e in echoes) and _SIEMENS.holds(low, high):
            return _SIEMENS, "by its even values"
    if all(echo.stored_step and abs(echo.slope) >= 1 for echo in echoes):
        holders = [convention for convention in _CONVENTIONS if convention.holds(low, high)]
        return (holders[0], "the only range that holds it") if len(holders) == 1 else None
    if any(echo.slope != 1 and not echo.stored_step for echo in echoes) and abs(first.slope) != 1:
        return None  # fractions with a slope: either reading could be meant
    if units in ("rad", "radian", "radians") and high - low < 100 * tau:
        return _RADIANS, "by the sidecar's Units"
    if high - low > _LEAST_SPAN_RAD and any(c.holds(low, high) for c in _CONVENTIONS[:2]):
        return _RADIANS, "by its range"
    return None
