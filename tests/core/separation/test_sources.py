import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.core.separation.sources import separate
from qsmprep.core.types import Grid
from qsmprep.errors import InputError
from tests.support.closed_forms import ball
from tests.support.datasets import smooth_noise

SHAPE, GRID = (40, 42, 38), Grid((4.0, 4.0, 4.0))
MASK = ball(SHAPE, GRID, 72)
RELAXIVITY = 114


def tissue(seed=0):
    """Para, dia and R2, with a susceptibility whose mean is 0."""
    rng = np.random.default_rng(seed)
    para, dia, r2 = (np.exp(0.4 * smooth_noise(rng, SHAPE, 2)) * MASK for _ in range(3))
    para, dia = 0.03 * para / para[MASK].mean(), -0.03 * dia / dia[MASK].mean()
    return np.float32(para), np.float32(dia), np.float32(14 * r2)


def split(para, dia, r2, tesla=3.0, *, given_r2=1.0, shift=0.0, **parameters):
    r2star = r2 + RELAXIVITY * tesla / 3 * (para - dia)
    given_r2 = None if given_r2 is None else np.float32(given_r2 * r2)
    return separate(para + dia + shift, r2star, MASK, GRID, tesla, given_r2, **parameters)


def warnings_of(sources):
    return " ".join(finding.warning for finding in sources.findings if finding.warning)


@given(st.integers(0, 99), st.sampled_from([1.5, 3.0, 7.0]), st.floats(-0.1, 0.1))
def test_with_r2_the_sources_are_found_at_any_field_and_reference(seed, tesla, shift):
    para, dia, r2 = tissue(seed)
    sources = split(para, dia, r2, tesla, shift=shift)
    np.testing.assert_allclose(sources.values, para, atol=1e-5)
    np.testing.assert_allclose(sources.others["diamagnetic"], dia, atol=1e-5)
    assert sources.found["zero_ppm"] == pytest.approx(shift, abs=1e-5)
    assert sources.found["relaxivity_per_s_per_ppm"] == pytest.approx(38 * tesla)
    assert not warnings_of(sources)


@given(st.integers(0, 99), st.booleans(), st.floats(0, 8))
def test_the_parts_keep_their_signs_and_add_up_whatever_the_decay(seed, has_r2, smoothing_mm):
    chi, r2star = np.random.default_rng(seed).standard_normal((2, *SHAPE), np.float32)
    r2 = np.full(SHAPE, 10, np.float32) if has_r2 else None
    chi, r2star = chi / 10, np.abs(20 + 10 * r2star) + 0.01
    sources = separate(chi, r2star, MASK, GRID, 3, r2, smoothing_mm=smoothing_mm)
    assert sources.values.min() == 0 == sources.others["diamagnetic"].max()
    total = (chi - chi[MASK].mean()) * MASK
    np.testing.assert_allclose(sources.values + sources.others["diamagnetic"], total, atol=1e-6)


def test_the_maps_own_zero_can_be_kept():
    para, dia, r2 = tissue()
    sources = split(para + np.float32(0.02) * MASK, dia, r2, zero="reference")
    np.testing.assert_allclose(sources.others["diamagnetic"], dia, atol=1e-5)


@pytest.mark.parametrize("given_r2", [1.0, None])
def test_iron_gained_is_told_from_myelin_lost(given_r2):
    para, dia, r2 = tissue()
    lesion = ball(SHAPE, GRID, 10)
    para, dia = para + 0.03 * MASK, dia - 0.03 * MASK
    para, dia, change = np.float32(para), np.float32(dia), np.float32(0.02 * lesion)
    before = split(para, dia, r2, given_r2=given_r2)
    least = 0.019 if given_r2 else 0.014
    iron = split(para + change, dia, r2, given_r2=given_r2)
    assert (iron.values - before.values)[lesion].mean() > least
    myelin = split(para, dia + change, r2, given_r2=given_r2)
    assert (myelin.others["diamagnetic"] - before.others["diamagnetic"])[lesion].mean() > least


def test_without_r2_the_assumption_is_stated_and_its_constants_count():
    para, dia, r2 = tissue()
    constants = {"r2star_relaxivity": RELAXIVITY, "baseline_r2star_per_s": 12.0}
    sources = split(para, dia, np.float32(12 * MASK), 7.0, use_r2=False, **constants)
    np.testing.assert_allclose(sources.values, para, atol=1e-5)
    assert "R2 was not measured" in sources.sentence
    assert "12 /s plus 266 /s per ppm" in sources.sentence
    assert "not measured" not in split(para, dia, r2).sentence


def test_where_r2_ends_there_is_no_value_and_the_rest_is_unchanged():
    para, dia, r2 = tissue()
    slab = np.zeros(SHAPE, bool)
    slab[15:24] = True
    sources = split(para, dia, r2, given_r2=slab, smoothing_mm=1.0)
    np.testing.assert_array_equal(sources.mask, MASK & slab)
    np.testing.assert_allclose(sources.values, para * slab, atol=1e-4)
    assert f"covers only {slab[MASK].mean():.0%}" in warnings_of(sources)


def test_an_r2_with_a_tighter_mask_gets_no_warning():
    sources = split(*tissue(), given_r2=ball(SHAPE, GRID, 68.5))
    assert sources.found["coverage"] < 0.9
    assert not warnings_of(sources)


def test_an_r2_above_r2star_is_warned_of_and_then_refused():
    assert "R2 is above R2*" in warnings_of(split(*tissue(), given_r2=1.42))
    with pytest.raises(InputError, match=r"R2 is above R2\* in \d+% of the brain"):
        split(*tissue(), given_r2=2.0)
    with pytest.raises(InputError, match="R2 has no value anywhere"):
        split(*tissue(), given_r2=0.0)


def test_a_gel_whose_r2_equals_r2star_but_for_noise_gets_no_warning():
    grid = Grid((2.0, 2.0, 2.0))
    r2, r2star = 13 + np.random.default_rng(0).standard_normal((2, *SHAPE), np.float32)
    sources = separate(np.zeros_like(r2), r2star, np.ones(SHAPE, bool), grid, 3, r2)
    assert not warnings_of(sources)


def test_a_mouse_is_smoothed_as_a_human_is():
    para, dia, r2 = tissue()
    arrays = (para + dia, r2 + RELAXIVITY * (para - dia), MASK)
    human = separate(*arrays, GRID, 3, r2, smoothing_mm=4.0)
    mouse = separate(*arrays, Grid((0.3, 0.3, 0.3)), 3, r2, smoothing_mm=4.0)
    assert np.abs(mouse.values - human.values).max() < 0.1 * np.abs(human.values - para).max()


@pytest.mark.parametrize(("tesla", "span_ms"), [(1.5, 12), (3, 2.3), (3, 12), (7, 2.3), (7, 5)])
def test_close_echoes_are_warned_of_as_far_as_a_flaw_would_move_the_parts(tesla, span_ms):
    para, dia, r2 = tissue()
    plain = split(para, dia, r2, tesla)
    flawed_r2star = r2 + RELAXIVITY * tesla / 3 * (para - dia) - np.log(0.99) / (span_ms / 1000)
    times_s = [0.004, 0.004 + span_ms / 1000]
    flawed = separate(para + dia, np.float32(flawed_r2star), MASK, GRID, tesla, r2, times_s)
    moved_ppm = (flawed.values - plain.values)[MASK].mean()
    said = [finding.evidence["shift_ppm"] for finding in flawed.findings if finding.warning]
    assert said == ([pytest.approx(moved_ppm, rel=0.02)] if moved_ppm > 0.005 else [])
