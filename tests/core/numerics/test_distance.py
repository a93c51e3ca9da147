import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from qsmprep.core.numerics.distance import depth_mm, distance_to
from qsmprep.core.numerics.morphology import dilate, erode
from qsmprep.core.numerics.spheres import sphere_weights
from qsmprep.core.numerics.threads import limit_threads
from qsmprep.core.types import Grid

shapes = st.tuples(*[st.integers(1, 18)] * 3)
voxels = st.tuples(*[st.sampled_from([0.5, 0.9, 1.0, 1.5, 3.0])] * 3)
seeds = st.integers(0, 2**32 - 1)


def sparse(shape, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.01
    mask.flat[rng.integers(mask.size)] = True
    return mask


@given(shapes, voxels, seeds, st.floats(0.4, 30), st.integers(1, 3))
def test_distances_match_scipy(shape, voxel_mm, seed, limit_mm, threads):
    target = sparse(shape, seed)
    with limit_threads(threads):
        distance = distance_to(target, voxel_mm, limit_mm)
    expected = ndimage.distance_transform_edt(~target, voxel_mm)
    np.testing.assert_allclose(distance, np.minimum(expected, limit_mm), rtol=1e-5)


@given(shapes, voxels, seeds)
def test_depth_counts_the_edge_of_the_volume_as_outside(shape, voxel_mm, seed):
    mask = ~sparse(shape, seed)
    expected = ndimage.distance_transform_edt(np.pad(mask, 1), voxel_mm)[1:-1, 1:-1, 1:-1]
    np.testing.assert_allclose(depth_mm(mask, voxel_mm, 5.0), np.minimum(expected, 5), rtol=1e-5)


@given(shapes, voxels, seeds, st.sampled_from([0.9, 1.0, 2.0, 2.7]))
def test_erosion_and_dilation_use_the_support_of_the_sphere(shape, voxel_mm, seed, radius_mm):
    grid, mask = Grid(voxel_mm), sparse(shape, seed)
    sphere = sphere_weights(grid, radius_mm) > 0
    padded, inner = np.pad(mask, 6), np.s_[6:-6, 6:-6, 6:-6]
    dilated = ndimage.binary_dilation(padded, sphere)[inner]
    eroded = ndimage.binary_erosion(np.pad(~mask, 6), sphere)[inner]
    np.testing.assert_array_equal(dilate(mask, grid, radius_mm), dilated)
    np.testing.assert_array_equal(erode(~mask, grid, radius_mm), eroded)
