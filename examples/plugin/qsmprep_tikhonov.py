"""Adds --inversion tikhonov, and --method tikhonov to run it beside the default."""

import numpy as np
from scipy import fft

from qsmprep.plugins import Grid, Method, Step


def tikhonov(
    field: np.ndarray, mask: np.ndarray, grid: Grid, *, damping: float = 0.01
) -> np.ndarray:
    """Invert the dipole in closed form, with a penalty on the size of the map."""
    shape = [fft.next_fast_len(size * 5 // 4) for size in field.shape]
    k = np.ix_(*map(fft.fftfreq, shape, grid.voxel_mm))
    along_b0 = sum(axis * part for axis, part in zip(k, grid.b0, strict=True))
    dipole = 1 / 3 - along_b0**2 / (sum(axis**2 for axis in k) + 1e-12)
    chi = fft.ifftn(fft.fftn(field * mask, shape) * dipole / (dipole**2 + damping)).real
    return chi[tuple(map(slice, field.shape))]


ROWS = (
    Step(
        "tikhonov",
        tikhonov,
        "inversion",
        "Susceptibility was found by Tikhonov-regularised division (damping {damping})",
        volumes=24,
    ),
    Method("tikhonov", ("best-path", "vsharp", "tikhonov")),
)
