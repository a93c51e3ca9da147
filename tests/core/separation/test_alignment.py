import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qsmprep.core.separation.alignment import RateMap, align_r2, resample_rate
from qsmprep.core.types import Grid
from tests.support.closed_forms import ball
from tests.support.datasets import smooth_noise

SHAPE = (36, 40, 38)
BRAIN = ball(SHAPE, Grid((4.0, 4.0, 4.0)), 68)


def head(seed=0, voxel_mm=4.0):
    rng = np.random.default_rng(seed)
    r2 = 14 + 1.5 * (smooth_noise(rng, SHAPE, 1.5) + smooth_noise(rng, SHAPE, 3))
    r2star = r2 + 6 + 2 * smooth_noise(rng, SHAPE, 1)
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = -voxel_mm * np.array(SHAPE) / 2
    return RateMap(np.float32(r2 * BRAIN), affine), RateMap(np.float32(r2star * BRAIN), affine)


def motion(degrees, mm):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = mm
    return matrix


@pytest.mark.parametrize(
    ("voxel_mm", "degrees", "voxels"),
    [(4.0, (3, -2, 1), (1, 0, -0.5)), (4.0, (-8, 3, 6), (-2, 2, 1)), (0.3, (4, 0, -5), (1, 1, 0))],
)
def test_a_head_that_moved_is_followed(voxel_mm, degrees, voxels):
    r2, r2star = head(voxel_mm=voxel_mm)
    true = motion(degrees, np.multiply(voxels, voxel_mm))
    moved = RateMap(r2.values, true @ r2.affine)
    aligned, finding = align_r2(moved, r2star)
    assert finding.outcome.startswith("registered")
    assert not finding.warning
    by_header = resample_rate(moved, r2star.affine, SHAPE)
    errors = [np.abs(v - r2.values)[BRAIN & (v > 0)].mean() for v in (aligned, by_header)]
    assert errors[0] < errors[1] / 5
    points = r2.affine @ np.c_[np.argwhere(BRAIN), np.ones(BRAIN.sum())].T
    missed_mm = np.linalg.norm((finding.evidence["matrix"] - true) @ points, axis=0)
    assert missed_mm.mean() < 0.2 * voxel_mm


def test_a_bright_rim_of_r2star_does_not_pull_r2():
    r2, r2star = head()
    rim = BRAIN & ~np.roll(BRAIN, 1, axis=0)
    spoiled = RateMap(r2star.values + np.float32(60) * rim, r2star.affine)
    moved = RateMap(r2.values, motion((3, 0, 2), (4, 0, -3)) @ r2.affine)
    np.testing.assert_array_equal(align_r2(moved, spoiled)[0], align_r2(moved, r2star)[0])


def test_a_slab_of_thick_slices_is_registered_and_not_stretched():
    r2, r2star = head()
    thick = np.where(
        BRAIN[12:24:2] & BRAIN[13:24:2], (r2.values[12:24:2] + r2.values[13:24:2]) / 2, 0
    )
    slices = np.diag([2.0, 1, 1, 1])
    slices[0, 3] = 12.5
    aligned, _ = align_r2(
        RateMap(thick, motion((2, 3, 0), (4, -3, 2)) @ r2.affine @ slices), r2star
    )
    assert not aligned[:11].any()
    assert not aligned[25:].any()
    assert np.abs(aligned - r2.values)[BRAIN & (aligned > 0)].mean() < 0.3


def test_a_still_head_and_a_uniform_map_are_left_as_they_are():
    r2, r2star = head()
    for rate in (r2, RateMap(np.float32(13 * BRAIN), r2.affine)):
        aligned, finding = align_r2(rate, r2star)
        np.testing.assert_array_equal(aligned, rate.values)
        assert not finding.warning


def test_another_heads_map_is_warned_of():
    _, finding = align_r2(head(1)[0], head()[1])
    assert "does not resemble" in finding.warning
