"""The published unwrapping and background steps, against fields in closed form."""

import json
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.core.background.sharp import sharp
from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.phase.laplacian import unwrap_laplacian
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.published import published_parameters
from qsmprep.methods.rows import data_needed
from qsmprep.methods.steps import run_step
from tests.support.closed_forms import ball, positions_mm, sphere_field
from tests.support.reading import warnings_in

MHZ = 127.7
UPRIGHT = Grid((1.5, 1.5, 1.5), (1.0, 0.0, 0.0))
OBLIQUE = Grid((2.0, 1.2, 1.5), (0.8, 0.48, 0.36))
ONE, UNEVEN = (0.012,), (0.004, 0.009, 0.016, 0.021)
FROM_FIELD = ("sharp", "resharp", "pdf", "lbv")
FROM_PHASE = ("lcu-sharp", "harperella")
# PDF and HARPERELLA lose the harmonic part of the local field near the surface.
LARGEST_ERROR = {"pdf": 0.35, "harperella": 0.5}
EVERY_STEP = (*FROM_FIELD, *FROM_PHASE, "homodyne", "forward-fit", "laplacian", "super")


class Scene(NamedTuple):
    grid: Grid
    mask: np.ndarray
    local: np.ndarray
    total: np.ndarray


@cache
def scene(grid=UPRIGHT):
    """A ball of tissue with a bead of iron in it, near a ball of air, under a poor shim."""
    shape = tuple(int(66 / size) | 1 for size in grid.voxel_mm)
    up, forward, right = positions_mm(shape, grid)
    local = sphere_field(shape, grid, 4, 0.3, (1, 3, -2))
    background = sphere_field(shape, grid, 10, 9, (-40, 25, 0)) + 0.03 * forward + 3e-4 * up * right
    return Scene(grid, ball(shape, grid, 30), local, (local + background).astype(np.float32))


def scan(field, grid, times_s, coil=None, noise=0.0):
    if coil is None:
        up, forward, _ = positions_mm(field.shape, grid)
        coil = (2 + 0.04 * up + 2e-4 * forward**2) * (len(times_s) > 1)
    signal = np.exp(1j * (np.multiply.outer(2 * np.pi * MHZ * np.array(times_s), field) + coil))
    signal += noise * np.random.default_rng(0).standard_normal((*signal.shape, 2)) @ [1, 1j]
    magnitude, phase = np.abs(signal).astype(np.float32), np.angle(signal).astype(np.float32)
    magnitude.flags.writeable = phase.flags.writeable = False
    return Echoes(magnitude, phase, times_s, MHZ)


def run(step, view, echoes=None, **parameters):
    if echoes is None and "echoes" in data_needed(step):
        echoes = scan(view.total, view.grid, UNEVEN)
    data = {"echoes": echoes, "field": view.total, "mask": view.mask, "grid": view.grid}
    return run_step(step, data, parameters)


def relative_error(found, truth):
    return np.std((found.values - truth)[found.mask]) / np.std(truth[found.mask])


@pytest.mark.parametrize("grid", [UPRIGHT, OBLIQUE])
@pytest.mark.parametrize("step", FROM_FIELD + FROM_PHASE)
def test_background_fifty_times_the_local_field_is_removed(step, grid):
    view = scene(grid)
    assert view.total[view.mask].std() > 50 * view.local[view.mask].std()
    found = run(step, view)
    assert relative_error(found, view.local) < LARGEST_ERROR.get(step, 0.15)
    assert not found.values[~found.mask].any()
    assert not (found.mask & ~view.mask).any()


@pytest.mark.parametrize("laplacian", ["sine-cosine", "wrapped-steps"])
def test_harperella_takes_the_coil_phase_out_of_one_echo(laplacian):
    view = scene()
    coil = np.cos(positions_mm(view.mask.shape, view.grid)[1] / 15)
    echoes = scan(view.total, view.grid, ONE, coil)
    fitted = run("harperella", view, echoes, laplacian=laplacian)
    published = run("harperella", view, echoes, laplacian=laplacian, coil_degree=0)
    assert relative_error(fitted, view.local) < 0.6 < 1 < relative_error(published, view.local)


@pytest.mark.parametrize("times_s", [ONE, UNEVEN[:2], UNEVEN])
@pytest.mark.parametrize("step", ["laplacian", "super"])
def test_total_field_is_recovered_without_the_coil_phase(step, times_s):
    view = scene(OBLIQUE)
    found = run(step, view, scan(view.total, view.grid, times_s, noise=0.003))
    total = found.values + found.others.get("inhomogeneity", 0)
    assert np.std((total - view.total)[view.mask]) < 2e-3


def test_later_echoes_lower_the_noise():
    view = scene()
    few, many = (
        run("laplacian", view, scan(view.total, view.grid, times_s, noise=0.05))
        for times_s in (UNEVEN[:2], UNEVEN)
    )
    best_ppm = 0.05 / (2 * np.pi * MHZ * np.linalg.norm(UNEVEN))
    errors = [np.std((found.values - view.total)[view.mask]) for found in (few, many)]
    assert errors[1] < min(errors[0] / 2, 1.3 * best_ppm)


def test_echoes_that_are_relative_to_the_first_keep_their_contrast():
    view = scene()
    echoes = scan(view.total, view.grid, UNEVEN, coil=-2 * np.pi * MHZ * UNEVEN[0] * view.total)
    usual, relative = run("lcu-sharp", view), run("lcu-sharp", view, echoes)
    assert relative_error(relative, usual.values) < 0.1


@given(st.tuples(*[st.floats(-2.5, 2.5)] * 3), st.integers(0, 100))
def test_laplacian_unwrapping_is_exact_for_steps_under_half_a_turn(slopes, seed):
    shape = (9, 14, 11)
    rough = np.random.default_rng(seed).uniform(-0.3, 0.3, shape)
    phase = np.tensordot(slopes, np.indices(shape), 1) + rough
    mask = ball(shape, UPRIGHT, 9)
    unwrapped = unwrap_laplacian(np.angle(np.exp(1j * phase)).astype(np.float32), mask)
    turns = (unwrapped - phase)[mask] / (2 * np.pi)
    assert np.abs(turns - np.rint(turns[0])).max() < 0.02


@pytest.mark.parametrize("match_laplacian", [True, False])
def test_super_fits_a_polynomial_of_its_degree_exactly(match_laplacian):
    view = scene(OBLIQUE)
    up, forward, right = positions_mm(view.mask.shape, view.grid) / 30
    field = 0.3 * up + 0.2 * forward**2 - 0.5 * up**3 * forward**2 * right**3 + 0.05 * right**8
    found = run("super", view, scan(field, view.grid, ONE), match_laplacian=match_laplacian)
    assert np.abs(found.values).max() < 1e-4
    assert np.abs(found.others["inhomogeneity"] - field)[view.mask].max() < 1e-4
    assert found.found["voxels_still_wrapped"] == 0


def test_super_adds_no_sources_when_it_chases_a_harmonic_field():
    view = scene()
    total = sphere_field(view.mask.shape, view.grid, 7, 9, (-39, 0, 0))
    echoes = scan(total, view.grid, UNEVEN[:2], noise=0.001)
    matched, published = (
        sharp(run("super", view, echoes, match_laplacian=match).values, view.mask, view.grid)
        for match in (True, False)
    )
    exact = sharp(total, view.mask, view.grid).values
    assert np.std(matched.values - exact) < np.std(published.values - exact) / 3


@pytest.mark.parametrize(("time_s", "wraps"), [(0.002, False), (0.012, True)])
def test_super_as_published_warns_of_the_wraps_that_it_leaves(time_s, wraps):
    view = scene()
    total = sphere_field(view.mask.shape, view.grid, 7, 9, (-39, 0, 0))
    echoes = scan(total, view.grid, (time_s,), noise=0.02)
    found = run("super", view, echoes, **published_parameters("super")["super"])
    error = (found.values + found.others["inhomogeneity"] - total)[view.mask]
    assert (np.ptp(error) > 0.5 / (MHZ * time_s)) == wraps
    assert any("left wraps" in text for text in warnings_in(found)) == wraps


@pytest.mark.parametrize("radius_mm", [1.0, 3.0, 5.5])
def test_lcu_sharp_is_sharp_on_the_exact_phase(radius_mm):
    view = scene(OBLIQUE)
    found = run("lcu-sharp", view, scan(view.total, view.grid, (0.006,)), radius_mm=radius_mm)
    exact = run("sharp", view, radius_mm=radius_mm)
    assert found.found["wrapped_share"] > 0.01
    assert np.array_equal(found.mask, exact.mask)
    assert np.abs(found.values - exact.values).max() < 1e-4


def test_lcu_sharp_leaves_out_spheres_that_span_half_a_turn():
    view = scene()
    echoes = scan(view.total, view.grid, (0.016,))
    guarded = run("lcu-sharp", view, echoes, radius_mm=6.0)
    kept = run("lcu-sharp", view, echoes, radius_mm=6.0, doubtful_share=1)
    assert relative_error(guarded, view.local) < 0.5 < 1 < relative_error(kept, view.local)
    assert "left out" in warnings_in(guarded)[0]
    assert "shades the map" in warnings_in(kept)[0]


@pytest.mark.parametrize("time_s", [0.004, 0.012])
def test_harperella_as_published_warns_of_a_mask_that_reaches_noise(time_s):
    view = scene()
    echoes = scan(view.total, view.grid, (time_s,), noise=0.01)
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, echoes.phase.shape).astype(np.float32)
    echoes = replace(echoes, phase=np.where(view.mask, echoes.phase, noise))
    published = published_parameters("harperella")["harperella"]
    whole, eroded = (
        run("harperella", view._replace(mask=mask), echoes, **published)
        for mask in (view.mask, ball(view.mask.shape, view.grid, 27))
    )
    assert relative_error(whole, view.local) > 5 * relative_error(eroded, view.local)
    assert "eroded" in warnings_in(whole)[0]
    assert not warnings_in(eroded)


@pytest.mark.parametrize(("plane", "passed"), [(None, 0.5), ("axial", 0.5), ("coronal", 0.0)])
def test_homodyne_passes_a_ripple_as_its_hann_window_says(plane, passed):
    shape = (6, 32, 20)
    ripple = 0.002 * np.cos(2 * np.pi * 4 * np.indices(shape)[1] / 32)
    view = Scene(OBLIQUE, np.ones(shape, bool), ripple, ripple + 0.1)
    chosen = {"plane": plane} if plane else {}
    found = run("homodyne", view, scan(view.total, view.grid, ONE), window=16, **chosen)
    assert np.abs(found.values - passed * ripple).max() < 1e-5


@pytest.mark.parametrize("step", [*FROM_PHASE, "laplacian", "super"])
def test_phase_without_signal_does_not_count(step):
    view = scene()
    echoes = scan(view.total, view.grid, UNEVEN)
    dead = ball(view.mask.shape, view.grid, 2, (10, -10, 10))
    spoiled = replace(
        echoes, magnitude=echoes.magnitude * ~dead, phase=np.where(dead, -3.14, echoes.phase)
    )
    usual, found = run(step, view, echoes), run(step, view, spoiled)
    assert np.abs(found.values - usual.values).max() < 3e-3
    assert not found.weights[dead].any()


@cache
def slab():
    """Nine slices, with tissue up to every face."""
    view, cut = scene(OBLIQUE), np.s_[12:21, 10:41, 8:36]
    return Scene(OBLIQUE, np.ones_like(view.mask[cut]), view.local[cut], view.total[cut].copy())


@pytest.mark.parametrize("step", EVERY_STEP)
def test_slab_gives_plain_results_that_repeat_at_any_thread_count(step):
    with limit_threads(1):
        first, again = run(step, slab()), run(step, slab())
    with limit_threads(3):
        threaded = run(step, slab())
    assert first.values.dtype == np.float32
    assert first.values.tobytes() == again.values.tobytes()
    assert relative_error(threaded, first.values) < 0.01
    assert (first.weights is not None) == (step not in FROM_FIELD)
    assert json.loads(json.dumps(first.found, allow_nan=False)) == first.found


@pytest.mark.parametrize("step", EVERY_STEP)
def test_result_does_not_depend_on_the_order_of_the_axes(step):
    view, order = slab(), (1, 2, 0)
    grid = Grid(*(tuple(along[n] for n in order) for along in (OBLIQUE.voxel_mm, OBLIQUE.b0)))
    turned = Scene(grid, *(np.ascontiguousarray(volume.transpose(order)) for volume in view[1:]))
    usual, found = (run(step, v, scan(v.total, v.grid, UNEVEN, coil=1)) for v in (view, turned))
    assert relative_error(found, usual.values.transpose(order)) < 0.05


@pytest.mark.parametrize("step", [*FROM_PHASE, "sharp", "resharp", "lbv", "super", "forward-fit"])
def test_mask_that_leaves_nothing_is_refused(step):
    view = slab()
    speck = np.zeros_like(view.mask)
    speck[3:5, 3:9, 3:9] = True
    with pytest.raises(InputError, match="--config"):
        run(step, view._replace(mask=speck))


@pytest.mark.parametrize(
    ("step", "name", "value"),
    [
        ("sharp", "radius_mm", 0),
        ("sharp", "threshold", 1),
        ("resharp", "regularisation", 0),
        ("pdf", "max_iterations", 0),
        ("lbv", "peel_mm", -1),
        ("homodyne", "window", 1),
        ("lcu-sharp", "doubtful_share", 2),
        ("harperella", "radius_mm", -1),
        ("harperella", "coil_degree", 40),
        ("super", "degree", 0),
        ("forward-fit", "degree", 9),
        ("forward-fit", "air_threshold", 1),
    ],
)
def test_parameter_out_of_range_is_refused(step, name, value):
    with pytest.raises(SetupError, match=name):
        run(step, slab(), **{name: value})
