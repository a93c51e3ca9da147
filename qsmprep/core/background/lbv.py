"""LBV: the background is the harmonic field that agrees with the total one at the surface."""

from qsmprep.core.background.peeling import PeelMm, peeled
from qsmprep.core.numerics.conjugate_gradient import solve_symmetric
from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.poisson import inverse_laplacian_kernel, masked_laplacian
from qsmprep.core.ranges import Count, OpenFraction
from qsmprep.core.types import Estimate, Grid, Mask, Volume


def lbv(
    field: Volume,
    mask: Mask,
    grid: Grid,
    *,
    peel_mm: PeelMm = 4.0,
    tolerance: OpenFraction = 1e-4,
    max_iterations: Count = 200,
) -> Estimate:
    """Remove the background by solving a Laplacian boundary value problem (Zhou et al. 2014).

    The local field has the total field's Laplacian, and is taken to be 0 on the boundary.

    Parameters
    ----------
    peel_mm
        The boundary's depth below the mask's surface, in mm; with 0 it is the outer layer of
        voxels. The mask loses as much.
    tolerance
        The relative residual at which the solver stops.
    max_iterations
        The most iterations of the solver.
    """
    inner = peeled(mask, grid, peel_mm, least_voxels=1)
    box = Box.around(mask, grid, 2 * max(grid.voxel_mm))
    inside, unknown = box.crop(mask), box.crop(inner)
    green = -inverse_laplacian_kernel(box.shape, grid)

    def sources_of(values: Volume) -> Volume:
        return -masked_laplacian(values, inside, grid) * unknown

    local, iterations = solve_symmetric(
        sources_of,
        sources_of(box.crop(field * mask)),
        tolerance,
        max_iterations,
        precondition=lambda residual: convolve(residual, green) * unknown,
    )
    return Estimate(box.restore(local), inner, found={"iterations": iterations})
