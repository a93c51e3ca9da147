"""The differential method on wrapped phase from spheres, one of them a strong background."""

import numpy as np
import pytest

from qsmprep.core.inversion.differential import differential, source_kernel
from qsmprep.core.inversion.phase_laplacian import field_laplacian
from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.physics import dipole_kernel, laplacian_kernel
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.published import published_parameters
from qsmprep.methods.rows import full_parameters
from tests.support.closed_forms import ball, positions_mm, sphere_field
from tests.support.reading import warnings_in

SHAPE = (41, 44, 42)
STRAIGHT = Grid((1.0, 1.0, 1.0), (1.0, 0.0, 0.0))
OBLIQUE = Grid((1.2, 0.9, 1.0), (0.8, 0.48, -0.36))
EVERYWHERE = np.ones(SHAPE, bool)
EVEN, UNEVEN = (0.005, 0.010, 0.015), (0.004, 0.007, 0.0125, 0.021)


@pytest.fixture(autouse=True)
def one_thread():
    with limit_threads(1):
        yield


def echoes_of(field, signal, times_s, grid, frequency_mhz=128.0, noise=0.01):
    coil_rad = 1 + (positions_mm(SHAPE, grid)[1] / 40) ** 2
    phase = 2 * np.pi * frequency_mhz * np.multiply.outer(times_s, field) + coil_rad
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *phase.shape))
    images = (signal * np.exp(1j * phase) + real + 1j * imaginary).astype(np.complex64)
    parts = np.abs(images), np.angle(images)
    for part in parts:
        part.flags.writeable = False
    return Echoes(*parts, times_s, frequency_mhz)


def scan(grid, times_s, frequency_mhz=128.0, chi_ppm=0.2):
    """A darker sphere in a ball of tissue, beside a pocket of air and in a linear shim."""
    field = sphere_field(SHAPE, grid, 5, chi_ppm) + sphere_field(SHAPE, grid, 7, 9.4, (32, 0, 0))
    field += 0.05 * positions_mm(SHAPE, grid)[2]
    signal = ball(SHAPE, grid, 19) - 0.3 * ball(SHAPE, grid, 5)
    return echoes_of(field, signal, times_s, grid, frequency_mhz)


def contrast(estimate, grid):
    inside = estimate.values[ball(SHAPE, grid, 3.5)].mean()
    return inside - estimate.values[estimate.mask & ~ball(SHAPE, grid, 8)].mean()


@pytest.mark.parametrize(
    ("grid", "times_s", "frequency_mhz"),
    [(STRAIGHT, EVEN, 64), (OBLIQUE, UNEVEN, 298), (OBLIQUE, (0.015,), 128)],
)
def test_a_sphere_is_found_under_wraps_and_background(grid, times_s, frequency_mhz):
    estimate = differential(scan(grid, times_s, frequency_mhz), EVERYWHERE, grid)
    assert contrast(estimate, grid) == pytest.approx(0.2, rel=0.12)
    assert estimate.values[estimate.mask & ~ball(SHAPE, grid, 8)].std() < 0.01
    assert estimate.mask[ball(SHAPE, grid, 17)].all()
    assert not estimate.mask[~ball(SHAPE, grid, 19)].any()
    assert bool(warnings_in(estimate)) == (len(times_s) == 1)


def test_storage_order_does_not_matter():
    echoes = scan(OBLIQUE, EVEN)
    parts = (part.transpose(0, 3, 2, 1)[:, ::-1] for part in (echoes.magnitude, echoes.phase))
    turned = Grid(OBLIQUE.voxel_mm[::-1], (-OBLIQUE.b0[2], OBLIQUE.b0[1], OBLIQUE.b0[0]))
    found = differential(Echoes(*parts, EVEN, 128.0), EVERYWHERE.T, turned, max_steps=2)
    expected = differential(echoes, EVERYWHERE, OBLIQUE, max_steps=2)
    np.testing.assert_allclose(found.values[::-1].T, expected.values, atol=1e-3)


def test_a_bleed_is_not_cut_out_with_its_residues():
    echoes = scan(STRAIGHT, EVEN, chi_ppm=1.3)
    assert field_laplacian(echoes, STRAIGHT)[1][ball(SHAPE, STRAIGHT, 7)].any()
    estimate = differential(echoes, EVERYWHERE, STRAIGHT)
    assert estimate.mask[ball(SHAPE, STRAIGHT, 8)].all()
    assert contrast(estimate, STRAIGHT) > 0.8


def test_the_laplacian_is_exact_through_wraps_and_coil_phase():
    up, forward, right = positions_mm(SHAPE, OBLIQUE)
    field = 0.01 * up**2 - 0.004 * forward**2 + 0.005 * up * right
    laplacian, residues = field_laplacian(echoes_of(field, 1, UNEVEN, OBLIQUE, noise=0), OBLIQUE)
    np.testing.assert_allclose(laplacian[1:-1, 1:-1, 1:-1], 0.012, atol=1e-5)
    assert not residues.any()


def test_the_discrete_operators_give_the_dipole_at_long_wavelengths():
    shape, low = (96, 96, 96), np.ix_([1, 2, -2], [0, 1, -3], [0, 2])
    ratio = source_kernel(shape, OBLIQUE)[low] / laplacian_kernel(shape, OBLIQUE)[low]
    np.testing.assert_allclose(ratio, dipole_kernel(shape, OBLIQUE)[low], atol=0.005)


@pytest.mark.parametrize("slices", [0, 2])
def test_a_mask_without_an_interior_is_refused(slices):
    mask = np.zeros(SHAPE, bool)
    mask[20 : 20 + slices] = True
    with pytest.raises(InputError, match="three slices"):
        differential(scan(STRAIGHT, EVEN), mask, STRAIGHT)


def test_a_threshold_out_of_range_is_named():
    with pytest.raises(SetupError, match="signal_threshold"):
        full_parameters("differential", {"signal_threshold": 10})


def test_the_published_model_finds_the_sphere_too():
    published = published_parameters("differential")["differential"]
    estimate = differential(scan(OBLIQUE, EVEN), EVERYWHERE, OBLIQUE, **published, max_steps=4)
    assert contrast(estimate, OBLIQUE) == pytest.approx(0.2, rel=0.12)
    assert estimate.values[estimate.mask & ~ball(SHAPE, OBLIQUE, 8)].std() < 0.02
