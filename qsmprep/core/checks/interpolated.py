"""Phase that was interpolated as if it were an ordinary image, across its wraps.

GE's gradient unwarping does this to the phase image, as does any resampling of one. A true wrap
is a single step of one period. An interpolated wrap is spread over several voxels, whose values
are lost, and cubic or sinc interpolation also overshoots the ends of the range.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qsmprep.core.checks.stored_phase import CONVENTIONS, MILLIRADIANS, Convention, StoredPhase
from qsmprep.core.numerics.sampling import lines
from qsmprep.core.tissue import CLEAR, signal_level
from qsmprep.core.types import Mask, Volume

# Shares of a period.
_NEAR_END = 0.15
_LARGEST_SMOOTH_STEP = 0.1
_SHORTFALL = 0.05
_LEAST_BLUR = 0.05
_OVERSHOOT = (0.02, 0.75)  # a sinc in two directions adds up to about half a period

_WINDOW = 7  # voxels: two on either side of a wrap, and three for it to spread over
_FEWEST_WRAPS = 30
_LEAST_BLURRED_SHARE = 0.5
_MOST_SHARE_BEYOND = 0.08  # of the voxels, beyond the ends of their convention


@dataclass(frozen=True)
class Interpolation:
    name: str  # of the file
    convention: Convention
    sign: str  # what shows it


def find_interpolation(
    magnitude: Volume, stored: Volume, summaries: Sequence[StoredPhase]
) -> Interpolation | None:
    """Look at the first and the last echo: one has the cleanest wraps, the other the most."""
    for echo in sorted({0, len(stored) - 1}):
        if found := _in_one_echo(magnitude[echo], stored[echo], summaries[echo]):
            return found
    return None


def _in_one_echo(magnitude: Volume, stored: Volume, summary: StoredPhase) -> Interpolation | None:
    slope, intercept = np.float32(summary.slope), np.float32(summary.intercept)
    rows = [lines(stored, axis, 40_000) * slope + intercept for axis in range(3)]
    level = signal_level(magnitude)
    tissue = [lines(magnitude, axis, 40_000) > CLEAR * level for axis in range(3)]
    for convention in _candidates(summary):
        low, period = np.float32(convention.low), np.float32(convention.period)
        turns = [(values - low) / period for values in rows]
        if np.mean(np.abs(turns[0] - 0.5) > 0.51) > _MOST_SHARE_BEYOND:
            continue
        if (share := max(map(_blurred_share, turns, tissue))) > _LEAST_BLURRED_SHARE:
            return Interpolation(summary.name, convention, f"{share:.0%} of its wraps are blurred")
        # A well-shimmed object has no wraps, but the noise round it still overshoots.
        if convention is MILLIRADIANS and _noise_overshoots(turns[0][~tissue[0]], summary):
            least, most = summary.range
            sign = f"it runs from {least:.0f} to {most:.0f} milliradians, beyond ±π"
            return Interpolation(summary.name, convention, sign)
    return None


def _candidates(summary: StoredPhase) -> list[Convention]:
    """The convention whose ends the values reach, or else those that they may overshoot."""
    past = {convention: _overshoots(convention, summary) for convention in CONVENTIONS}
    reached = [c for c, ends in past.items() if min(ends) > -_SHORTFALL]
    exact = [c for c in reached if max(past[c]) < _OVERSHOOT[0]]
    return exact or [c for c in reached if max(past[c]) < _OVERSHOOT[1]]


def _overshoots(convention: Convention, summary: StoredPhase) -> tuple[float, float]:
    """By how many periods the values pass each end; negative where they fall short."""
    low, high = ((end - convention.low) / convention.period for end in summary.range)
    return -low, high - 1


def _noise_overshoots(turns: Volume, summary: StoredPhase) -> bool:
    """Whether noise thins out beyond the ends, where in a wider convention it would not."""
    if min(_overshoots(MILLIRADIANS, summary)) < _OVERSHOOT[0] or summary.wraps:
        return False
    away = np.abs(turns - 0.5)
    inner, outer = (np.count_nonzero((away > a) & (away < a + 0.1)) for a in (0.3, 0.52))
    return bool(0 < outer < 0.4 * inner and inner > 0.05 * away.size)


def _blurred_share(turns: Volume, tissue: Mask) -> float:
    """The share of the wraps in tissue that are rough, less that of places without a wrap."""
    if turns.shape[1] < _WINDOW:
        return 0.0
    windows = sliding_window_view(turns, _WINDOW, axis=1)
    tissue_windows = sliding_window_view(tissue, _WINDOW, axis=1)
    before, after = windows[..., 1], windows[..., -2]
    apart, centred = np.abs(before - after), np.abs(before + after - 1) < 0.2

    def rough_share(chosen: Mask) -> float:
        return _rough_share(windows[chosen][tissue_windows[chosen].all(axis=1)])

    at_wraps = rough_share(centred & (np.abs(apart - 1) < 2 * _NEAR_END))
    if at_wraps < _LEAST_BLURRED_SHARE:
        return 0.0
    return at_wraps - rough_share(centred & (apart < 2 * _NEAR_END))


def _rough_share(windows: Volume) -> float:
    """Of windows with smooth ends, the share whose middle lies off the line between them."""
    outer_steps = np.abs(windows[:, [0, -1]] - windows[:, [1, -2]]).max(axis=1)
    windows = windows[outer_steps < _LARGEST_SMOOTH_STEP, 1:-1]
    if len(windows) < _FEWEST_WRAPS:
        return 0.0
    rise = windows[:, -1:] - windows[:, :1]
    off = windows - windows[:, :1] - (rise - np.rint(rise)) * np.linspace(0, 1, _WINDOW - 2)
    return float(np.mean(np.abs(off - np.rint(off)).max(axis=1) > _LEAST_BLUR))
