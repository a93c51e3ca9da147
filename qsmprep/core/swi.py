"""Susceptibility-weighted images, in which veins and bleeds are dark."""

import numpy as np

from qsmprep.core.blocks import over_blocks
from qsmprep.core.fft import extent
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.wrapped import echo_difference, echoes_in
from qsmprep.core.smoothing import Lattice, centres_mm
from qsmprep.core.threads import thread_map
from qsmprep.core.types import Echoes, Grid, Mask, Volume
from qsmprep.errors import SetupError

# The field at which the phase mask reaches 0: half a turn at the usual 20 ms and 3 T.
_DARKEST_PPM = 0.196
_RIM_MM = 2.0


def susceptibility_weighted(
    echoes: Echoes, mask: Mask, grid: Grid, *, high_pass_mm: float = 4.0, power: int = 4
) -> Volume:
    """The magnitude times a mask of the high-passed phase (Haacke et al. 2004); 0 outside.

    The echoes' squares are averaged by their time, and the phase is that gained between echoes.
    It is unwrapped before a Gaussian of ``high_pass_mm`` is subtracted, so no wrap is left near
    the sinuses (Eckstein et al. 2021). The phase mask falls from 1 at no shift to 0 at a
    paramagnetic one of 0.2 ppm, whatever the echo times, and is applied ``power`` times.
    """
    if not high_pass_mm > 0:
        raise SetupError(f"high_pass_mm must be above 0, not {high_pass_mm}.")
    if power < 0:
        raise SetupError(f"The power of the phase mask must be 0 or more, not {power}.")
    box = extent(mask)
    inside, cropped = mask[box], echoes_in(echoes, box)
    phase, magnitude, radians_per_ppm = echo_difference(cropped)
    phase = unwrap_best_path(phase, inside, grid, magnitude)
    _high_pass(phase, magnitude * inside, grid, high_pass_mm)
    shares = (np.array(echoes.times_s) / sum(echoes.times_s)).astype(np.float32)
    darkest = np.float32(_DARKEST_PPM * radians_per_ppm)
    swi = np.zeros(mask.shape, np.float32)

    def weigh(block: slice) -> None:
        squares = np.einsum("e,e...->...", shares, np.square(cropped.magnitude[:, block]))
        weighted = np.sqrt(squares) * inside[block]
        phase_mask = np.clip(1 - phase[block] / darkest, 0, 1)
        for _ in range(power):
            weighted *= phase_mask
        swi[box][block] = weighted

    over_blocks(weigh, inside.shape)
    return swi


def _high_pass(phase: Volume, weights: Volume, grid: Grid, sigma_mm: float) -> None:
    """Subtract the local mean in place. A second pass takes what a slope leaves at the rim."""
    lattice = Lattice(centres_mm(phase.shape, grid.voxel_mm), sigma_mm)
    moment, total = lattice.gather_blocks(lambda at: [weights[at] * phase[at], weights[at]])
    total += np.float32(1e-6 * total.max() + 1e-30)
    first = lattice.spread_blocks(moment / total)
    [rest] = lattice.gather_blocks(lambda at: [weights[at] * (phase[at] - first(at))])
    smooth = lattice.spread_blocks((moment + rest) / total)
    over_blocks(lambda at: np.subtract(phase[at], smooth(at), out=phase[at]), phase.shape)


def minimum_intensity_projection(
    swi: Volume, mask: Mask, grid: Grid, *, slab_mm: float = 8.0
) -> Volume:
    """Each voxel's lowest value within a centred slab along the axis nearest to B0.

    The slab spans the odd number of slices that is nearest to ``slab_mm``, and at least three.
    The background, and the voxels that are part bone next to it, are not projected: they would
    eat the rim.
    """
    if not 0 < slab_mm < np.inf:
        raise SetupError(f"slab_mm must be above 0, not {slab_mm}.")
    axis = int(np.argmax(np.abs(grid.b0)))
    reach = max(1, int(slab_mm / grid.voxel_mm[axis] / 2 + 1e-3))
    box = extent(mask)
    projection = np.zeros(mask.shape, np.float32)
    slices, own, inside = (np.moveaxis(v[box], axis, 0) for v in (projection, swi, mask))
    interior = inside.copy()
    for shift in range(1, max(1, round(_RIM_MM / grid.voxel_mm[axis])) + 1):
        interior[shift:] &= inside[:-shift]
        interior[:-shift] &= inside[shift:]
    values = np.where(interior, own, np.float32(np.inf))

    def project(index: int) -> None:
        lowest = values[max(index - reach, 0) : index + reach + 1].min(axis=0)
        np.minimum(lowest, own[index], out=slices[index], where=inside[index])

    thread_map(project, range(len(values)))
    return projection
