from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from qsmprep.core.labels.refinement import MOST_SHIFT_MM, refine_labels
from qsmprep.core.labels.warp import GaussianBumps, SmoothField, sample_with_slopes
from tests.support.nuclei import NAMES, NUCLEI, deep_brain, dice


def refine(brain):
    return refine_labels(brain.atlas, *brain.maps)


@pytest.fixture(scope="module")
def usual():
    brain = deep_brain()
    return brain, refine(brain)


@pytest.mark.parametrize(
    ("seed", "voxel_mm", "has_r2star"),
    [(1, (1.0, 1.0, 1.0), True), (2, (1.0, 1.0, 1.0), False), (3, (2.0, 0.7, 0.7), True)],
)
def test_a_known_warp_is_undone(seed, voxel_mm, has_r2star):
    brain = deep_brain(seed, voxel_mm)
    refined = refine(brain if has_r2star else replace(brain, r2star=None))
    assert min(dice(brain.atlas, brain.truth, index) for index in NUCLEI) < 0.6
    assert min(dice(refined, brain.truth, index) for index in NUCLEI) > 0.8


def test_a_region_without_iron_moves_with_its_neighbours(usual):
    brain, refined = usual
    for index in NAMES.keys() - NUCLEI.keys():
        assert dice(refined, brain.truth, index) > dice(brain.atlas, brain.truth, index) + 0.15


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("changed", [("red nucleus", "putamen"), ("substantia nigra", "pallidum")])
def test_labels_do_not_chase_brightness(changed, factor, usual):
    brain, before = usual
    other = deep_brain(iron=dict.fromkeys(changed, factor))
    after = refine(other)
    for index, nucleus in NUCLEI.items():
        assert (after == index).sum() == pytest.approx((before == index).sum(), rel=0.05)
        if nucleus.name in changed:
            planted = (other.chi - brain.chi)[brain.truth == index].mean()
            shown = other.chi[after == index].mean() - brain.chi[before == index].mean()
            assert shown == pytest.approx(planted, rel=0.15)


def test_a_label_does_not_follow_its_neighbours_iron_in_a_blurred_map():
    def volumes(factor):
        names = ("putamen", "pallidum", "red nucleus", "substantia nigra")
        brain = deep_brain(iron=dict(zip(names, [factor, 1 / factor] * 2, strict=True)))
        chi, r2star = (ndimage.gaussian_filter(own, 0.5) for own in (brain.chi, brain.r2star))
        return np.bincount(refine(replace(brain, chi=chi, r2star=r2star)).ravel())[list(NUCLEI)]

    assert np.abs([volumes(0.5), volumes(2)] / volumes(1) - 1).max() < 0.05


def test_neither_the_reference_nor_the_scale_nor_the_numbering_matters(usual):
    brain, refined = usual
    large = {index + 2**40: nucleus for index, nucleus in NUCLEI.items()}
    atlas = np.where(brain.atlas, brain.atlas + np.int64(2**40), 0)
    other = refine_labels(atlas, large, 2 * brain.chi - 0.25, 2 * brain.r2star, *brain.maps[3:])
    assert min(dice(other % 2**40, refined, index) for index in NAMES) > 0.97


def test_no_label_goes_further_than_the_limit_for_iron_that_lies_beyond_it(usual):
    brain, _ = usual
    atlas = np.roll(brain.truth, 8, axis=1)
    refined = refine(replace(brain, atlas=atlas))
    for index in NAMES:
        moved = np.subtract(*(ndimage.center_of_mass(own == index) for own in (refined, atlas)))
        assert np.linalg.norm(moved) < MOST_SHIFT_MM + 0.5


def test_a_map_that_shows_nothing_leaves_the_labels_where_they_are(usual):
    brain, _ = usual
    infant = deep_brain(iron={nucleus.name: 0 for nucleus in NUCLEI.values()})
    assert refine(infant) is infant.atlas
    assert refine(replace(brain, chi=0 * brain.chi, r2star=None)) is brain.atlas
    assert refine(replace(brain, mask=~brain.mask)) is brain.atlas
    assert refine_labels(brain.atlas, {}, *brain.maps[1:]) is brain.atlas


def test_what_lies_outside_the_mask_guides_nothing(usual):
    brain, _ = usual
    mask = brain.mask.copy()
    mask[:, :, :22] = False
    first, second = (
        refine(replace(brain, chi=np.where(mask, brain.chi, np.float32(ppm)), mask=mask))
        for ppm in (0, 5)
    )
    assert np.array_equal(first, second)
    assert dice(first, brain.truth, 103) > 0.8


def test_the_field_has_its_adjoint_and_the_samples_are_scipys():
    rng = np.random.default_rng(0)
    field = SmoothField(
        [GaussianBumps(8, 2), GaussianBumps(3, 1)], [9, 11, 13], list(map(np.arange, (10, 12, 14)))
    )
    coefficients, image = rng.standard_normal(field.size), rng.random((10, 12, 14), np.float32)
    forth, back = (field(coefficients) * image).sum(), coefficients @ field.adjoint(image)
    assert forth == pytest.approx(back, rel=1e-4)
    points = rng.random((3, 50), np.float32) * 8
    expected = ndimage.map_coordinates(image, points, order=1)
    assert sample_with_slopes(image, points)[0] == pytest.approx(expected, abs=1e-5)
