"""The phase ramp that a bipolar readout adds to odd echoes and takes from even ones.

True phase is linear in time, so the bend across three consecutive echoes holds only that ramp.
It is a plane in space, fitted to the wrapped bend without unwrapping anything.
"""

from dataclasses import dataclass
from math import remainder, tau

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.checks.echo_offsets import remove_plane
from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.numerics.threads import thread_map
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.tissue import TISSUE, signal_level
from qsmprep.core.types import Echoes, Volume

LEAST_RAD = 0.03  # its standard deviation over the object
_LEAST_OFFSET_RAD = 0.1
_LEAST_COHERENCE = 0.4
_OUTLIER_RAD = 0.4


@dataclass(frozen=True)
class Ramp:
    """What the first, third... echo has gained, and the others have lost."""

    radians_per_voxel: NDArray[np.float64]
    offset_rad: float  # at the centre
    centre: NDArray[np.float64]
    spread_rad: float  # the standard deviation over the object
    coherence: float  # 1 if the plane explains the whole bend
    found: bool


def measure_ramp(echoes: Echoes, least_rad: float = LEAST_RAD) -> Ramp:
    """The alternating plane of a scan with three echoes or more."""
    picks = lattice(echoes.phase.shape[1:], 40_000)
    used = min(len(echoes.times_s), 4)
    level = signal_level(echoes.magnitude[2]) or 1.0
    strength = np.minimum(echoes.magnitude[:used, *picks].min(axis=0) / level, 1)
    tissue = strength > TISSUE
    if np.count_nonzero(tissue) < 50:
        return Ramp(np.zeros(3), 0.0, np.zeros(3), 0.0, 0.0, False)
    voxels, weights = np.mgrid[picks][:, tissue], np.square(strength[tissue], dtype=np.float64)
    centre = voxels @ weights / weights.sum()
    design = np.column_stack([voxels.T - centre, np.ones(len(weights))])

    fits = [_fit_bend(echoes, first, voxels, design, weights) for first in range(used - 2)]
    (plane, coherence), (later, _) = fits[0], fits[-1]

    def spread(slopes: NDArray[np.float64]) -> float:
        return float(np.sqrt(np.average((design[:, :3] @ slopes[:3]) ** 2, weights=weights)))

    slopes = (plane + later)[:3] / 2
    # A bend that does not reverse at the next echo has another cause, such as fat.
    has_ramp = spread(slopes) > max(least_rad, 2 * spread(plane - later))
    gaps = np.diff(echoes.times_s[:used])
    # With uneven gaps, a mere off-resonance can alias into an offset.
    offset_agrees = np.cos(4 * (plane[3] - later[3])) > 0.9 and np.ptp(gaps) < 0.02 * gaps[0]
    has_offset = used > 3 and offset_agrees and abs(plane[3]) > _LEAST_OFFSET_RAD
    found = bool(coherence > _LEAST_COHERENCE and (has_ramp or has_offset))
    return Ramp(slopes, float(plane[3]), centre, spread(slopes), coherence, found)


def remove_ramp(echoes: Echoes, ramp: Ramp) -> None:
    """Subtract the ramp from the phase, in place."""
    plane = np.append(ramp.radians_per_voxel, ramp.offset_rad)
    thread_map(
        lambda echo: remove_plane(echoes.phase[echo], (-1) ** echo * plane, ramp.centre),
        range(len(echoes.phase)),
    )


def _fit_bend(
    echoes: Echoes,
    first: int,
    voxels: NDArray[np.int64],
    design: NDArray[np.float64],
    weights: NDArray[np.float64],
) -> tuple[NDArray[np.float64], float]:
    """The ramp's three slopes and its offset from echoes ``first`` to ``first + 2``, and how
    coherent the bend is around that plane."""
    early, late = np.diff(echoes.times_s[first : first + 3])
    ratio = late / early

    def gains(at: NDArray[np.int64]) -> Volume:
        return np.diff(echoes.phase[first : first + 3, *at], axis=0)

    # Steps between neighbours are free of wraps, and give the slopes roughly.
    here, plane = gains(voxels), np.zeros(4)
    for axis, shift in enumerate(np.eye(3, dtype=int)):
        steps = wrap(gains(voxels + shift[:, None]) - here)
        plane[axis] = np.angle(np.exp(1j * (steps[1] - ratio * steps[0])) @ weights)

    # The early gain is scaled by the ratio, so it must wrap in as few voxels as may be.
    expected = -design @ plane / (1 + ratio)
    expected += np.angle(np.exp(1j * (here[0] - expected)) @ weights)
    bend = here[1] - ratio * (expected + wrap(here[0] - expected))
    counts, edges = np.histogram(wrap(bend - design @ plane), 24, (-np.pi, np.pi), weights=weights)
    plane[3] = edges[counts.argmax()] + np.pi / 24
    for _ in range(8):
        residual = wrap(bend - design @ plane)
        trusted = design.T * (weights / (1 + (residual / _OUTLIER_RAD) ** 2) ** 2)
        plane += np.linalg.lstsq(trusted @ design, trusted @ residual)[0]
    coherence = float(np.average(np.cos(bend - design @ plane), weights=weights))
    plane[3] = remainder(plane[3], tau)
    return plane * (-1) ** first / (2 * (1 + ratio)), coherence
