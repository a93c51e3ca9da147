"""The mask's outermost voxels, where they hold some marrow or fat and so are off resonance.

A shifted layer is a step in the field, which an inversion can only explain by moving the whole
brain against its surface.
"""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics.boxes import extent
from qsmprep.core.numerics.components import frame
from qsmprep.core.numerics.morphology import interior
from qsmprep.core.types import Grid, Mask, Volume

Indices = NDArray[np.intp]

# Cortex against fluid makes a third of this, and a layer shifted by less moves the map by 3 ppb.
_LEAST_SHIFT_PPM = 0.05
_NOISE_DEVIATIONS = 3.0
_DEEPEST_MM = 3.0
_FEWEST_LAYERS = 2


def without_shifted_rim(field: Volume, mask: Mask, grid: Grid) -> Mask:
    """The mask without the surface voxels whose total field does not continue that inside.

    The background has no Laplacian and cortex has little. So the Laplacian just under the
    surface shows by how much the voxels on it are shifted.
    """
    box = extent(mask)
    inside, values = np.pad(mask[box], 2), np.pad(field[box], 2).ravel()
    strides = np.array(inside.strides)
    sides = np.r_[strides, -strides][:, None]
    pull = 1 / np.square(np.array(grid.voxel_mm * 2, np.float32))
    kept = inside.ravel()
    inner = interior(inside).ravel()
    uncut = ~np.pad(frame(mask.shape, 1)[box], 2).ravel()  # a brain has no rim where a face cuts it

    def laplacian(at: Indices) -> Volume:
        return pull @ (values.take(at + sides) - values.take(at))

    some = np.random.default_rng(0).integers(kept.size, size=20_000)
    if not inner[some].any():
        return mask
    noise = 1.48 * np.median(np.abs(laplacian(some[inner[some]])))
    under = np.flatnonzero(inner & ~interior(inner.reshape(inside.shape)).ravel())
    for _ in range(max(_FEWEST_LAYERS, round(_DEEPEST_MM / min(grid.voxel_mm)))):
        on_surface = ~inner.take(under + sides) & uncut.take(under + sides)
        limit = np.maximum(_LEAST_SHIFT_PPM * (pull @ on_surface), _NOISE_DEVIATIONS * noise)
        stepped = np.abs(laplacian(under)) > limit
        shifted = (under[stepped] + sides)[on_surface[:, stepped]]
        kept[shifted] = False
        bared = _among(shifted + sides, inner)
        inner[bared] = False
        under = _among(bared + sides, inner)

    # Voxels that touch no interior one, as in a strand of orbital fat, cannot be tested.
    for stride in strides:
        inner[stride:-stride] |= inner[2 * stride :] | inner[: -2 * stride]
    kept &= inner
    trimmed = np.zeros(mask.shape, bool)
    trimmed[box] = inside[2:-2, 2:-2, 2:-2]
    return trimmed


def _among(indices: Indices, allowed: Mask) -> Indices:
    """Each allowed index once."""
    ordered = np.sort(indices[allowed.take(indices)])
    return ordered[np.diff(ordered, prepend=-1) > 0]
