"""Which stored values stand for which angles.

The range of all echoes together is matched to a known convention, and checked against the wraps:
across one, neighbours differ by a whole period. An image's own range is never stretched to a
turn unless wraps show that it is one, because a short echo may not wrap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import remainder, tau
from typing import Any

import numpy as np

from qsmprep.core.checks.stored_phase import CONVENTIONS, RADIANS, SIEMENS, Convention, StoredPhase
from qsmprep.core.findings import Finding
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Volume
from qsmprep.errors import InputError

_LEAST_PEAK_RAD = 0.01  # below this, "radians" is more likely a stray slope
_REMEDY = (
    "State the values that stand for −π and π under [input] in --config, like "
    "phase_range = [-4096, 4096]; for radians, wrapped or not, [-3.141593, 3.141593]."
)


@dataclass(frozen=True)
class PhaseScale:
    convention: Convention
    finding: Finding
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
            fits = self.convention.holds(*echo.range)
            if not fits or _wrap_elsewhere([echo], self.convention.period):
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
    _check_values(echoes)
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
        contradicted = stated is not None and warning is not None
        finding = Finding("phase-scale", outcome, found, warning, do_not_use=contradicted)
        return PhaseScale(convention, finding)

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
        return scale(known, "confirmed by wraps")
    unscaled = [_unscaled(echo) for echo in echoes]
    one_header = len({(echo.slope, echo.intercept) for echo in echoes}) == 1
    wrapping = [echo.wraps for echo in echoes]
    if (any(wrapping) if one_header else all(wrapping)) and (known := _confirmed(unscaled)):
        warning = (
            f"The header scales the phase to {low:g}..{high:g}, which is no known range. The "
            f"stored values wrap as {known.name}, so only the sign of scl_slope was used."
        )
        return replace(scale(known, "as stored", warning), ignores_header=True)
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
    if inferred := _without_wraps(echoes, units):
        return scale(*inferred)
    raise InputError(
        f"{echoes[0].name}: the phase of all echoes runs from {low:g} to {high:g}. That fits no "
        f"one convention, and no wrap shows its period. {_REMEDY} If the phase image was "
        "interpolated, as GE's are, export the real and imaginary parts instead."
    )


def _check_values(echoes: Sequence[StoredPhase]) -> None:
    uniform = [echo for echo in echoes if echo.stored_range[0] == echo.stored_range[1]]
    for echo in echoes:
        if not np.isfinite(echo.stored_range).all():
            raise InputError(f"{echo.name} holds no finite value. Convert the scan again.")
        # A simulated uniform field is the one sound case: fractions of a radian, in every echo.
        if echo in uniform and (len(uniform) < len(echoes) or echo.stored_range[0].is_integer()):
            raise InputError(
                f"{echo.name} holds one value throughout. Export the phase again, as measured "
                "and not relative to the first echo."
            )


def _joint_range(echoes: Sequence[StoredPhase]) -> tuple[float, float]:
    return min(echo.range[0] for echo in echoes), max(echo.range[1] for echo in echoes)


def _unscaled(echo: StoredPhase) -> StoredPhase:
    """The stored values, mirrored within their range's convention if the slope is negative."""
    if echo.slope > 0:
        return replace(echo, slope=1.0, intercept=0.0)
    holder = next((c for c in CONVENTIONS if c.holds(*echo.stored_range)), RADIANS)
    return replace(echo, slope=-1.0, intercept=2 * holder.low + holder.period)


def _named(low: float, high: float) -> Convention:
    return Convention(f"{low:g}..{high:g}", low, high - low, zero=(low + high) / 2)


def _wrap_elsewhere(echoes: Sequence[StoredPhase], period: float) -> StoredPhase | None:
    """An echo whose wraps show another period."""
    wrapping = (echo for echo in echoes if echo.wraps)
    return next((e for e in wrapping if abs((e.range[1] - e.range[0]) / period - 1) > 0.03), None)


def _confirmed(echoes: Sequence[StoredPhase]) -> Convention | None:
    """The convention that holds the range, and whose period some neighbours differ by."""
    low, high = _joint_range(echoes)
    jump = max(echo.jump for echo in echoes)
    for convention in CONVENTIONS:
        period = convention.period
        if convention.holds(low, high) and jump > 0.8 * period:
            return None if _wrap_elsewhere(echoes, period) else convention
    return None


def _without_wraps(
    echoes: Sequence[StoredPhase], units: str | None
) -> tuple[Convention, str] | None:
    """The convention of phase that shows no wrap, where something else gives it away."""
    low, high = _joint_range(echoes)
    holders = [convention for convention in CONVENTIONS if convention.holds(low, high)]
    first = echoes[0]
    if first.slope != 1 and all(echo.stored_step for echo in echoes):
        # Scanners store 12 bits, and the header maps those onto the whole turn.
        ends = sorted((first.intercept, first.intercept + 4095 * first.slope))
        if declared := next((c for c in holders if c.spans(*ends)), None):
            return declared, "by the header's scaling"
    if SIEMENS in holders and low < 0 and all(e.stored_step * e.slope == 2 for e in echoes):
        return SIEMENS, "by its even values"
    if spanned := next((c for c in holders if c.spans(low, high)), None):
        return spanned, "by its range"
    if all(echo.stored_step and abs(echo.slope) >= 1 for echo in echoes):
        return (holders[0], "the only range that holds it") if len(holders) == 1 else None
    if any(abs(echo.slope) != 1 and not echo.stored_step for echo in echoes):
        return None  # fractions under a slope: either reading could be meant
    if units in ("rad", "radian", "radians") and high - low < 100 * tau:
        return RADIANS, "by the sidecar's Units"
    if max(-low, high) > _LEAST_PEAK_RAD and any(c.period == tau for c in holders):
        return RADIANS, "by its range"
    return None
