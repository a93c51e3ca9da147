"""The solver for the piecewise smooth part of the default inversion.

It minimises ``‖w(Dp + s − f)‖²/2 + ‖s‖²/2C + λ‖c∇p‖₁``, where ``s`` is an error with the
spectrum ``C = (k₀/k)ⁿ``. ADMM splits off the two things that vary in space, the modelled field
and the gradient of ``p``; what remains is a division at each frequency. Each split is held as one
array, its value plus its multiplier, as in Douglas-Rachford splitting, and gives the next division
a target.
"""

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.inversion.cone import Cone
from qsmprep.core.inversion.constants import Constants, coarseness
from qsmprep.core.inversion.splitting import advance_squared
from qsmprep.core.numerics import fft
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.types import Grid, Spectrum, Volume

# These set the pace, not the minimum. The penalty is relative to a voxel of median weight.
_FIELD_PENALTY = 0.4
_SHRINKAGE_PPM_PER_MM = 0.017
_RELAXATION = 1.8

_TWO = np.float32(2)


@kernel
def _solve(
    start: int,
    stop: int,
    spectra: Volume,
    dipole: Volume,
    laplacian: Volume,
    pull: Volume,
    on_gradient: np.float32,
) -> None:
    """Turn the targets into the spectra of ``p`` and of the modelled field.

    ``spectra`` has real and imaginary parts in turn. ``pull`` is the share of the field's penalty
    that ``s`` leaves, and ``on_gradient`` the gradient's penalty as a multiple of the field's.
    """
    maps, fields = spectra[0, 2 * start : 2 * stop], spectra[1, 2 * start : 2 * stop]
    dipole, laplacian, pull = dipole[start:stop], laplacian[start:stop], pull[start:stop]
    for index in range(dipole.size):
        d, share = dipole[index], pull[index]
        divisor = share * d * d - on_gradient * laplacian[index]
        scale = np.float32(1) / divisor if divisor > 0 else np.float32(0)
        for at in (2 * index, 2 * index + 1):
            field = fields[at]
            value = (maps[at] * on_gradient + share * d * field) * scale
            maps[at] = value
            fields[at] = field - (field - d * value) * share


@kernel
def _advance_row(
    state: Volume, costs: Volume, ahead: Volume, here: Volume, scale: float, relaxation: float
) -> None:
    for index in range(ahead.size):
        value, limit = state[index], costs[index]
        shrunk = value - min(limit, max(-limit, value))
        state[index] = value + relaxation * ((ahead[index] - here[index]) * scale - shrunk)


@kernel
def _advance_gradient(
    start: int,
    stop: int,
    state: Volume,
    costs: Volume,
    chi: Volume,
    scale: Volume,
    relaxation: np.float32,
) -> None:
    planes, rows, columns = chi.shape
    for i in range(start, stop):
        for j in range(rows):
            here, last = chi[i, j], columns - 1
            neighbours = chi[(i + 1) % planes, j], chi[i, (j + 1) % rows], here[1:]
            for axis, ahead in enumerate(neighbours):
                own, cost = state[axis, i, j], costs[axis, i, j]
                _advance_row(own, cost, ahead, here, scale[axis], relaxation)
            # The step around the end of a row lies in the margin, and is free.
            around = (here[0] - here[last]) * scale[2]
            state[2, i, j, last] += relaxation * (around - state[2, i, j, last])


@kernel
def _add_target(out: Volume, state: Volume, costs: Volume, scale: float) -> None:
    for index in range(out.size):
        value, limit = state[index], costs[index]
        out[index] += scale * (value - _TWO * min(limit, max(-limit, value)))


@kernel
def _gradient_target(
    start: int, stop: int, state: Volume, costs: Volume, scale: Volume, out: Volume
) -> None:
    """The transpose of the gradient, applied to the gradient's target."""
    _, rows, columns = out.shape
    for i in range(start, stop):
        for j in range(rows):
            row = out[i, j]
            for k in range(columns):
                row[k] = 0
            for axis in range(3):
                _add_target(row, state[axis, i, j], costs[axis, i, j], -scale[axis])
            _add_target(row, state[0, i - 1, j], costs[0, i - 1, j], scale[0])
            _add_target(row, state[1, i, j - 1], costs[1, i, j - 1], scale[1])
            _add_target(row[1:], state[2, i, j], costs[2, i, j], scale[2])
            row[0] += scale[2] * state[2, i, j, columns - 1]


class Solver:
    """The iteration, for a box with a margin. Call ``solve`` and ``advance`` in turn."""

    def __init__(
        self,
        field: Volume,
        start: Volume,
        weights: Volume,
        grid: Grid,
        dipole: Volume,
        squared_per_mm2: Volume,
        constants: Constants,
    ) -> None:
        """``start`` is a first guess at the field without its errors, and is overwritten.

        The weights are 1 at most.
        """
        self._dipole, self._laplacian = dipole, laplacian_kernel(field.shape, grid)
        self._cone = Cone(dipole, squared_per_mm2, constants.error_per_mm)
        corner, power = constants.error_per_mm / coarseness(grid), constants.smooth_error_power
        self._pull = squared_per_mm2 ** np.float32(power / 2)
        self._pull /= self._pull + np.float32(_FIELD_PENALTY * corner**power)
        # On the cone, the residual is this share of the field's target.
        smooth_error = (corner / constants.error_per_mm) ** power
        self._residual_share = (1 + smooth_error) / (1 / _FIELD_PENALTY + smooth_error)
        self._voxel_mm = np.array(grid.voxel_mm, np.float32)
        self._started = False
        # The map and the modelled field take turns with their targets in these.
        self._spectra = np.zeros((2, *dipole.shape), np.complex64)
        self._volumes = np.empty((2, *field.shape), np.float32)
        self._gradient = np.zeros((3, *field.shape), np.float32)
        share = np.square(weights)
        share /= share + np.float32(_FIELD_PENALTY)
        self._split = (start, self._volumes[1], field, share)
        fft.forward(start, self._spectra[1])

    def distrust_below(self, per_mm: float, share: float, squared_per_mm2: Volume) -> None:
        """Take away a share of the weight of the field's lowest frequencies."""
        exponent = np.minimum(np.square(squared_per_mm2 / np.float32(per_mm**2)), 30)
        self._pull *= 1 - np.float32(share) * np.exp(-exponent)

    def error_power(self) -> float:
        """The power on the cone that is still unexplained. Ask before ``solve``."""
        share = self._residual_share if self._started else 1
        return self._cone.power(self._spectra[1]) * share**2

    def solve(self, variation_weight: float) -> tuple[Spectrum, Spectrum]:
        """The spectra of ``p`` and of ``Dp + s`` for this λ. They hold until ``advance``."""
        parts = self._spectra.view(np.float32).reshape(2, -1)
        system = map(np.ravel, (self._dipole, self._laplacian, self._pull))
        on_gradient = np.float32(variation_weight / _SHRINKAGE_PPM_PER_MM / _FIELD_PENALTY)
        over_slabs(_solve, self._pull.size, parts, *system, on_gradient)
        return self._spectra[0], self._spectra[1]

    def advance(self, costs: Volume, sampled: NDArray[np.intp]) -> Volume:
        """Step both splits, with ``c`` along each axis. Gives the map at the sampled indices."""
        chi, relaxation = self._volumes[0], np.float32(_RELAXATION if self._started else 1)
        for spectrum, volume in zip(self._spectra, self._volumes, strict=True):
            fft.inverse(spectrum, chi.shape, volume)
        sample = chi.ravel()[sampled]
        over_slabs(advance_squared, chi.size, *map(np.ravel, self._split), relaxation)
        # The gradient is held in units of the shrinkage, so that a step's cost is its threshold.
        to_units = 1 / (_SHRINKAGE_PPM_PER_MM * self._voxel_mm)
        from_units = _SHRINKAGE_PPM_PER_MM / self._voxel_mm
        over_slabs(_advance_gradient, len(chi), self._gradient, costs, chi, to_units, relaxation)
        over_slabs(_gradient_target, len(chi), self._gradient, costs, from_units, chi)
        for spectrum, volume in zip(self._spectra, self._volumes, strict=True):
            fft.forward(volume, spectrum)
        self._started = True
        return sample
