"""Metal, air and tissue that is not brain get no value, and the brain keeps its own."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import hard_cases
from benchmarks.head_phantom import dipole_field
from qsmprep.core.masking.brain import brain_mask
from qsmprep.core.reliability.rim import without_shifted_rim
from qsmprep.core.reliability.rough_tissue import without_rough_tissue
from qsmprep.core.types import Grid
from qsmprep.methods import exclusions
from qsmprep.methods.brain_size import BrainSize
from qsmprep.methods.table import STEPS
from tests.support.closed_forms import ball
from tests.support.hard_heads import echoes_and_grid, fresh_head, run_default


@pytest.fixture
def head(simulated_head):
    return fresh_head(simulated_head("small"))


@pytest.fixture(scope="module")
def clean(simulated_head):
    return run_default(fresh_head(simulated_head("small")))


def excluded(step, data, as_published=False, **parameters):
    size = BrainSize(1.0, data["grid"])
    kept, done = exclusions.exclude(STEPS[step], data, size, as_published, **parameters)
    return kept, list(done.findings)


def sources_in(head, mask=None, as_published=False):
    echoes, grid = echoes_and_grid(head)
    mask = brain_mask(echoes, grid) if mask is None else np.ascontiguousarray(mask.T)
    data = {"echoes": echoes, "grid": grid, "mask": mask, "affine": head.affine[:, [2, 1, 0, 3]]}
    kept, findings = excluded("best-path", data, as_published)
    return kept.T, findings


def change_ppb(outcome, clean, where):
    where = where & outcome.valued & clean.valued
    return 1000 * (outcome.values - clean.values)[where]


def test_a_lead_and_a_clip_are_named_and_leave_the_rest_of_the_map_alone(head, clean):
    hard_cases.electrode(head, (-12, -14, -6), (-30, 25, 60))
    hard_cases.metal_clip(head, (28, -45, 20), 2e4)
    outcome = run_default(head)
    (finding,) = outcome.findings
    places = {source["kind"]: source for source in finding.evidence["sources"]}
    assert places["void"]["position_mm"] == pytest.approx([28, -45, 20], abs=2)
    assert "left" in places["lead"]["side"]
    assert "metal" in finding.warning
    assert not finding.do_not_use
    assert not outcome.valued[np.linalg.norm(head.offsets_mm((28, -45, 20)), axis=-1) < 6].any()
    assert outcome.valued[head.scored].mean() > 0.97
    assert change_ppb(outcome, clean, head.scored).std() < 6
    assert clean.findings == []


@pytest.mark.parametrize(
    ("centre", "ppm_mm3", "void_mm", "tolerance_mm"),
    [
        pytest.param((-25, -30, 30), 9.4 * 4190, 10, 2, id="air in a cavity"),
        pytest.param((55, -20, 62), 3e4, 3, 3, id="a screw in the skull"),
        pytest.param((28, 53, 26), 9.4 * 2140, 8, 3, id="air over the frontal lobe"),
        pytest.param((-48, -67, 28), 3e4, 3, 3, id="a clip in the cortex"),
        pytest.param((16, -61, -46), 9.4 * 5570, 11, 3, id="air in the cerebellum"),
        pytest.param((62, -55, 48), 3e5, 5, 5, id="a shunt's valve"),
        pytest.param((22, 48, -62), 1.2e6, 8, 6, id="a steel crown"),
        pytest.param((0, 55, -70), 4e6, 8, 15, id="braces"),
    ],
)
def test_a_source_is_named_with_its_place(head, centre, ppm_mm3, void_mm, tolerance_mm):
    head.implant([centre], ppm_mm3, void_mm)
    _, (finding,) = sources_in(head)
    (source,) = finding.evidence["sources"]
    assert source["position_mm"] == pytest.approx(centre, abs=tolerance_mm)


def test_a_published_method_keeps_the_source_and_is_not_to_be_used(head):
    hard_cases.metal_clip(head)
    kept, (finding,) = sources_in(head, head.brain, as_published=True)
    assert finding.do_not_use
    np.testing.assert_array_equal(kept, head.brain)


def test_without_exclusions_every_voxel_of_the_mask_gets_a_value(head):
    hard_cases.metal_clip(head)
    mask = ndimage.binary_dilation(head.brain, iterations=2)
    assert run_default(head, 2, mask).valued[mask].mean() < 0.97
    outcome = run_default(head, 2, mask, exclusions={"enabled": False})
    np.testing.assert_array_equal(outcome.valued, mask)
    assert [own.level for own in outcome.findings if own.code == "strong-sources"] == ["do not use"]


@pytest.mark.parametrize("spoil", [hard_cases.ghosts, lambda head: head.retime([20]), id])
def test_sinuses_ghosts_and_late_echoes_are_no_metal(head, spoil):
    spoil(head)
    assert sources_in(head, ndimage.binary_dilation(head.brain))[1] == []


def test_bleeds_keep_their_values(head):
    bleeds = [
        np.linalg.norm(head.offsets_mm(centre), axis=-1) < 9
        for centre in ((30, -12, 32), (-52, -20, 35))
    ]
    both = ndimage.gaussian_filter(1.0 * (bleeds[0] | bleeds[1]), 0.5)
    head.signal *= head.turn(dipole_field(both, head.affine, "constant"))
    head.signal *= np.exp(-120 * both * head.te)
    outcome = run_default(head)
    assert outcome.findings == []
    for bleed in map(ndimage.binary_erosion, bleeds):
        assert outcome.valued[bleed].mean() > 0.95
        assert outcome.values[bleed].mean() == pytest.approx(1, abs=0.25)


def test_a_large_bleed_in_the_cortex_is_kept_or_named(head):
    inside = np.linalg.norm(head.offsets_mm((-56, -25, 30)), axis=-1) < 13
    bleed = ndimage.gaussian_filter(1.0 * (inside & head.brain), 0.5)
    head.signal *= head.turn(dipole_field(1.4 * bleed, head.affine, "constant"))
    head.signal *= np.exp(-150 * bleed * head.te)
    kept, findings = sources_in(head)
    # Every warning of a source has the word "bleed", so only its place tells that it is this one.
    places = [source["position_mm"] for own in findings for source in own.evidence["sources"]]
    is_named = any(np.linalg.norm(np.subtract(place, (-56, -25, 30))) < 13 for place in places)
    assert kept[bleed > 0.5].mean() > 0.9 or is_named


def test_a_rim_of_marrow_does_not_move_the_reference(head, clean):
    hard_cases.shifted_rim(head, -0.3)
    outcome = run_default(head)
    assert abs(change_ppb(outcome, clean, head.scored).mean()) < 3
    assert outcome.valued[head.brain].mean() > 0.97


@pytest.mark.parametrize("centre", [(-70, -25, 25), (30, 55, 40)])
def test_the_mask_stays_out_of_the_gap_in_a_skull(head, centre):
    hard_cases.craniectomy(head, centre)
    mask = brain_mask(*echoes_and_grid(head)).T
    assert mask[head.brain].mean() > 0.995
    assert np.mean(ndimage.distance_transform_edt(~head.brain, 2)[mask] > 5) < 0.01


def steep_harmonic_field(voxel_mm, sd_ppm):
    grid, rng = Grid(voxel_mm), np.random.default_rng(0)
    shape = tuple(int(120 / size) for size in voxel_mm)
    z, y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    field = (2 * z**2 - x**2 - y**2 + x + sd_ppm * rng.standard_normal(shape)).astype(np.float32)
    brain = ball(shape, grid, 42)
    return field, brain, grid, rng


@pytest.mark.parametrize(
    ("voxel_mm", "sd_ppm", "most_left"),
    [
        ((2.0, 2.0, 2.0), 0.002, 0.05),
        ((3.0, 1.2, 1.2), 0.0005, 0.05),
        # The fine axes set the Laplacian's noise, and a step across the thick slices adds only
        # 0.2 / 3² to it: about three deviations. So some rim stays where it faces that way.
        ((3.0, 1.2, 1.2), 0.002, 0.2),
    ],
)
def test_only_a_shifted_rim_leaves_a_steep_harmonic_field(voxel_mm, sd_ppm, most_left):
    field, brain, grid, _ = steep_harmonic_field(voxel_mm, sd_ppm)
    for trim in (without_shifted_rim, without_rough_tissue):
        assert trim(field, brain, grid)[brain].mean() > 0.999

    rim = brain & ~ndimage.binary_erosion(brain) & (np.arange(brain.shape[2]) >= brain.shape[2] / 2)
    kept = without_shifted_rim(field + np.float32(0.2) * rim, brain, grid)
    assert kept[rim].mean() < most_left
    assert kept[brain & ~rim].mean() > 0.99


@pytest.mark.parametrize("voxel_mm", [(2.0, 2.0, 2.0), (3.0, 1.2, 1.2)])
def test_rough_tissue_leaves_a_steep_harmonic_field(voxel_mm):
    field, brain, grid, rng = steep_harmonic_field(voxel_mm, 0.002)
    shape = field.shape
    muscle = ball(shape, grid, 22, (0, 0, 35)) & ~brain
    speckled = field + 0.08 * rng.standard_normal(shape, np.float32) * muscle
    data = {"field": speckled, "mask": brain | muscle, "grid": grid}
    kept, (finding,) = excluded("vsharp", data)
    assert kept[muscle].mean() < 0.15
    assert kept[brain].mean() > 0.98
    assert "too rough for brain" in finding.warning
    assert not finding.do_not_use
    kept, (finding,) = excluded("vsharp", data | {"is_brain": False})
    assert kept[muscle].mean() > 0.5
    assert finding.do_not_use
    kept, (finding,) = excluded("vsharp", data, rough_tissue=False, shifted_rim=False)
    assert np.array_equal(kept, data["mask"])
    assert finding.do_not_use


def test_a_vein_that_leaves_a_slab_is_no_rim():
    grid, shape = Grid((1.0, 1.0, 1.0)), (20, 30, 30)
    field = 0.002 * np.random.default_rng(0).standard_normal(shape, np.float32)
    field[:, 14:16, 14:16] += 0.15
    assert without_shifted_rim(field, np.ones(shape, bool), grid).all()


def test_a_field_that_lacks_values_is_told_from_one_that_holds_zeros():
    mask = ball((30, 30, 30), Grid((1, 1, 1)), 12)
    gap = ball(mask.shape, Grid((1, 1, 1)), 4)
    field = np.random.default_rng(0).standard_normal(mask.shape, np.float32) * ~gap
    np.testing.assert_array_equal(exclusions.where_measured(field, mask), mask & ~gap)
    np.testing.assert_array_equal(exclusions.where_measured(np.rint(5 * field), mask), mask)
