"""R2* under a field's gradient, against voxels that are summed from many spins."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.contrasts.dephasing import Slices
from qsmprep.core.contrasts.relaxometry import fit_r2star
from qsmprep.core.types import Echoes
from tests.support.hard_heads import echoes_and_grid, fresh_head

TIMES_S = np.array([5, 11, 17, 23, 29]) / 1000
LENGTH, SPINS, R2STAR = 64, 16, 25.0
SHAPE = (LENGTH, 20, 21)
EVERYWHERE = np.ones(SHAPE, bool)
STEEPEST_HZ = 22.0  # a voxel: 0.64 cycles at the last echo


def scan(voxel, snr=200.0, times_s=TIMES_S):
    """The field is a cosine along the first axis. ``voxel`` turns the spins into voxels."""
    angle = 2 * np.pi * np.arange(LENGTH * SPINS) / (LENGTH * SPINS)
    field_hz = STEEPEST_HZ * LENGTH / (2 * np.pi) * np.cos(angle)
    spins = np.exp((2j * np.pi * field_hz - R2STAR) * times_s[:, None] + 1j * np.sin(angle))
    noise = np.random.default_rng(0).normal(size=(2, len(times_s), *SHAPE)) / snr
    signal = voxel(spins)[..., None, None] + noise[0] + 1j * noise[1]
    return Echoes(np.float32(np.abs(signal)), np.float32(np.angle(signal)), tuple(times_s), 128.0)


def box(spins, used=SPINS):
    return spins.reshape(len(spins), LENGTH, SPINS)[..., :used].mean(axis=-1)


def unfiltered(spins):
    lines = np.fft.fftfreq(LENGTH, 1 / LENGTH).astype(int)
    return np.fft.ifft(np.fft.fft(spins)[:, lines]) / SPINS


def worst_bias(estimate):
    return np.abs(np.median(estimate.values, axis=(1, 2)) - R2STAR).max()


@pytest.mark.parametrize("snr", [200, 20])
@pytest.mark.parametrize(("voxel", "width"), [(box, 1), (unfiltered, 0)])
def test_the_scan_shows_how_its_voxels_dephase(voxel, width, snr):
    echoes = scan(voxel, snr)
    corrected = fit_r2star(echoes, EVERYWHERE)
    plain = fit_r2star(echoes, EVERYWHERE, correct_dephasing=False)
    assert corrected.found["dephasing_width"] ** 2 == pytest.approx(width, abs=0.25)
    assert worst_bias(plain) > 15
    assert worst_bias(corrected) < worst_bias(plain) / (8 if width else 3)
    assert (corrected.found["dephasing_correction"], plain.found["dephasing_correction"]) == (
        "3D",
        "none",
    )


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("thickness_share", [1, 0.75])
def test_two_echoes_of_a_2d_scan_are_corrected_across_its_slices(axis, thickness_share):
    echoes = scan(lambda spins: box(spins, round(SPINS * thickness_share)), 1e4, TIMES_S[[0, 3]])
    magnitude, phase = (np.moveaxis(v, 1, axis + 1) for v in (echoes.magnitude, echoes.phase))
    turned = replace(echoes, magnitude=magnitude, phase=phase)
    fitted = fit_r2star(turned, magnitude[0] > 0, Slices(axis, thickness_share))
    np.testing.assert_allclose(fitted.values, R2STAR, atol=1.5)
    assert fitted.found["dephasing_correction"] == "2D"


def test_a_width_that_is_set_is_used():
    fitted = fit_r2star(scan(box), EVERYWHERE, dephasing_width=0.5)
    assert fitted.found["dephasing_width"] == 0.5
    assert worst_bias(fitted) > 2 * worst_bias(fit_r2star(scan(box), EVERYWHERE))


def test_the_sign_of_the_phase_does_not_matter():
    echoes = scan(box)
    flipped = fit_r2star(replace(echoes, phase=-echoes.phase), EVERYWHERE)
    np.testing.assert_array_equal(flipped.values, fit_r2star(echoes, EVERYWHERE).values)


def test_a_single_slice_is_fitted():
    echoes = scan(box)
    one = replace(echoes, magnitude=echoes.magnitude[:, :1], phase=echoes.phase[:, :1])
    assert worst_bias(fit_r2star(one, EVERYWHERE[:1], Slices(0))) < 0.5


def test_the_surface_does_not_pass_for_a_wider_voxel(simulated_head):
    """The simulator keeps k-space unfiltered, which is a width of 0."""
    head = fresh_head(simulated_head("small"))
    echoes, _ = echoes_and_grid(head)
    for mask in (head.brain, ndimage.binary_dilation(head.brain)):
        assert fit_r2star(echoes, mask.T).found["dephasing_width"] < 0.3
