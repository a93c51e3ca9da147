import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.contrasts.swi import minimum_intensity_projection, susceptibility_weighted
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import SetupError
from qsmprep.methods.rows import full_parameters
from tests.support.closed_forms import ball, cylinder_field, positions_mm

SHAPE, GRID = (41, 48, 45), Grid((1.2, 1.0, 1.0), (1.0, 0.0, 0.0))
MASK = ball(SHAPE, GRID, 22)


def scan_of_a_cylinder(chi_ppm, times_ms):
    """It has no contrast in the magnitude, and lies in a background that wraps many times."""
    field, inside = cylinder_field(SHAPE, GRID, 1.5, chi_ppm, axis=0)
    _, y, z = positions_mm(SHAPE, GRID)
    phase = [0.05 * z + 2 * np.pi * 0.128 * t * (field + 0.03 * y) for t in times_ms]
    phase = np.angle(np.exp(1j * np.array(phase))).astype(np.float32)
    return Echoes(np.ones_like(phase), phase, tuple(t / 1000 for t in times_ms), 128.0), inside


@pytest.mark.parametrize("times_ms", [(20,), (5, 11), (5, 11, 17, 23), (4, 9, 20)])
def test_a_vein_is_dark_and_the_wraps_leave_no_mark(times_ms):
    echoes, vein = scan_of_a_cylinder(0.35, times_ms)
    swi = susceptibility_weighted(echoes, MASK, GRID)
    assert swi[vein & ball(SHAPE, GRID, 16)].max() < 0.25
    assert swi[~vein & MASK].min() > 0.85
    assert not swi[~MASK].any()


def test_a_diamagnetic_body_is_not_darkened():
    echoes, body = scan_of_a_cylinder(-0.35, (5, 11))
    np.testing.assert_allclose(susceptibility_weighted(echoes, MASK, GRID)[body & MASK], 1, 1e-5)


@pytest.mark.parametrize(("b0", "size"), [((1, 0, 0), (5, 1, 1)), ((0.3, 0, -0.95), (1, 1, 9))])
def test_the_projection_is_a_sliding_minimum_along_b0(b0, size):
    swi = np.random.default_rng(0).random((12, 13, 14), np.float32)
    projection = minimum_intensity_projection(swi, swi >= 0, Grid((2.0, 1.0, 1.0), b0), slab_mm=9)
    np.testing.assert_array_equal(projection, ndimage.minimum_filter(swi, size, mode="nearest"))


def test_neither_the_background_nor_a_dark_surface_eats_the_rim():
    swi = np.where(ndimage.binary_erosion(MASK), np.float32(1), np.float32(0.3)) * MASK
    projection = minimum_intensity_projection(swi, MASK, GRID)
    assert np.mean(projection[MASK] == swi[MASK]) > 0.95
    assert not projection[~MASK].any()


@pytest.mark.parametrize(
    ("step", "name", "value"),
    [("swi", "high_pass_mm", 0), ("swi", "power", -1), ("minip", "slab_mm", 0)],
)
def test_parameters_out_of_range_are_refused(step, name, value):
    with pytest.raises(SetupError, match=name):
        full_parameters(step, {name: value})
