"""The default inversion: a piecewise smooth map, and a linear estimate from what it leaves."""

from functools import partial
from math import prod
from typing import Annotated, Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.inversion.coil_field import CoilField
from qsmprep.core.inversion.constants import CONSTANTS
from qsmprep.core.inversion.edge_costs import EdgeCosts
from qsmprep.core.inversion.texture import gaussian, texture_filter
from qsmprep.core.inversion.variation_admm import Solver
from qsmprep.core.numerics import fft
from qsmprep.core.numerics.blocks import over_blocks
from qsmprep.core.numerics.threads import together
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.ranges import NonNegative, Positive, Range
from qsmprep.core.types import Estimate, Grid, Mask, Spectrum, Volume
from qsmprep.errors import InputError

_MARGIN_MM = 6.0  # room for the free susceptibility that takes up the background
_SAMPLES = 50_000  # voxels, for medians and for the test of convergence
# Iterations at which the error is measured and the edges are found. Then the problem is convex.
_REWEIGHTED_AT = (0, 2, 5)
_FIRST_TESTED = _REWEIGHTED_AT[-1] + 3  # new edges take two iterations to reach the map
# A field without noise still has errors off the cone, from the voxels and the background step.
# This is just under the least error that was measured in a simulated head.
_LEAST_ERROR_PPM2_MM3 = 0.003**2
_NOT_ZERO_PPM = 1e-12


def weak_harmonic(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    magnitude: Volume | None = None,
    r2star: Volume | None = None,
    *,
    smoothing: Positive = 1.0,
    texture: NonNegative | None = None,
    r2star_edges: bool = True,
    iterations: Annotated[int, Range(at_least=2)] = 50,
    tolerance_ppm: NonNegative = 0.002,
) -> Estimate:
    """Turn a local field into susceptibility, both in ppm. The map's mean is 0.

    Total variation finds the strong, sharp sources. It leaves susceptibility outside the mask
    free, which takes up a harmonic remainder of the background. The field that is left goes
    through a linear filter of unit gain. The magnitude stands in for missing weights.

    Parameters
    ----------
    smoothing
        Multiplies the weight of total variation, which follows from the field's measured error.
    texture
        The gain of the linear part; 0 gives the piecewise smooth part alone. Unless set it is 1,
        and any other value biases weak contrast.
    r2star_edges
        Whether R2* may say where the edges of the piecewise smooth part lie.
    iterations
        The most iterations of the solver.
    tolerance_ppm
        The solver stops once an iteration changes the piecewise smooth part by less than this,
        as a root mean square. With 0 it runs all ``iterations``.
    """
    inversion = _Inversion(field, mask, grid)
    given = magnitude if weights is None else weights
    guide = r2star if r2star_edges else None
    chi, modelled = inversion.piecewise_smooth(given, guide, smoothing, iterations, tolerance_ppm)
    chi += inversion.linear(chi, modelled, 1.0 if texture is None else texture)
    found, findings = inversion.found, []
    if tolerance_ppm and not found["converged"]:
        warning = (
            f"The inversion had not converged after {iterations} iterations, so strong "
            "sources may be too weak and cast shadows. Raise 'iterations' of the step "
            "weak-harmonic, and check that the mask holds no air or bone."
        )
        findings.append(Finding("not-converged", "stopped early", warning=warning))
    return Estimate(inversion.as_map(chi), mask, found=found, findings=tuple(findings))


class _Inversion:
    """A local field in its padded box, with what the two parts share."""

    def __init__(self, field: Volume, mask: Mask, grid: Grid) -> None:
        self.found: dict[str, Any] = {}
        self._grid, self._constants = grid, CONSTANTS.for_voxels(grid)
        self._box = box = fft.Box.around(mask, grid, _MARGIN_MM, tight=True)
        self._inside = box.crop(mask)
        self._outside, voxels = ~self._inside, np.flatnonzero(self._inside)
        self._count, self._sample = len(voxels), voxels[:: 1 + len(voxels) // _SAMPLES].copy()
        self._dipole = dipole_kernel(box.shape, grid)
        first, second, third = map(np.square, fft.frequencies(box.shape, grid))
        self._squared_per_mm2 = first + second + third
        self._field = self._cropped(field)
        self._coil = CoilField(self._field, self._inside, grid, self._constants)
        self._coil.subtract_from(self._field)
        self.found["coil_field_ppm"] = self._coil.spread_ppm

    def piecewise_smooth(
        self,
        weights: Volume | None,
        r2star: Volume | None,
        smoothing: float,
        iterations: int,
        tolerance_ppm: float,
    ) -> tuple[Spectrum, Spectrum]:
        """The spectra of that part, and of the field as it was modelled."""
        constants, shape = self._constants, self._box.shape
        relative = self._relative(weights)
        self._trust = np.square(relative)
        self._trust /= self._trust + np.float32(constants.doubtful_weight**2)
        self._trust *= np.float32(1 + constants.doubtful_weight**2)
        blur = gaussian(self._squared_per_mm2, constants.edge_sigma_mm)
        # The start leaves out doubtful values, or the first map would have edges at them.
        start = self._field * self._trust
        kernels = self._dipole, self._squared_per_mm2
        solver, costs = together(
            partial(Solver, self._field, start, relative, self._grid, *kernels, constants),
            partial(self._edge_costs, r2star, blur),
        )
        del relative
        if self._coil.is_present:
            # Tissue's field went with the coils' there, so large sources must rest on their edges.
            solver.distrust_below(
                2 * constants.coil_per_mm, self._coil.share, self._squared_per_mm2
            )

        before, change_ppm = np.zeros(len(self._sample), np.float32), np.inf
        for iteration in range(iterations):
            if iteration in _REWEIGHTED_AT:
                variance = solver.error_power() / self._count
                error = max(variance * prod(self._grid.voxel_mm), _LEAST_ERROR_PPM2_MM3)
                weight = smoothing * constants.variation_weight * error**0.5
            chi, modelled = solver.solve(weight)
            converged = iteration >= _FIRST_TESTED and change_ppm < tolerance_ppm
            if converged or iteration == iterations - 1:
                break
            if iteration in _REWEIGHTED_AT:
                costs.update(fft.inverse(fft.filtered(chi, blur), shape))
            now = solver.advance(costs.values, self._sample)
            before, change_ppm = now, float(np.std(now - before))
        self.found |= {
            "field_error_ppm": variance**0.5,
            "variation_weight": weight,
            "edges_from_r2star": r2star is not None,
            "iterations_run": iteration + 1,
            "last_change_ppm": change_ppm,
            "converged": converged,
        }
        return chi, modelled

    def linear(self, chi: Spectrum, modelled: Spectrum, texture: float) -> Spectrum:
        """The spectrum of that part. It overwrites the field, and the modelled one."""
        residual, shape = self._field, self._box.shape
        # Doubtful voxels take the modelled field, which continues that around them.
        scratch = fft.inverse(modelled, shape)
        trust = self._trust

        def blend(block: slice) -> None:
            residual[block] = (residual[block] - scratch[block]) * trust[block] + scratch[block]

        over_blocks(blend, shape)
        residual -= fft.inverse(fft.filtered(chi, self._dipole, modelled), shape, scratch)
        np.copyto(residual, 0, where=self._outside)
        self._coil.subtract_from(residual)
        response = texture_filter(self._dipole, self._squared_per_mm2, self._constants)
        response *= np.float32(texture)
        return fft.filtered(fft.forward(residual, modelled), response, modelled)

    def as_map(self, chi: Spectrum) -> Volume:
        values = fft.inverse(chi, self._box.shape, self._field)
        values -= values[self._inside].mean()
        values[values == 0] = _NOT_ZERO_PPM  # 0 means "no value" in the map that is written
        np.copyto(values, 0, where=self._outside)
        return self._box.restore(values)

    def _edge_costs(self, r2star: Volume | None, blur: Volume) -> EdgeCosts:
        guide = None if r2star is None else fft.convolve(self._cropped(r2star), blur)
        return EdgeCosts(self._inside, self._sample, self._grid, guide, self._constants)

    def _cropped(self, volume: Volume) -> Volume:
        volume = self._box.crop(volume).astype(np.float32, copy=False)
        np.copyto(volume, 0, where=self._outside)
        return volume

    def _relative(self, weights: Volume | None) -> Volume:
        """The weights over their median. In brighter voxels other errors outweigh the noise."""
        if weights is None:
            return self._inside.astype(np.float32)
        weights = self._cropped(weights)
        positive = weights[weights > 0]
        if positive.size == 0:
            raise InputError(
                "The weights or the magnitude are 0 throughout the mask. "
                "Check that they belong to this field."
            )
        weights /= np.median(positive[:: 1 + positive.size // _SAMPLES])
        return np.clip(weights, 0, 1, out=weights)
