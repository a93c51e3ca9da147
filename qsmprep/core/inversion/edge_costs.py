"""What a step in susceptibility costs between each pair of neighbouring voxels.

Plain total variation shrinks every contrast. A step is therefore made cheap where the map so
far has an edge, and where R2* has one. R2* says only where steps may lie, never their size.
"""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.inversion.constants import Constants
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.types import Grid, Mask, Volume

_LEAST_R2STAR_STEP_PER_S = 0.05  # keeps the rounding of a flat map from passing for edges

_ONE = np.float32(1)


@kernel
def _fill_costs(
    start: int,
    stop: int,
    costs: Volume,
    stride: int,
    mask: Mask,
    chi: Volume,
    guide: Volume,
    scales: Volume,
) -> None:
    here, there = slice(start, stop), slice(start + stride, stop + stride)
    out, inside, next_inside = costs[here], mask[here], mask[there]
    value, next_value, rate, next_rate = chi[here], chi[there], guide[here], guide[there]
    chi_scale, guide_scale, fixed, guided = scales[0], scales[1], scales[2], scales[3]
    for index in range(out.size):
        step = (next_value[index] - value[index]) * chi_scale
        edge = (next_rate[index] - rate[index]) * guide_scale
        edge *= edge
        cost = (fixed + guided / (_ONE + edge * edge)) / (_ONE + step * step)
        out[index] = cost * np.float32(inside[index] & next_inside[index])


class EdgeCosts:
    """``values[axis]`` is the cost of a step to the next voxel: 1 in flat tissue, 0 outside."""

    def __init__(
        self,
        mask: Mask,
        sample: NDArray[np.intp],
        grid: Grid,
        r2star: Volume | None,
        constants: Constants,
    ) -> None:
        """``sample`` holds flat indices within the mask, and ``r2star`` is smoothed already."""
        self.values = np.zeros((3, *mask.shape), np.float32)
        self._mask = mask
        self._guide = None if r2star is None else r2star.ravel()
        self._scales = []
        for stride, size_mm in zip(mask.strides, grid.voxel_mm, strict=True):
            guided = (0.0, 1.0, 0.0)
            if self._guide is not None:
                steps = np.abs(self._guide[sample + stride] - self._guide[sample])
                guided = _guided_cost(steps, constants)
            scales = (1 / (constants.edge_ppm_per_mm * size_mm), *guided)
            self._scales.append(np.array(scales, np.float32))

    def update(self, smoothed_chi: Volume) -> None:
        chi = smoothed_chi.ravel()
        guide = chi if self._guide is None else self._guide
        for costs, stride, scales in zip(
            self.values, self._mask.strides, self._scales, strict=True
        ):
            arguments = costs.ravel(), stride, self._mask.ravel(), chi, guide, scales
            over_slabs(_fill_costs, chi.size - stride, *arguments)


def _guided_cost(steps: Volume, constants: Constants) -> tuple[float, float, float]:
    """The scale of R2*'s steps, and a cost's fixed and guided parts, which keep its mean at 1."""
    scale = 1 / (constants.r2star_edge * max(float(np.median(steps)), _LEAST_R2STAR_STEP_PER_S))
    least = constants.r2star_least_cost
    mean = least + (1 - least) * float(np.mean(1 / (1 + (steps * scale) ** 4)))
    return scale, least / mean, (1 - least) / mean
