from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.head_phantom import LABEL, TEMPLATES
from qsmprep.core.masking.brain import brain_mask
from qsmprep.core.masking.minimal_surface import best_region
from qsmprep.core.masking.plausibility import judge_mask
from qsmprep.core.masking.signal import signal_mask
from qsmprep.core.numerics.components import ConnectedComponents, fill_holes, joined_to
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.files.images import load
from tests.support.closed_forms import ball

GRID = Grid((2.0, 2.0, 2.0), (1.0, 0.0, 0.0))
seeds = st.integers(0, 2**32 - 1)


def scan(magnitude, noise=0.0):
    """Echoes of a 3D or 4D magnitude, with complex noise."""
    signal = magnitude.reshape(-1, *magnitude.shape[-3:]).astype(np.complex64)
    parts = np.random.default_rng(0).standard_normal((2, *signal.shape), np.float32)
    signal += noise * (parts[0] + 1j * parts[1])
    times_s = tuple(0.005 * (echo + 1) for echo in range(len(signal)))
    return Echoes(np.abs(signal), np.angle(signal), times_s, 128.0)


def assert_is_brain(mask, brain, grid, spill=0.01):
    assert mask[brain].mean() > 0.98
    far = ndimage.distance_transform_edt(~brain, grid.voxel_mm) > 6
    assert far[mask].mean() < spill
    np.testing.assert_array_equal(ndimage.binary_fill_holes(mask), mask)


@pytest.fixture(scope="module")
def simulated(simulated_head):
    dataset = simulated_head("small")
    magnitude = np.stack([load(path)[0] for path in sorted(dataset.glob("*/anat/*mag*.nii.gz"))])
    brain, labels = (
        load(dataset / f"derivatives/truth/{n}.nii.gz")[0] for n in ("brain", "labels")
    )
    return magnitude / 500, brain > 0, labels


@pytest.fixture(scope="module")
def real(simulated_head):
    """Colin27, a real T1-weighted head, at 2 mm, and its published brain mask."""

    def halved(volume):
        return volume[:180, :216, :180].reshape(90, 2, 108, 2, 90, 2).mean((1, 3, 5))

    head, brain = (load(TEMPLATES / f"{name}.nii.gz")[0] for name in ("ch2", "ch2bet"))
    return halved(head)[None] / 100, halved(brain > 0) > 0.5


def biased(magnitude, brain):
    x, y, z = np.ix_(*(np.linspace(-1, 1, n) for n in brain.shape))
    bias = (0.4 + np.exp(-(x**2 + y**2 + z**2) / 0.35)) * np.exp(0.6 * x - 0.4 * y)
    return scan(magnitude * bias, 0.02), brain, GRID


def with_shoulders(magnitude, brain):
    longer = np.pad(magnitude, ((0, 0), (70, 0), (0, 0), (0, 0)), mode="edge")
    longer[:, :45] = 0.8
    return scan(longer, 0.02), np.pad(brain, ((70, 0), (0, 0), (0, 0))), GRID


def in_a_wide_noisy_view(magnitude, brain):
    return scan(np.pad(magnitude, ((0, 0), *[(15, 15)] * 3)), 0.12), np.pad(brain, 15), GRID


def stored_otherwise(magnitude, brain):
    turned = magnitude[:, ::-1].swapaxes(1, 3)
    return scan(turned), brain[::-1].T, Grid(GRID.voxel_mm, (0.0, 0.0, -1.0))


SPOILED = {
    "biased": biased,
    "shoulders": with_shoulders,
    "noisy": in_a_wide_noisy_view,
    "stored otherwise": stored_otherwise,
    "stripped": lambda m, b: (scan(m * b), b, GRID),
    "child": lambda m, b: (scan(m), b, Grid((1.4, 1.4, 1.4), GRID.b0)),
    "slab": lambda m, b: (scan(m[:, 38:47]), b[38:47], GRID),
    "last echo, tiny units": lambda m, b: (scan(m[-1] * 1e-7), b, GRID),
    "crop": lambda m, b: (scan(m[:, 35:55, 35:75, 30:60]), b[35:55, 35:75, 30:60], GRID),
}


@pytest.mark.parametrize("spoil", SPOILED)
@pytest.mark.parametrize("head", ["simulated", "real"])
def test_the_brain_is_found(head, spoil, request):
    echoes, brain, grid = SPOILED[spoil](*request.getfixturevalue(head)[:2])
    assert_is_brain(brain_mask(echoes, grid), brain, grid, 0.01 if head == "simulated" else 0.02)


def test_veins_and_dark_lesions_stay_in_and_scalp_and_skull_stay_out(simulated):
    magnitude, brain, labels = simulated
    lesion = ball(brain.shape, GRID, 16, (20, 0, 25))
    mask = brain_mask(scan(magnitude * ~lesion), GRID)
    assert mask[lesion].all()
    assert mask[brain & (labels == LABEL["vein"])].mean() > 0.98
    assert np.mean(labels[mask] < LABEL["csf"]) < 0.003
    assert ndimage.binary_erosion(mask)[brain].mean() > 0.97
    assert not any(d.warning for d in judge_mask(mask, GRID, magnitude[0], is_brain=True))


def test_bright_marrow_that_decays_fast_stays_out_after_short_echoes():
    shape = (90, 90, 90)
    brain, scalp = ball(shape, GRID, 62), ball(shape, GRID, 80) & ~ball(shape, GRID, 73)
    marrow = ball(shape, GRID, 72) & ball(shape, GRID, 25, (-62, 0, 0)) & ~brain
    echoes = scan(np.stack([brain + scalp + marrow, 0.95 * (brain + scalp) + 0.7 * marrow]), 0.01)
    mask = brain_mask(replace(echoes, times_s=(0.0023, 0.0046)), GRID)
    assert mask[brain].mean() > 0.99
    assert not mask[marrow & ~ball(shape, GRID, 66)].any()


@pytest.mark.parametrize("find", [brain_mask, signal_mask])
def test_bad_input_is_refused(find):
    with pytest.raises(InputError, match="0 everywhere"):
        find(scan(np.zeros((20, 20, 20))), GRID)
    with pytest.raises(SetupError, match="threshold"):
        find(scan(np.ones((20, 20, 20))), GRID, threshold=1.5)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_speck_is_no_brain(noise):
    with pytest.raises(InputError, match="--mask signal"):
        brain_mask(scan(ball((40, 40, 40), GRID, 2), noise), GRID)


@pytest.mark.parametrize(("echo_count", "noise"), [(1, 0), (1, 0.08), (4, 0.12)])
def test_the_signal_mask_keeps_every_vial_and_small_voids_but_no_air(echo_count, noise):
    shape = (40, 60, 44)
    flask, vial = ball(shape, GRID, 30, (0, -20, 0)), ball(shape, GRID, 12, (0, 35, 0))
    bubble, seed = ball(shape, GRID, 10, (0, -30, 0)), ball(shape, GRID, 3, (0, -5, 0))
    magnitude = (flask & ~bubble & ~seed) + 0.7 * vial
    mask = signal_mask(scan(np.stack([magnitude] * echo_count), noise), GRID)
    expected = (flask & ~bubble) | vial
    assert mask[expected].mean() > 0.999
    assert mask[seed].all()
    assert np.count_nonzero(mask & ~expected) < 0.01 * expected.sum()


@pytest.mark.parametrize(
    ("radius_mm", "slices", "phrase"),
    [
        (68, slice(40, None), "cuts the brain"),
        (68, slice(45, 55), "only 20 mm thick"),
    ],
)
def test_an_implausible_mask_gets_one_warning(radius_mm, slices, phrase):
    mask = ball((100, 100, 100), GRID, radius_mm)[slices]
    findings = judge_mask(mask, GRID, mask.astype(np.float32), is_brain=True)
    (warning,) = filter(None, (finding.warning for finding in findings))
    assert phrase in warning


@given(st.tuples(*[st.integers(1, 14)] * 3), seeds, st.floats(0, 1))
def test_pieces_match_scipy(shape, seed, share):
    rng = np.random.default_rng(seed)
    mask, marks = rng.random(shape) < share, rng.random(shape) < 0.02
    labels, _ = ndimage.label(mask)
    np.testing.assert_array_equal(ConnectedComponents(mask).sizes, np.bincount(labels.ravel())[1:])
    np.testing.assert_array_equal(joined_to(mask, marks), mask & np.isin(labels, labels[marks]))
    padded = np.pad(mask, 1)
    np.testing.assert_array_equal(fill_holes(padded), ndimage.binary_fill_holes(padded))


@given(seeds)
def test_the_cut_is_the_best_of_all_regions(seed):
    rng = np.random.default_rng(seed)
    reward, cost = rng.normal(0, 1, (2, 2, 3)), rng.random((2, 2, 3))

    def worth(regions):
        total = (regions * reward).sum((1, 2, 3))
        for axis in range(3):
            sides = np.lib.stride_tricks.sliding_window_view(cost, 2, axis).min(-1)
            total -= (np.diff(regions, axis=axis + 1) * sides).sum((1, 2, 3))
        return total

    every = np.array(list(product([False, True], repeat=12))).reshape(-1, 2, 2, 3)
    found = best_region(reward, cost, (1.0, 1.0, 1.0), np.zeros(cost.shape, bool))
    assert worth(found[None])[0] == pytest.approx(worth(every).max(), abs=0.02)


@pytest.mark.parametrize(("shift", "noise"), [(6, 0), (15, 0.005), (30, 0.01)])
@pytest.mark.parametrize("axis", [1, 2])
def test_the_signal_mask_takes_no_ghost_but_keeps_dim_objects(axis, shift, noise):
    shape = (40, 60, 60)
    cavity, specimen = (ball(shape, GRID, 9, (0, mm, mm)) for mm in (-9, 9))
    fluid = ball(shape, GRID, 28) & ~cavity & ~specimen
    vial = ball(shape, GRID, 7, (28, 45, 45))
    magnitude = fluid + 0.14 * specimen + 0.25 * vial
    mask = signal_mask(scan(magnitude + 0.06 * np.roll(magnitude, shift, axis), noise), GRID)
    expected = fluid | specimen | vial
    assert mask[expected].mean() > 0.999
    assert np.count_nonzero(mask & ~expected) < 0.05 * cavity.sum()
