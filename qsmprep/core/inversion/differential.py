"""Differential QSM: from wrapped phase to susceptibility in one solve.

Inside tissue the field obeys ``Lf = Pχ``, with L the Laplacian and ``P = ∇²/3 − (b·∇)²``. The
background is harmonic there and drops out, and so do wraps. With M the tissue and G the inverse
of L, which makes the noise white again, the method compares ``GMLf`` with ``GMPχ``.

``GMP`` amplifies χ at M's surface by a factor that grows with the size of M, so applying it as
it stands costs many hundreds of iterations. But ``GMPχ = GPχ + h``, where ``h`` is a field of
sources outside M. Nothing is known of χ out there, so by default ``h`` may be any field with
``MLh = 0``, which is found together with χ. The paper's model has no sources outside M, and that
pins ``h``.
"""

from dataclasses import replace
from math import prod
from typing import Annotated

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.inversion.gauss_newton import (
    DATA_PENALTY,
    ITERATIONS_PER_STEP,
    LinearSolver,
    gauss_newton,
    same_side,
    smooth_pairs,
)
from qsmprep.core.inversion.phase_laplacian import field_laplacian, slope_weights
from qsmprep.core.inversion.problem import Problem
from qsmprep.core.inversion.splitting import SquaredTerm
from qsmprep.core.masking.brightness import combined_magnitude
from qsmprep.core.numerics import fft
from qsmprep.core.numerics.components import fill_holes, large_components
from qsmprep.core.numerics.morphology import VOXELS, dilate, erode
from qsmprep.core.phase.wrapped import wrapping_rate
from qsmprep.core.physics import laplacian_kernel
from qsmprep.core.poisson import inverse_laplacian_kernel
from qsmprep.core.ranges import Count, Fraction, Positive, Range
from qsmprep.core.types import Echoes, Estimate, Grid, Mask, Shape, Spectrum, Volume
from qsmprep.errors import InputError

_WEIGHT_PER_NOISE = 0.15
_LEAST_NOISE_PPM = 1e-4  # a simulation without noise still needs its regularisation
_SMALLEST_PIECE = 1e-3  # of the largest; a speck's field is all background
_SURFACE_VOXELS = 2.0
_HARMONIC_PENALTY = 0.3
_PINNED_ITERATIONS = 24  # a step's; by then the model is GMPχ to within 1% of the residual
# The misfit counts MLh times the square of a length, and a long one holds it at 0. One echo still
# has the coil's phase, which is smooth but not harmonic; a short length lets h take that up too.
_STIFF_MM, _ONE_ECHO_STIFF_MM = 100.0, 2.5
_ONE_ECHO = Finding(
    "one-echo",
    "slow trends removed",
    warning="With one echo the coil phase cannot be told from the field, so the differential "
    "method removes slow trends from the map, and large structures read low. Acquire two or more "
    "echoes.",
)


def differential(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    *,
    signal_threshold: Fraction = 0.1,
    maximum_percentile: Annotated[float, Range(above=0, at_most=100)] = 99.0,
    skip_residues: bool = True,
    free_background: bool = True,
    regularisation: Positive | None = None,
    edge_fraction: Fraction = 0.1,
    surface_edges: bool = False,
    merit: bool = False,
    tolerance: Fraction = 0.03,
    max_steps: Count = 10,
) -> Estimate:
    """Map χ with no unwrapping, skull stripping or background removal (Liu, Zhou et al.).

    Minimises ``‖W(exp(−iGMLf) − exp(−iGMPχ))‖² + λ‖W_G ∇χ‖₁`` by Gauss-Newton. M, where the map
    has values, is the part of ``mask`` that has signal, without its surface. A source without
    signal counts as background, and separate pieces of M share no zero.

    Parameters
    ----------
    signal_threshold
        A voxel has signal above this share of the magnitude's maximum.
    maximum_percentile
        The percentile that stands for the maximum, so that a few bright vessels do not set it.
    skip_residues
        Peel off surface voxels whose wrapped steps contradict each other.
    free_background
        Let the model hold any field that is harmonic in M. Otherwise it is ``GMPχ`` alone.
    regularisation
        λ, in ppm. By default it follows the field's noise.
    edge_fraction
        ``W_G`` is 0 on this share of the pairs of neighbours: those across which the magnitude is
        steepest.
    surface_edges
        Let χ step freely at the surface, and seek edges in the outer two voxels of M too. The
        Laplacian's errors there then become speckle. Without ``free_background`` that is needed,
        or they shade the whole map.
    merit
        Lower the weight of voxels that do not fit (MERIT).
    tolerance
        It stops when the map changes by less than this share.
    max_steps
        The most Gauss-Newton steps.
    """
    magnitude = combined_magnitude(echoes)
    tissue = _signal_interior(magnitude, mask, signal_threshold, maximum_percentile)
    laplacian, residues = field_laplacian(echoes, grid)
    if skip_residues:
        # Those that tissue encloses stay, or a bleed would be cut out and count as background.
        tissue &= fill_holes(tissue & ~residues)
    tissue = large_components(tissue, _SMALLEST_PIECE)
    if not tissue.any():
        raise InputError(
            "The differential method found no voxel that has usable signal on all six sides. "
            "It needs at least three slices, and a mask that covers the object."
        )
    problem = Problem.around(laplacian, tissue, grid, slope_weights(echoes))
    if regularisation is None:
        regularisation = _WEIGHT_PER_NOISE * _noise_ppm(problem)
    problem = _integrated(problem)
    one_echo = len(echoes.times_s) == 1
    edged = problem.mask if surface_edges else erode(problem.mask, VOXELS, _SURFACE_VOXELS)
    smooth = smooth_pairs(magnitude, problem, edge_fraction, edged)
    if surface_edges:
        # Pχ within M also depends on the layer around it, which can thus take up those errors.
        smooth &= same_side(problem.mask) & same_side(dilate(problem.mask, VOXELS, 1.0))
    if free_background:
        stiff_mm = _ONE_ECHO_STIFF_MM if one_echo else _STIFF_MM
        solver, iterations = _Solver(problem, smooth, regularisation, stiff_mm), ITERATIONS_PER_STEP
    else:
        solver, iterations = _PinnedSolver(problem, smooth, regularisation), _PINNED_ITERATIONS
    steps = gauss_newton(solver, wrapping_rate(echoes), merit, tolerance, max_steps, iterations)
    estimate = problem.estimate(solver.chi, regularisation=regularisation, steps=steps)
    return replace(estimate, findings=(_ONE_ECHO,) if one_echo and free_background else ())


def source_kernel(shape: Shape, grid: Grid) -> Volume:
    """P on the half spectrum, from the same second differences as the seven-point Laplacian."""
    kernel = laplacian_kernel(shape, grid) / 3
    centred = []
    for k, size, b in zip(fft.frequencies(shape, grid), grid.voxel_mm, grid.b0, strict=True):
        # Mixed derivatives take centred differences, but pure ones the Laplacian's own stencil.
        centred.append(b * np.sin(2 * np.pi * size * k) / size)
        kernel += np.square(2 * b * np.sin(np.pi * size * k) / size) - np.square(centred[-1])
    kernel += np.square(sum(centred))
    return kernel.astype(np.float32, copy=False)


def _signal_interior(magnitude: Volume, mask: Mask, threshold: float, percentile: float) -> Mask:
    """The voxels whose whole Laplacian stencil has signal."""
    maximum = np.percentile(magnitude[mask], percentile) if mask.any() else 0
    return erode(mask & (magnitude > threshold * maximum), VOXELS, 1.0)


def _noise_ppm(laplacian: Problem) -> float:
    """The white noise that has this median Laplacian. A mean would see only the skull's edges."""
    scales = 1 / np.square(laplacian.grid.voxel_mm)
    gain = np.sqrt(2 * np.square(scales).sum() + 4 * scales.sum() ** 2)
    typical = np.median(np.abs(laplacian.field * laplacian.weights)[laplacian.mask])
    return max(float(typical / 0.6745 / gain), _LEAST_NOISE_PPM)


def _integrated(laplacian: Problem) -> Problem:
    """From ``MLf`` to the field ``GMLf`` and its kernel ``GP``."""
    shape, grid, outside = laplacian.box.shape, laplacian.grid, ~laplacian.mask
    # A periodic G balances the sources with a uniform sink, which must not reach into M.
    sink = laplacian.field.sum(dtype=np.float64) / np.count_nonzero(outside)
    sources = np.where(outside, np.float32(-sink), laplacian.field)
    green = inverse_laplacian_kernel(shape, grid)
    return replace(
        laplacian, field=fft.convolve(sources, green), dipole=green * source_kernel(shape, grid)
    )


class _Solver(LinearSolver):
    """Adds ``h`` to the model. It is eliminated at each k, so only its Laplacian is kept."""

    def __init__(
        self, problem: Problem, smooth: Mask, regularisation: float, stiff_mm: float
    ) -> None:
        super().__init__(problem, smooth, regularisation)
        voxel_mm2 = prod(problem.grid.voxel_mm) ** (2 / 3)
        self._laplacian = laplacian_kernel(problem.box.shape, problem.grid) * voxel_mm2
        self._sources = np.zeros_like(self.chi)
        stiffness = problem.mask * np.float32(stiff_mm**2 / voxel_mm2)
        self._harmonic = SquaredTerm(np.zeros_like(self.chi), stiffness, _HARMONIC_PENALTY)
        self._rest = np.empty(problem.dipole.shape, np.complex64)
        # Of what χ leaves unexplained, h takes this share.
        self._share = DATA_PENALTY / (DATA_PENALTY + _HARMONIC_PENALTY * self._laplacian**2)
        self._compliance = self._inverse_stiffness(DATA_PENALTY * (1 - self._share))

    def _solve(self, chi: Spectrum, model: Spectrum) -> None:
        rest = fft.forward(self._harmonic.advance(self._sources), self._rest)
        rest *= self._laplacian
        rest *= _HARMONIC_PENALTY / self._penalty
        rest += model
        rest *= self._share
        model -= rest
        super()._solve(chi, model)
        rest -= self._share * model
        model += rest
        rest *= self._laplacian
        fft.inverse(rest, self.chi.shape, self._sources)


class _PinnedSolver(_Solver):
    """The model ``GMPχ``: outside M its Laplacian is the data's, which is the sink alone."""

    def __init__(self, problem: Problem, smooth: Mask, regularisation: float) -> None:
        super().__init__(problem, smooth, regularisation, _STIFF_MM)
        self._outer = fft.convolve(problem.field, self._laplacian)
        self._pinned = SquaredTerm(
            self._outer.copy(), ~problem.mask * np.float32(_STIFF_MM**2), _HARMONIC_PENALTY
        )
        # Both terms on the whole model act as one, with this penalty at each k.
        self._penalty = DATA_PENALTY + _HARMONIC_PENALTY * self._laplacian**2
        self._share = self._penalty / (self._penalty + _HARMONIC_PENALTY * self._laplacian**2)
        self._compliance = self._inverse_stiffness(self._penalty * (1 - self._share))

    def _solve(self, chi: Spectrum, model: Spectrum) -> None:
        model *= DATA_PENALTY
        model += (
            _HARMONIC_PENALTY * self._laplacian * fft.forward(self._pinned.advance(self._outer))
        )
        model /= self._penalty
        super()._solve(chi, model)
        fft.inverse(model * self._laplacian, self.chi.shape, self._outer)
