"""PDF: the background is what dipoles outside the mask can explain."""

import numpy as np

from qsmprep.core.inversion.problem import relative_weights
from qsmprep.core.numerics.components import joined_to
from qsmprep.core.numerics.conjugate_gradient import solve_symmetric
from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.ranges import Count, Fraction, OpenFraction
from qsmprep.core.types import Estimate, Grid, Mask, Volume

_MARGIN_MM = 12.0  # room for the dipoles, also where the mask touches the edge of the volume


def pdf(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    *,
    least_weight: Fraction = 0.3,
    tolerance: OpenFraction = 1e-4,
    max_iterations: Count = 60,
) -> Estimate:
    """Remove the background by projection onto dipole fields (Liu et al. 2011).

    Sources just inside the mask look like sources just outside, so the outer few millimetres
    lose some of their own field.

    Parameters
    ----------
    least_weight
        Voxels with under this share of the median weight hardly bind the fit, and are left out of
        the result where they reach the surface.
    tolerance
        The relative residual at which the solver stops.
    max_iterations
        The most iterations of the solver.
    """
    box = Box.around(mask, grid, _MARGIN_MM)
    inside = box.crop(mask)
    trust = np.square(relative_weights(inside if weights is None else box.crop(weights), inside))
    total = box.crop(field * mask)
    # Dipoles build a uniform field only slowly, and it is no part of the local field.
    total -= np.average(total[inside], weights=trust[inside])
    dipole, outside = dipole_kernel(box.shape, grid), ~inside

    def pull_on_sources(misfit: Volume) -> Volume:
        return convolve(misfit * trust, dipole) * outside

    sources, iterations = solve_symmetric(
        lambda sources: pull_on_sources(convolve(sources, dipole)),
        pull_on_sources(total),
        tolerance,
        max_iterations,
    )
    kept = box.restore(~joined_to(outside | (trust < least_weight**2), outside))
    local = box.restore(total - convolve(sources, dipole)) * kept
    return Estimate(local, kept, found={"iterations": iterations})
