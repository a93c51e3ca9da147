"""The field from where an object ends, some way beyond a slab that cuts it."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from qsmprep.core.numerics.smoothing import centres_mm
from qsmprep.core.types import Grid, Mask, Volume

_CUT_SHARE = 0.2  # of the mask's largest cross-section; a face that holds as much cuts it
_PERIOD = 3  # of the Fourier series, in fields of view
_MODES = 64  # on either side of 0; finer ones die out before they reach the slab


class SlabEnds:
    """A flat end beyond each cut face, with that face's cross-section.

    Each Fourier mode of an end's field decays exponentially with distance. So the field follows
    for any distance from one transform of the cross-section, with no volume to pad.
    """

    def __init__(self, solid: Mask, grid: Grid, axis: int, cut: Sequence[bool]) -> None:
        self._axis, self.cut = axis, cut
        across = [other for other in range(3) if other != axis]
        centres = centres_mm(solid.shape, grid.voxel_mm)
        self.width_mm = max(solid.shape[n] * grid.voxel_mm[n] for n in across)
        period_mm = _PERIOD * self.width_mm
        k = 2 * np.pi * np.arange(-_MODES, _MODES + 1) / period_mm
        self._waves = [np.exp(1j * np.outer(centres[n], k)).astype(np.complex64) for n in across]
        self._decay = np.hypot(k[:, None], k).astype(np.float32)
        tilt = k[:, None] * grid.b0[across[0]] + k * grid.b0[across[1]]
        tilt /= np.maximum(self._decay, 1e-12)
        area = np.prod([grid.voxel_mm[n] for n in across]) / period_mm**2
        self._spectra, self._depths_mm = [], []
        for face, outward in ((0, -1), (-1, 1)):
            section = self._waves[0].conj().T @ solid.take(face, axis) @ self._waves[1].conj()
            spectrum = section * area * (outward * grid.b0[axis] + 1j * tilt) ** 2 / 2
            self._spectra.append(spectrum.astype(np.complex64))
            from_face_mm = abs(centres[axis] - centres[axis][face])
            self._depths_mm.append(from_face_mm + grid.voxel_mm[axis] / 2)

    @classmethod
    def of(cls, solid: Mask, mask: Mask, grid: Grid) -> Self | None:
        """The ends along the axis that cuts most of the mask, or None if none cuts it."""
        sections = [mask.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
        axis = int(np.argmax([areas[0] + areas[-1] for areas in sections]))
        cut = (sections[axis][[0, -1]] >= _CUT_SHARE * sections[axis].max()).tolist()
        return cls(solid, grid, axis, cut) if any(cut) else None

    def field(self, distances_mm: Sequence[float], voxels: tuple[slice, ...]) -> Volume:
        """The field of 1 ppm throughout the solid's continuation beyond its two ends."""
        along, across = voxels[self._axis], voxels[: self._axis] + voxels[self._axis + 1 :]
        rows, columns = (waves[at] for waves, at in zip(self._waves, across, strict=True))
        ends = [end for end in range(2) if self.cut[end]]
        depths = np.array([self._depths_mm[end][along] + distances_mm[end] for end in ends], "f4")
        planes = []
        for plane in depths.T:
            # The cap keeps subnormal numbers, which are slow, out of the products.
            decays = np.exp(-np.minimum(plane[:, None, None] * self._decay, 20))
            spectrum = sum(self._spectra[e] * d for e, d in zip(ends, decays, strict=True))
            planes.append((rows @ spectrum @ columns.T).real)
        return np.stack(planes, self._axis)
