"""The public functions. Separation has a file of its own."""

import nibabel as nib
import numpy as np
import pytest

import qsmprep
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.core.types import Grid
from qsmprep.methods.table import STEPS
from tests.support.closed_forms import ball, sphere_field
from tests.support.datasets import FREQUENCY_MHZ, siemens_counts, small_head


def image(values, affine):
    return nib.Nifti1Image(values.astype(np.float32), affine)


@pytest.fixture(scope="module")
def sphere():
    """A sphere of 0.2 ppm on a tilted grid of thick slices: its field, a mask, and its inside."""
    angle, shape, voxel_mm = 0.5, (48, 48, 32), (1.0, 1.0, 1.5)
    affine = np.eye(4)
    affine[1:3, 1:3] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    grid = Grid(voxel_mm, tuple(affine[2, :3]))
    affine[:3, :3] *= voxel_mm
    field = image(sphere_field(shape, grid, 6, 0.2), affine)
    return field, image(ball(shape, grid, 22), affine), ball(shape, grid, 4)


def test_the_chain_finds_the_nuclei_from_images_in_memory():
    head = small_head()
    magnitudes = [image(np.abs(echo), head.affine) for echo in head.signal]
    phases = image(np.moveaxis(siemens_counts(np.angle(head.signal)), 0, -1), head.affine)
    brain = image(head.brain, head.affine)
    with pytest.warns(UserWarning, match="Voxels of"):
        field, weights = qsmprep.map_field(
            magnitudes, phases, head.times_s, FREQUENCY_MHZ / MHZ_PER_TESLA, brain
        )
    assert np.median(np.abs(field.get_fdata() - head.field)[head.brain]) < 0.003
    local, mask = qsmprep.remove_background(field, brain, method="vsharp")
    chi = qsmprep.invert(local, mask, magnitude=magnitudes, weights=weights)
    assert np.array_equal(chi.affine, head.affine)
    inside = mask.get_fdata() > 0
    assert chi.get_fdata()[inside & (head.chi == 0.12)].mean() == pytest.approx(0.12, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_r2star_is_found_and_heeds_its_choices():
    head = small_head()
    parts = (np.abs(head.signal), np.angle(head.signal))
    scan = [image(np.moveaxis(part, 0, -1), head.affine) for part in parts]
    scan += [head.times_s, FREQUENCY_MHZ / MHZ_PER_TESLA, image(head.brain, head.affine)]
    plain = qsmprep.map_r2star(*scan, correct_dephasing=False).get_fdata()
    assert plain[head.chi == 0.12].mean() == pytest.approx(37.5, abs=2.5)
    thin, thick = (
        qsmprep.map_r2star(*scan, slice_thickness=mm, dephasing_width=1).get_fdata()
        for mm in (2, 3.5)
    )
    assert plain.sum() > thin.sum() > thick.sum()
    with pytest.raises(ValueError, match="slice_thickness is 0"):
        qsmprep.map_r2star(*scan, slice_thickness=0)
    with pytest.raises(ValueError, match="two or more echoes"):
        qsmprep.map_r2star(scan[0].slicer[..., 0], scan[1].slicer[..., 0], [0.005], *scan[3:])


def test_invert_takes_b0_and_the_voxel_size_from_the_affine(sphere):
    field, mask, inside = sphere
    assert qsmprep.invert(field, mask).get_fdata()[inside].mean() == pytest.approx(0.2, rel=0.12)


@pytest.mark.parametrize(
    "step", [s.name for s in STEPS.values() if s.stage == "background" and not s.from_phase]
)
def test_every_background_step_keeps_a_local_field_and_drops_a_gradient(sphere, step):
    field, mask, _ = sphere
    total = field.get_fdata() + 0.01 * np.arange(48)[:, None, None]
    local, valid = qsmprep.remove_background(image(total, field.affine), mask, step)
    error = (local.get_fdata() - field.get_fdata())[valid.get_fdata() > 0]
    assert error.std() < 0.5 * field.get_fdata()[valid.get_fdata() > 0].std()


def test_paths_other_storage_orders_and_nan_outside_give_the_same_map(sphere, tmp_path):
    field, mask, _ = sphere
    expected = qsmprep.invert(field, mask, method="tkd", threshold=0.15).get_fdata()
    image(np.where(mask.get_fdata(), field.get_fdata(), np.nan), field.affine).to_filename(
        tmp_path / "f.nii.gz"
    )
    flipped = mask.as_reoriented([[1, -1], [2, 1], [0, 1]])
    chi = qsmprep.invert(tmp_path / "f.nii.gz", flipped, method="tkd", threshold=0.15)
    assert np.allclose(chi.get_fdata(), expected, atol=1e-6)


def test_misuse_is_named(sphere):
    field, mask, _ = sphere
    with pytest.raises(ValueError, match="not on the grid"):
        qsmprep.invert(field, mask.slicer[1:])
    with pytest.raises(ValueError, match="is empty"):
        qsmprep.invert(field, image(np.zeros(mask.shape), mask.affine))
    with pytest.raises(ValueError, match="Did you mean 'vsharp'"):
        qsmprep.remove_background(field, mask, method="v-sharp")
    with pytest.raises(ValueError, match="starts from the wrapped phase"):
        qsmprep.remove_background(field, mask, method="harperella")
    with pytest.raises(ValueError, match="Did you mean 'threshold'"):
        qsmprep.invert(field, mask, method="tkd", treshold=0.2)
    with pytest.warns(UserWarning, match="If it is in Hz"):
        qsmprep.invert(image(field.get_fdata() * 300, field.affine), mask, method="tkd")
