"""Ghosts are measured and named, and echoes that were scaled apart are put right or named."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage

from qsmprep.core.checks.echo_weights import weigh_echoes
from qsmprep.core.quality.ghosts import MOST_HARMLESS, Ghosts, measure_ghosts
from qsmprep.core.types import Echoes, Grid
from tests.support.datasets import small_head
from tests.support.reading import finding, local_field_error, read_head, warned_topics

TIMES_S = (0.005, 0.010, 0.015, 0.020)
ROOMY = (60, 68, 56)
HEAD = small_head(0, TIMES_S, shape=ROOMY)


def by_echo(values):
    return np.reshape(values, (-1, 1, 1, 1))


def ghosted(head, radians_by_echo, axis=1):
    """Each line of k-space gets a phase error of its own."""
    error = np.random.default_rng(0).standard_normal(head.brain.shape[axis])
    error = error.reshape([-1 if a == axis + 1 else 1 for a in range(4)]) * by_echo(radians_by_echo)
    spectrum = fft.fft(head.signal, axis=axis + 1) * np.exp(1j * error)
    return replace(head, signal=fft.ifft(spectrum, axis=axis + 1).astype(np.complex64))


def whole(head):
    return head


def blanked(head):
    """The background is 0 beyond a margin of about 15 mm round the scalp."""
    return head.times(ndimage.distance_transform_edt(~head.brain, 3.5) < 32)


@pytest.mark.parametrize(
    ("axis", "radians"), [(0, (0.05, 0.15, 0.3, 0.5)), (1, (0.4,) * 4), (2, (0, 0.5, 0, 0))]
)
@pytest.mark.parametrize("export", [whole, blanked])
def test_ghosts_are_named_with_their_axis(axis, radians, export):
    reading = read_head(export(ghosted(HEAD, radians, axis)))
    found = finding(reading, "ghosts")
    assert warned_topics(reading) == ["ghosts"]
    assert "motion" in found.warning
    assert found.evidence["voxel_axis"] == axis


@pytest.mark.parametrize("export", [whole, blanked])
def test_a_head_that_jumps_by_part_of_a_voxel_is_named(export):
    """Each line of k-space sees the head shifted along the other two axes."""
    right, up = 0.5 * np.random.default_rng(0).standard_normal((2, ROOMY[1], 1))
    cycles = right * fft.fftfreq(ROOMY[0])[:, None, None] + up * fft.fftfreq(ROOMY[2])
    spectrum = fft.fftn(HEAD.signal, axes=(1, 2, 3)) * np.exp(2j * np.pi * cycles)
    moved = replace(HEAD, signal=fft.ifftn(spectrum, axes=(1, 2, 3)))
    assert warned_topics(read_head(export(moved))) == ["ghosts"]


def test_the_measure_is_the_ghost_over_the_signal():
    """Faint copies of a slab fill the air, so its level there is known."""
    slab = np.zeros((48, 48, 96))
    slab[8:40, 8:40, 32:64] = 1
    copies = np.roll(slab, 32, axis=2) + np.roll(slab, -32, axis=2)
    signal = slab + by_echo([0.02, 0.06, 0.15]) * copies
    signal = signal + np.random.default_rng(0).standard_normal((*signal.shape, 2)) @ [0.01, 0.01j]
    ghosts = measure_ghosts(Echoes(np.abs(signal), np.angle(signal), TIMES_S[:3], 127.0))
    assert ghosts.axis == 2
    np.testing.assert_allclose(ghosts.levels, [0.02, 0.06, 0.15], rtol=0.15)


@pytest.mark.parametrize(("smoothing_voxels", "export"), [(0, whole), (1.2, whole), (0.9, blanked)])
def test_noise_is_no_ghost_though_neighbours_share_it(smoothing_voxels, export):
    noise = np.random.default_rng(0).standard_normal((*HEAD.signal.shape, 2)) @ [1, 1j]
    noise = ndimage.gaussian_filter(noise, smoothing_voxels, mode="wrap", axes=(1, 2, 3))
    noisy = export(replace(HEAD, signal=HEAD.signal + 120 * noise / noise.std()))
    assert measure_ghosts(noisy.echoes()).levels.max() < MOST_HARMLESS


@pytest.mark.parametrize(
    ("levels", "harmless"),
    [((0, 0.02, 0.045), True), ((0.04, 0.04, 0.045), False), ((0.045,), True)],
)
def test_ghosts_in_every_echo_are_named_sooner(levels, harmless):
    assert Ghosts(0, np.array(levels), np.zeros(len(levels))).are_harmless is harmless


def test_faint_ghosts_are_a_note_and_strong_ones_rule_the_map_out():
    faint, strong = (read_head(ghosted(HEAD, [0, 0, 0, 0.3])), read_head(ghosted(HEAD, [0.9] * 4)))
    assert finding(faint, "ghosts").warning
    assert not finding(faint, "ghosts").do_not_use
    assert finding(strong, "ghosts").do_not_use


@pytest.mark.parametrize("radians", [(0.03, 0.12, 0.28, 0.5), (0, 0.6, 0, 0)])
def test_less_weight_for_spoiled_echoes_gives_a_better_field(radians):
    spoiled = ghosted(HEAD, radians)
    weighed, plain = (
        local_field_error(read_head(spoiled, downweight_ghosted_echoes=on).echoes, HEAD)
        for on in (True, False)
    )
    assert weighed < 0.8 * plain


@pytest.mark.parametrize("subtracted", [False, True])
def test_echoes_without_weight_are_put_on_the_line_through_the_others(subtracted):
    rng = np.random.default_rng(0)
    truth = 0.7 + by_echo(TIMES_S) * rng.uniform(-40, 40, (12, 12, 12))
    truth = truth - subtracted * truth[0]
    phase = truth + by_echo([0, 0, 0.3, 0.5]) * rng.uniform(-1, 1, truth.shape)
    echoes = Echoes(np.ones(phase.shape, np.float32), phase.astype(np.float32), TIMES_S, 127.0)
    weigh_echoes(echoes, Grid((2.0, 2.0, 2.0)), np.array([1, 1, 1e-4, 1e-4]))
    np.testing.assert_allclose(echoes.phase, truth, atol=3e-3)


@pytest.mark.parametrize(
    "factors",
    [(1, 1.25, 1.6, 2), (1, 1.1, 1.21, 1.33), (1.4, 1, 1, 1), (1, 1, 0.5, 1)],
)
def test_echoes_scaled_apart_are_put_right_by_their_noise(factors):
    reading = read_head(HEAD.times(by_echo(factors)))
    found = finding(reading, "scaling of echoes")
    assert "R2*" in found.warning
    assert not found.do_not_use
    expected = factors[0] * HEAD.echoes().magnitude
    np.testing.assert_allclose(reading.echoes.magnitude, expected, rtol=0.025)


@pytest.mark.parametrize("factors", [(1, 1.25, 1.6, 2), (1, 1, 0.7, 1)])
def test_without_air_the_scaling_is_named_and_nothing_is_guessed(factors):
    head = HEAD.times(by_echo(factors) * ndimage.binary_dilation(HEAD.brain, iterations=4))
    reading = read_head(head)
    assert finding(reading, "scaling of echoes").do_not_use
    np.testing.assert_allclose(reading.echoes.magnitude, head.echoes().magnitude, rtol=1e-6)


def test_noise_that_differs_with_the_bandwidth_is_not_taken_for_a_gain():
    noise = np.random.default_rng(0).standard_normal((*HEAD.signal.shape, 2)) @ [1, 1j]
    head = replace(HEAD, signal=HEAD.signal + noise * by_echo([20, 0, 0, 0]))
    reading = read_head(head)
    assert warned_topics(reading) == []
    np.testing.assert_allclose(reading.echoes.magnitude, head.echoes().magnitude, rtol=1e-6)


def test_an_even_fall_of_the_gain_is_named_but_not_undone():
    head = HEAD.times(by_echo((1, 0.8, 0.64, 0.51)))
    reading = read_head(head)
    assert "R2*" in finding(reading, "scaling of echoes").warning
    np.testing.assert_allclose(reading.echoes.magnitude, head.echoes().magnitude, rtol=1e-6)


@pytest.mark.parametrize("level", [np.max, np.mean])
def test_simulated_noise_in_proportion_to_each_echo_is_no_gain(level):
    signal = small_head(0, TIMES_S, shape=ROOMY, snr=1e9).signal * HEAD.brain
    noise = np.random.default_rng(0).standard_normal((*signal.shape, 2)) @ [1, 1j]
    noise *= by_echo(level(np.abs(signal[:, HEAD.brain]), axis=1)) / 100
    assert warned_topics(read_head(replace(HEAD, signal=signal + noise))) == []


def test_scaling_that_is_left_in_marks_the_map():
    reading = read_head(HEAD.times(by_echo((1, 1.25, 1.6, 2))), correct_echo_scaling=False)
    assert finding(reading, "scaling of echoes").do_not_use
