import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.reference import find_ventricles, subtract_reference
from qsmprep.core.regions import region_rows
from qsmprep.core.types import Grid
from qsmprep.errors import InputError
from qsmprep.methods.products import CHI, R2STAR
from tests.support.closed_forms import ball


@pytest.mark.parametrize("seed", range(3))
def test_rows_agree_with_scipy_over_the_voxels_that_have_a_value(seed):
    rng, shape = np.random.default_rng(seed), (9, 10, 11)
    labels = rng.choice([0, 3, 700], shape).astype(np.int32)
    chi, r2star = rng.standard_normal((2, *shape), np.float32)
    mask = rng.random(shape) < 0.7
    names = {700: "far", 3: "near", 5: "absent"}
    near, absent, far = region_rows(
        labels, names, Grid((1, 2, 3)), mask, {CHI: chi, R2STAR: r2star}
    )
    for row in (near, far):
        index = row["index"]
        assert row["volume_mm3"] == 6 * (labels == index).sum()
        assert row["coverage"] == pytest.approx(mask[labels == index].mean(), abs=1e-4)
        assert row["chi_mean_ppm"] == pytest.approx(
            ndimage.mean(chi, labels * mask, index), abs=1e-6
        )
        assert row["r2star_median_per_s"] == pytest.approx(
            ndimage.median(r2star, labels * mask, index), abs=1e-3
        )
        assert row["chi_sd_ppm"] == pytest.approx(chi[labels * mask == index].std(), abs=1e-5)
    assert (absent["volume_mm3"], absent["chi_mean_ppm"]) == (0, None)


def test_the_ventricles_are_the_deep_fluid_and_not_the_fluid_around_the_brain():
    shape, grid = (64, 64, 64), Grid((2.0, 2.0, 2.0))
    brain, ventricle = ball(shape, grid, 60), ball(shape, grid, 10, (0, 8, 0))
    r2star = np.where(ball(shape, grid, 54) & ~ventricle, 20, 3)
    r2star = (brain * np.random.default_rng(0).normal(r2star, 2)).astype(np.float32)
    found = find_ventricles(r2star, brain, grid)
    assert not (found & ~ventricle).any()
    assert found.sum() > 0.6 * ventricle.sum()
    with pytest.raises(InputError, match="no ventricles"):
        find_ventricles(r2star + 20, brain, grid)


def test_a_reference_outside_the_map_is_refused():
    mask = ball((9, 9, 9), Grid((1, 1, 1)), 3)
    with pytest.raises(InputError, match="no voxel"):
        subtract_reference(np.ones(mask.shape, np.float32), mask, ~mask)
