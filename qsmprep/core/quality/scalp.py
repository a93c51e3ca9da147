"""Whether a brain mask reaches beyond the skull."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.sampling import even_directions, nearest_voxels, sample_voxels
from qsmprep.core.types import Grid, Mask, Volume

_RAYS = 800
_SMOOTHING_MM = 2.5  # along the rays: enough to average noise, too little to hide a skull
_DARK = 0.5  # bone has less than this share of the signal on either side of it
_BRIGHT = 0.4  # tissue has more than this share of the signal deep in the brain


def scalp_share(magnitude: Volume, mask: Mask, grid: Grid) -> float | None:
    """The share of directions in which the mask holds bright tissue beyond a dark layer.

    Rays leave the middle of the mask. In a good mask they end in brain or fade into bone; only
    in a bad one do they pass through the dark skull and find signal again.
    """
    voxels = sample_voxels(mask)
    size_mm = np.array(grid.voxel_mm) / size_factor(mask, grid)
    centre = voxels.mean(axis=1)
    radius_mm = np.linalg.norm((voxels.T - centre) * size_mm, axis=1).max() + size_mm.max()
    along_mm = np.linspace(0, radius_mm, 256)
    points = centre + even_directions(_RAYS)[:, None] * along_mm[:, None] / size_mm
    flat, in_view = nearest_voxels(points, mask.shape)
    inside, signal = mask.take(flat) & in_view, magnitude.take(flat)

    end_mm = np.max(inside * along_mm, axis=1, keepdims=True)
    # A ray that is still in the mask where the scan ends has met no skull.
    complete = (in_view & (along_mm > end_mm)).any(axis=1) & inside.any(axis=1)
    if complete.sum() < _RAYS / 20:
        return None
    deep = np.median(signal[inside])
    width = max(1, round(_SMOOTHING_MM / along_mm[1]))
    signal, masked = _running_mean(signal, width), _running_mean(signal * inside, width)
    outer = (along_mm > 0.7 * end_mm) & (along_mm <= end_mm)
    beyond = np.maximum.accumulate(masked[:, ::-1], axis=1)[:, ::-1]
    crossing = outer & (beyond > _BRIGHT * deep) & (signal < _DARK * np.minimum(beyond, deep))
    return float(crossing.any(axis=1)[complete].mean())


def _running_mean(rays: Volume, width: int) -> Volume:
    padded = np.pad(rays, ((0, 0), (width // 2, (width - 1) // 2)), mode="edge")
    return sliding_window_view(padded, width, axis=1).mean(axis=2)
