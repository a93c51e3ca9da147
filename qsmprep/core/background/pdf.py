"""PDF: the background is what dipoles outside the mask can explain."""

import numpy as np

from qsmprep.core.fft import Box, convolve
from qsmprep.core.inversion.problem import relative_weights, require_fraction, require_positive
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.symmetric import solve_symmetric
from qsmprep.core.types import Estimate, Grid, Mask, Volume

_MARGIN_MM = 12.0  # room for the dipoles, also where the mask touches the edge of the volume


def pdf(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None = None,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 60,
) -> Estimate:
    """Remove the background by projection onto dipole fields (Liu et al. 2011).

    The mask is kept whole. Sources just inside it look like sources just outside, so the outer
    few millimetres lose some of their own field.
    """
    require_positive("pdf", tolerance=tolerance, max_iterations=max_iterations)
    require_fraction("pdf", tolerance=tolerance)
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
    local = box.restore(total - convolve(sources, dipole)) * mask
    return Estimate(local, mask, found={"iterations": iterations})
