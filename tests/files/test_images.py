import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.errors import InputError
from qsmprep.files.images import load, load_mask, open_image
from tests.support.datasets import write_image

VALUES = np.random.default_rng(0).integers(0, 4000, (9, 10, 11)).astype(np.int16)
AFFINE = np.array([[1.0, 0, 0, -4], [0, 1.6, -1.8, 7], [0, 1.2, 2.4, 3], [0, 0, 0, 1]])


def with_header(path, **fields):
    """A good file, with fields of its header overwritten."""
    data = write_image(path.with_name("good.nii"), VALUES, AFFINE).read_bytes()
    header = nib.Nifti1Header(data[:348], check=False)
    for key, value in fields.items():
        header[key] = value
    data = header.binaryblock + data[348:]
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def big_endian(path):
    header = nib.Nifti1Header(endianness=">")
    nib.Nifti1Image(VALUES, AFFINE, header, dtype=np.int16).to_filename(path)
    assert nib.load(path).header.endianness == ">"


def in_units(path, unit, per_mm):
    image = nib.Nifti1Image(VALUES, np.diag([per_mm] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    image.to_filename(path)


FORMS = {
    "plain": lambda path: write_image(path, VALUES, AFFINE),
    "NIfTI-2": lambda path: write_image(path, VALUES, AFFINE, kind=nib.Nifti2Image),
    "big-endian": big_endian,
    "trailing axes": lambda path: write_image(path, VALUES[..., None, None], AFFINE),
    "scaled": lambda path: write_image(path, 10 - 2 * VALUES, AFFINE, slope=-0.5, intercept=5),
    "qform only": lambda path: with_header(path, sform_code=0, srow_x=0, srow_y=0, srow_z=0),
    "sform only": lambda path: with_header(path, qform_code=0, quatern_b=0),
    "slope of 0": lambda path: with_header(path, scl_slope=0),
    "metres": lambda path: in_units(path, "meter", 1e-3),
    "microns": lambda path: in_units(path, "micron", 1e3),
}


@pytest.fixture(params=[".nii", ".nii.gz"])
def path(request, tmp_path):
    return tmp_path / f"image{request.param}"


@pytest.mark.parametrize("form", FORMS)
def test_every_stored_form_gives_the_same_voxels_and_grid(path, form):
    FORMS[form](path)
    values, geometry = load(path)
    np.testing.assert_array_equal(values, VALUES.T)
    np.testing.assert_allclose(geometry.affine, AFFINE, atol=1e-5)
    assert geometry.grid.voxel_mm == pytest.approx((3, 2, 1))
    assert geometry.grid.b0 == pytest.approx((0.8, 0.6, 0), abs=1e-5)


def test_volumes_on_a_fifth_axis_come_first(path):
    stack = np.stack([VALUES, 2 * VALUES], axis=-1)
    write_image(path, stack[:, :, :, None], AFFINE)
    np.testing.assert_array_equal(load(path)[0], stack.T)
    with pytest.raises(InputError, match="2 volumes"):
        load_mask(path)


def test_nan_is_outside_a_mask():
    values = np.array([np.nan, 0, 1, 255], np.float32).reshape(4, 1, 1)
    assert load_mask(nib.Nifti1Image(values, np.eye(4)))[0].ravel().tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"qform_code": 0, "sform_code": 0}, "B0 is unknown.*dcm2niix"),
        ({"srow_z": 0}, "singular"),
        ({"srow_x": np.nan}, "not finite"),
        ({"xyzt_units": 1}, "voxels of 1e"),
        ({"dim": [2, 9, 10, 1, 1, 1, 1, 1]}, "Give a 3D image"),
        ({"dim": [3, 9, -10, 11, 1, 1, 1, 1]}, "Give a 3D image"),
        ({"dim": [3, 30000, 30000, 30000, 1, 1, 1, 1]}, "over the limit of 1,073,741,824"),
        ({"dim": [4, 9, 10, 11, 30000, 1, 1, 1]}, "over the limit"),
        ({"dim": [3, 900, 900, 900, 1, 1, 1, 1]}, "cannot hold"),
        ({"datatype": 32, "bitpix": 64}, "part-real and part-imag"),
        ({"datatype": 77}, "damaged"),
    ],
)
def test_bad_headers_are_refused_before_any_voxel_is_read(path, fields, message):
    with_header(path, **fields)
    tracemalloc.start()
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        open_image(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 5e6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, data: None, "does not exist"),
        (lambda path, data: path.mkdir(), "cannot be read"),
        (lambda path, data: path.write_bytes(b""), "is empty"),
        (lambda path, data: path.write_bytes(data[:100]), "cut short"),
        (lambda path, data: path.write_bytes(data[:-50]), "cut short"),
        (lambda path, data: path.write_bytes(b"<html>Not found</html>" * 40), "not NIfTI"),
        (lambda path, data: path.symlink_to("../.git/annex/objects/x"), "datalad get"),
        (lambda path, data: path.write_text("/annex/objects/MD5E-s1--0.nii\n"), "datalad get"),
    ],
)
def test_broken_files_are_named(path, spoil, message):
    data = write_image(path, VALUES, AFFINE).read_bytes()
    path.unlink()
    spoil(path, data)
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        load(path)


def test_a_damaged_compressed_file_never_gives_wrong_voxels(tmp_path):
    path = write_image(tmp_path / "image.nii.gz", VALUES, AFFINE)
    data = path.read_bytes()
    for position in range(20, len(data) - 8, 37):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :])
        with pytest.raises(InputError, match=r"image\.nii\.gz"):
            load(path)


@pytest.mark.filterwarnings("ignore")
@given(st.dictionaries(st.integers(0, 351), st.integers(0, 255), min_size=10, max_size=60))
def test_any_damage_to_a_header_gives_an_image_or_a_message(tmp_path_factory, damage):
    path = write_image(tmp_path_factory.getbasetemp() / "damaged.nii", VALUES, AFFINE)
    data = bytearray(path.read_bytes())
    for position, byte in damage.items():
        data[position] = byte
    path.write_bytes(data)
    try:
        outcome = np.isfinite(load(path)[1].grid.b0).all()
    except InputError as error:
        outcome = "damaged.nii" in str(error)
    assert outcome
