"""TKD, iLSQR, TGV and MEDI against the fields of spheres, and against their own objectives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.core.inversion import problem
from qsmprep.core.inversion.differences import Differences
from qsmprep.core.inversion.ilsqr import ilsqr
from qsmprep.core.inversion.medi import medi
from qsmprep.core.inversion.tgv import tgv
from qsmprep.core.inversion.tkd import tkd
from qsmprep.core.numerics.fft import Box
from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.types import Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.rows import full_parameters
from tests.support.closed_forms import ball, positions_mm, sphere_field

SHAPE = (31, 36, 33)
STRAIGHT = Grid((2.0, 2.0, 2.0), (1.0, 0.0, 0.0))
OBLIQUE = Grid((2.4, 1.8, 2.0), (0.8, 0.48, -0.36))
CHI_PPM = 0.2
each_inversion = pytest.mark.parametrize("invert", [tkd, ilsqr, tgv, medi])


@pytest.fixture(autouse=True)
def one_thread():
    with limit_threads(1):
        yield


def scene(grid, scale=1.0):
    """A sphere's noisy field in a round mask, and the sphere."""
    field = sphere_field(SHAPE, grid, 9 * scale, CHI_PPM)
    field += np.random.default_rng(0).normal(0, 0.002, SHAPE).astype(np.float32)
    field.flags.writeable = False
    return field, ball(SHAPE, grid, 28 * scale), ball(SHAPE, grid, 9 * scale)


def contrast(estimate, grid, scale=1.0):
    around = estimate.mask & ~ball(SHAPE, grid, 13 * scale)
    return estimate.values[ball(SHAPE, grid, 6 * scale)].mean() - estimate.values[around].mean()


@pytest.mark.parametrize(("invert", "least"), [(tkd, 0.8), (ilsqr, 0.7), (tgv, 0.9), (medi, 0.9)])
@pytest.mark.parametrize(
    ("grid", "scale"), [(STRAIGHT, 1), (OBLIQUE, 1), (Grid((0.5, 0.5, 0.5)), 0.25)]
)
def test_a_sphere_gets_its_susceptibility(invert, least, grid, scale):
    field, mask, _ = scene(grid, scale)
    estimate = invert(field, mask, grid)
    assert least < contrast(estimate, grid, scale) / CHI_PPM < 1.08
    assert estimate.values.dtype == np.float32
    assert not estimate.values[~mask].any()


@each_inversion
def test_storage_order_and_sign_do_not_matter(invert):
    field, mask, _ = scene(OBLIQUE)
    turned = Grid(OBLIQUE.voxel_mm[::-1], (-OBLIQUE.b0[2], OBLIQUE.b0[1], OBLIQUE.b0[0]))
    expected = invert(field, mask, OBLIQUE).values
    found = invert(-field.T[::-1], mask.T[::-1], turned).values[::-1].T
    # iLSQR's window is centred on the box, in which a flip can move the mask by one voxel.
    assert np.abs(found + expected).max() < (0.01 if invert is ilsqr else 2e-4)


@pytest.mark.parametrize("invert", [ilsqr, tgv, medi])
def test_voxels_without_weight_and_the_scale_of_weights_do_not_count(invert):
    field, mask, _ = scene(STRAIGHT)
    spoiled = ball(SHAPE, STRAIGHT, 3, (0, 18, 0))
    weights = np.where(spoiled, 0, 1e4).astype(np.float32)
    estimate = invert(np.where(mask, field + 0.3 * spoiled, np.nan), mask, STRAIGHT, weights)
    assert np.abs(estimate.values - invert(field, mask, STRAIGHT).values).max() < 0.03


@each_inversion
def test_a_thin_slab_without_field_gives_zero(invert):
    shape = (3, 9, 8)
    estimate = invert(np.zeros(shape, np.float32), np.ones(shape, bool), OBLIQUE)
    assert not estimate.values.any()


@each_inversion
def test_a_thin_slab_does_not_feel_its_periodic_copies(invert, monkeypatch):
    shape, grid = (7, 48, 48), Grid((4.0, 4.0, 4.0), (0.0, 1.0, 0.0))
    # A plate of beads, whose field reaches as far as the plate is wide.
    places = [(0, forward, right) for forward in (-16, 0, 16) for right in (-16, 0, 16)]
    field = sum(sphere_field(shape, grid, 8, CHI_PPM, place) for place in places)
    beads = np.any([ball(shape, grid, 6, place) for place in places], axis=0)

    usual = invert(field, np.ones(shape, bool), grid).values[beads].mean()
    monkeypatch.setattr(
        problem, "_padded_box", lambda mask, grid: Box.around(mask, Grid((4.0, 60.0, 60.0)), 120)
    )
    far_apart = invert(field, np.ones(shape, bool), grid).values[beads].mean()
    assert usual == pytest.approx(far_apart, rel=0.02)


def test_fading_to_the_cone_lowers_the_noise():
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    held, faded = (
        tkd(noise, np.ones(SHAPE, bool), STRAIGHT, fade_to_cone=on).values.std()
        for on in (False, True)
    )
    assert 0.6 * held < faded < 0.9 * held


@pytest.mark.parametrize("invert", [tgv, medi])
def test_threads_change_only_rounding(invert):
    field, mask, _ = scene(OBLIQUE)
    alone = invert(field, mask, OBLIQUE).values
    with limit_threads(3):
        np.testing.assert_allclose(invert(field, mask, OBLIQUE).values, alone, atol=1e-5)


def test_the_correction_undoes_the_loss_from_truncation():
    field, mask, _ = scene(STRAIGHT)
    plain, corrected = (
        contrast(tkd(field, mask, STRAIGHT, threshold=0.2, correct_underestimation=on), STRAIGHT)
        for on in (False, True)
    )
    assert plain < 0.8 * CHI_PPM
    assert corrected == pytest.approx(CHI_PPM, rel=0.08)


def test_ilsqr_removes_streaks():
    field, mask, _ = scene(STRAIGHT)
    around = mask & ~ball(SHAPE, STRAIGHT, 13)
    with_step, without = (
        ilsqr(field, mask, STRAIGHT, cone_threshold=cone).values[around].std()
        for cone in (0.1, 1e-9)
    )
    assert with_step < 0.9 * without


def test_tgv_follows_a_smooth_source_better_than_total_variation():
    radii = np.linalg.norm(positions_mm(SHAPE, STRAIGHT), axis=0)
    _, mask, _ = scene(STRAIGHT)
    shells = np.linspace(0.2, 20, 100)  # nested spheres add up to a cone
    field = sum(sphere_field(SHAPE, STRAIGHT, radius, 0.002) for radius in shells)
    truth = CHI_PPM * np.maximum(1 - radii / 20, 0)
    second_order, first_order = (
        (tgv(field, mask, STRAIGHT, regularisation=2e-3, second_order_ratio=ratio).values - truth)[
            mask
        ].std()
        for ratio in (1.0, 1e3)
    )
    assert second_order < 0.7 * first_order


def test_medi_keeps_the_edges_of_the_magnitude():
    field, mask, sphere = scene(STRAIGHT)
    magnitude, weights = (2 - sphere).astype(np.float32), np.ones(SHAPE, np.float32)
    guided, blind = (
        contrast(medi(field, mask, STRAIGHT, weights, image, regularisation=0.02), STRAIGHT)
        for image in (magnitude, None)
    )
    assert guided == pytest.approx(CHI_PPM, rel=0.1)
    assert blind < 0.8 * CHI_PPM


@pytest.mark.parametrize(
    ("error_rad", "on", "off"),
    [
        (2 * np.pi, {"merit": False}, {"merit": False, "radians_per_ppm": 0.01}),
        (1.5, {"merit": True}, {"merit": False}),
    ],
)
def test_medi_sees_through_lost_turns_and_merit_through_outliers(error_rad, on, off):
    field, mask, _ = scene(STRAIGHT)
    spoiled = field.copy()
    spoiled[15, 26, 16] += error_rad / 4

    def harm(options):
        before, after = (
            medi(values, mask, STRAIGHT, regularisation=5e-3, tolerance=0, **options).values
            for values in (field, spoiled)
        )
        return np.abs(after - before)[ball(SHAPE, STRAIGHT, 5, (0, 16, 0))].max()

    assert harm(on) < 0.2 * harm(off)


@given(st.tuples(*[st.integers(1, 6)] * 3), st.integers(0, 2))
def test_differences_are_periodic_and_have_their_transpose(shape, axis):
    volume = np.random.default_rng(0).standard_normal(shape, np.float32)
    differences, scale = Differences(Grid((0.5, 1.0, 2.0))), (2, 1, 0.5)[axis]
    for apply, shift in ((differences.forward, -1), (differences.adjoint, 1)):
        expected = scale * (np.roll(volume, shift, axis) - volume)
        np.testing.assert_allclose(apply(volume, axis, np.empty_like(volume)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("invert", "name", "value"),
    [
        (tkd, "threshold", 0),
        (ilsqr, "cone_threshold", 1.5),
        (tgv, "regularisation", float("nan")),
        (tgv, "max_iterations", 0),
        (medi, "edge_fraction", 1.0),
    ],
)
def test_a_parameter_out_of_range_is_named(invert, name, value):
    with pytest.raises(SetupError, match=name):
        full_parameters(invert.__name__, {name: value})


def test_weights_that_are_all_zero_are_refused():
    field, mask, _ = scene(STRAIGHT)
    with pytest.raises(InputError, match="weight 0"):
        tgv(field, mask, STRAIGHT, np.zeros_like(field))
