import numpy as np
import pytest

from qsmprep.core.separation.spin_echo import fit_r2
from qsmprep.core.types import Grid
from tests.support.spin_echoes import bloch_train, slice_train

RATES = np.array([8.0, 13, 18, 28])
GRID = Grid((12.0, 12.0, 4.0))
SPACING_S = 0.012


def scan(trains, snr=80):
    """One rate a column, with an empty first plane."""
    signal = np.tile(np.abs(trains / trains[0].max())[:, None, None], (1, 13, 12, 8))
    signal[:, 0] = 0
    noise = np.random.default_rng(0).normal(size=(2, *signal.shape)) / snr
    return np.float32(500 * np.hypot(signal + noise[0], noise[1]))


def shares(echoes, numbers, **options):
    fitted = fit_r2(echoes, SPACING_S * np.asarray(numbers), GRID, **options)
    assert fitted.mask[0].mean() < 0.02
    assert not fitted.findings
    return fitted.values[1:].reshape(-1, len(RATES)).mean(axis=0) / RATES


@pytest.mark.parametrize(("angle", "count"), [(180, 8), (150, 32), (110, 6)])
def test_stimulated_echoes_do_not_bias_r2(angle, count):
    echoes = scan(bloch_train(RATES, SPACING_S, count, angle))
    np.testing.assert_allclose(shares(echoes, range(1, count + 1), is_3d=True), 1, atol=0.02)


@pytest.mark.parametrize(("transmit", "width"), [(1.0, 1.0), (0.8, 1.4), (1.15, 2.0)])
def test_nor_does_a_slice_profile(transmit, width):
    echoes = scan(slice_train(RATES, SPACING_S, 8, transmit, width))
    np.testing.assert_allclose(shares(echoes, range(1, 9)), 1, atol=0.04)


def test_the_refocusing_angle_may_change_across_the_head():
    halves = [scan(bloch_train(RATES, SPACING_S, 8, angle)) for angle in (120, 175)]
    fitted = fit_r2(np.concatenate(halves, axis=2), SPACING_S * np.arange(1, 9), GRID)
    for half in (fitted.values[1:, :10], fitted.values[1:, 14:]):
        np.testing.assert_allclose(half.reshape(-1, 4).mean(axis=0), RATES, rtol=0.02)


def test_a_train_whose_first_echo_was_dropped_is_still_a_train():
    echoes = scan(bloch_train(RATES, SPACING_S, 9, 130)[1:])
    np.testing.assert_allclose(shares(echoes, range(2, 10), is_3d=True), 1, atol=0.02)


def test_separate_scans_get_an_exponential():
    numbers = np.array([1, 3, 5, 7])
    echoes = scan(np.exp(-RATES * SPACING_S * numbers[:, None]))
    np.testing.assert_allclose(shares(echoes, numbers), 1, atol=0.02)
    assert "exponential" in fit_r2(echoes, SPACING_S * numbers, GRID).sentence


def test_too_few_echoes_are_warned_of():
    fitted = fit_r2(scan(bloch_train(RATES, SPACING_S, 2, 180)), (0.012, 0.024), GRID)
    assert "too few echoes" in fitted.findings[0].warning
