"""LBV: the background is the harmonic field that agrees with the total one at the surface."""

from qsmprep.core.distance import erode
from qsmprep.core.fft import Box, convolve
from qsmprep.core.inversion.problem import require_fraction, require_positive
from qsmprep.core.poisson import inverse_laplacian_kernel, masked_laplacian
from qsmprep.core.symmetric import solve_symmetric
from qsmprep.core.types import Estimate, Grid, Mask, Volume
from qsmprep.errors import InputError, SetupError

_VOXELS = Grid((1.0, 1.0, 1.0))


def lbv(
    field: Volume,
    mask: Mask,
    grid: Grid,
    *,
    peel_voxels: int = 0,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
) -> Estimate:
    """Remove the background by solving a Laplacian boundary value problem (Zhou et al. 2014).

    The local field has the total field's Laplacian, and is taken to be 0 on the mask's outer
    layer, which is lost. ``peel_voxels`` drops further layers first, for a noisy surface.
    """
    require_positive("lbv", tolerance=tolerance, max_iterations=max_iterations)
    require_fraction("lbv", tolerance=tolerance)
    if peel_voxels < 0:
        raise SetupError(f"lbv: peel_voxels must be 0 or more, not {peel_voxels}.")
    inner = erode(mask, _VOXELS, peel_voxels + 1.0)
    if not inner.any():
        raise InputError(
            f"The mask is under {2 * peel_voxels + 3} voxels thick, so LBV leaves nothing. "
            "Check that the mask covers the object, or lower peel_voxels with --config."
        )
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
