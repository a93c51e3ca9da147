"""Each detector fires when it should, and stays quiet on clean heads and plain phantoms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.core.checks import bipolar, filtered, slices
from qsmprep.core.checks.invalid_voxels import find_filled
from qsmprep.core.checks.scale import decide_scale
from qsmprep.core.checks.sign import CLEAR_SCORE, decide_sign
from qsmprep.core.checks.stored_phase import StoredPhase
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError
from tests.support.closed_forms import ball, cylinder_field, positions_mm, sphere_field
from tests.support.datasets import FREQUENCY_MHZ, high_passed, small_head

SEEDS = range(4)
EVEN, UNEVEN = (0.005, 0.011, 0.017), (0.004, 0.009, 0.017, 0.022, 0.031)
SHAPE, GRID = (48, 48, 48), Grid((2.0, 2.0, 2.0), (1.0, 0.0, 0.0))
WATER = ball(SHAPE, GRID, 42)


def wrapped(radians):
    return np.angle(np.exp(1j * radians)).astype(np.float32)


def phantom(field_ppm, *, r2star=20.0, snr=np.inf, inside=WATER):
    times = np.reshape(EVEN, (-1, 1, 1, 1))
    signal = inside * np.exp((2j * np.pi * FREQUENCY_MHZ * field_ppm - r2star) * times)
    signal += np.random.default_rng(0).standard_normal((*signal.shape, 2)) @ [1, 1j] / snr
    signal = (signal + 0).astype(np.complex64)  # adding 0 clears the sign of −0
    return Echoes(np.abs(signal), np.angle(signal), EVEN, FREQUENCY_MHZ)


def harmonic(order):
    x, y, _ = positions_mm(SHAPE, GRID) / 42
    return 0.1 * ((x + 1j * y) ** order).real


PHANTOMS = {
    "uniform field": lambda: phantom(np.full(SHAPE, 0.1), inside=True),
    "weak sphere": lambda: phantom(sphere_field(SHAPE, GRID, 8, 0.02)),
    "wrapping sphere": lambda: phantom(sphere_field(SHAPE, GRID, 8, 1.0)),
    "sphere without edge": lambda: phantom(sphere_field(SHAPE, GRID, 8, 0.1), inside=True),
    "speck in noise": lambda: phantom(sphere_field(SHAPE, GRID, 3, 0.1), snr=20),
    "rod along B0": lambda: phantom(cylinder_field(SHAPE, GRID, 12, 0.2, 0)[0], inside=True),
    "rod across B0": lambda: phantom(cylinder_field(SHAPE, GRID, 8, 0.2, 1)[0]),
    "air nearby": lambda: phantom(sphere_field(SHAPE, GRID, 10, 9, (56, 0, 0))),
    "shimmed": lambda: phantom(harmonic(4), snr=50),
    "steep gradient": lambda: phantom(0.1 * positions_mm(SHAPE, GRID)[0]),
    "local field only": lambda: small_head(background=False, snr=1e9).echoes(),
}
CLEAN = {
    **PHANTOMS,
    **{f"head {seed}": lambda seed=seed: small_head(seed).echoes() for seed in SEEDS},
    **{f"uneven {seed}": lambda seed=seed: small_head(seed, UNEVEN).echoes() for seed in SEEDS},
    "noisy head": lambda: small_head(snr=8.0).echoes(),
}


def to_radians(stored, stated=None, units=None, slope=1.0, intercept=0.0):
    stored = stored.astype(np.float32)
    summaries = [StoredPhase.measure("phase.nii", echo, slope, intercept) for echo in stored]
    scale = decide_scale(summaries, stated, units)
    for echo, summary in zip(stored, summaries, strict=True):
        scale.to_radians(echo, summary)
    return stored, scale.finding


@pytest.mark.parametrize("name", CLEAN)
def test_no_detector_fires_on_clean_data(name):
    echoes = CLEAN[name]()
    grid = GRID if echoes.phase.shape[1:] == SHAPE else small_head().grid
    radians, scale = to_radians(echoes.phase)
    np.testing.assert_array_equal(radians, echoes.phase)
    assert scale.warning is None
    agreement = list(map(slices.neighbour_agreement, echoes.magnitude, echoes.phase))
    assert not slices.alternating_axes(agreement[0])
    assert not any(map(slices.contradicts, agreement, agreement[1:]))
    assert not bipolar.measure_ramp(echoes).found
    profile = filtered.phase_profile(echoes.magnitude[-1], echoes.phase[-1], grid)
    assert not (profile and profile.looks_filtered and profile.has_anatomy)


def twelve_bits(radians):
    return np.rint(radians * 2048 / np.pi + 2048) % 4096


ENCODINGS = {
    "radians": lambda rad: rad,
    "0..2π": lambda rad: rad % (2 * np.pi),
    "−4096..4094": lambda rad: 2 * twelve_bits(rad) - 4096,
    "0..4095": twelve_bits,
    "−2048..2047": lambda rad: twelve_bits(rad) - 2048,
    "milliradians": lambda rad: np.rint(1000 * rad),
    "degrees": np.degrees,
    "0..360": lambda rad: np.degrees(rad) % 360,
}


def smooth_phase(seed, largest_rad):
    """Three echoes, of which the first reaches a twentieth of the last."""
    rng = np.random.default_rng(seed)
    x = np.indices((24, 25, 26)) / 24 - 0.5
    shape = np.tensordot(rng.standard_normal(3), x, 1) + np.tensordot(rng.random(3), x**2, 1)
    shape = (shape - shape.min()) / np.ptp(shape) * 2 - 1
    return wrapped(np.reshape([0.05, 0.5, 1], (3, 1, 1, 1)) * largest_rad * shape)


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(st.integers(0, 1000), st.floats(5, 14))
def test_any_convention_is_found_though_the_first_echo_does_not_wrap(encoding, seed, largest_rad):
    truth = smooth_phase(seed, largest_rad)
    radians, finding = to_radians(ENCODINGS[encoding](truth))
    assert np.abs(wrapped(radians - truth)).max() < 1e-3
    assert finding.warning is None


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(st.integers(0, 1000), st.floats(0.1, 3.1))
def test_phase_without_wraps_is_read_rightly_or_refused_never_stretched(encoding, seed, largest):
    truth = smooth_phase(seed, largest)
    try:
        outcome = np.abs(wrapped(to_radians(ENCODINGS[encoding](truth))[0] - truth)).max() < 1e-3
    except InputError as error:
        outcome = "phase_range" in str(error) and encoding not in ("radians", "−4096..4094")
    assert outcome


@given(st.integers(0, 1000), st.floats(-4, 4))
def test_wraps_give_the_period_of_an_unknown_unit(seed, exponent):
    truth = smooth_phase(seed, 12)
    radians, _ = to_radians(truth * 10**exponent)
    assert np.abs(wrapped(radians - truth)).max() < 0.04


def test_what_settles_phase_without_wraps():
    truth = smooth_phase(0, 1.0)
    philips = to_radians(twelve_bits(truth), slope=1.53455, intercept=-3142)[0]
    np.testing.assert_allclose(philips, truth, atol=2e-3)
    unwrapped = to_radians(30 * truth, units="rad")[0]
    assert np.abs(wrapped(unwrapped - 30 * truth)).max() < 1e-4
    for stored, slope in ((30 * truth, 1.0), (truth, 0.00117), (truth / 1000, 1.0)):
        with pytest.raises(InputError, match="runs from"):
            to_radians(stored, slope=slope)


def test_a_stated_range_that_the_wraps_contradict_is_a_warning():
    stored = twelve_bits(smooth_phase(0, 12))
    assert to_radians(stored, (0, 4096))[1].warning is None
    assert "probably wrong" in to_radians(stored, (-4096, 4096))[1].warning


def test_a_bright_region_of_zero_phase_is_not_a_filled_background():
    sphere = ball(SHAPE, GRID, 20)
    stored, magnitude = np.where(sphere, 0, 1).astype(np.float32), np.ones(SHAPE, np.float32)
    assert find_filled(stored, 0, magnitude) is None
    np.testing.assert_array_equal(find_filled(stored, 0, magnitude * ~sphere), sphere)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("snr", [80.0, 8.0])
def test_alternation_is_found(seed, snr):
    echoes, axis = small_head(seed, snr=snr).echoes(), seed % 3
    phase = wrapped(echoes.phase[0] + np.pi * np.indices(echoes.phase.shape[1:])[axis])
    assert slices.alternating_axes(slices.neighbour_agreement(echoes.magnitude[0], phase)) == [axis]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("times_s", [EVEN, UNEVEN])
@pytest.mark.parametrize(("per_voxel", "offset"), [(0.005, 0), (0.02, -0.3), (-0.3, 0.2)])
def test_a_bipolar_ramp_is_found_and_removed(seed, times_s, per_voxel, offset):
    head = small_head(seed, times_s)
    clean = head.echoes()
    position = np.indices(head.mask.shape)[seed % 3] - head.mask.shape[seed % 3] / 2
    signs = (-1) ** np.arange(len(times_s)).reshape(-1, 1, 1, 1)
    echoes = replace(clean, phase=wrapped(clean.phase + signs * (per_voxel * position + offset)))
    ramp = bipolar.measure_ramp(echoes)
    assert ramp.found
    bipolar.remove_ramp(echoes, ramp)
    assert np.abs(wrapped(echoes.phase - clean.phase)[:, head.mask]).max() < 0.02


def test_a_ramp_on_the_first_echo_alone_is_not_bipolar():
    echoes = small_head(0, UNEVEN).echoes()
    echoes.phase[0] += np.linspace(-1, 1, 48, dtype=np.float32)
    assert not bipolar.measure_ramp(echoes).found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("how", [{"sigma_mm": 4}, {"sigma_mm": 7}, {"window": 0.5}])
def test_filtered_phase_is_found(seed, how):
    head = high_passed(small_head(seed), **how)
    echoes = head.echoes()
    profile = filtered.phase_profile(echoes.magnitude[-1], echoes.phase[-1], head.grid)
    assert profile.looks_filtered
    assert profile.has_anatomy


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("times_s", [EVEN, (0.02,)])
@pytest.mark.parametrize("stored", [1, -1])
def test_the_sign_follows_clear_data_whatever_the_vendor(seed, times_s, stored):
    head = small_head(seed, times_s, calcified=seed % 2 == 1)
    echoes = replace(head.echoes(), phase=stored * head.echoes().phase)
    for vendor, convention in (("Siemens", 1), ("GE MEDICAL SYSTEMS", -1), (None, 1)):
        sign, finding = decide_sign(echoes, head.mask, head.grid, vendor, "auto")
        assert sign == stored
        assert stored * finding.evidence["score"] >= CLEAR_SCORE
        assert bool(finding.warning) == (stored != convention)


def test_the_sign_is_found_in_fine_voxels_under_an_oblique_field():
    grid, rng = Grid((0.5, 0.5, 1.0), (0.6, 0.64, 0.48)), np.random.default_rng(0)
    shape = (120, 120, 60)
    field, r2star = np.zeros((2, *shape))
    for corner in rng.integers(0, np.subtract(shape, (24, 24, 12)), (150, 3)):
        box = tuple(slice(c, c + n) for c, n in zip(corner, (24, 24, 12), strict=True))
        field[box] += sphere_field((24, 24, 12), grid, 1.5, 0.2)
        r2star[box] += 40 * ball((24, 24, 12), grid, 1.5)
    echoes = phantom(-field, r2star=r2star, snr=30, inside=True)
    assert decide_sign(echoes, np.ones(shape, bool), grid, "Siemens", "auto")[0] == -1


def test_a_requested_sign_wins_and_is_questioned():
    head = small_head()
    sign, finding = decide_sign(head.echoes(), head.mask, head.grid, "Siemens", "-1")
    assert (sign, finding.evidence["score"] > CLEAR_SCORE) == (-1, True)
    assert "inverted" in finding.warning
    assert decide_sign(head.echoes(), head.mask, head.grid, "GE", "+1")[1].warning is None


def last_echo(echoes):
    return Echoes(echoes.magnitude[-1:], echoes.phase[-1:], echoes.times_s[-1:], FREQUENCY_MHZ)


@pytest.mark.parametrize("keep", [replace, last_echo])
def test_dark_fluid_does_not_turn_the_sign(keep):
    head = small_head(1)
    fluid = head.brain & (head.chi < -0.015)  # less paramagnetic than what surrounds it
    echoes = keep(head.times(np.where(fluid, 0.6, 1)).echoes())
    assert decide_sign(echoes, head.mask, head.grid, "Siemens", "auto")[0] == 1


@pytest.mark.parametrize("keep", [replace, last_echo])
@pytest.mark.parametrize("snr", [np.inf, 50])
@pytest.mark.parametrize("radius_mm", [4, 6])  # as 7 and 10 mm in an adult
def test_calcifications_alone_do_not_turn_the_sign(keep, snr, radius_mm):
    centres = [(0, 5, -18), (0, 5, 18), (10, -20, 0)]
    field = sum(sphere_field(SHAPE, GRID, radius_mm, -0.5, centre) for centre in centres)
    dark = sum(ball(SHAPE, GRID, radius_mm, centre) for centre in centres)
    echoes = keep(phantom(field, r2star=20 + 100 * dark, snr=snr))
    sign, finding = decide_sign(echoes, WATER, GRID, "Siemens", "auto")
    assert sign == 1
    assert "inconclusive" in finding.outcome
    if radius_mm == 4:  # three larger ones may raise a doubt
        assert finding.warning is None


@pytest.mark.parametrize("name", [name for name in PHANTOMS if name != "local field only"])
def test_without_evidence_the_convention_stands(name):
    echoes = PHANTOMS[name]()
    for vendor, convention in (("Philips", 1), ("GE", -1)):
        sign, finding = decide_sign(echoes, WATER, GRID, vendor, "auto")
        assert sign == convention
        assert bool(finding.warning) == (vendor == "GE")


def test_outside_a_brain_the_convention_stands():
    head = small_head()
    echoes = replace(head.echoes(), phase=-head.echoes().phase)
    sign, finding = decide_sign(echoes, head.mask, head.grid, "Siemens", "auto", is_brain=False)
    assert sign == 1
    assert "outside a brain" in finding.outcome
