"""PDF: the background is what dipoles outside the mask can explain."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qsmprep.core.fft import Box, convolve
from qsmprep.core.physics import dipole_kernel
from qsmprep.core.types import Estimate, Grid, Mask, Volume


def pdf(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None,
    *,
    iterations: int = 100,
    tolerance: float = 1e-4,
    margin_mm: float = 12.0,
) -> Estimate:
    """Remove the background by projection onto dipole fields (Liu et al. 2011)."""
    box = Box.around(mask, grid, margin_mm)
    inside = box.crop(mask)
    trust = inside.astype(np.float32) if weights is None else box.crop(weights) * inside
    trust = np.square(trust / trust.max())
    total = box.crop(field) * inside
    total -= np.average(total[inside], weights=trust[inside])
    dipole, outside = dipole_kernel(box.shape, grid), ~inside

    def normal(sources: Volume) -> Volume:
        return convolve(convolve(sources.reshape(box.shape), dipole) * trust, dipole) * outside

    operator = LinearOperator((total.size,) * 2, normal, dtype=np.float32)
    target = (convolve(total * trust, dipole) * outside).ravel()
    sources = cg(operator, target, rtol=tolerance, maxiter=iterations)[0].reshape(box.shape)
    return Estimate(box.restore(total - convolve(sources, dipole)) * mask, mask)
