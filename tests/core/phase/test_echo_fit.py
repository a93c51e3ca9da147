import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.phase.noise import field_weights, noise_sd
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.rows import full_parameters
from tests.support.closed_forms import ball, positions_mm, sphere_field
from tests.support.reading import warnings_in

SHAPE, GRID = (41, 56, 52), Grid((1.4, 1.0, 1.1), (1.0, 0.0, 0.0))
MASK = ball(SHAPE, GRID, 26)
X, Y, Z = positions_mm(SHAPE, GRID)
# Air beside the object, a gradient that wraps many times, and fine detail.
FIELD = sphere_field(SHAPE, GRID, 10, 9.0, (-41, 0, 0)) + 0.04 * Y + 0.02 * np.sin(X) * np.cos(Z)
FIELD -= FIELD[MASK].mean()
COIL = 1.0 + 0.1 * Z + np.sin(X / 25) * np.cos(Y / 30)
EVEN = (5, 11, 17, 23)


def scan(times_ms=EVEN, *, field=FIELD, coil=COIL, odd=0.0, noise=0.02, mhz=128.0, r2star=20.0):
    rng = np.random.default_rng(0)
    signal = np.stack(
        [
            np.exp(1j * (coil + odd * (-1) ** n) + (2j * np.pi * mhz * field - r2star) * t / 1000)
            for n, t in enumerate(times_ms)
        ]
    )
    signal += noise * (rng.standard_normal(signal.shape) + 1j * rng.standard_normal(signal.shape))
    parts = [np.float32(part * MASK) for part in (np.abs(signal), np.angle(signal))]
    for part in parts:
        part.flags.writeable = False
    return Echoes(*parts, tuple(t / 1000 for t in times_ms), mhz)


def assert_right_within_its_noise(estimate, field=FIELD, where=MASK):
    scores = ((estimate.values - field) * estimate.weights)[where]
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.25
    assert np.abs(scores).max() < 7


@pytest.mark.parametrize("mhz", [64.0, 298.0])
@pytest.mark.parametrize(
    "times_ms", [(4, 10), (3, 8, 13), EVEN, (3, 7, 16, 22), (4, 4.6, 9, 20), tuple(range(9, 27, 2))]
)
def test_the_error_is_the_noise_that_the_weights_state(times_ms, mhz):
    noise = 0.02 if len(times_ms) < 9 else 0.05  # keeps the weights below their cap
    estimate = fit_field(scan(times_ms, mhz=mhz, noise=noise), MASK, GRID)
    assert_right_within_its_noise(estimate)
    assert estimate.found["noise_sd"] == pytest.approx(noise, rel=0.1)
    assert not estimate.values[~MASK].any()
    assert not estimate.weights[~MASK].any()
    assert not warnings_in(estimate)
    json.dumps(estimate.found)


@pytest.mark.parametrize("times_ms", [(10,), EVEN])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_sharp_edges_keep_their_weight_however_clean_the_scan(times_ms, noise):
    field = 0.15 * ball(SHAPE, GRID, 8)
    estimate = fit_field(scan(times_ms, field=field, coil=0, noise=noise), MASK, GRID)
    assert estimate.weights[MASK].min() > 0.3 * np.median(estimate.weights[MASK])
    assert np.std((estimate.values - field)[MASK]) < 1e-3


def test_one_echo_gives_the_field_and_a_warning():
    smooth = 0.04 * Y + 0.001 * X * Z
    estimate = fit_field(scan((20,), field=smooth, coil=0.0), MASK, GRID)
    assert_right_within_its_noise(estimate, smooth)
    assert "coil phase" in warnings_in(estimate)[0]


@pytest.mark.parametrize("times_ms", [(5, 11, 17), EVEN, (3, 7, 16, 22), (4, 4.6, 9, 20)])
@pytest.mark.parametrize("odd", [0.2 + 0 * Y, 0.04 * Y], ids=["constant", "ramp"])
def test_a_phase_between_odd_and_even_echoes_is_taken_out(times_ms, odd):
    assert_right_within_its_noise(fit_field(scan(times_ms, odd=odd), MASK, GRID))


@pytest.mark.parametrize("offset_ppm", [-2.2, 1.5])
def test_uneven_echoes_tell_an_offset_of_whole_turns(offset_ppm):
    estimate = fit_field(scan((3, 8, 15, 21), field=FIELD + offset_ppm), MASK, GRID)
    assert_right_within_its_noise(estimate, FIELD + offset_ppm)


def test_a_steep_coil_ramp_is_removed():
    assert_right_within_its_noise(fit_field(scan(coil=COIL + 1.1 * Y), MASK, GRID))


def test_an_open_ended_fringe_line_in_the_coil_phase_stays_out_of_the_field():
    estimate = fit_field(scan(coil=np.arctan2(Y - 3.3, Z + 2.2)), MASK, GRID)
    error = np.abs(estimate.values - FIELD)
    assert error[MASK & (np.hypot(Y - 3.3, Z + 2.2) > 3)].max() < 0.015
    assert (error * estimate.weights).max() < 10


def test_a_phase_of_its_own_in_each_slice_stays_out_of_the_field():
    by_slice = np.random.default_rng(2).uniform(-1, 1, (SHAPE[0], 1, 1))
    estimate = fit_field(scan(coil=COIL + by_slice), MASK, GRID)
    assert np.std((estimate.values - FIELD)[MASK]) < 0.003


def test_detail_keeps_its_size_when_the_first_echo_was_subtracted():
    echoes = scan()
    estimate = fit_field(replace(echoes, phase=echoes.phase - echoes.phase[0]), MASK, GRID)
    detail = (np.sin(X) * np.cos(Z))[MASK]
    assert abs(np.polyfit(detail, (estimate.values - FIELD)[MASK], 1)[0]) < 0.02 * 0.02


def test_voxels_without_signal_get_no_weight_and_the_field_around_them():
    echoes, hole = scan(), ball(SHAPE, GRID, 4, (6, 5, 0))
    hole[20, ::7, ::7] = MASK[20, ::7, ::7]
    blanked = replace(
        echoes,
        magnitude=echoes.magnitude * ~hole,
        phase=np.where(hole, np.float32(-np.pi), echoes.phase),
    )
    estimate = fit_field(blanked, MASK, GRID)
    assert not estimate.weights[hole].any()
    assert np.abs(estimate.values - FIELD)[hole].max() < 0.04
    assert estimate.found["unreliable_share"] == pytest.approx(hole.sum() / MASK.sum(), rel=0.05)
    assert_right_within_its_noise(estimate, where=MASK & ~hole)


def test_a_bleed_at_7_tesla_has_little_weight_and_spoils_nothing_else():
    bleed = ball(SHAPE, GRID, 6, (5, 0, 0))
    field = FIELD + sphere_field(SHAPE, GRID, 6, 1.5, (5, 0, 0))
    estimate = fit_field(scan(field=field, mhz=298.0, r2star=20 + 500 * bleed), MASK, GRID)
    assert np.median(estimate.weights[bleed]) < 0.05 * np.median(estimate.weights[MASK])
    clear = MASK & ~ndimage.binary_dilation(bleed, iterations=2)
    assert np.abs(estimate.values - field)[clear].max() < 0.01


def test_phase_that_is_no_line_lowers_the_weight():
    echoes, flow = scan(), ball(SHAPE, GRID, 2)
    phase = echoes.phase.copy()
    phase[2, flow] += 1.5
    weights = fit_field(replace(echoes, phase=phase), MASK, GRID).weights
    assert weights[flow].max() < 0.15 * np.median(weights[MASK])


def test_a_mask_full_of_noise_is_reported():
    estimate = fit_field(scan(r2star=20 + 2000 * (Y > 8)), MASK, GRID)
    assert "unreliable" in warnings_in(estimate)[0]


def test_sign_scale_and_threads_change_nothing_else():
    echoes = scan()
    with limit_threads(1):
        plain = fit_field(echoes, MASK, GRID)
    with limit_threads(3):
        other = fit_field(
            replace(echoes, magnitude=echoes.magnitude * 1e7, phase=-echoes.phase), MASK, GRID
        )
    np.testing.assert_allclose(other.values, -plain.values, atol=1e-5)
    np.testing.assert_allclose(other.weights, plain.weights, rtol=1e-2)


@pytest.mark.parametrize("slices", [1, 2, 9])
def test_a_thin_slab_without_noise_is_fitted(slices):
    echoes, slab = scan(noise=0), slice(20, 20 + slices)
    thin = replace(echoes, magnitude=echoes.magnitude[:, slab], phase=echoes.phase[:, slab])
    estimate = fit_field(thin, MASK[slab], GRID)
    assert np.abs(estimate.values - FIELD[slab])[MASK[slab]].max() < 0.005
    assert np.isfinite(estimate.weights).all()


def test_plain_weights_follow_the_closed_form():
    echoes = scan(r2star=0)
    expected = np.linalg.norm(echoes.radians_per_ppm) / 0.02
    assert np.median(field_weights(echoes, MASK, GRID)[MASK]) == pytest.approx(expected, rel=0.05)


def test_anatomy_does_not_pass_for_noise_with_two_echoes():
    rough = np.random.default_rng(1).normal(0, 0.02, SHAPE)
    assert noise_sd(scan(field=rough), MASK) == pytest.approx(0.02, rel=0.05)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="magnitude is 0"):
        fit_field(scan(), ~MASK, GRID)
    with pytest.raises(SetupError, match="coil_smoothing_mm"):
        full_parameters("best-path", {"coil_smoothing_mm": 0})
