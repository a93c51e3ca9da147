"""What a second run does again, and what it takes from the user's derivatives."""

import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from qsmprep.derivatives.records import find_record
from tests.support.datasets import small_head, write_dataset, write_image, write_scan
from tests.support.running import CHI, assert_valid, results, run, sidecar, values

ONE = ("--participant-label", "01")


def computed(printed):
    """The steps that ran, apart from those that write."""
    steps = re.findall(r"^sub-01: (?!writing|warning)(.*)$", printed, re.MULTILINE)
    return [step for step in steps if not step.endswith("(done before)")]


def test_only_what_depends_on_a_change_is_done_again(tmp_path):
    dataset, out = write_dataset(tmp_path / "raw"), tmp_path / "out"
    options = ("-w", tmp_path / "work", "--inversion", "tkd")
    everything = computed(run(dataset, out, *options))
    first = results(out)
    assert computed(run(dataset, out, *options)) == ["up to date"]

    (out / CHI).write_bytes(b"damaged")
    assert computed(run(dataset, out, *options)) == []
    assert results(out) == first

    untouched = out / "sub-01/anat/sub-01_R2starmap.nii.gz"
    written_at = untouched.stat().st_mtime_ns
    (tmp_path / "c.toml").write_text("[steps.tkd]\nthreshold = 0.2")
    printed = run(dataset, out, *options, "--config", tmp_path / "c.toml")
    assert computed(printed) == ["susceptibility (tkd)", "reference"]
    assert results(out)[CHI] != first[CHI]
    assert untouched.stat().st_mtime_ns == written_at

    # New content of the same size under the old timestamps, as after `cp -p`.
    stamps = {file: file.stat().st_mtime_ns for file in dataset.rglob("*.*")}
    write_scan(dataset, small_head(1))
    for file, stamp in stamps.items():
        os.utime(file, ns=(stamp, stamp))
    assert computed(run(dataset, out, *options)) == everything
    assert results(out)[CHI] != first[CHI]


def test_methods_share_their_common_steps(undisturbed, tmp_path):
    # Both start with lcu-sharp here, and differ only in the inversion's threshold.
    (tmp_path / "c.toml").write_text("[methods.default.tkd]\nthreshold = 0.27")
    options = (
        "--method",
        "default",
        "lcu-sharp",
        "--background",
        "lcu-sharp",
        "--inversion",
        "tkd",
    )
    options += ("--config", tmp_path / "c.toml")
    steps = computed(run(undisturbed[0], tmp_path / "out", *ONE, *options))
    assert (steps.count("local field (lcu-sharp)"), steps.count("susceptibility (tkd)")) == (1, 2)


def test_earlier_methods_stay_on_record_until_the_scan_changes(tmp_path):
    dataset, out = write_dataset(tmp_path / "raw"), tmp_path / "out"
    run(dataset, out, "--method", "lcu-sharp")
    run(dataset, out)
    other = CHI.replace("Chimap", "desc-lcusharp_Chimap")
    assert {CHI, other} <= set(find_record(out, "sub-01").outputs)
    write_scan(dataset, small_head(1))
    assert "from an earlier run" in run(dataset, out)
    assert other not in find_record(out, "sub-01").outputs
    assert (out / other).exists()
    next(dataset.rglob("*phase*.nii")).unlink()
    assert "maps of an earlier run remain" in run(dataset, out, status=1)


def test_another_thread_count_gives_the_same_map_within_rounding(undisturbed, tmp_path):
    dataset, one_thread = undisturbed
    for name in ("first", "second"):
        run(dataset, tmp_path / name, *ONE, "--nprocs", "3")
    assert results(tmp_path / "first") == results(tmp_path / "second")
    assert np.abs(values(tmp_path / "first" / CHI) - values(one_thread / CHI)).max() < 1e-4


def test_storage_order_changes_only_the_order_of_the_output(undisturbed, tmp_path):
    dataset = write_dataset(tmp_path / "raw")
    for file in dataset.rglob("*.nii"):
        image = nib.load(file, mmap=False).as_reoriented([[2, -1], [0, 1], [1, -1]])
        write_image(file, np.asarray(image.dataobj), image.affine)
    run(dataset, tmp_path / "out")
    chi = nib.load(tmp_path / "out" / CHI)
    assert np.allclose(chi.affine, image.affine)
    assert sidecar(tmp_path / "out" / CHI)["B0Direction"] == [0, -1, 0]
    assert np.array_equal(nib.as_closest_canonical(chi).get_fdata(), values(undisturbed[1] / CHI))


def test_a_supplied_mask_on_another_grid_is_resampled_with_a_note(undisturbed, tmp_path):
    head = small_head(0)
    left = head.brain.copy()
    left[30:] = False
    halved = np.diag([0.5, 0.5, 0.5, 1.0])
    halved[:3, 3] = -0.25
    fine = left.repeat(2, 0).repeat(2, 1).repeat(2, 2).astype(np.uint8)
    name = "sub-01/anat/sub-01_desc-brain_mask.nii.gz"
    write_image(tmp_path / "mine" / name, fine, head.affine @ halved)
    out = tmp_path / "out"
    assert "was resampled" in run(undisturbed[0], out, *ONE, "--derivatives", tmp_path / "mine")
    assert np.array_equal(values(out / name) > 0, left)
    assert not values(out / CHI)[~left].any()
    assert f"bids:mine:{name}" in sidecar(out / CHI)["Sources"]
    assert_valid(out)


@pytest.mark.parametrize(
    ("kind", "units", "per_hz"), [("total", "rad/s", 2 * np.pi), ("local", "Hz", 1)]
)
def test_the_chain_starts_from_a_supplied_field(undisturbed, tmp_path, kind, units, per_hz):
    dataset, plain = undisturbed
    name = f"sub-01/fmap/sub-01_desc-{kind}_fieldmap"
    reversed_field = (-per_hz * values(plain / f"{name}.nii.gz")).astype(np.float32)
    write_image(tmp_path / "mine" / f"{name}.nii", reversed_field, small_head(0).affine)
    options = (*ONE, "--derivatives", tmp_path / "mine")
    assert "no stated units" in run(dataset, tmp_path / "out", *options, status=1)

    (tmp_path / "mine" / f"{name}.json").write_text(json.dumps({"Units": units}))
    steps = computed(run(dataset, tmp_path / "out", *options))
    assert "total field (best-path)" not in steps
    assert ("local field (vsharp)" in steps) == (kind == "total")
    nuclei = small_head(0).chi == 0.12
    ratio = values(tmp_path / "out" / CHI)[nuclei].mean() / values(plain / CHI)[nuclei].mean()
    assert ratio == pytest.approx(-1, abs=0.1)


def test_derivatives_of_other_scans_are_not_taken(undisturbed, tmp_path):
    dataset, plain = undisturbed
    anat = tmp_path / "mine/sub-01/anat"
    anat.mkdir(parents=True)
    mask = plain / "sub-01/anat/sub-01_desc-qsm_mask.nii.gz"
    for name in (
        "run-2_desc-brain_mask",
        "space-T1w_desc-brain_mask",
        "desc-brain_mask",
        "desc-preproc_T1w",
    ):
        shutil.copy(mask, anat / f"sub-01_{name}.nii.gz")
    printed = run(dataset, tmp_path / "out", *ONE, "--derivatives", tmp_path / "mine")
    assert "Nothing in --derivatives was used" in printed
    assert results(tmp_path / "out")[CHI] == results(plain)[CHI]


def test_lesion_masks_of_patients_cost_the_controls_nothing(undisturbed, tmp_path):
    dataset, plain = undisturbed
    lesions, stray = tmp_path / "lesions", tmp_path / "stray"
    head = small_head(0)
    for file in (lesions / "sub-01/anat", stray):
        write_image(file / "sub-01_label-lesion_mask.nii", np.uint8(head.chi > 0.1), head.affine)
    (lesions / "sub-03/anat").mkdir(parents=True)
    printed = run(dataset, tmp_path / "out", "--dry-run", "--derivatives", lesions, stray)
    assert "reused sub-01_label-lesion_mask.nii" in printed
    assert "warning: Nothing" not in printed
    assert re.findall(r"Nothing in --derivatives was used from (.+?)\. ", printed) == [
        f"{lesions} for sub-03",
        f"{stray} for any subject",
    ]
    run(dataset, tmp_path / "out", "--participant-label", "02", "--derivatives", lesions)
    chi = CHI.replace("01", "02")
    assert sidecar(tmp_path / "out" / chi)["Warnings"] == sidecar(plain / chi)["Warnings"]
