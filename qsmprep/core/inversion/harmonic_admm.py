"""The solver of the weak-harmonic inversion.

It minimises ``‖w(Dχ + h + s − f)‖²/2 + ‖s‖²/2C + λ‖c∇χ‖₁``, where ``h`` is harmonic in the mask
and ``s`` is an error with the spectrum ``C``. ADMM splits off the three things that vary in
space: the modelled field, the Laplacian of ``h`` and the gradient of χ. What remains is a 2 × 2
system at each frequency. Each split is held as one array, its value plus its multiplier, as in
Douglas-Rachford splitting, and gives the next system a target.
"""

import numpy as np

from qsmprep.core import fft
from qsmprep.core.inversion.edge_costs import EdgeCosts
from qsmprep.core.inversion.field_spectra import Profile, Shells
from qsmprep.core.kernels import kernel
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.threads import over_slabs
from qsmprep.core.types import Grid, Mask, Spectrum, Volume

# These set the pace, not the solution. The penalties are relative to a voxel of median weight.
_FIELD_PENALTY = 0.5
_HARMONIC_PENALTY_MM4 = 10.0
_SHRINKAGE_PPM_PER_MM = 0.018
_RELAXATION = 1.8
_REPRICE_AFTER = (0, 3, 6)

_ONE, _TWO = np.float32(1), np.float32(2)


@kernel
def _solve(
    start: int,
    stop: int,
    spectra: Volume,
    dipole: Volume,
    laplacian: Volume,
    pull: Volume,
    penalties: Volume,
) -> None:
    """Turn the targets into the spectra of χ, of the modelled field and of the Laplacian of h.

    ``spectra`` has real and imaginary parts in turn. ``pull`` is the field's penalty, less what
    ``s`` takes up.
    """
    both = slice(2 * start, 2 * stop)
    chis, fields, sources = spectra[0, both], spectra[1, both], spectra[2, both]
    dipole, laplacian, pull = dipole[start:stop], laplacian[start:stop], pull[start:stop]
    on_gradient, on_field, on_source = penalties[0], penalties[1], penalties[2]
    for index in range(dipole.size):
        d, curvature, p = dipole[index], laplacian[index], pull[index]
        stiff = on_source * curvature
        diagonal = p + stiff * curvature
        determinant = curvature * (p * d * d * stiff - on_gradient * diagonal)
        scale = _ONE / determinant if determinant > 0 else np.float32(0)
        for at in (2 * index, 2 * index + 1):
            field, source = fields[at], sources[at]
            chi = chis[at] * on_gradient * diagonal + p * d * stiff * (field * curvature - source)
            chi *= scale
            harmonic = (p * (field - d * chi) + stiff * source) / diagonal
            chis[at] = chi
            fields[at] = field - (field - d * chi - harmonic) * p / on_field
            sources[at] = curvature * harmonic


@kernel
def _advance_split(
    start: int,
    stop: int,
    state: Volume,
    model: Volume,
    wanted: Volume,
    share: Volume,
    relaxation: np.float32,
) -> None:
    """Step a split that moves ``share`` of the way to ``wanted``; ``model`` becomes its target."""
    state, model = state[start:stop], model[start:stop]
    wanted, share = wanted[start:stop], share[start:stop]
    for index in range(state.size):
        value = state[index]
        value += relaxation * (model[index] - value - share[index] * (wanted[index] - value))
        state[index] = value
        model[index] = value + _TWO * share[index] * (wanted[index] - value)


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
            for axis, ahead in enumerate(
                (chi[(i + 1) % planes, j], chi[i, (j + 1) % rows], here[1:])
            ):
                _advance_row(
                    state[axis, i, j], costs[axis, i, j], ahead, here, scale[axis], relaxation
                )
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


def solve_sparse_map(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume,
    shells: Shells,
    smooth_error: Profile,
    costs: EdgeCosts,
    variation_weight: float,
    iterations: int,
) -> tuple[Spectrum, Spectrum]:
    """The spectra of χ and of the field that χ and ``h`` leave unexplained.

    The mask has a margin, the weights a median of 1, and ``smooth_error`` is ``C``.
    """
    shape = field.shape
    pull = shells.spread(_FIELD_PENALTY / (1 + _FIELD_PENALTY * smooth_error))
    penalties = (variation_weight / _SHRINKAGE_PPM_PER_MM, _FIELD_PENALTY, _HARMONIC_PENALTY_MM4)
    spectra = np.zeros((3, *pull.shape), np.complex64)
    system = (
        spectra.view(np.float32).reshape(3, -1),
        shells.dipole.ravel(),
        laplacian_kernel(shape, grid).ravel(),
        pull.ravel(),
        np.array(penalties, np.float32),
    )
    # The gradient is held in units of the shrinkage, so that a step's cost is its threshold.
    voxel_mm = np.array(grid.voxel_mm, np.float32)
    to_units, from_units = 1 / (_SHRINKAGE_PPM_PER_MM * voxel_mm), _SHRINKAGE_PPM_PER_MM / voxel_mm
    share = np.square(weights)
    share /= share + np.float32(_FIELD_PENALTY)

    gradient = np.zeros((3, *shape), np.float32)
    # Each of these holds a quantity of the model, and then its target.
    chi, modelled, source = work = np.zeros((3, *shape), np.float32)
    splits = (
        (field.copy(), modelled, field, share),
        (np.zeros(shape, np.float32), source, np.zeros(shape, np.float32), mask.astype(np.float32)),
    )
    fft.forward(field, spectra[1])
    for iteration in range(iterations - 1):
        over_slabs(_solve, pull.size, *system)
        if iteration in _REPRICE_AFTER:
            costs.update(spectra[0])
        for spectrum, volume in zip(spectra, work, strict=True):
            fft.inverse(spectrum, shape, volume)
        relaxation = np.float32(_RELAXATION if iteration else 1)
        for split in splits:
            over_slabs(_advance_split, field.size, *map(np.ravel, split), relaxation)
        over_slabs(_advance_gradient, shape[0], gradient, costs.values, chi, to_units, relaxation)
        over_slabs(_gradient_target, shape[0], gradient, costs.values, from_units, chi)
        for spectrum, volume in zip(spectra, work, strict=True):
            fft.forward(volume, spectrum)

    residual = spectra[1].copy()
    over_slabs(_solve, pull.size, *system)
    residual -= spectra[1]
    residual *= shells.spread(_FIELD_PENALTY * (1 + smooth_error))
    return spectra[0], residual
