"""The noise of a scan, and the weights that follow from it."""

from itertools import product

import numpy as np

from qsmprep.core.numerics.sampling import thinning
from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.types import Echoes, Grid, Mask, Volume

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
# Scans that are stored finer than this are often interpolated, so that neighbours share noise.
_INDEPENDENT_MM = 0.75
# Keeps the weights of noiseless simulations finite.
_HIGHEST_SNR = 1e4


def noise_sd(echoes: Echoes, mask: Mask, grid: Grid | None = None) -> float:
    """The standard deviation of the real or the imaginary part, in the magnitude's units.

    It is measured inside the mask, because scanners often blank the background. The corners of
    a small cube are added with alternating signs, which cancels all smooth phase. With a second
    echo the anatomy cancels too, since its phase grows with time. With one, ``grid`` lets the
    cube be as small as possible.
    """
    some = thinning(mask)
    origins = np.array(np.nonzero(mask[some])) * some[0].step
    used = min(len(echoes.times_s), 2)
    reaches = [2, 2, 2]
    if used == 1 and grid is not None:
        reaches = [2 if size < _INDEPENDENT_MM else 1 for size in grid.voxel_mm]
    sides = [
        (0, reach) if reach < n else (0,) for reach, n in zip(reaches, mask.shape, strict=True)
    ]
    offsets = np.array(list(product(*sides)))
    corners = origins[:, None] + offsets.T[:, :, None]
    corners = corners[:, :, (mask.shape > corners[:, -1].T).all(axis=1)]
    magnitude = np.stack([echo[tuple(corners)] for echo in echoes.magnitude[:used]])
    whole = mask[tuple(corners)].all(axis=0) & (magnitude > 0).all(axis=(0, 1))
    if not whole.any():
        return float(echoes.magnitude[0][mask].max()) / _HIGHEST_SNR
    typical = float(np.median(magnitude[0][:, whole]))
    relative = magnitude[:, :, whole] / np.float32(typical)
    phase = np.stack([echo[tuple(corners[:, :, whole])] for echo in echoes.phase[:used]])
    signs = np.float32(-1) ** np.count_nonzero(offsets, axis=1).astype(np.float32)
    roughness = wrap((signs[:, None] * phase).sum(axis=1))
    mix = np.array([1, -echoes.times_s[0] / echoes.times_s[used - 1]])[:used]
    spread = np.sqrt(mix**2 @ (1 / np.maximum(relative, 1e-6) ** 2).sum(axis=1))
    measured = np.median(np.abs(mix @ roughness) / spread) / _MEDIAN_OF_ABSOLUTE_NORMAL
    return typical * max(float(measured), 1 / _HIGHEST_SNR)


def field_weights(echoes: Echoes, mask: Mask, grid: Grid) -> Volume:
    """1 / the noise, in ppm, of a field fitted to all echoes with a known coil phase."""
    scales = (echoes.radians_per_ppm / noise_sd(echoes, mask, grid)).astype(np.float32)
    weights = np.zeros(mask.shape, np.float32)
    weights[mask] = np.sqrt(
        sum(np.square(echo[mask] * s) for echo, s in zip(echoes.magnitude, scales, strict=True))
    )
    return weights
