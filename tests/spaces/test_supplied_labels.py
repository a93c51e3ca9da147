"""A segmentation and a lesion mask of the scan itself, which need no registration."""

import nibabel as nib
import numpy as np
import pytest

from qsmprep.files.text import read_table
from tests.support.datasets import small_head, write_image, write_scan
from tests.support.running import CHI, assert_valid, run, sidecar, values

HEAD = small_head()
ANAT = "sub-01/anat/sub-01_"
# As large as the Allen atlas's, and too close for a float32 to tell apart.
PALLIDUM, VENTRICLE, WHITE = 614454277, 614454278, 614454279
NAMES = {PALLIDUM: "pallidum", VENTRICLE: "ventricle", WHITE: "periventricular white matter"}


def ellipsoids(centre, radii):
    x, y, z = nib.affines.apply_affine(HEAD.affine, np.indices(HEAD.chi.shape).T).T
    return (
        sum(((p - c) / r) ** 2 for p, c, r in zip((abs(x), y, z), centre, radii, strict=True)) < 1
    )


NUCLEI, FLUID = ellipsoids((22, 4, -4), (7, 13, 8)), ellipsoids((9, 2, 16), (5, 20, 6))
LABELS = np.select(
    [np.roll(NUCLEI, 2, axis=2), FLUID, ellipsoids((22, 4, -8), (12, 18, 12))], list(NAMES)
).astype(np.int32)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("supplied")
    raw, mine, out = folder / "raw", folder / "mine", folder / "out"
    write_scan(raw, HEAD)
    write_image(mine / f"{ANAT}seg-own_dseg.nii.gz", LABELS, HEAD.affine)
    rows = [("index", "name"), *NAMES.items()]
    (mine / "seg-own_dseg.tsv").write_text("".join(f"{i}\t{name}\n" for i, name in rows))
    write_image(mine / f"{ANAT}label-lesion_mask.nii.gz", np.uint8(NUCLEI), HEAD.affine)
    return out, run(raw, out, "--reference", "csf", "--derivatives", mine, reports=True)


def test_it_is_never_moved_but_a_poor_fit_is_named(outcome):
    out, printed = outcome
    assert "registration" not in printed
    assert "fit the maps poorly: pallidum." in printed
    assert np.array_equal(values(out / f"{ANAT}seg-own_dseg.nii.gz"), LABELS)
    assert_valid(out)


def test_labels_of_any_size_keep_their_rows(outcome):
    rows = read_table(outcome[0] / f"{ANAT}seg-own_stats.tsv")
    volumes = {int(row["index"]): float(row["volume_mm3"]) for row in rows}
    assert volumes == pytest.approx({i: np.sum(i == LABELS) * 3.5**3 for i in NAMES}, abs=0.1)


def test_csf_is_the_ventricles_alone_and_the_report_shows_it(outcome):
    out = outcome[0]
    chi = values(out / CHI)
    assert sidecar(out / CHI)["ReferenceRegion"] == "csf"
    assert chi[LABELS == WHITE].mean() > 0.01  # so that taking it for fluid would show
    assert abs(chi[FLUID].mean()) < 0.003
    assert "The reference region" in (out / "sub-01.html").read_text()


def test_each_lesion_has_its_row(outcome):
    rows = read_table(outcome[0] / f"{ANAT}label-lesion_stats.tsv")
    assert sorted(round(float(row["x_mm"]) / 22) for row in rows) == [-1, 1]
    for row in rows:
        assert float(row["volume_mm3"]) == pytest.approx(NUCLEI.sum() / 2 * 3.5**3, abs=0.1)
        assert float(row["chi_contrast_ppm"]) == pytest.approx(0.12, rel=0.2)
        assert float(row["r2star_contrast_per_s"]) == pytest.approx(16, rel=0.2)


@pytest.mark.parametrize("name", ["seg-own_dseg", "label-lesion_mask"])
def test_an_image_on_another_grid_is_resampled_with_a_warning(tmp_path, name):
    raw, mine, out = tmp_path / "raw", tmp_path / "mine", tmp_path / "out"
    write_scan(raw, HEAD)
    cropped = nib.Nifti1Image(np.uint8(NUCLEI), HEAD.affine).slicer[3:, 2:, 1:]
    write_image(mine / f"{ANAT}{name}.nii.gz", np.asarray(cropped.dataobj), cropped.affine)
    (mine / "seg-own_dseg.tsv").write_text("index\tname\n1\tpallidum\n")
    printed = run(raw, out, "--derivatives", mine)
    assert f"{name}.nii.gz is on the grid of neither the scan nor the T1w" in printed
    rows = read_table(out / f"{ANAT}{name.partition('_')[0]}_stats.tsv")
    assert sum(float(row["volume_mm3"]) for row in rows) == pytest.approx(NUCLEI.sum() * 3.5**3)
