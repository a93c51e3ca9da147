"""What a step in susceptibility costs between each pair of neighbouring voxels.

Plain total variation shrinks every contrast. A step is therefore made cheap where the map so
far has an edge, and where R2* has one. R2* says only where steps may lie, never their size.
"""

import numpy as np

from qsmprep.core import fft
from qsmprep.core.inversion.field_spectra import Shells
from qsmprep.core.kernels import kernel
from qsmprep.core.threads import over_slabs
from qsmprep.core.types import Grid, Mask, Spectrum, Volume

_MAP_SIGMA_MM = 0.8
_MAP_EDGE_PPM_PER_MM = 0.005  # the slope at which a step costs half
_R2STAR_SIGMA_MM = 0.9
_R2STAR_EDGE = 1.6  # likewise, in median steps
_LEAST_R2STAR_STEP_PER_S = 0.05
_MOST_DISCOUNT = 0.85
_FULL_AGREEMENT = 0.2
_SAMPLES = 100_000

_ONE = np.float32(1)


@kernel
def _price(
    start: int,
    stop: int,
    costs: Volume,
    stride: int,
    mask: Mask,
    chi: Volume,
    chi_scale: np.float32,
    guide: Volume,
    guide_scale: np.float32,
    discount: np.float32,
) -> None:
    here, there = slice(start, stop), slice(start + stride, stop + stride)
    out, inside, next_inside = costs[here], mask[here], mask[there]
    value, next_value, rate, next_rate = chi[here], chi[there], guide[here], guide[there]
    for index in range(out.size):
        step = (next_value[index] - value[index]) * chi_scale
        edge = (next_rate[index] - rate[index]) * guide_scale
        edge *= edge
        cost = (_ONE - discount + discount / (_ONE + edge * edge)) / (_ONE + step * step)
        out[index] = cost * np.float32(inside[index] & next_inside[index])


class EdgeCosts:
    """``values[axis]`` prices the step to the next voxel: 1 in flat tissue, 0 outside the mask."""

    def __init__(self, mask: Mask, grid: Grid, shells: Shells, r2star: Volume | None) -> None:
        self.values = np.zeros((3, *mask.shape), np.float32)
        # The correlation of R2*'s edges with the first map's. Noisy R2* has none, and no say.
        self.agreement: float | None = None
        self._mask = mask
        self._blur = shells.gaussian(_MAP_SIGMA_MM)
        self._chi_scales = 1 / (_MAP_EDGE_PPM_PER_MM * np.array(grid.voxel_mm, np.float32))
        self._guide_scales = np.zeros(3, np.float32)
        self._guide = None
        if r2star is not None:
            self._guide = fft.convolve(r2star, shells.gaussian(_R2STAR_SIGMA_MM)).ravel()

    def update(self, chi_spectrum: Spectrum) -> None:
        chi = fft.inverse(chi_spectrum * self._blur, self._mask.shape).ravel()
        if self._guide is not None and self.agreement is None:
            self._calibrate(chi, self._guide)
        discount = _MOST_DISCOUNT * np.clip((self.agreement or 0) / _FULL_AGREEMENT, 0, 1)
        for axis, stride in enumerate(self._mask.strides):
            over_slabs(
                _price,
                chi.size - stride,
                self.values[axis].ravel(),
                stride,
                self._mask.ravel(),
                chi,
                self._chi_scales[axis],
                chi if self._guide is None else self._guide,
                self._guide_scales[axis],
                np.float32(discount),
            )

    def _calibrate(self, chi: Volume, guide: Volume) -> None:
        voxels = np.flatnonzero(self._mask)
        voxels = voxels[:: 1 + len(voxels) // _SAMPLES]
        neighbours = voxels + np.array(self._mask.strides)[:, None]
        steps = np.abs(guide[neighbours] - guide[voxels])
        usual = np.maximum(np.median(steps, axis=1), _LEAST_R2STAR_STEP_PER_S)
        self._guide_scales[:] = 1 / (_R2STAR_EDGE * usual)
        by_guide = 1 / (1 + (steps * self._guide_scales[:, None]) ** 4)
        by_map = 1 / (1 + ((chi[neighbours] - chi[voxels]) * self._chi_scales[:, None]) ** 2)
        covariance = np.cov(by_guide.ravel(), by_map.ravel())
        self.agreement = float(covariance[0, 1] / np.sqrt(covariance.diagonal().prod() + 1e-12))
