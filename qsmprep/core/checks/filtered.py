"""High-pass filtered phase, as scanners export it for SWI.

Small phase alone proves nothing: a phantom without a background field has it too. The filter
shows where it fails. Deep in the object it leaves almost nothing, but at the surface its window
is lopsided, so the background's gradient survives there as a thin rim that is not smooth.
"""

from dataclasses import dataclass

import numpy as np

from qsmprep.core.numerics.sampling import blocks
from qsmprep.core.numerics.smoothing import blur
from qsmprep.core.tissue import CLEAR, signal_level
from qsmprep.core.types import Grid, Mask, Volume

_CELL_MM = 4.0
_FEWEST_CELLS = 100
_MOST_DEEP_RAD = 0.4
_LEAST_RIM_RAD = 0.02
_LEAST_RIM_RATIO = 2.5
_MOST_SMOOTH_SHARE = 0.57
_LEAST_CONTRAST = 0.02


@dataclass(frozen=True)
class PhaseProfile:
    """Median absolute phase deep in the object and at its rim, and the share of the whole that
    survives smoothing over centimetres."""

    deep_rad: float
    rim_rad: float
    smooth_share: float
    contrast: float  # of the magnitude, from one centimetre to the next

    @property
    def looks_filtered(self) -> bool:
        return (
            self.deep_rad < _MOST_DEEP_RAD
            and self.rim_rad > max(_LEAST_RIM_RATIO * self.deep_rad, _LEAST_RIM_RAD)
            and self.smooth_share < _MOST_SMOOTH_SHARE
        )

    @property
    def has_anatomy(self) -> bool:
        """A uniform phantom, well shimmed, can have such a rim without any filter."""
        return self.contrast > _LEAST_CONTRAST


def phase_profile(magnitude: Volume, phase: Volume, grid: Grid) -> PhaseProfile | None:
    """The profile of one echo; None if the volume shows too little of a surface or an interior."""
    # Each cell is the mean of up to 2 × 2 × 2 evenly spread voxels.
    strides = [max(1, round(_CELL_MM / 2 / size)) for size in grid.voxel_mm]
    sides = [2 if size < 0.7 * _CELL_MM else 1 for size in grid.voxel_mm]
    cell_mm = np.multiply(strides, sides) * grid.voxel_mm
    picks = tuple(slice(None, None, stride) for stride in strides)
    bright = blocks(magnitude[picks], sides) > CLEAR * signal_level(magnitude)
    angles = blocks(phase[picks], sides)
    tissue = bright.mean(axis=-1) > 0.5
    cosine, sine = ((part(angles) * bright).mean(axis=-1) * tissue for part in (np.cos, np.sin))
    cosine *= np.sign(cosine.sum())  # a stored range of 0..2π may put the filter's zero at π

    surrounded = blur(tissue, cell_mm, 6.0)
    deep, rim = tissue & (surrounded > 0.97), tissue & (surrounded < 0.75)
    if min(np.count_nonzero(deep), np.count_nonzero(rim)) < _FEWEST_CELLS:
        return None

    def typical(where: Mask, sigma_mm: float = 0.0) -> float:
        y, x = (blur(part, cell_mm, sigma_mm) if sigma_mm else part for part in (sine, cosine))
        return float(np.median(np.abs(np.arctan2(y[where], x[where]))))

    brightness = (blocks(magnitude[picks], sides) * bright).sum(axis=-1) * tissue
    counts = bright.sum(axis=-1) * tissue
    near, wide = (
        blur(brightness, cell_mm, sigma_mm)[deep] / blur(counts, cell_mm, sigma_mm)[deep]
        for sigma_mm in (3.0, 9.0)
    )
    return PhaseProfile(
        deep_rad=typical(deep),
        rim_rad=typical(rim),
        smooth_share=typical(tissue, 12.0) / (typical(tissue) or 1),
        contrast=float(np.quantile(np.abs(near / wide - 1), 0.9)),
    )
