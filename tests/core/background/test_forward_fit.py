"""The forward fit finds the susceptibilities, ends and coefficients that a scan was made with."""

import numpy as np
import pytest

from qsmprep.core.background.forward_fit import forward_fit
from qsmprep.core.background.slab_ends import SlabEnds
from qsmprep.core.types import Echoes, Grid
from qsmprep.errors import InputError
from tests.support.closed_forms import ball, positions_mm, sphere_field
from tests.support.reading import warnings_in

SHAPE, GRID = (33, 55, 45), Grid((2.0, 1.2, 1.5), (0.8, 0.48, 0.36))
MHZ = 127.7
BUBBLE_MM = (2, -6, 4.5)
FORWARD_MM = positions_mm(SHAPE, GRID)[1]
GEL, BUBBLE = ball(SHAPE, GRID, 28), ball(SHAPE, GRID, 7, BUBBLE_MM)
SIGNAL = GEL & ~BUBBLE


def scan(field, times_s=(0.003, 0.005), even_rad=0.0):
    phase = np.multiply.outer(2 * np.pi * MHZ * np.array(times_s), field)
    phase[1::2] += even_rad
    magnitude = np.stack([SIGNAL.astype(np.float32)] * len(times_s))
    return Echoes(magnitude, np.angle(np.exp(1j * phase)).astype(np.float32), times_s, MHZ)


def bubble_field(chi_ppm):
    return sphere_field(SHAPE, GRID, 7, chi_ppm, BUBBLE_MM)


@pytest.mark.parametrize("times_s", [(0.004,), (0.003, 0.005), (0.003, 0.005, 0.008, 0.01)])
def test_cavity_and_polynomial_are_recovered(times_s):
    field = bubble_field(4) + 0.01 * FORWARD_MM + 4e-4 * FORWARD_MM**2
    local = forward_fit(scan(field, times_s), GEL, GRID)
    assert local.found["susceptibilities_ppm"]["cavity 1"] == pytest.approx(4, rel=0.05)
    assert local.found["polynomial_ppm"]["forward"] == pytest.approx(0.01, rel=0.02)
    assert local.found["polynomial_ppm"]["forward*forward"] == pytest.approx(4e-4, rel=0.02)
    assert not (local.mask & BUBBLE).any()
    assert local.values[local.mask].std() < 0.005
    assert not any("geometry" in warning for warning in warnings_in(local))


def test_even_echoes_get_their_own_polynomial_along_the_readout():
    even_rad = 0.4 + 0.02 * FORWARD_MM - 1e-3 * FORWARD_MM**2
    echoes = scan(bubble_field(4), (0.003, 0.005, 0.008, 0.01), even_rad)
    local = forward_fit(echoes, GEL, GRID, readout="posterior-anterior")
    expected = {"1": 0.4, "forward": 0.02, "forward*forward": -1e-3}
    assert local.found["even_less_odd_rad"] == pytest.approx(expected, rel=0.01)
    assert local.values[local.mask].std() < 0.005


def test_labels_give_a_body_that_the_magnitude_does_not_show():
    place = (0, 12, -9)
    labels = (5 * GEL + 2 * BUBBLE + 4 * ball(SHAPE, GRID, 6, place)).astype(np.int32)
    echoes = scan(bubble_field(4) + sphere_field(SHAPE, GRID, 6, -1, place))
    fitted = forward_fit(echoes, GEL, GRID, labels).found["susceptibilities_ppm"]
    assert set(fitted) == {"label 0", "label 7", "label 9"}
    # The field shows a body's moment, and a ball of voxels has not quite the sphere's volume.
    for label, radius_mm, chi_ppm in ((7, 7, 4), (9, 6, -1)):
        share = (labels == label).sum() * np.prod(GRID.voxel_mm) / (4 / 3 * np.pi * radius_mm**3)
        assert fitted[f"label {label}"] * share == pytest.approx(chi_ppm, rel=0.06)


def test_labels_of_one_value_are_refused():
    with pytest.raises(InputError, match="labels"):
        forward_fit(scan(bubble_field(4)), GEL, GRID, np.ones(SHAPE, np.int32))


def test_field_that_the_geometry_does_not_explain_is_reported():
    hidden = sphere_field(SHAPE, GRID, 12, 30, (0, 0, 42))  # leaves three times tissue's field
    assert any("not quantitative" in w for w in warnings_in(forward_fit(scan(hidden), GEL, GRID)))


@pytest.mark.parametrize("axis", range(3))
def test_slab_ends_have_the_field_of_the_dipoles_beyond_them(axis):
    shape, distances_mm = (12, 20, 16), (6.0, 11.0)
    position = positions_mm(shape, GRID)
    first, second = (position[other] for other in range(3) if other != axis)
    rod = (np.abs(first - 2) < 5) & (np.abs(second) < 4)
    found = SlabEnds.of(rod, rod, GRID).field(distances_mm, (slice(None),) * 3)[rod]

    size, step_mm, expected = GRID.voxel_mm[axis], 0.5, 0
    for face, outward, distance_mm in zip((0, -1), (-1, 1), distances_mm, strict=True):
        section = position.take(face, axis + 1)[:, rod.take(face, axis)]
        for depth_mm in np.arange(step_mm / 2, 150, step_mm):
            shift = outward * (size / 2 + distance_mm + depth_mm) * np.eye(3)[axis]
            offset = position[:, rod, None] - (section + shift[:, None])[:, None]
            squared = np.square(offset).sum(axis=0)
            dipoles = (3 * np.tensordot(GRID.b0, offset, 1) ** 2 / squared - 1) / squared**1.5
            expected += dipoles.sum(axis=1) * np.prod(GRID.voxel_mm) / size * step_mm / (4 * np.pi)
    assert np.std(found - expected) < 0.03 * np.std(expected)
