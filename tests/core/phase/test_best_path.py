import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.phase.best_path import unwrap_best_path
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.core.phase.wrapped import echo_difference, wrap
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError
from tests.support.reading import warnings_in

GRID = Grid((1.0, 1.0, 1.0))
shapes = st.tuples(*[st.integers(1, 20)] * 3)
seeds = st.integers(0, 2**32 - 1)


def wrapped(phase):
    return np.angle(np.exp(1j * phase)).astype(np.float32)


def steep_phase(shape, rng):
    """A random phase whose steepest step is just under half a turn."""
    phase = ndimage.gaussian_filter(rng.standard_normal(shape), 3)
    steepest = max(np.abs(np.diff(phase, axis=axis)).max(initial=1e-3) for axis in range(3))
    return phase * 3.0 / steepest


def random_mask(shape, rng, share):
    mask = rng.random(shape) < share
    mask.flat[rng.integers(mask.size)] = True
    return mask


@given(shapes, seeds, st.floats(0.2, 1))
def test_each_piece_is_recovered_exactly_with_its_mean_nearest_zero(shape, seed, share):
    rng = np.random.default_rng(seed)
    truth, mask = steep_phase(shape, rng), random_mask(shape, rng, share)
    magnitude = (rng.random(shape) * (rng.random(shape) > 0.2)).astype(np.float32)
    result = unwrap_best_path(wrapped(truth), mask, magnitude)
    pieces, count = ndimage.label(mask)
    means = np.r_[0, ndimage.mean(truth, pieces, range(1, count + 1))]
    expected = (truth - 2 * np.pi * np.rint(means / (2 * np.pi))[pieces]) * mask
    np.testing.assert_allclose(result, expected, atol=1e-3)


@given(shapes, seeds)
def test_pure_noise_changes_by_whole_turns_and_alike_on_any_threads(shape, seed):
    rng = np.random.default_rng(seed)
    phase, mask = wrapped(rng.uniform(-4, 4, shape)), random_mask(shape, rng, 0.8)
    phase.flags.writeable = mask.flags.writeable = False
    with limit_threads(1):
        result = unwrap_best_path(phase, mask)
    assert np.abs(wrapped(result - phase)[mask]).max() < 1e-3
    with limit_threads(3):
        np.testing.assert_array_equal(unwrap_best_path(phase, mask), result)


@pytest.mark.parametrize("with_magnitude", [True, False])
def test_the_path_goes_through_a_gap_in_a_wall_of_noise(with_magnitude):
    rng = np.random.default_rng(0)
    truth = np.tensordot((0.9, 0.5, -0.7), np.indices((30, 24, 24)), 1)
    wall = np.zeros(truth.shape, bool)
    wall[12:18] = True
    wall[:, 16:21, 16:21] = False
    phase = wrapped(np.where(wall, rng.uniform(-np.pi, np.pi, truth.shape), truth))
    magnitude = np.where(wall, 0.05, 1).astype(np.float32) if with_magnitude else None
    error = (unwrap_best_path(phase, np.ones_like(wall), magnitude) - truth)[~wall]
    assert np.mean(np.abs(error - np.median(error)) > 1e-3) < 1e-3


def test_an_empty_mask_is_refused():
    with pytest.raises(InputError, match="mask is empty"):
        unwrap_best_path(np.zeros((4, 4, 4), np.float32), np.zeros((4, 4, 4), bool))


@given(seeds)
def test_wrap_matches_numpy(seed):
    phase = np.random.default_rng(seed).uniform(-100, 100, 500).astype(np.float32)
    np.testing.assert_allclose(wrap(phase), wrapped(phase.astype(float)), atol=2e-5)


@pytest.mark.parametrize("times_ms", [(4, 9), (4, 9, 14, 19), (4, 9, 21, 26)])
def test_the_echo_difference_holds_the_field_and_no_coil_phase(times_ms):
    rng = np.random.default_rng(0)
    field, coil = rng.uniform(-0.5, 0.5, (5, 6, 7)), rng.uniform(-3, 3, (5, 6, 7))
    phase = np.stack([wrapped(coil + 2 * np.pi * 128 * t / 1000 * field) for t in times_ms])
    echoes = Echoes(np.ones_like(phase), phase, tuple(t / 1000 for t in times_ms), 128.0)
    delta_phase, _, radians_per_ppm = echo_difference(echoes)
    np.testing.assert_allclose(delta_phase / radians_per_ppm, field, atol=1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_an_open_ended_fringe_line_tears_one_sheet_and_the_field_does_without(axis):
    rng, shape = np.random.default_rng(axis), (40, 40, 40)
    first, second = np.delete(np.indices(shape), axis, 0) - 17.3
    winding = (first + 1j * second) / np.hypot(first, second)
    magnitude = np.tanh(np.hypot(first, second) / 3).astype(np.float32)
    smooth = 0.1 * steep_phase(shape, rng)
    phase, mask = wrapped(smooth + np.angle(winding)), np.ones(shape, bool)
    result = unwrap_best_path(phase, mask, magnitude)
    tears = sum((np.abs(np.diff(result, axis=along)) > np.pi).sum() for along in range(3))
    assert 0 < tears < 1.5 * 40**2

    echoes = Echoes(magnitude[None], phase[None], (0.01,), 100.0)
    total = fit_field(echoes, mask, GRID)
    # What is left must be harmonic, for background removal to take.
    left = ndimage.laplace(total.values * echoes.radians_per_ppm[0] - smooth)
    assert np.abs(left[ndimage.binary_erosion(magnitude > 0.99, iterations=2)]).max() < 0.05
    assert any("fringe line" in warning for warning in warnings_in(total))
    clean = fit_field(Echoes(magnitude[None], wrapped(smooth)[None], (0.01,), 100.0), mask, GRID)
    assert not any("fringe line" in warning for warning in warnings_in(clean))
