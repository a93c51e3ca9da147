"""Each measure against a truth that is built in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.numerics.sampling import sample_voxels
from qsmprep.core.quality import echoes as measures
from qsmprep.core.quality.dipoles import Interior
from qsmprep.core.quality.scalp import scalp_share
from qsmprep.core.types import Echoes, Grid
from tests.support.closed_forms import ball, positions_mm, sphere_field

SHAPE, GRID = (30, 40, 36), Grid((2.0, 1.0, 1.0))
VOXELS = sample_voxels(np.ones(SHAPE, bool))


def scan(times_ms=(5, 10, 15), sigma=0.0, magnitude=100.0, seed=0):
    """A field that wraps in time and in space, with a coil phase."""
    rng = np.random.default_rng(seed)
    times_s = np.array(times_ms) / 1000
    hertz = 2.5 * positions_mm(SHAPE, GRID).sum(axis=0)
    signal = magnitude * np.exp(1j * (1 + 2 * np.pi * hertz * times_s[:, None, None, None]))
    signal += sigma * (rng.standard_normal(signal.shape) + 1j * rng.standard_normal(signal.shape))
    return Echoes(np.float32(np.abs(signal)), np.float32(np.angle(signal)), tuple(times_s), 127.0)


def texture(sigma):
    values = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(SHAPE), sigma)
    return 100 + 15 * values / values.std()


@pytest.mark.parametrize("times_ms", [(20,), (5, 10, 15)])
@pytest.mark.parametrize("snr", [10, 50])
def test_snr_needs_no_background(times_ms, snr):
    found = measures.signal_to_noise(scan(times_ms, 100 / snr), VOXELS, GRID)
    assert found == pytest.approx(snr, rel=0.06)


def test_anatomy_is_not_taken_for_noise():
    echoes = scan(sigma=2, magnitude=texture(1))
    assert measures.signal_to_noise(echoes, VOXELS, GRID) == pytest.approx(50, rel=0.06)


@pytest.mark.parametrize("times_ms", [(5, 10, 15), (4, 13, 17, 30), (3, 5, 16)])
def test_wraps_and_uneven_echoes_are_no_misfit(times_ms):
    assert measures.echo_misfit(scan(times_ms), VOXELS) < 1e-4


def test_misfit_is_the_residual_of_a_line():
    echoes = scan()
    echoes.phase[1] += 0.6
    assert measures.echo_misfit(echoes, VOXELS) == pytest.approx(0.6 * np.sqrt(2) / 3, rel=1e-3)


def test_unreliable_share_is_that_of_random_phase():
    echoes = scan(sigma=2)
    assert measures.unreliable_share(echoes, VOXELS) < 0.001
    echoes.phase[:, :, :10] = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 30, 10, 36))
    assert measures.unreliable_share(echoes, VOXELS) == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("shift_mm", [(0, 0, 0), (0, 0.5, 0), (3, 0, 0), (0, -3, 2)])
def test_a_moved_echo_is_measured_in_millimetres(shift_mm):
    echoes = scan(sigma=1, magnitude=texture(2))
    shift = np.divide(shift_mm, GRID.voxel_mm)
    echoes.magnitude[2] = 0.6 * ndimage.shift(echoes.magnitude[2], shift, mode="nearest")
    found = measures.echo_shift_mm(echoes, VOXELS, GRID)
    assert found == pytest.approx(np.linalg.norm(shift_mm), abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_uniform_gel_or_a_rod_shows_no_false_shift(seed):
    assert measures.echo_shift_mm(scan(sigma=2, seed=seed), VOXELS, GRID) is None
    rods = scan(sigma=2, magnitude=texture(2)[:, :1], seed=seed)
    assert measures.echo_shift_mm(rods, VOXELS, GRID) < 0.1


@pytest.mark.parametrize("voxel_mm", [(2.0, 2.0, 2.0), (3.0, 1.5, 1.5)])
def test_scalp_is_tissue_beyond_the_skull(voxel_mm):
    grid = Grid(voxel_mm)
    shape = tuple(round(150 / size) for size in voxel_mm)
    brain, skull, head = (ball(shape, grid, radius) for radius in (54, 60, 67))
    magnitude = np.float32(np.select([brain, skull, head], [1, 0.1, 0.8]))
    upper = positions_mm(shape, grid)[0] > 0
    assert scalp_share(magnitude, brain, grid) == 0
    assert scalp_share(magnitude, skull, grid) == 0
    assert scalp_share(magnitude, head, grid) > 0.95
    assert scalp_share(magnitude, head & (magnitude > 0.5), grid) > 0.95
    assert scalp_share(magnitude, brain | (head & upper), grid) == pytest.approx(0.5, abs=0.1)


@pytest.fixture(scope="module")
def beads():
    """Spheres in an oblique field, with their closed-form field and a harmonic background."""
    shape, grid = (48, 56, 60), Grid((2.2, 2.0, 1.8), (0.8, 0.0, 0.6))
    rng = np.random.default_rng(0)
    chi, field = np.zeros((2, *shape), np.float32)
    for _ in range(25):
        radius, value, centre = rng.uniform(3, 6), rng.uniform(-0.2, 0.2), rng.uniform(-25, 25, 3)
        chi += value * ball(shape, grid, radius, centre)
        field += sphere_field(shape, grid, radius, value, centre)
    field += sphere_field(shape, grid, 10, 9.0, (90, 0, 0))
    return chi, field, ball(shape, grid, 50), grid


def test_the_true_map_explains_most_and_half_of_it_half(beads):
    chi, field, mask, grid = beads
    interior = Interior(mask, grid)
    assert interior.unexplained_share(chi, field) < 0.2
    assert interior.unexplained_share(chi / 2, field) == pytest.approx(0.5, abs=0.08)
    assert interior.unexplained_share(-chi, field) == pytest.approx(2, abs=0.1)


def test_the_true_map_has_no_streaks(beads):
    chi, _, mask, grid = beads
    assert Interior(mask, grid).streaking(chi) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("claimed", [(0.8, 0, 0.6), (-0.8, 0, -0.6), (1, 0, 0), (0, 1, 0)])
def test_the_field_shows_the_direction_of_b0(beads, claimed):
    _, field, mask, grid = beads
    angle = np.degrees(np.arccos(abs(np.dot(claimed, grid.b0))))
    found = Interior(mask, replace(grid, b0=claimed)).b0_mismatch_deg(field)
    assert found == pytest.approx(angle, abs=3)


def test_noise_or_a_small_crop_shows_no_direction(beads):
    _, field, mask, grid = beads
    noise = np.random.default_rng(0).standard_normal(mask.shape, np.float32)
    assert Interior(mask, grid).b0_mismatch_deg(noise) is None
    assert Interior(ball(mask.shape, grid, 25), grid).b0_mismatch_deg(field) is None
