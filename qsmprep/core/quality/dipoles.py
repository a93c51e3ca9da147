"""How well a field and a susceptibility map obey the physics of dipoles.

Volumes are averaged into blocks of about 2 mm first, so that scans of any resolution are judged
on the same detail. Fields are judged by their Laplacian, which no background field has.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.numerics import fft
from qsmprep.core.numerics.morphology import interior, volume_ml
from qsmprep.core.numerics.sampling import coarsened, even_directions
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.types import Grid, Mask, Volume

_BLOCK_MM = 2.0
_FEWEST_BLOCKS = 500
_BAND_PER_MM = (0.04, 0.16)  # cycles; structures of 3 to 12 mm
_CONE_WIDTH = 0.06  # of the dipole kernel, which spans −2/3 to 1/3
_SHELLS = 12
_SMOOTHING_PASSES = 4
# Less tissue than this has too few sources for their own shapes to average out.
_LEAST_ML_FOR_B0 = 100
_CLEAR_DARKNESS = 0.15  # brains show 0.25 to 0.5, and noise under 0.1
_NEAR_DEGREES = 9


class Interior:
    """The blocks that lie inside a mask with all their neighbours."""

    def __init__(self, mask: Mask, grid: Grid) -> None:
        self._box = fft.Box.around(mask, grid, 2 * _BLOCK_MM)
        self._fine_grid = grid
        self._factors = [max(1, round(_BLOCK_MM / size)) for size in grid.voxel_mm]
        self._grid = coarsened(grid, self._factors)
        whole = self._blocks(self._box.crop(mask).astype(np.float32)) > 0.999
        self._inner = interior(interior(whole))
        self._usable = np.count_nonzero(self._inner) >= _FEWEST_BLOCKS
        # Cutting a volume off sharply would smear its spectrum across the cone.
        self._taper = _blurred(_blurred(interior(self._inner).astype(np.float32))) * self._inner

    def unexplained_share(self, chi: Volume, field: Volume) -> float | None:
        """The part of the field's detail that the map's own field does not account for."""
        if not self._usable:
            return None
        kernel = dipole_kernel(self._box.shape, self._fine_grid)
        cropped = self._box.crop(field)
        residual = cropped - fft.convolve(self._box.crop(chi), kernel)
        left, total = (self._coarse_detail(volume) for volume in (residual, cropped))
        return left / total if total > 0 else None

    def streaking(self, chi: Volume) -> float | None:
        """The map's amplitude at the magic angle, where streaks lie, over that elsewhere."""
        spectrum = self._whitened(self._laplacian(self._box.crop(chi)))
        if spectrum is None:
            return None
        directions, amplitude = spectrum
        cone = _cone_weights(directions, np.array([self._grid.b0]))[:, 0]
        return float(np.average(amplitude, weights=cone) / np.average(amplitude, weights=1 - cone))

    def b0_mismatch_deg(self, field: Volume) -> float | None:
        """The angle between the grid's B0 and the one that the field shows, if it shows one.

        No source makes a field at the magic angle to B0, so the spectrum has a dark cone about it.
        """
        spectrum = self._whitened(self._laplacian(self._box.crop(field)))
        if spectrum is None or volume_ml(self._inner, self._grid) < _LEAST_ML_FOR_B0:
            return None
        directions, amplitude = (values[:: 1 + len(values) // 12_000] for values in spectrum)

        def darkness(axes: NDArray[Any]) -> NDArray[Any]:
            cones = _cone_weights(directions, axes)
            return 1 - amplitude @ cones / (cones.sum(axis=0) + 1e-6)

        coarse = np.vstack([self._grid.b0, even_directions(500)[:250]])
        roughly = darkness(coarse)
        fine = even_directions(20_000)
        fine = fine[fine @ coarse[roughly.argmax()] > np.cos(np.radians(_NEAR_DEGREES))]
        finely = darkness(fine)
        angle = np.degrees(np.arccos(min(1.0, abs(fine[finely.argmax()] @ self._grid.b0))))
        # A distant cone that is hardly darker than the grid's own is no evidence against it.
        is_tie = angle > _NEAR_DEGREES and roughly[0] > 0.7 * finely.max()
        return None if is_tie or finely.max() < _CLEAR_DARKNESS else float(angle)

    def _blocks(self, volume: Volume) -> Volume:
        for axis, factor in enumerate(self._factors):
            lines = np.moveaxis(volume, axis, 0)
            stop = len(lines) // factor * factor
            total = reduce(np.add, (lines[start:stop:factor] for start in range(factor)))
            volume = np.moveaxis(total, 0, axis)
        return np.ascontiguousarray(volume / np.float32(np.prod(self._factors)))

    def _laplacian(self, cropped: Volume) -> Volume:
        blocks = self._blocks(cropped)
        result = np.zeros_like(blocks)
        for axis, size in enumerate(self._grid.voxel_mm):
            result += (np.roll(blocks, 1, axis) + np.roll(blocks, -1, axis) - 2 * blocks) / size**2
        return result

    def _coarse_detail(self, cropped: Volume) -> float:
        """The size of the Laplacian, smoothed so that noise, which no map should fit, drops out."""
        detail = self._laplacian(cropped) * self._taper
        for _ in range(_SMOOTHING_PASSES):
            detail = _blurred(detail)
        return float(np.abs(detail[self._inner]).mean())

    def _whitened(self, detail: Volume) -> tuple[Volume, Volume] | None:
        """Directions in the band of frequencies, and amplitudes over their shell's mean."""
        if not self._usable:
            return None
        # A few voxels of broken phase would otherwise flood the whole spectrum.
        limit = np.quantile(np.abs(detail[self._inner]), 0.995)
        amplitude = np.abs(fft.forward(np.clip(detail, -limit, limit) * self._taper))
        k = np.stack(np.broadcast_arrays(*fft.frequencies(detail.shape, self._grid)), axis=-1)
        radius = np.linalg.norm(k, axis=-1)
        high = min(_BAND_PER_MM[1], 0.4 / max(self._grid.voxel_mm))
        low = high * _BAND_PER_MM[0] / _BAND_PER_MM[1]
        band = (radius >= low) & (radius < high)
        if np.count_nonzero(band) < _FEWEST_BLOCKS or not amplitude[band].all():
            return None
        shell = ((radius[band] - low) / (high - low) * _SHELLS).astype(int)
        means = np.bincount(shell, amplitude[band]) / np.maximum(np.bincount(shell), 1)
        return k[band] / radius[band, None], (amplitude[band] / means[shell]).astype(np.float32)


def _cone_weights(directions: Volume, axes: NDArray[Any]) -> Volume:
    """For each direction and axis, 1 at the magic angle, falling to 0 away from it."""
    kernel = np.float32(1 / 3) - np.square(directions @ axes.T.astype(np.float32))
    return np.exp(-0.5 * np.square(kernel / _CONE_WIDTH))


def _blurred(volume: Volume) -> Volume:
    for axis in range(3):
        volume = (np.roll(volume, 1, axis) + np.roll(volume, -1, axis) + 2 * volume) / 4
    return volume
