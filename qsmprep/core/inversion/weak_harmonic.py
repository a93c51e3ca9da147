"""Total-variation dipole inversion with a harmonic remainder."""

import numpy as np

from qsmprep.core import fft
from qsmprep.core.kernels import kernel
from qsmprep.core.physics import dipole_kernel, laplacian_kernel
from qsmprep.core.threads import over_slabs
from qsmprep.core.types import Estimate, Grid, Mask, Volume


@kernel
def _shrink(start: int, stop: int, chi: Volume, state: Volume, limit: float) -> None:
    n0, n1, n2 = chi.shape
    for i in range(start, stop):
        for j in range(n1):
            for k in range(n2):
                ahead = (chi[(i + 1) % n0, j, k], chi[i, (j + 1) % n1, k], chi[i, j, (k + 1) % n2])
                for axis in range(3):
                    old = state[axis, i, j, k]
                    shrunk = old - min(max(old, -limit), limit)
                    state[axis, i, j, k] += 1.6 * (ahead[axis] - chi[i, j, k] - shrunk)


def weak_harmonic(
    field: Volume,
    mask: Mask,
    grid: Grid,
    weights: Volume | None,
    *,
    smoothing: float = 5e-4,
    iterations: int = 12,
) -> Estimate:
    """Invert a local field in ppm (Milovic et al. 2019)."""
    box = fft.Box.around(mask, grid, 6.0)
    shape, inside = box.shape, box.crop(mask)
    measured = box.crop(field) * inside
    trust = inside.astype(np.float32) if weights is None else box.crop(weights) * inside
    trust = np.square(trust / np.median(trust[inside]))
    dipole, laplacian = dipole_kernel(shape, grid), laplacian_kernel(shape, Grid((1.0, 1.0, 1.0)))
    a, b, c = 0.3 * dipole**2 - 60 * smoothing * laplacian, 0.3 * dipole, 0.3 + 5 * laplacian**2
    a[0, 0, 0] = 1
    determinant = a * c - b * b
    data_share, harmonic_share = trust / (trust + 0.3), np.where(inside, 5 / 155, 1).astype("f4")
    edges = np.zeros((3, *shape), np.float32)
    data, source = measured.copy(), np.zeros(shape, np.float32)
    for _ in range(iterations):
        fitted, allowed = data + data_share * (measured - data), harmonic_share * source
        target = edges - 2 * edges.clip(-1 / 60, 1 / 60)
        divergence = sum(np.roll(target[n], 1, n) - target[n] for n in range(3))
        pull = 0.3 * fft.forward(2 * fitted - data)
        first = dipole * pull + 60 * smoothing * fft.forward(np.asarray(divergence))
        second = pull + 5 * laplacian * fft.forward(2 * allowed - source)
        chi_k = (c * first - b * second) / determinant
        rest_k = (a * second - b * first) / determinant
        data += 1.6 * (fft.inverse(dipole * chi_k + rest_k, shape) - fitted)
        source += 1.6 * (fft.inverse(laplacian * rest_k, shape) - allowed)
        chi = fft.inverse(chi_k, shape)
        over_slabs(_shrink, shape[0], chi, edges, 1 / 60)
    return Estimate(box.restore(chi * inside), mask)
