"""Susceptibility-weighted images, in which veins and bleeds are dark."""

from math import ceil
from typing import Annotated

import numpy as np

from qsmprep.core.numerics import fft
from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.boxes import extent, widened
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.morphology import erode, erode_along
from qsmprep.core.numerics.threads import over_slabs, thread_map
from qsmprep.core.phase.wrapped import TURN, echo_difference, echoes_in
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.ranges import Positive, Range
from qsmprep.core.types import Echoes, Grid, Mask, Volume

# The field at which the phase mask reaches 0: half a turn at the usual 20 ms and 3 T.
_DARKEST_PPM = 0.196
# Voxels this near the surface are part bone: they are dark, and their phase is not the brain's.
_RIM_MM = 2.0


def susceptibility_weighted(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    *,
    high_pass_mm: Positive = 2.5,
    power: Annotated[int, Range(at_least=0)] = 4,
) -> Volume:
    """The magnitude times a mask of the high-passed phase (Haacke et al. 2004); 0 outside.

    The echoes' squares are averaged by their time, and the phase is that gained between echoes.
    Its Laplacian, which holds neither wraps nor the background field, is integrated over a short
    distance, so that the sinuses leave little mark (after Eckstein et al. 2021). The phase mask
    falls from 1 at no shift to 0 at a paramagnetic one of 0.2 ppm.

    Parameters
    ----------
    high_pass_mm
        The distance over which the phase is kept, in mm.
    power
        How many times the phase mask is applied.
    """
    span = extent(mask)
    inside, cropped = mask[span], echoes_in(echoes, span)
    phase, magnitude, radians_per_ppm = echo_difference(cropped)
    around, deep = widened(span, _RIM_MM, grid.voxel_mm, mask.shape), np.zeros_like(mask)
    deep[around] = erode(mask[around], grid, _RIM_MM, at_faces=False)
    phase = _high_pass(phase, deep[span] & (magnitude > 0), grid, high_pass_mm)
    shares = (np.array(echoes.times_s) / sum(echoes.times_s)).astype(np.float32)
    # Short echoes hold little phase; more than doubling it would only bring out noise and ringing.
    darkest_ppm = max(_DARKEST_PPM, np.pi / 2 / echoes.radians_per_ppm[-1])
    darkest = np.float32(darkest_ppm * radians_per_ppm)
    swi = np.zeros(mask.shape, np.float32)

    def weigh(block: slice) -> None:
        squares = np.einsum("e,e...->...", shares, np.square(cropped.magnitude[:, block]))
        weighted = np.sqrt(squares) * inside[block]
        phase_mask = np.clip(1 - phase[block] / darkest, 0, 1)
        for _ in range(power):
            weighted *= phase_mask
        swi[span][block] = weighted

    over_blocks(weigh, inside.shape)
    return swi


@kernel
def _curvature(before: np.float32, here: np.float32, after: np.float32) -> np.float32:
    """The second difference of wrapped phase."""
    rise, fall = after - here, before - here
    total = rise + fall - TURN * (np.rint(rise / TURN) + np.rint(fall / TURN))
    # Near a whole turn it is a steep slope, of which one step has passed half a turn.
    return total - TURN * np.rint(total / (np.float32(1.5) * TURN))


@kernel
def _wrapped_laplacian(
    start: int, stop: int, phase: Volume, known: Mask, per_mm2: Volume, out: Volume
) -> None:
    """At the voxels whose six neighbours are known, so that a slope leaves no rim."""
    for i in range(start + 1, stop + 1):
        for j in range(1, phase.shape[1] - 1):
            for left in range(phase.shape[2] - 2):
                k = left + 1
                here = phase[i, j, k]
                total = per_mm2[0] * _curvature(phase[i - 1, j, k], here, phase[i + 1, j, k])
                total += per_mm2[1] * _curvature(phase[i, j - 1, k], here, phase[i, j + 1, k])
                total += per_mm2[2] * _curvature(phase[i, j, left], here, phase[i, j, k + 1])
                whole = known[i, j, k] & known[i, j, left] & known[i, j, k + 1]
                whole &= known[i - 1, j, k] & known[i + 1, j, k]
                whole &= known[i, j - 1, k] & known[i, j + 1, k]
                out[i, j, k] = total * np.float32(whole)


def _high_pass(phase: Volume, known: Mask, grid: Grid, reach_mm: float) -> Volume:
    """Solve (∇² − 1/reach²) result = ∇² phase, with room for the result to fade before it wraps."""
    shape = tuple(
        fft.fast_size(length + ceil(2 * reach_mm / size))
        for length, size in zip(phase.shape, grid.voxel_mm, strict=True)
    )
    laplacian, per_mm2 = np.zeros(shape, np.float32), np.array(grid.voxel_mm, np.float32) ** -2
    phase, known = np.require(phase, None, ["C", "W"]), np.ascontiguousarray(known)
    over_slabs(_wrapped_laplacian, max(len(phase) - 2, 0), phase, known, per_mm2, laplacian)
    spectrum = fft.forward(laplacian)
    spectrum *= 1 / (laplacian_kernel(shape, grid) - np.float32(reach_mm**-2))
    return fft.inverse(spectrum, shape, laplacian)[tuple(slice(n) for n in phase.shape)]


def minimum_intensity_projection(
    swi: Volume, mask: Mask, grid: Grid, *, slab_mm: Positive = 8.0
) -> Volume:
    """Each voxel's lowest value within a centred slab along the axis nearest to B0.

    The background, and the voxels that are part bone next to it, are not projected: they would
    eat the rim.

    Parameters
    ----------
    slab_mm
        The slab's thickness in mm. It spans the nearest odd number of slices, and at least three.
    """
    axis = int(np.argmax(np.abs(grid.b0)))
    reach = max(1, int(slab_mm / grid.voxel_mm[axis] / 2 + 1e-3))
    box = extent(mask)
    projection = np.zeros(mask.shape, np.float32)
    slices, own = (np.moveaxis(volume[box], axis, 0) for volume in (projection, swi))
    inside = np.moveaxis(mask[box], axis, 0)
    deep = erode_along(inside, 0, max(1, round(_RIM_MM / grid.voxel_mm[axis])))
    values = np.where(deep, own, np.float32(np.inf))

    def project(index: int) -> None:
        lowest = values[max(index - reach, 0) : index + reach + 1].min(axis=0)
        np.minimum(lowest, own[index], out=slices[index], where=inside[index])

    thread_map(project, range(len(values)))
    return projection
