"""The default inversion against closed forms, and what must not change its answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from benchmarks.head_phantom import dipole_field
from qsmprep.core.background.vsharp import vsharp
from qsmprep.core.inversion.weak_harmonic import weak_harmonic
from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.types import Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.rows import full_parameters
from tests.support.closed_forms import ball, cylinder_field, positions_mm, sphere_field
from tests.support.reading import warnings_in

SHAPE, GRID = (48, 48, 48), Grid((1.0, 1.0, 1.0), (1.0, 0.0, 0.0))
SCANS = {
    "axial": (SHAPE, GRID),
    "oblique": ((33, 53, 51), Grid((1.5, 0.9, 1.0), (0.8, 0.36, 0.48))),
    "fine": ((80, 80, 80), Grid((0.6, 0.6, 0.6), (0.0, 0.6, -0.8))),
}
MASK = ball(SHAPE, GRID, 22)
CHI_PPM = 0.2


def noise(shape, sd_ppm, seed=0):
    return sd_ppm * np.random.default_rng(seed).standard_normal(shape, np.float32)


def voxel_means(closed_form, shape, grid):
    """A closed form averaged over 27 points in each voxel, as a scan has partial volume."""
    fine = Grid(tuple(size / 3 for size in grid.voxel_mm), grid.b0)
    values = closed_form(tuple(3 * n for n in shape), fine)
    first = [(3 * n) // 2 - 3 * (n // 2) for n in shape]
    return ndimage.uniform_filter(values, 3)[tuple(slice(n, None, 3) for n in first)].copy()


def sphere(shape=SHAPE, grid=GRID):
    return voxel_means(lambda *scan: sphere_field(*scan, 7, CHI_PPM), shape, grid)


def assert_sphere(chi, shape=SHAPE, grid=GRID, most_scatter=0.03):
    around = chi[ball(shape, grid, 21) & ~ball(shape, grid, 10)]
    assert chi[ball(shape, grid, 5)].mean() - around.mean() == pytest.approx(CHI_PPM, rel=0.05)
    assert around.std() < most_scatter * CHI_PPM


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("sd_ppm", [0, 0.003])
def test_a_sphere_has_its_susceptibility(scan, sd_ppm):
    shape, grid = SCANS[scan]
    field = sphere(shape, grid) + noise(shape, sd_ppm)
    chi = weak_harmonic(field, ball(shape, grid, 22), grid).values
    # The linear part passes noise, and its smoothing in mm averages fewer of these larger voxels.
    assert_sphere(chi, shape, grid, 0.035 if scan == "oblique" and sd_ppm else 0.03)


# From 35° to 55°, much of an endless cylinder's spectrum lies along the cone and makes no field.
@pytest.mark.parametrize(
    ("degrees", "tolerance"),
    [(0, 0.06), (20, 0.06), (37, 0.1), (50, 0.1), (70, 0.06), (90, 0.06)],
)
@pytest.mark.parametrize("sd_ppm", [0, 0.003])
def test_a_cylinder_has_its_susceptibility(degrees, tolerance, sd_ppm):
    along, across = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    shape, grid = (33, 53, 51), Grid((1.5, 0.9, 1.0), (along, 0.6 * across, 0.8 * across))
    field = voxel_means(lambda *fine: cylinder_field(*fine, 5, CHI_PPM, 0)[0], shape, grid)
    chi = weak_harmonic(field + noise(shape, sd_ppm), ball(shape, grid, 22), grid).values
    core, near = (cylinder_field(shape, grid, radius, 1, 0)[1] for radius in (3.5, 8))
    middle = ball(shape, grid, 15)
    contrast = chi[core & middle].mean() - chi[~near & middle].mean()
    assert contrast == pytest.approx(CHI_PPM, rel=tolerance)


@pytest.mark.parametrize("sd_ppm", [0, 0.0005, 0.003])
def test_tubes_in_gel_have_their_values_however_clean_the_field(sd_ppm):
    shape, grid = (56, 56, 56), Grid((1.7, 1.7, 1.7), GRID.b0)
    z, y, x = positions_mm(shape, grid)
    gel = (x**2 + y**2 < 42**2) & (abs(z) < 36)
    centres_mm = {0.05: (20, 0), 0.1: (-20, 0), 0.2: (0, 20), 0.5: (0, -20)}
    tubes = {
        ppm: ((x - at[0]) ** 2 + (y - at[1]) ** 2 < 8**2) & (abs(z) < 29)
        for ppm, at in centres_mm.items()
    }
    truth = sum(np.float32(ppm) * tube for ppm, tube in tubes.items())
    field = dipole_field(truth, np.diag([*grid.voxel_mm, 1])[[2, 1, 0, 3]], "constant")
    local = vsharp(field + noise(shape, sd_ppm), gel, grid)
    chi = weak_harmonic(local.values, local.mask, grid).values
    chi -= chi[gel & (truth == 0)].mean()
    assert [chi[tube].mean() for tube in tubes.values()] == pytest.approx(list(tubes), abs=0.02)


def test_background_that_was_left_in_is_not_taken_for_tissue():
    left = sphere_field(SHAPE, GRID, 8, 0.5, (0, 34, 0))
    assert_sphere(weak_harmonic(sphere() + left + noise(SHAPE, 0.002), MASK, GRID).values)


# A large source has as smooth a field as the coils, and must not go with theirs.
@pytest.mark.parametrize(
    ("radius_mm", "chi_ppm", "coil_ppm", "tolerance"),
    [
        *((9, 0.2, 0.1, 0.05), (14, 0.2, 0.1, 0.05), (20, 0.4, 0, 0.05), (20, 1, 0, 0.05)),
        # Such a source rests on its edge, and total variation shrinks a faint edge the most.
        *((20, 0.2, 0, 0.06), (20, 0.2, 0.1, 0.06)),
    ],
)
def test_coil_phase_and_tissue_are_told_apart(radius_mm, chi_ppm, coil_ppm, tolerance):
    shape, grid = (60, 60, 60), Grid((2.4, 2.4, 2.4), GRID.b0)
    x, y, z = positions_mm(shape, grid)
    field = voxel_means(lambda *scan: sphere_field(*scan, radius_mm, chi_ppm), shape, grid)
    field += coil_ppm * np.cos(x / 35 + 1) * np.cos(y / 30) * np.cos(z / 40 - 0.5)
    head = ball(shape, grid, 68)
    chi = weak_harmonic(field + noise(shape, 0.002), head, grid).values
    around = chi[head & ~ball(shape, grid, radius_mm + 6)]
    contrast = chi[ball(shape, grid, radius_mm - 3)].mean() - around.mean()
    assert contrast == pytest.approx(chi_ppm, rel=tolerance)
    assert around.std() < 0.008


@pytest.mark.parametrize("given_as", ["weights", "magnitude"])
def test_voxels_without_weight_leave_no_streaks(given_as):
    spoiled = ball(SHAPE, GRID, 3, (0, 14, 0))
    field = sphere() + noise(SHAPE, 0.002) + noise(SHAPE, 0.1, seed=1) * spoiled
    trust = {given_as: np.float32(500) * ~spoiled}
    assert_sphere(weak_harmonic(field, MASK, GRID, **trust).values)


@pytest.mark.parametrize("sd_ppm", [0.001, 0.004, 0.016])
def test_the_noise_is_measured(sd_ppm):
    found = weak_harmonic(sphere() + noise(SHAPE, sd_ppm), MASK, GRID).found
    assert found["field_error_ppm"] == pytest.approx(sd_ppm, rel=0.25)


def test_a_scan_with_zeros_filled_in_is_smoothed_as_the_acquired_one():
    field = sphere() / 5 + noise(SHAPE, 0.004)
    finer = signal.resample(signal.resample(field, 96, axis=1), 96, axis=2)
    grid = Grid((1.0, 0.5, 0.5), GRID.b0)
    acquired = weak_harmonic(field, MASK, GRID)
    filled = weak_harmonic(finer, ball(finer.shape, grid, 22), grid)
    weights = [each.found["variation_weight"] for each in (acquired, filled)]
    assert weights[1] == pytest.approx(weights[0], rel=0.1)
    assert (filled.values[:, ::2, ::2] - acquired.values)[MASK].std() < 0.003
    # This sphere is faint, and the linear part passes the noise at full gain, so that weak contrast
    # keeps its value. Both maps scatter by about 0.2 of it, and by under 0.05 without that part.
    assert_sphere(5 * filled.values[:, ::2, ::2], most_scatter=0.25)


def test_structure_that_only_r2star_has_stays_out_of_the_map():
    lesion = ball(SHAPE, GRID, 4, (0, 0, 14))
    r2star = 20 + 30 * (lesion | ball(SHAPE, GRID, 7)) + noise(SHAPE, 2, seed=1)
    chi = weak_harmonic(sphere() + noise(SHAPE, 0.002), MASK, GRID, r2star=r2star).values
    assert_sphere(chi)
    assert abs(chi[lesion].mean() - np.median(chi[MASK])) < 0.005


def test_r2star_that_is_only_noise_does_no_harm():
    field = sphere() + noise(SHAPE, 0.002)
    guided = weak_harmonic(field, MASK, GRID, r2star=20 + noise(SHAPE, 10, seed=1))
    assert_sphere(guided.values)
    assert (guided.values - weak_harmonic(field, MASK, GRID).values)[MASK].std() < 0.0015


def test_a_solver_that_is_stopped_early_says_so():
    field = sphere() + noise(SHAPE, 0.002)
    whole, cut = (weak_harmonic(field, MASK, GRID, iterations=most) for most in (50, 4))
    assert whole.found["converged"]
    assert whole.found["iterations_run"] < 50
    assert not warnings_in(whole)
    assert "had not converged" in warnings_in(cut)[0]


def test_a_converged_map_is_that_of_many_more_iterations():
    field = sphere() + noise(SHAPE, 0.002)
    longer = weak_harmonic(field, MASK, GRID, iterations=100, tolerance_ppm=0).values
    change = weak_harmonic(field, MASK, GRID).values - longer
    assert abs(change[ball(SHAPE, GRID, 5)].mean()) < 0.02 * CHI_PPM
    assert change[MASK].std() < 0.003


@pytest.fixture(scope="module")
def scan():
    """Every input of a small oblique scan, read-only, and its map."""
    shape, grid = (21, 30, 27), Grid((2.0, 1.4, 1.5), (0.8, 0.36, 0.48))
    inputs = {
        "field": sphere_field(shape, grid, 6, CHI_PPM, (2, -3, 1)) + noise(shape, 0.002),
        "mask": ball(shape, grid, 18),
        "weights": 1 + noise(shape, 0.1, seed=1),
        "r2star": 20 + np.float32(20) * ball(shape, grid, 6, (2, -3, 1)) + noise(shape, 2, seed=2),
    }
    for volume in inputs.values():
        volume.flags.writeable = False
    return inputs, grid, weak_harmonic(**inputs, grid=grid).values


@given(st.permutations(range(3)), st.sets(st.integers(0, 2)))
def test_storage_order_does_not_matter(scan, order, flipped):
    inputs, grid, chi = scan

    def stored(volume):
        return np.ascontiguousarray(np.flip(volume, tuple(flipped)).transpose(order))

    b0 = tuple(-grid.b0[axis] if axis in flipped else grid.b0[axis] for axis in order)
    moved = Grid(tuple(grid.voxel_mm[axis] for axis in order), b0)
    found = weak_harmonic(**{name: stored(v) for name, v in inputs.items()}, grid=moved)
    assert np.abs(found.values - stored(chi)).max() < 0.01 * CHI_PPM


def test_the_sign_carries_through_and_the_scale_of_the_weights_does_not(scan):
    inputs, grid, chi = scan
    changed = {**inputs, "field": -inputs["field"], "weights": 1e4 * inputs["weights"]}
    np.testing.assert_allclose(weak_harmonic(**changed, grid=grid).values, -chi, atol=1e-5)


def test_values_outside_the_mask_do_not_matter(scan):
    inputs, grid, chi = scan
    mask = inputs["mask"]
    changed = {name: np.where(mask, inputs[name], np.nan) for name in inputs.keys() - {"mask"}}
    assert np.array_equal(weak_harmonic(**changed, mask=mask, grid=grid).values, chi)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_do_not_matter(scan, threads):
    inputs, grid, chi = scan
    with limit_threads(threads):
        np.testing.assert_allclose(weak_harmonic(**inputs, grid=grid).values, chi, atol=1e-5)


@given(
    st.tuples(*[st.integers(1, 12)] * 3),
    st.tuples(*[st.sampled_from([0.1, 1.0, 8.0])] * 3),
    st.sampled_from([0, 0.01, 10]),
)
def test_any_volume_gets_a_value_in_every_voxel(shape, voxel_mm, sd_ppm):
    flat = np.ones(shape, np.float32)
    chi = weak_harmonic(noise(shape, sd_ppm), flat > 0, Grid(voxel_mm), r2star=flat).values
    assert np.isfinite(chi).all()
    assert chi.all()
    assert np.abs(chi).max() <= 100 * sd_ppm + 1e-9


def test_weights_that_are_all_zero_are_refused():
    with pytest.raises(InputError, match="0 throughout"):
        weak_harmonic(sphere(), MASK, GRID, np.zeros(SHAPE, np.float32))


@pytest.mark.parametrize(("name", "value"), [("smoothing", 0), ("texture", -1), ("iterations", 1)])
def test_a_parameter_out_of_range_is_named(name, value):
    with pytest.raises(SetupError, match=name):
        full_parameters("weak-harmonic", {name: value})
