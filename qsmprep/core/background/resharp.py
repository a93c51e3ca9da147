"""RESHARP: SHARP whose deconvolution is regularised, and knows where the data end."""

import numpy as np

from qsmprep.core.background.sharp import RadiusMm, sphere_centres
from qsmprep.core.numerics.conjugate_gradient import solve_symmetric
from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.numerics.spheres import sphere_kernel
from qsmprep.core.ranges import Count, OpenFraction, Positive
from qsmprep.core.types import Estimate, Grid, Mask, Volume


def resharp(
    field: Volume,
    mask: Mask,
    grid: Grid,
    *,
    radius_mm: RadiusMm = 3.0,
    regularisation: Positive = 1e-4,
    tolerance: OpenFraction = 1e-3,
    max_iterations: Count = 200,
) -> Estimate:
    """Remove the background by Tikhonov-regularised SHARP (Sun and Wilman 2014).

    Minimises ``‖MC(local − field)‖² + λ‖local‖²``, where C subtracts the spherical mean and M is
    the mask less one radius.

    Parameters
    ----------
    radius_mm
        The radius of the sphere, in mm. The mask loses as much.
    regularisation
        λ, without unit. A larger one takes more of the slow local field.
    tolerance
        The relative residual at which the solver stops.
    max_iterations
        The most iterations of the solver.
    """
    inner = sphere_centres(mask, grid, radius_mm)
    box = Box.around(mask, grid, 0.0)
    valid = box.crop(inner)
    high_pass = 1 - sphere_kernel(box.shape, grid, radius_mm)
    twice = np.square(high_pass) + np.float32(regularisation)
    # The solution is C y for a y within M, and solving for y takes half the transforms.
    dual, iterations = solve_symmetric(
        lambda dual: convolve(dual, twice) * valid,
        convolve(box.crop(field * mask), high_pass) * valid,
        tolerance,
        max_iterations,
    )
    local = box.restore(convolve(dual, high_pass)) * inner
    return Estimate(local, inner, found={"iterations": iterations})
