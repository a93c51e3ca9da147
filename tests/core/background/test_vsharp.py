"""V-SHARP against fields from magnetostatics."""

import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.background.vsharp import vsharp
from qsmprep.core.types import Grid
from qsmprep.errors import InputError, SetupError
from qsmprep.methods.steps import run_step
from tests.support.closed_forms import ball, positions_mm, sphere_field
from tests.support.reading import warnings_in

SHAPE, GRID = (48, 48, 48), Grid((1.5, 1.5, 1.5))
SCANS = [(SHAPE, GRID), ((35, 61, 58), Grid((2.0, 1.1, 1.2), (0.8, 0.36, 0.48)))]


def background(shape, grid):
    """A pocket of air next to the object, and an imperfect shim."""
    x, y, z = positions_mm(shape, grid)
    shim = 0.5 + 0.01 * x + 2e-4 * (x * x - z * z) + 3e-4 * y * z
    return (sphere_field(shape, grid, 10, 9.4, (0, 50, 0)) + shim).astype(np.float32)


@pytest.mark.parametrize(("shape", "grid"), SCANS)
@pytest.mark.parametrize("surface_mm", [0.0, 2.0])
def test_the_background_goes_and_the_local_field_stays(shape, grid, surface_mm):
    mask, local = ball(shape, grid, 30), sphere_field(shape, grid, 6, 0.2)
    found = vsharp(local + background(shape, grid), mask, grid, surface_mm=surface_mm)
    error = (found.values - local)[found.mask]
    assert error.std() < 0.1 * local[mask].std()
    assert not found.values[~found.mask].any()
    assert np.array_equal(found.mask, mask if surface_mm else ndimage.binary_erosion(mask))


def test_a_source_near_the_surface_keeps_its_laplacian():
    mask, local = ball(SHAPE, GRID, 30), sphere_field(SHAPE, GRID, 3.5, 0.3, (24, 0, 0))
    interior, wanted = ndimage.binary_erosion(mask), ndimage.laplace(local)

    def lost(surface_mm):
        found = vsharp(local, mask, GRID, surface_mm=surface_mm)
        error = (ndimage.laplace(found.values) - wanted)[ndimage.binary_erosion(interior)]
        return np.linalg.norm(error) / np.linalg.norm(wanted[interior])

    assert lost(2.0) < 0.05 < 0.15 < lost(0.0)


def test_poor_voxels_are_peeled_from_the_surface_but_not_from_within():
    mask = ball(SHAPE, GRID, 30)
    sinus, bleed = ball(SHAPE, GRID, 7, (0, 30, 0)) & mask, ball(SHAPE, GRID, 3, (0, -23, 0))
    weights = np.where(sinus | bleed, np.float32(1), np.float32(100))
    found = vsharp(background(SHAPE, GRID) + np.float32(3) * sinus, mask, GRID, weights)
    assert np.array_equal(found.mask, mask & ~sinus)
    assert np.abs(found.values).max() < 0.01
    assert not warnings_in(found)


def test_losing_much_of_the_mask_is_reported():
    mask = ball(SHAPE, GRID, 30)
    weights = ball(SHAPE, GRID, 28).astype(np.float32)
    (warning,) = warnings_in(vsharp(background(SHAPE, GRID), mask, GRID, weights))
    assert "unreliable" in warning


def test_a_thin_slab_uses_the_spheres_that_fit():
    shape = (9, 48, 48)
    found = vsharp(background(shape, GRID), np.ones(shape, bool) & ball(shape, GRID, 30), GRID)
    assert found.found["largest_radius_mm"] == 6
    assert np.abs(found.values).max() < 0.01


def test_a_mask_without_an_interior_is_refused():
    with pytest.raises(InputError, match="three voxels"):
        vsharp(np.zeros((2, 20, 20), np.float32), np.ones((2, 20, 20), bool), GRID)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("radii_mm", ()),
        ("radii_mm", (4.0, 0.0)),
        ("threshold", 0.0),
        ("surface_mm", -1.0),
        ("least_weight", 1.0),
    ],
)
def test_a_parameter_out_of_range_is_named(name, value):
    data = {"field": background(SHAPE, GRID), "mask": ball(SHAPE, GRID, 30), "grid": GRID}
    with pytest.raises(SetupError, match=name):
        run_step("vsharp", data, {name: value})


@pytest.mark.parametrize(("voxel_mm", "reach_mm"), [((1.5, 1.5, 1.5), 6), ((2.0, 1.5, 1.5), 6.5)])
def test_the_reach_at_the_surface_follows_the_voxels_unless_it_is_set(voxel_mm, reach_mm):
    grid = Grid(voxel_mm)
    field, mask = sphere_field(SHAPE, grid, 3.5, 0.3, (24, 0, 0)), ball(SHAPE, grid, 30)
    unset, same, other = (vsharp(field, mask, grid, surface_mm=mm) for mm in (None, reach_mm, 2))
    assert unset.found["surface_mm"] == reach_mm
    assert np.array_equal(unset.values, same.values)
    assert not np.allclose(unset.values, other.values, atol=1e-3)
