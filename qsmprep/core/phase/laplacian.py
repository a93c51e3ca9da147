"""Unwrapping by inverting the Laplacian of the wrapped phase."""

from qsmprep.core.numerics.conjugate_gradient import solve_symmetric
from qsmprep.core.numerics.fft import Box, convolve
from qsmprep.core.numerics.morphology import VOXELS
from qsmprep.core.phase.wrapped import circular_mean
from qsmprep.core.poisson import inverse_laplacian_kernel, masked_laplacian
from qsmprep.core.types import Mask, Volume

_TOLERANCE = 2e-3
_MOST_ITERATIONS = 40


def unwrap_laplacian(phase: Volume, mask: Mask) -> Volume:
    """The phase whose Laplacian within the mask is that of the wrapped one; 0 outside.

    No step across the mask's surface is used, so the noise outside does not count, and the
    result is exact where no step exceeds half a turn (Ghiglia and Romero 1994).
    """
    box = Box.around(mask, VOXELS, 2.0)
    inside, measured = box.crop(mask), box.crop(phase)
    green = -inverse_laplacian_kernel(box.shape, VOXELS)
    unwrapped, _ = solve_symmetric(
        lambda values: -masked_laplacian(values, inside, VOXELS),
        -masked_laplacian(measured, inside, VOXELS, wrapped=True),
        _TOLERANCE,
        _MOST_ITERATIONS,
        precondition=lambda residual: convolve(residual, green),
    )
    unwrapped -= unwrapped[inside].mean()
    unwrapped += circular_mean((measured - unwrapped)[inside])
    return box.restore(unwrapped) * mask
