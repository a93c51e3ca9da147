"""What a study needs of the default chain, on a small brain with the texture of real tissue.

Flat compartments would hide a method that shrinks weak contrast, or that follows the noise.
"""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.head_phantom import dipole_field
from qsmprep.core.contrasts.relaxometry import fit_r2star
from qsmprep.core.types import Echoes, Grid
from qsmprep.methods.steps import run_step
from qsmprep.methods.table import METHODS
from tests.support.closed_forms import ball, positions_mm, sphere_field

SHAPE, GRID = (84, 84, 84), Grid((1.5, 1.5, 1.5), (0.0, 0.0, 1.0))
BRAIN = ball(SHAPE, GRID, 59)
FIVE_ECHOES_S = (0.005, 0.011, 0.017, 0.023, 0.029)
RADIANS_PER_PPM_S = 2 * np.pi * 127.7


def texture(seed, *sigmas_and_ppm):
    white = np.random.default_rng(seed).standard_normal(SHAPE, np.float32)
    layers = [(ndimage.gaussian_filter(white, sigma), ppm) for sigma, ppm in sigmas_and_ppm]
    return sum(layer * np.float32(ppm / layer.std()) for layer, ppm in layers)


def balls(radius_mm, *centres_mm):
    return np.any([ball(SHAPE, GRID, radius_mm, centre) for centre in centres_mm], axis=0)


STRIATUM, PALLIDUM = balls(9, (22, 10, 0), (-22, 10, 0)), balls(6, (13, -8, 0), (-13, -8, 0))
LESIONS = balls(6, (0, 30, 20), (25, -20, 22), (-25, -20, -22))
NUCLEI = ndimage.gaussian_filter(np.float32(0.07) * STRIATUM + np.float32(0.15) * PALLIDUM, 0.8)
CHI = (NUCLEI + texture(1, (1, 0.014), (2.5, 0.008))) * BRAIN
ERROR_PPM = texture(2, (0.8, 0.003), (2, 0.003))  # as from anisotropy and flow


@cache
def mapped(times_s=FIVE_ECHOES_S, snr=50, striatum_ppm=0.0, lesions_ppm=0.0):
    """The map relative to the brain's mean. R2* follows iron, and does not show the lesions."""
    iron = CHI + np.float32(striatum_ppm) * STRIATUM
    affine = np.diag([*GRID.voxel_mm, 1])
    field = dipole_field(iron + np.float32(lesions_ppm) * LESIONS, affine, "constant")
    field += ERROR_PPM + sphere_field(SHAPE, GRID, 12, 9.4, (0, 85, -20))
    x, y, z = positions_mm(SHAPE, GRID)
    coil_phase = 2 * np.cos(x / 40 + 1) * np.cos(y / 45) * np.cos(z / 50 - 0.5)
    rate = 20 + 114 * np.abs(iron) + texture(3, (1, 2))
    exponents = [(1j * RADIANS_PER_PPM_S * field - rate) * t + 1j * coil_phase for t in times_s]
    real, imaginary = np.random.default_rng(4).standard_normal((2, len(times_s), *SHAPE)) / snr
    signal = (np.exp(exponents) * BRAIN + real + 1j * imaginary).astype(np.complex64)
    echoes = Echoes(np.abs(signal), np.angle(signal), times_s, 127.7)

    data = {"echoes": echoes, "grid": GRID, "mask": BRAIN}
    if len(times_s) > 1:
        data["r2star"] = fit_r2star(echoes, BRAIN).values
    for step in METHODS["default"].steps:
        done = run_step(step, data, {})
        data |= {"field": done.values, "mask": done.mask}
        if done.weights is not None:
            data["weights"] = done.weights
    return done.values


def values_ppb(chi):
    """The two nuclei, and the weak contrast of the other tissue."""
    chi, tissue = chi - chi[BRAIN].mean(), ball(SHAPE, GRID, 54) & (NUCLEI < 1e-3)
    contrast = chi[tissue & (CHI > 0.01)].mean() - chi[tissue & (CHI < -0.01)].mean()
    return 1000 * np.array([chi[STRIATUM].mean(), chi[PALLIDUM].mean(), contrast])


def test_nuclei_and_weak_contrast_have_their_values():
    shares = values_ppb(mapped()) / values_ppb(CHI)
    assert shares[:2] == pytest.approx(1, abs=0.07)  # the error alone moves so small a nucleus
    # A twentieth less than the study asks at 1 mm, since the smoothing grows with the voxels.
    assert 0.75 < shares[2] < 1.1


def test_planted_changes_are_recovered():
    change = mapped(striatum_ppm=0.015, lesions_ppm=0.025) - mapped()
    change -= np.median(change[BRAIN])
    assert 0.85 < change[STRIATUM].mean() / 0.015 < 1.1
    assert 0.8 < change[LESIONS].mean() / 0.025 < 1.1  # a twentieth less, likewise


@pytest.mark.parametrize(("snr", "most_ppb"), [(15, 2), (8, 2.5)])
def test_noise_does_not_move_the_values(snr, most_ppb):
    assert values_ppb(mapped(snr=snr)) == pytest.approx(values_ppb(mapped()), abs=most_ppb)


@pytest.mark.parametrize(("times_s", "most_ppb"), [((0.009, 0.02), 2.5), ((0.02,), 10)])
def test_fewer_echoes_do_not_move_the_values(times_s, most_ppb):
    assert values_ppb(mapped(times_s)) == pytest.approx(values_ppb(mapped()), abs=most_ppb)
