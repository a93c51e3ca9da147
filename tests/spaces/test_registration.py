"""A head that was moved by a known amount, against a template made from it at rest."""

import shutil
from dataclasses import replace
from importlib.util import find_spec

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qsmprep.files.text import read_table
from tests.support.datasets import small_head, write_image, write_scan
from tests.support.running import CHI, assert_valid, results, run, sidecar, values

if find_spec("ants") is None:
    pytest.skip("antspyx is not installed", allow_module_level=True)

import nitransforms
from nitransforms.resampling import apply

HEAD = small_head()
TABLE = "index\tname\n1\tleft-nucleus\n2\tright-nucleus\n3\t<b>absent</b>\n"
ANAT = "sub-01/anat/sub-01_"


def moved(degrees, shift_mm):
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    motion[:3, 3] = shift_mm
    return motion @ HEAD.affine


def true_labels():
    x, y, z = nib.affines.apply_affine(HEAD.affine, np.indices(HEAD.chi.shape).T).T
    inside = ((np.abs(x) - 22) / 7) ** 2 + ((y - 4) / 13) ** 2 + ((z + 4) / 8) ** 2 < 1
    return (inside * (1 + (x > 0))).astype(np.int16)


def dice(first, second):
    return 2 * ((first == second) & (first > 0)).sum() / ((first > 0).sum() + (second > 0).sum())


@pytest.fixture
def env(tmp_path):
    prefix = tmp_path / "home/tpl-Rest/tpl-Rest_res-01"
    brain = np.abs(HEAD.signal[0]) * HEAD.brain
    write_image(prefix.with_name(f"{prefix.name}_desc-brain_T1w.nii.gz"), brain, HEAD.affine)
    write_image(
        prefix.with_name(f"{prefix.name}_atlas-Deep_dseg.nii.gz"), true_labels(), HEAD.affine
    )
    prefix.with_name(f"{prefix.name}_atlas-Deep_dseg.tsv").write_text(TABLE)
    write_scan(tmp_path / "raw", replace(HEAD, affine=moved(10, (30, 0, 0))))
    return {"TEMPLATEFLOW_HOME": str(tmp_path / "home")}


def test_from_the_scan_itself(env, tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out, [1]"
    options = (
        "--output-spaces",
        "Rest:res-1",
        "--atlas",
        "Deep:tpl-Rest",
        "--reference",
        "left-nucleus",
    )
    run(raw, out, *options, env=env, reports=True)
    assert_valid(out)
    labels, chi = values(out / f"{ANAT}seg-Deep_dseg.nii.gz"), values(out / CHI)
    assert dice(labels, true_labels()) > 0.85
    assert abs(chi[labels == 1].mean()) < 1e-6
    assert sidecar(out / CHI)["ReferenceValue"] > 0.08
    left, right, absent = read_table(out / f"{ANAT}seg-Deep_stats.tsv")
    assert float(right["chi_mean_ppm"]) == pytest.approx(chi[labels == 2].mean(), abs=1e-6)
    assert float(left["r2star_median_per_s"]) == pytest.approx(36, rel=0.15)
    assert (absent["name"], absent["chi_mean_ppm"]) == ("<b>absent</b>", "n/a")

    carried = nib.load(out / f"{ANAT}space-Rest_res-1_Chimap.nii.gz")
    valued = carried.get_fdata() != 0
    assert np.allclose(carried.affine, HEAD.affine)
    assert np.corrcoef(carried.get_fdata()[valued], chi[valued])[0, 1] > 0.9
    chain = nitransforms.manip.load(out / f"{ANAT}from-GRE_to-Rest_mode-image_xfm.h5", fmt="h5")
    independent = apply(chain, nib.load(out / CHI), carried, order=1).get_fdata()
    assert np.corrcoef(independent[valued], carried.get_fdata()[valued])[0, 1] > 0.99

    assert (out / "logs/CITATION.md").read_text().count("was registered to") == 1

    run(raw, tmp_path / "again", *options, env=env, reports=True)
    assert results(tmp_path / "again") == results(out)
    run(raw, out, level="group", reports=True)
    assert_valid(out)
    assert len(list(out.glob("group/*Chimap.nii.gz"))) == 1


def test_through_the_t1w_and_then_with_its_transforms_reused(env, tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    t1w = write_image(raw / f"{ANAT}T1w.nii.gz", np.abs(HEAD.signal[0]), moved(-6, (0, 12, -9)))
    options = ("--output-spaces", "T1w", "--atlas", "Deep:tpl-Rest")
    run(raw, out, *options, env=env)
    assert_valid(out)
    labels = values(out / f"{ANAT}seg-Deep_dseg.nii.gz")
    assert dice(labels, true_labels()) > 0.85
    in_t1w = nib.load(out / f"{ANAT}space-T1w_Chimap.nii.gz")
    assert np.allclose(in_t1w.affine, nib.load(t1w).affine)
    assert in_t1w.get_fdata()[true_labels() > 0].mean() > 0.08
    rigid = nitransforms.linear.load(out / f"{ANAT}from-GRE_to-T1w_mode-image_xfm.txt", fmt="itk")
    error = rigid.matrix @ in_t1w.affine - moved(10, (30, 0, 0))
    assert np.linalg.norm(error @ [24, 28, 23, 1]) < 1

    # Laid out as sMRIPrep does it.
    prepared = tmp_path / "smriprep/sub-01/anat"
    prepared.mkdir(parents=True)
    shutil.move(t1w, prepared / "sub-01_desc-preproc_T1w.nii.gz")
    for file in out.rglob("*.h5"):
        shutil.copy(file, prepared)
    printed = run(raw, tmp_path / "reused", *options, "--derivatives", prepared.parents[1], env=env)
    assert "registration of GRE to T1w" in printed
    assert "registration of T1w to Rest" not in printed
    assert np.array_equal(values(tmp_path / "reused" / f"{ANAT}seg-Deep_dseg.nii.gz"), labels)


def test_an_atlas_is_refined_unless_that_is_turned_off(env, tmp_path):
    """The supplied transforms do nothing, and the atlas lies a voxel off."""
    raw, given = tmp_path / "still", tmp_path / "given"
    write_scan(raw, HEAD)
    (given / ANAT).parent.mkdir(parents=True)
    for way in ("from-GRE_to-Rest", "from-Rest_to-GRE"):
        nitransforms.Affine().to_filename(given / f"{ANAT}{way}_mode-image_xfm.txt", fmt="itk")
    first = 2**24 + 1  # the first that a float32 cannot hold
    truth = np.where(true_labels(), true_labels() + np.int32(first - 1), 0)
    misplaced = np.roll(truth, 1, axis=0)
    atlas = write_image(tmp_path / "space-Rest_atlas-CIT168_dseg.nii", misplaced, HEAD.affine)
    rows = f"index\tname\n{first}\tleft pallidum\n{first + 1}\tright pallidum\n"
    atlas.with_suffix(".tsv").write_text(rows)
    options = ("--atlas", atlas, "--derivatives", given)

    on, off = tmp_path / "on", tmp_path / "off"
    assert "fit the maps poorly" not in run(raw, on, *options, env=env, reports=True)
    assert dice(values(on / f"{ANAT}seg-CIT168_dseg.nii.gz"), truth) > 0.9
    for row in read_table(on / f"{ANAT}seg-CIT168_stats.tsv"):
        assert (row["placement"], float(row["shift_mm"])) == ("good", pytest.approx(3.5, abs=1))
    page = (on / "sub-01.html").read_text()
    for words in ("Each nucleus, enlarged", "atlas CIT168", "Pauli WM", "fitted to susceptibility"):
        assert words in page

    assert "fit the maps poorly" in run(raw, off, *options, "--no-label-refinement", env=env)
    assert np.array_equal(values(off / f"{ANAT}seg-CIT168_dseg.nii.gz"), misplaced)
    assert sidecar(off / f"{ANAT}seg-CIT168_stats.tsv")["LabelsRefined"] is False


def test_a_slab_is_not_registered_to_a_template_by_itself(env, tmp_path):
    write_scan(tmp_path / "raw", replace(HEAD, signal=HEAD.signal[..., 17:29]))
    printed = run(tmp_path / "raw", tmp_path / "out", "--atlas", "Deep:tpl-Rest", env=env, status=1)
    assert "too little of the brain" in printed
    assert (tmp_path / "out" / CHI).exists()
