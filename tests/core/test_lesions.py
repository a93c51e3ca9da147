import numpy as np
import pytest

from qsmprep.core.lesions import columns, lesion_rows, number_lesions
from qsmprep.core.types import Grid
from qsmprep.methods.products import CHI, PARAMAGNETIC, R2STAR
from tests.support.closed_forms import ball


@pytest.mark.parametrize("voxel_mm", [(1.0, 1.0, 1.0), (3.0, 0.8, 0.8)])
def test_each_lesion_is_set_against_its_own_surroundings(voxel_mm):
    grid, shape = Grid(voxel_mm), tuple(round(60 / size) | 1 for size in voxel_mm)
    large, near = ball(shape, grid, 6, (0, 0, -16)), ball(shape, grid, 4, (0, 12, -16))
    small = ball(shape, grid, 3.1, (0, 0, 16))
    tissue = np.where(np.arange(shape[2]) < shape[2] / 2, -0.03, 0.01)
    chi = (tissue + 0.05 * large + 0.4 * near - 0.02 * small).astype(np.float32)
    lesions, names = number_lesions((large | near | small).astype(np.int32))
    affine = np.diag([*voxel_mm, 1])[[2, 1, 0, 3]]
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    everywhere = np.ones(shape, bool)
    maps = {CHI: chi, R2STAR: None, PARAMAGNETIC: 2 * chi}
    rows = lesion_rows(lesions, names, grid, affine, everywhere, maps)

    def column(name):
        return [row[name] for row in rows]

    volumes = [np.prod(voxel_mm) * lesion.sum() for lesion in (large, near, small)]
    assert column("volume_mm3") == pytest.approx(volumes)
    assert column("chi_surround_ppm") == pytest.approx([-0.03, -0.03, 0.01])
    assert column("chi_contrast_ppm") == pytest.approx([0.05, 0.4, -0.02])
    assert column("para_contrast_ppm") == pytest.approx([0.1, 0.8, -0.04])
    assert column("x_mm") == pytest.approx([-16, -16, 16], abs=0.9)
    assert column("y_mm") == pytest.approx([0, 12, 0], abs=0.9)
    assert set(rows[0]) < set(columns(maps))


def test_lesions_that_touch_stay_apart_if_the_mask_tells_them_apart():
    drawn = np.zeros((4, 4, 9), np.int32)
    drawn[1, 1] = [7, 7, 2, 0, 2, 2, 2, 0, 0]
    lesions, names = number_lesions(drawn)
    assert lesions[1, 1].tolist() == [3, 3, 2, 0, 1, 1, 1, 0, 0]
    assert names == {1: "lesion 1 (value 2)", 2: "lesion 2 (value 2)", 3: "lesion 3 (value 7)"}
    assert number_lesions(0 * drawn)[1] == {}
