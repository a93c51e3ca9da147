"""Infants, animals and specimens, at their true size and at ten times it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.head_phantom import TEMPLATES
from qsmprep.core.masking.brain import brain_mask
from qsmprep.core.masking.plausibility import judge_mask
from qsmprep.core.masking.size import size_factor
from qsmprep.core.types import Echoes, Grid
from qsmprep.files.images import load
from qsmprep.methods.steps import run_step
from tests.support.closed_forms import ball
from tests.support.datasets import FREQUENCY_MHZ, small_head, smooth_noise, write_scan
from tests.support.running import CHI, run, values

UP = (1.0, 0.0, 0.0)


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def one_echo(magnitude):
    real, imaginary = 0.03 * np.random.default_rng(0).standard_normal((2, *magnitude.shape))
    noisy = np.hypot(ndimage.gaussian_filter(magnitude, 0.4) + real, imaginary)
    return Echoes(np.float32([noisy]), np.zeros((1, *noisy.shape), np.float32), (0.01,), 400.0)


def rodent():
    """A long brain behind one voxel of bone, in muscle, under a surface coil."""
    z, y, x = np.ix_(*((np.arange(n) - n / 2) * 2.5 for n in (84, 70, 76)))
    brain = (z / 80) ** 2 + ((y - 30) / 38) ** 2 + (x / (56 - 0.15 * z)) ** 2 < 1
    head = (y / 80) ** 2 + (x / (85 - 0.12 * z)) ** 2 < 1
    texture = smooth_noise(np.random.default_rng(1), brain.shape, 1.2)
    skull = ndimage.binary_dilation(brain)
    tissue = np.select([brain, skull, head], [1 + 0.04 * texture, 0.15, 0.85 + 0.07 * texture])
    return one_echo(tissue * np.exp((y - 30) / 100)), brain


@pytest.mark.parametrize("voxel_mm", [0.2, 3.0], ids=["a mouse", "a rat, times ten"])
def test_a_rodents_brain_is_found(voxel_mm):
    echoes, brain = rodent()
    assert dice(brain_mask(echoes, Grid((voxel_mm,) * 3, UP)), brain) > 0.93


@pytest.mark.usefixtures("simulated_head")
def test_a_monkeys_brain_is_found_under_its_muscles():
    stripped = np.pad(load(TEMPLATES / "inia19-t1-brain.nii.gz")[0][::3, ::3, ::3], 12)
    brain = ndimage.binary_fill_holes(stripped > 0)
    gap_mm = ndimage.distance_transform_edt(~brain, 1.5)
    z, y, x = np.ix_(*(np.linspace(-1, 1, n) for n in brain.shape))
    head = (gap_mm < 6 + 11 * abs(x)) | ((x**2 + y**2 < 0.3) & (z < 0))
    tissue = (stripped / np.median(stripped[brain])) ** 0.3
    echoes = one_echo(np.select([brain, gap_mm < 2.2, head], [tissue, 0.1, 0.7]))
    assert dice(brain_mask(echoes, Grid((1.5,) * 3, UP)), brain) > 0.92


def local_field(scale, **parameters):
    mask = ball((84, 84, 84), Grid((1.8,) * 3), 72)
    field = 0.02 * smooth_noise(np.random.default_rng(0), mask.shape, 2).astype(np.float32)
    data = {"field": field, "mask": mask, "grid": Grid((1.8 * scale,) * 3, UP)}
    return run_step("sharp", data, parameters), mask


@pytest.mark.parametrize("scale", [0.08, 0.65, 4.5])
def test_default_lengths_follow_the_brain_and_a_users_stay_as_given(scale):
    adult, mask = local_field(1)
    found, _ = local_field(scale)
    assert found.found["radius_mm"] == pytest.approx(6 * scale, rel=0.1)
    assert dice(found.mask, adult.mask) > 0.95
    both = found.mask & adult.mask
    assert np.corrcoef(found.values[both], adult.values[both])[0, 1] > 0.95
    given, _ = local_field(scale, radius_mm=11 * scale)
    assert given.found["radius_mm"] == pytest.approx(11 * scale)
    assert given.mask.sum() < 0.85 * found.mask.sum() < mask.sum()


@pytest.mark.parametrize("scale", [0.08, 0.45, 0.65, 1, 1.5, 4.5])
def test_warnings_follow_the_brain(scale):
    def topics(mask, voxel_mm):
        grid = Grid((voxel_mm * scale,) * 3, UP)
        findings = judge_mask(mask, grid, np.float32(mask), is_brain=True)
        return [finding.topic for finding in findings if finding.warning]

    brain = ball((90, 90, 90), Grid((1.8,) * 3), 74)
    assert topics(brain, 1.8) == []
    assert topics(np.ascontiguousarray(brain[::2, ::2, ::2]), 3.6) == ["voxel size"]
    assert "coverage" in topics(brain[35:55], 1.8)


def test_an_adults_slab_or_crop_is_not_taken_for_a_small_brain():
    grid = Grid((1.5,) * 3, UP)
    brain = ball((104, 104, 104), grid, 72)
    for part in (brain, brain[80:90], brain[40:60, 40:70, 40:70]):
        assert size_factor(np.ascontiguousarray(part), grid) == 1


def test_the_command_maps_a_specimen_that_is_darker_than_its_fluid(tmp_path):
    head = small_head(background=False)
    jar = ball(head.brain.shape, head.grid, 79)
    times_s = np.reshape(head.times_s, (-1, 1, 1, 1))
    turns = np.exp(2j * np.pi * FREQUENCY_MHZ * times_s * head.field)
    fluid = 9 * np.abs(head.signal[0][head.brain]).mean() * turns * (jar & ~head.brain)
    noise = np.random.default_rng(1).standard_normal((*fluid.shape, 2)) @ [12, 12j]
    signal = fluid + head.signal * head.brain + noise
    write_scan(tmp_path / "raw", replace(head, signal=signal))
    run(tmp_path / "raw", tmp_path / "out", "--mask", "signal")
    chi = values(tmp_path / "out" / CHI)
    assert (chi[head.brain] != 0).mean() > 0.99
    deep = ndimage.binary_erosion(head.brain, iterations=2)
    assert np.polyfit(head.chi[deep], chi[deep], 1)[0] == pytest.approx(1, abs=0.2)
