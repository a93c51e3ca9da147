"""Dipole inversion with second-order total generalised variation."""

from itertools import combinations

import numpy as np

from qsmprep.core.inversion.differences import Differences
from qsmprep.core.inversion.problem import Problem
from qsmprep.core.inversion.splitting import AbsoluteTerm, Progress, SquaredTerm
from qsmprep.core.numerics import fft
from qsmprep.core.numerics.kernels import kernel
from qsmprep.core.numerics.threads import over_slabs
from qsmprep.core.ranges import Count, Fraction, Positive
from qsmprep.core.types import Estimate, Grid, Mask, Spectrum, Volume

_WEIGHT_PER_NOISE = 0.1
# ADMM's penalties set how fast it converges, not what it converges to.
_DATA_PENALTY = 0.1
_FIRST_PENALTY = 0.02
_SECOND_PENALTY = 0.2


def tgv(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    *,
    regularisation: Positive | None = None,
    second_order_ratio: Positive = 2.0,
    tolerance: Fraction = 0.01,
    max_iterations: Count = 60,
) -> Estimate:
    """Invert a local field with a TGV penalty, by ADMM (Bilgic et al. 2015).

    Minimises ``‖w(Dχ − f)‖²/2 + α₁‖∇χ − v‖₁ + α₀‖εv‖₁`` over χ and a vector field ``v``, where
    ``ε`` is the symmetrised gradient. Unlike total variation, it leaves ramps as ramps.

    Parameters
    ----------
    regularisation
        α₁, in ppm. By default it follows the field's noise.
    second_order_ratio
        α₀ over α₁.
    tolerance
        It stops when the map changes by less than this share.
    max_iterations
        The most iterations of the solver.
    """
    problem = Problem.around(field, mask, grid, weights)
    if regularisation is None:
        regularisation = _WEIGHT_PER_NOISE * problem.noise_ppm()
    solver = _Solver(problem, regularisation, second_order_ratio * regularisation)
    progress = Progress(problem.mask)
    iterations = 0
    while iterations < max_iterations:
        solver.iterate()
        iterations += 1
        if progress.change(solver.chi) <= tolerance:
            break
    return problem.estimate(solver.chi, regularisation=regularisation, iterations=iterations)


class _Solver:
    """The unknowns are χ and its slopes ``v``, which lie between voxels as differences do."""

    def __init__(self, problem: Problem, first_weight: float, second_weight: float) -> None:
        self._shape, self._dipole = problem.box.shape, problem.dipole
        self._differences = Differences(problem.grid)
        self._responses = [axis.ravel() for axis in self._differences.responses(self._shape)]
        everywhere = np.ones(self._shape, bool)
        self._data = SquaredTerm(problem.field, problem.weights, _DATA_PENALTY)
        self._first = [AbsoluteTerm(everywhere, first_weight / _FIRST_PENALTY) for _ in range(3)]
        self._second = {
            (axis, other): AbsoluteTerm(everywhere, second_weight / _SECOND_PENALTY)
            for axis in range(3)
            for other in range(axis, 3)
        }
        self.chi = np.zeros(self._shape, np.float32)
        self._model = problem.field.copy()
        self._slopes = np.zeros((3, *self._shape), np.float32)
        self._sums = np.empty((4, *self._shape), np.float32)
        self._scratch = np.empty(self._shape, np.float32)
        self._spectra = np.empty((5, *self._dipole.shape), np.complex64)

    def iterate(self) -> None:
        self._data.advance(self._model)
        self._advance_penalties()
        for volume, spectrum in zip((self._model, *self._sums), self._spectra, strict=True):
            fft.forward(volume, spectrum)
        penalties = tuple(map(np.float32, (_DATA_PENALTY, _FIRST_PENALTY, _SECOND_PENALTY)))
        over_slabs(_solve, self._shape[0], self._spectra, self._dipole, *self._responses, penalties)
        unknowns = (self._model, self.chi, *self._slopes)
        for volume, spectrum in zip(unknowns, self._spectra, strict=True):
            fft.inverse(spectrum, self._shape, volume)

    def _advance_penalties(self) -> None:
        """Advance both L1 terms, and sum what their targets ask of χ and of each slope."""
        forward, adjoint = self._differences.forward, self._differences.adjoint
        slopes, scratch = self._slopes, self._scratch
        for_chi, *for_slopes = self._sums
        for axis, term in enumerate(self._first):
            forward(self.chi, axis, scratch)
            scratch -= slopes[axis]
            adjoint(term.advance(scratch), axis, for_chi, _FIRST_PENALTY, add=axis > 0)
            np.multiply(scratch, -_FIRST_PENALTY, out=for_slopes[axis])
            target = self._second[axis, axis].advance(adjoint(slopes[axis], axis, scratch))
            forward(target, axis, for_slopes[axis], _SECOND_PENALTY, add=True)
        for axis, other in combinations(range(3), 2):
            # Half of each derivative, but the tensor holds this element twice.
            forward(slopes[axis], other, scratch, 0.5)
            forward(slopes[other], axis, scratch, 0.5, add=True)
            target = self._second[axis, other].advance(scratch)
            adjoint(target, other, for_slopes[axis], _SECOND_PENALTY, add=True)
            adjoint(target, axis, for_slopes[other], _SECOND_PENALTY, add=True)


@kernel
def _solve(
    start: int,
    stop: int,
    spectra: Spectrum,
    dipole: Volume,
    first_axis: Spectrum,
    second_axis: Spectrum,
    third_axis: Spectrum,
    penalties: tuple[np.float32, np.float32, np.float32],
) -> None:
    """Turn the five right-hand sides into Dχ, χ and the slopes, in place.

    At each k the 4 × 4 system parts into χ with the slope along the gradient, and the rest.
    """
    data, first, second = penalties
    half, one = np.float32(0.5), np.float32(1)
    for i in range(start, stop):
        for j in range(dipole.shape[1]):
            for k in range(dipole.shape[2]):
                d0, d1, d2 = first_axis[i], second_axis[j], third_axis[k]
                kernel_here = dipole[i, j, k]
                r0, r1, r2 = spectra[2, i, j, k], spectra[3, i, j, k], spectra[4, i, j, k]
                squared = (d0 * d0.conjugate() + d1 * d1.conjugate() + d2 * d2.conjugate()).real
                along = d0.conjugate() * r0 + d1.conjugate() * r1 + d2.conjugate() * r2
                give = one / (first + second * squared)
                stiffness = data * kernel_here**2 + first * second * squared * squared * give
                chi = data * kernel_here * spectra[0, i, j, k] + spectra[1, i, j, k]
                chi = (chi + first * give * along) * (one / stiffness if squared else squared)
                gradient = first * chi - half * second * give * (along + first * squared * chi)
                across = one / (first + half * second * squared)
                spectra[0, i, j, k], spectra[1, i, j, k] = kernel_here * chi, chi
                spectra[2, i, j, k] = (r0 + d0 * gradient) * across
                spectra[3, i, j, k] = (r1 + d1 * gradient) * across
                spectra[4, i, j, k] = (r2 + d2 * gradient) * across
