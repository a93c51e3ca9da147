"""Phase that holds no anatomy is removed, and phase that cannot be mended is refused."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from qsmprep.errors import InputError
from tests.support.datasets import small_head, write_scan
from tests.support.reading import finding, local_field_error, read, read_head, warned_topics

EVEN, UNEVEN = (0.005, 0.010, 0.015, 0.020, 0.025), (0.004, 0.009, 0.017, 0.022, 0.031)
HEAD = small_head()
WRAPPING = HEAD.times(np.exp(0.2j * np.arange(HEAD.brain.shape[0]))[:, None, None])


def along(axis, values):
    return np.reshape(values, [-1 if other == axis + 1 else 1 for other in range(4)])


def by_echo(values):
    return np.reshape(values, (-1, 1, 1, 1))


def phase_error_rad(reading, head):
    """The root mean square in the brain, with each echo's mean taken out."""
    turned = np.exp(1j * (reading.echoes.phase - head.echoes().phase))[:, head.mask]
    return np.angle(turned * turned.mean(axis=1, keepdims=True).conj()).std()


def turned_echo(head, echo, radians, ramp=0.0, axis=1):
    plane = radians + ramp * along(axis, np.linspace(-1, 1, head.brain.shape[axis]))
    return head.times(np.exp(1j * plane * by_echo(np.arange(len(head.times_s)) == echo)))


def stepped_slices(head, radians=0.0, hertz=0.0, axis=2, seed=0):
    steps = np.random.default_rng(seed).standard_normal((2, head.brain.shape[axis]))
    phase, frequency = (along(axis, step) for step in steps)
    return head.times(
        np.exp(1j * (radians * phase + 2 * np.pi * hertz * frequency * by_echo(head.times_s)))
    )


@pytest.mark.parametrize(
    ("times_s", "snr", "kind"), [(EVEN, 10.0, "2D"), (UNEVEN, 80.0, "2D"), (UNEVEN, 10.0, "3D")]
)
def test_a_sound_scan_is_left_as_it_is(tmp_path, times_s, snr, kind):
    head = small_head(1, times_s, snr=snr)
    write_scan(tmp_path, head, encode=np.asarray, sidecar={"MRAcquisitionType": kind})
    reading = read(tmp_path)
    assert warned_topics(reading) == []
    np.testing.assert_allclose(reading.echoes.phase, head.echoes().phase, atol=1e-6)
    np.testing.assert_allclose(reading.echoes.magnitude, head.echoes().magnitude, rtol=1e-6)


@settings(max_examples=8)
@given(
    st.sampled_from([EVEN, UNEVEN]),
    st.integers(0, 4),
    st.floats(0.3, 6.0),
    st.floats(-6, 6),
    st.integers(0, 2),
)
def test_an_offset_and_a_ramp_of_any_echo_are_removed(times_s, echo, radians, ramp, axis):
    head = small_head(0, times_s)
    reading = read_head(turned_echo(head, echo, radians, ramp, axis))
    assert warned_topics(reading) == []
    assert local_field_error(reading.echoes, head) < 0.05


def test_every_echo_may_have_an_offset_of_its_own():
    head = small_head(0, EVEN)
    spoiled = head.times(np.exp(1j * by_echo([0.4, -2.0, 1.1, 3.0, -0.7])))
    assert local_field_error(spoiled.echoes(), head) > 0.2
    assert local_field_error(read_head(spoiled).echoes, head) < 0.05


@pytest.mark.parametrize(("radians", "axis"), [(0.15, 2), (0.5, 0), (1.0, 1), (3.0, 2)])
def test_offsets_of_slices_are_removed_along_any_axis(radians, axis):
    spoiled = stepped_slices(HEAD, radians, axis=axis)
    reading = read_head(spoiled)
    assert finding(reading, "slice offsets").evidence["voxel_axis"] == axis
    assert warned_topics(reading) == []
    assert local_field_error(reading.echoes, HEAD) < 0.3 * local_field_error(spoiled.echoes(), HEAD)


@pytest.mark.parametrize(("hertz", "do_not_use"), [(2.0, False), (5.0, False), (20.0, True)])
def test_frequency_steps_of_slices_are_removed_and_named(hertz, do_not_use):
    spoiled = stepped_slices(HEAD, 0.3, hertz)
    reading = read_head(spoiled)
    found = finding(reading, "slice offsets")
    assert found.evidence["frequency_hz"] == pytest.approx(hertz, rel=0.4)
    assert (warned_topics(reading), found.do_not_use) == (["slice offsets"], do_not_use)
    assert local_field_error(reading.echoes, HEAD) < 0.3 * local_field_error(spoiled.echoes(), HEAD)


def test_each_slice_of_each_echo_may_have_its_own_offset():
    steps = np.random.default_rng(0).standard_normal((3, 1, 1, HEAD.brain.shape[2]))
    assert phase_error_rad(read_head(HEAD.times(np.exp(0.4j * steps))), HEAD) < 0.2


@pytest.mark.parametrize(
    ("spoiled", "switch"),
    [
        (lambda: stepped_slices(HEAD, 0.5), "correct_slice_offsets"),
        (lambda: turned_echo(small_head(0, EVEN), 2, 2.0), "correct_echo_offsets"),
    ],
)
def test_a_fault_that_is_left_in_marks_the_map(spoiled, switch):
    head = spoiled()
    reading = read_head(head, **{switch: False})
    (warned,) = (found for found in reading.findings if found.warning)
    assert switch in warned.warning
    assert warned.do_not_use
    assert phase_error_rad(reading, head) < 1e-5


def resampled(values, order, shift=0.3):
    return ndimage.shift(values, (shift, shift, 0), order=order, mode="nearest")


@pytest.mark.parametrize(
    ("per_radian", "order", "shift"),
    [(1000, 3, 0.3), (1000, 1, 0.5), (4096 / np.pi, 1, 0.2), (1, 3, 0.4)],
)
def test_interpolated_phase_is_refused_unless_allowed(tmp_path, per_radian, order, shift):
    write_scan(tmp_path, WRAPPING, encode=lambda phase: resampled(per_radian * phase, order, shift))
    with pytest.raises(InputError, match=r"part-phase_MEGRE.nii: .* real and imaginary"):
        read(tmp_path)
    found = finding(read(tmp_path, allow_interpolated_phase=True), "phase interpolation")
    assert found.do_not_use


def test_interpolated_phase_with_too_few_wraps_to_tell_gets_the_same_remedy(tmp_path):
    write_scan(tmp_path, encode=lambda phase: resampled(phase, 3))
    with pytest.raises(InputError, match="real and imaginary"):
        read(tmp_path)


def test_real_and_imaginary_parts_stand_in_for_interpolated_phase(tmp_path):
    head = replace(HEAD, signal=np.stack([resampled(echo, 3) for echo in HEAD.signal]))
    write_scan(tmp_path, head, parts=("real", "imag"))
    write_scan(tmp_path, encode=lambda phase: resampled(1000 * phase, 3))
    reading = read(tmp_path)
    assert warned_topics(reading) == []
    assert phase_error_rad(reading, head) < 1e-4


def test_the_phase_of_an_interpolated_signal_is_sound():
    head = replace(HEAD, signal=np.stack([resampled(echo, 1, 0.5) for echo in HEAD.signal]))
    assert warned_topics(read_head(head)) == []
