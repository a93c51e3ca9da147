"""What the published inversions start from: the field in its box, its weights and its noise."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qsmprep.core.numerics import fft
from qsmprep.core.numerics.boxes import sides_mm
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError

# The margin keeps the mask's periodic copies from acting on it. A slab's copies lie face to face,
# so its box is made this share of its width, unless the margins would pass so many thicknesses.
# Nuclei in a slab of 30 mm read up to a seventh low with the least margin, and settle by 35 mm.
_LEAST_MARGIN_MM = 8.0
_LEAST_SHARE_OF_WIDTH = 2 / 3
_MOST_THICKNESSES = 1.5
_LARGEST_WEIGHT = 3.0  # of the median: beyond it the model's error outweighs the noise
_CONE = 0.04  # where the dipole kernel is below this, the field is noise or unmodelled


@dataclass(frozen=True)
class Problem:
    """A field in ppm and its weights, whose median is 1 and which are 0 outside the mask."""

    field: Volume
    weights: Volume
    mask: Mask
    grid: Grid
    box: fft.Box
    dipole: Volume  # on the box's half spectrum

    @classmethod
    def around(cls, field: Volume, mask: Mask, grid: Grid, weights: Volume | None = None) -> Self:
        """Crop to the mask's padded box. Without weights, all voxels count alike."""
        box = _padded_box(mask, grid)
        inside = box.crop(mask)
        scaled = relative_weights(inside if weights is None else box.crop(weights), inside)
        dipole = dipole_kernel(box.shape, grid)
        return cls(_within(box.crop(field), scaled > 0), scaled, inside, grid, box, dipole)

    def noise_ppm(self) -> float:
        """The standard deviation, at weight 1, of the part of the field that no dipole explains."""
        cone = np.abs(self.dipole) < _CONE
        power = np.abs(fft.forward(self.field * self.weights)) ** 2
        in_cone = spectrum_mean(power * cone) / spectrum_mean(cone)
        return float(np.sqrt(in_cone / np.count_nonzero(self.weights)))

    def estimate(self, chi: Volume, **found: Any) -> Estimate:
        """A map in the box as the step's result, with a mean of 0 in the mask."""
        chi = _within(chi - chi[self.mask].mean(dtype=np.float64).item(), self.mask)
        return Estimate(self.box.restore(chi), self.box.restore(self.mask), found=found)


def _padded_box(mask: Mask, grid: Grid) -> fft.Box:
    box_mm = sides_mm(mask, grid)
    wanted_mm = (_LEAST_SHARE_OF_WIDTH * box_mm.max() - box_mm) / 2
    margins_mm = np.maximum(np.minimum(wanted_mm, _MOST_THICKNESSES * box_mm), _LEAST_MARGIN_MM)
    # With each axis measured in its own margins, all of them are 1.
    return fft.Box.around(mask, Grid(tuple(grid.voxel_mm / margins_mm)), 1.0)


def relative_weights(weights: Volume | Mask, mask: Mask) -> Volume:
    """Weights of any scale as multiples of their median in the mask, and 0 outside it."""
    scaled = _within(weights, mask)
    positive = scaled[scaled > 0]
    if positive.size == 0:
        raise InputError(
            "Every voxel in the mask has weight 0. Check that the mask covers voxels with signal."
        )
    scaled /= np.median(positive)
    return np.clip(scaled, 0, _LARGEST_WEIGHT, out=scaled)


def spectrum_mean(half: Volume | Mask) -> float:
    """The mean over a box's whole spectrum: all planes but the first and last stand for two."""
    planes = half.mean(axis=(0, 1), dtype=np.float64)
    return float((planes[1:] + planes[:-1]).mean() / 2)


def _within(volume: Volume | Mask, mask: Mask) -> Volume:
    return np.where(mask, volume, np.float32(0)).astype(np.float32, copy=False)
