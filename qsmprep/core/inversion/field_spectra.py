"""How much of a local field is tissue and how much is not, at each spatial frequency.

No susceptibility makes a field where the dipole kernel is 0. Whatever a scan holds on that cone
is therefore error: noise, shifts in white matter, flow, coil phase. Taken to be alike in all
directions, it tells how far each frequency may be believed.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from qsmprep.core import fft
from qsmprep.core.kernels import kernel
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.smoothing import Lattice, centres_mm
from qsmprep.core.threads import over_slabs, thread_map
from qsmprep.core.types import Grid, Mask, Shape, Spectrum, Volume

Profile = NDArray[np.float64]  # one value a shell

_SHELLS = 1024
_LOWEST_BAND_PER_MM = 0.012
_BAND_RATIO = 1.45
_SURE_FROM_PER_MM = 0.04
_DIPOLE_CLASSES = 100  # to a unit of the kernel's size
_ON_CONE, _OFF_CONE = 3, 15  # in those classes
_FEWEST_SAMPLES = 24
_LEAST_NOISE_PPM = 2e-4  # below any scan's, so that a field without noise can be inverted too
_WINDOW_SIGMA_MM = 5.0
_USUAL_ROUGHNESS = 3.0


@kernel
def _tally(
    start: int, stop: int, spectrum: Spectrum, shell: NDArray[np.uint16], dipole: Volume
) -> Profile:
    """Power and number of samples, by shell and by the size of the dipole kernel."""
    sums = np.zeros((_SHELLS, _DIPOLE_CLASSES, 2))
    for index in range(start, stop):
        value, size = spectrum[index], int(abs(dipole[index]) * _DIPOLE_CLASSES)
        sums[shell[index], size, 0] += value.real * value.real + value.imag * value.imag
        sums[shell[index], size, 1] += 1
    return sums


class Shells:
    """A half spectrum cut into thin shells of one frequency, with its dipole kernel."""

    def __init__(self, shape: Shape, grid: Grid) -> None:
        self.voxel_mm = prod(grid.voxel_mm) ** (1 / 3)
        self.per_mm = np.linspace(0, np.linalg.norm(0.5 / np.array(grid.voxel_mm)), _SHELLS)
        self.per_nyquist = self.per_mm * 2 * self.voxel_mm
        first, second, third = (
            np.square(k / np.float32(self.per_mm[1])) for k in fft.frequencies(shape, grid)
        )
        self.index = np.rint(np.sqrt(first + second + third)).astype(np.uint16)
        self.dipole = dipole_kernel(shape, grid)

    def spread(self, profile: Profile) -> Volume:
        """The profile at each sample of the half spectrum."""
        return np.stack(thread_map(profile.astype(np.float32).take, self.index))

    def gaussian(self, sigma_mm: float) -> Volume:
        return self.spread(np.exp(-np.minimum(2 * (np.pi * sigma_mm * self.per_mm) ** 2, 30)))

    def power(self, spectrum: Spectrum) -> tuple[Profile, Profile, float]:
        """Mean power on the cone and off it, and the kernel's mean square off it."""
        flat = (spectrum.ravel(), self.index.ravel(), self.dipole.ravel())
        sums = np.sum(over_slabs(_tally, spectrum.size, *flat), axis=0)
        sums[0] = 0
        octaves = np.log(np.maximum(self.per_mm / _LOWEST_BAND_PER_MM, 0.99))
        band = np.floor(octaves / np.log(_BAND_RATIO))
        on_cone, off_cone = [], []
        for members in (band == number for number in np.unique(band)):
            power, count = sums[members].sum(axis=0).T
            if not count.any():
                continue
            frequency = np.average(self.per_mm[members], weights=sums[members, :, 1].sum(axis=1))
            # Low bands have few samples on the cone. Widening it errs towards mistrust.
            width = max(_ON_CONE, int(np.searchsorted(count.cumsum(), _FEWEST_SAMPLES)) + 1)
            on_cone.append((frequency, power[:width].sum() / count[:width].sum()))
            if count[_OFF_CONE:].any():
                off_cone.append((frequency, power[_OFF_CONE:].sum() / count[_OFF_CONE:].sum()))
        sizes = (np.arange(_OFF_CONE, _DIPOLE_CLASSES) + 0.5) / _DIPOLE_CLASSES
        mean_square = np.average(sizes**2, weights=sums[:, _OFF_CONE:, 1].sum(axis=0))
        return self._interpolate(on_cone), self._interpolate(off_cone), float(mean_square)

    def _interpolate(self, bands: list[tuple[float, float]]) -> Profile:
        frequency, power = np.log(np.array(bands).T + 1e-30)
        return np.exp(np.interp(np.log(self.per_mm + 1e-30), frequency, power))


@dataclass(frozen=True)
class FieldSpectra:
    """Powers in ppm², scaled so that white noise has its variance at every frequency."""

    shells: Shells
    error: Profile  # of the field
    white: float  # the part of the error that is independent from voxel to voxel
    tissue: Profile  # of the susceptibility


def measure_spectra(field: Volume, mask: Mask, grid: Grid, weights: Volume) -> FieldSpectra:
    """Split the power of a local field, whose weights have a median of 1."""
    shells = Shells(field.shape, grid)
    window = _window(field, mask, grid)
    window *= np.minimum(1.5 * weights, 1)
    energy = float(np.square(window).sum())
    window *= field
    on_cone, off_cone, mean_square = shells.power(fft.forward(window))
    error = on_cone / energy
    # A scan that was interpolated has no noise at all in its highest frequencies.
    acquired = np.interp(0.4, shells.per_nyquist, error)
    white = float(max(error.min(), acquired / 16, _LEAST_NOISE_PPM**2))
    error = np.maximum(error, white)
    tissue = np.maximum(off_cone / energy - error, 0.02 * error) / mean_square
    # The lowest bands have too few samples to tell coil phase from tissue. Tissue's power
    # rises no faster than 1/k² there.
    rise = (_SURE_FROM_PER_MM / np.maximum(shells.per_mm, shells.per_mm[1])) ** 2
    most = np.interp(_SURE_FROM_PER_MM, shells.per_mm, tissue) * np.maximum(rise, 1)
    return FieldSpectra(shells, error, white, np.minimum(tissue, most))


def _window(field: Volume, mask: Mask, grid: Grid) -> Volume:
    """Fades out the surface and strong sources, which would leak onto the cone."""
    roughness = np.zeros_like(field)
    over_slabs(_roughness, len(field) - 1, field, mask, roughness)
    lattice = Lattice(centres_mm(field.shape, grid.voxel_mm), _WINDOW_SIGMA_MM)
    filled, rough = thread_map(lattice.gather, (mask.astype(np.float32), roughness))
    window = np.square(np.clip((filled / filled.max() - 0.7) / 0.3, 0, 1))
    rough /= filled + np.float32(1e-6)
    usual = _USUAL_ROUGHNESS * np.median(rough[window > 0.2]) + _LEAST_NOISE_PPM**2
    window /= np.sqrt(np.maximum(rough / np.float32(usual), 1))
    return lattice.spread(window)


@kernel
def _roughness(start: int, stop: int, field: Volume, mask: Mask, out: Volume) -> None:
    for i in range(start, stop):
        for j in range(field.shape[1] - 1):
            for k in range(field.shape[2] - 1):
                if mask[i, j, k]:
                    here = field[i, j, k]
                    first = (field[i + 1, j, k] - here) * mask[i + 1, j, k]
                    second = (field[i, j + 1, k] - here) * mask[i, j + 1, k]
                    third = (field[i, j, k + 1] - here) * mask[i, j, k + 1]
                    out[i, j, k] = first * first + second * second + third * third
