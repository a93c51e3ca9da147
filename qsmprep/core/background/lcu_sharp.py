"""LCU-SHARP: SHARP straight from the wrapped phase, by local complex unwrapping."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.background.sharp import RadiusMm, deconvolve, sphere_centres
from qsmprep.core.findings import Finding
from qsmprep.core.numerics.boxes import sides_mm
from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.morphology import dilate
from qsmprep.core.numerics.spheres import sphere_kernel, sphere_weights
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.phase.echo_combination import combined_phase, first_difference
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.phase.wrapped import TURN, beside_wraps
from qsmprep.core.ranges import OpenFraction, Range
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

# Voxels that are summed side by side, in vector registers.
_RUN = 32
# A phase that strays over half a turn from the centre's passes through this band on its way.
_DOUBTFUL_TURNS = np.float32(0.4)
_RADIUS_VOXELS, _LARGEST_RADIUS_MM = 6, 6.0
_NOTABLE_LOSS = 0.05
_DOUBTFUL_SHARE = 0.02
# In benchmarks.papers, keeping this share of doubtful spheres changes the field by about a fifth.
_NOTABLE_DOUBT = 1e-3
_REMEDY = "Lower radius_mm with --config, or use a method that unwraps, such as the default."


def lcu_sharp(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    *,
    radius_mm: RadiusMm | None = None,
    threshold: OpenFraction = 0.05,
    doubtful_share: Annotated[float, Range(at_least=0, at_most=1)] = _DOUBTFUL_SHARE,
    pool_echoes: bool = True,
    tapered_sphere: bool = True,
) -> Estimate:
    """The local field from the spherical mean of wrapped phase differences (Liu, Buch, Haacke).

    It equals SHARP on exactly unwrapped phase wherever the phase within a sphere stays within
    half a turn of that at its centre.

    Parameters
    ----------
    radius_mm
        The radius of the sphere, in mm. The mask loses as much. By default six voxels, but at most
        6 mm, and small enough to leave a third of a thin slab.
    threshold
        Spatial frequencies that the filter passes at less than this are not restored.
    doubtful_share
        A sphere is left out if more than this share of its voxels are nearly half a turn from its
        centre. 1 keeps them all.
    pool_echoes
        Lower the noise with all echoes. Otherwise the phase is that of the second echo less the
        first.
    tapered_sphere
        Weight a sphere of anisotropic voxels so that it spreads alike along each axis. A plain
        sphere of such voxels lets some background through.
    """
    if radius_mm is None:
        radius_mm = _usual_radius_mm(mask, grid)
    inner = sphere_centres(mask, grid, radius_mm)
    phase, radians_per_ppm = (
        combined_phase(echoes, mask, grid) if pool_echoes else first_difference(echoes)
    )
    box = Box.around(mask, grid, radius_mm)
    phase, valid = box.crop(phase), box.crop(inner)
    high_pass = 1 - sphere_kernel(box.shape, grid, radius_mm, tapered_sphere)
    near_wrap = dilate(beside_wraps(phase, box.crop(mask)), grid, radius_mm) & valid
    filtered = convolve(phase, high_pass)
    sphere = sphere_weights(grid, radius_mm, tapered_sphere)
    turns, doubt = _direct_sums(phase / TURN, near_wrap, sphere)
    filtered -= TURN * turns
    spheres = np.count_nonzero(valid)
    valid &= doubt <= doubtful_share
    if not valid.any():
        raise InputError(f"The phase is too steep or too noisy for LCU-SHARP everywhere. {_REMEDY}")
    inner = box.restore(valid)
    filtered *= valid / np.float32(radians_per_ppm)
    local = box.restore(deconvolve(filtered, high_pass, threshold)) * inner

    dropped = float(1 - np.count_nonzero(valid) / spheres)
    wrapped = float(np.count_nonzero(near_wrap) / spheres)
    found = {"radius_mm": radius_mm, "wrapped_share": wrapped, "dropped_share": dropped}
    findings = []
    if dropped > _NOTABLE_LOSS:
        warning = (
            f"LCU-SHARP left out {dropped:.0%} of its mask, where the phase changes by half a "
            f"turn within {radius_mm:g} mm. {_REMEDY}"
        )
        findings.append(Finding("steep-phase", "left out", warning=warning))
    if (steep := np.count_nonzero(valid & (doubt > _DOUBTFUL_SHARE)) / spheres) > _NOTABLE_DOUBT:
        warning = (
            f"In {steep:.1%} of its mask LCU-SHARP used a phase that changes by half a turn within "
            f"{radius_mm:g} mm, which shades the map far around. Supply a mask that keeps further "
            "from air, or leave --as-published and doubtful_share out."
        )
        findings.append(Finding("steep-phase", "left in", warning=warning))
    weights = field_weights(echoes, inner, grid)
    return Estimate(local, inner, weights, found, findings=tuple(findings))


def _usual_radius_mm(mask: Mask, grid: Grid) -> float:
    thinnest_mm = float(sides_mm(mask, grid).min())
    return round(min(_RADIUS_VOXELS * min(grid.voxel_mm), _LARGEST_RADIUS_MM, thinnest_mm / 3), 4)


def _direct_sums(turns: Volume, centres: Mask, sphere: NDArray[np.float64]) -> Volume:
    """Two means over each centre's sphere: whole turns in centre less neighbour, and doubt."""
    strides = np.array(turns.strides) // turns.itemsize
    offsets = (np.argwhere(sphere) - np.array(sphere.shape) // 2) @ strides
    # A run may end beyond the last centre, and its spheres beyond the volume.
    padded = np.concatenate([turns.ravel(), np.zeros(_RUN, np.float32)])
    means = np.zeros((2, padded.size), np.float32)
    starts = _run_starts(centres.ravel())
    weights = sphere[sphere != 0].astype(np.float32)
    over_slabs(_sum_runs, len(starts), padded, starts, offsets, weights, means)
    return means[:, :-_RUN].reshape(2, *turns.shape) * centres


@kernel
def _run_starts(centres: Mask) -> NDArray[np.int64]:
    starts = np.empty(centres.size // _RUN + 1, np.int64)
    count, index = 0, 0
    while index < centres.size:
        if centres[index]:
            starts[count] = index
            count += 1
            index += _RUN
        else:
            index += 1
    return starts[:count]


@kernel
def _sum_runs(
    start: int,
    stop: int,
    turns: Volume,
    starts: NDArray[np.int64],
    offsets: NDArray[np.int64],
    weights: Volume,
    means: Volume,
) -> None:
    centre = np.empty(_RUN, np.float32)
    whole, doubt = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for first in starts[start:stop]:
        for lane in range(_RUN):
            centre[lane], whole[lane], doubt[lane] = turns[first + lane], 0, 0
        for neighbour in range(offsets.size):
            # Unsigned indices spare the test for negative ones, which stops vectorisation.
            there, weight = np.uint64(first + offsets[neighbour]), weights[neighbour]
            for lane in range(_RUN):
                difference = centre[lane] - turns[there + np.uint64(lane)]
                nearest = np.rint(difference)
                whole[lane] += weight * nearest
                doubt[lane] += weight * np.float32(abs(difference - nearest) > _DOUBTFUL_TURNS)
        for lane in range(_RUN):
            means[0, first + lane], means[1, first + lane] = whole[lane], doubt[lane]
