"""The bundled example from end to end, and what the BIDS validator does not check."""

import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import qsmprep
from benchmarks.score import score
from qsmprep.methods.table import METHODS
from tests.support.datasets import small_head, write_dataset, write_scan
from tests.support.running import CHI, assert_valid, command, results, run, sidecar, values

UNITS = {
    "anat/sub-01_Chimap": "ppm",
    "anat/sub-01_R2starmap": "1/s",
    "anat/sub-01_T2starmap": "s",
    "anat/sub-01_desc-brain_mask": "arbitrary",
    "anat/sub-01_desc-qsm_mask": "arbitrary",
    "anat/sub-01_desc-swi_T2starw": "arbitrary",
    "anat/sub-01_desc-minIP_T2starw": "arbitrary",
    "fmap/sub-01_desc-total_fieldmap": "Hz",
    "fmap/sub-01_desc-local_fieldmap": "Hz",
    "fmap/sub-01_magnitude": "arbitrary",
}


@pytest.fixture(scope="module")
def finished(example, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    before = results(example)
    printed = run(example, folder / "out", reports=True, cwd=folder)
    assert results(example) == before
    assert [path.name for path in folder.iterdir()] == ["out"]
    return folder / "out", printed


def test_the_example_and_its_output_are_valid(example, finished):
    assert_valid(example)
    assert_valid(finished[0])
    assert sum(file.stat().st_size for file in example.rglob("*")) < 8e6


def test_every_image_is_on_the_scans_grid_with_its_provenance(example, finished):
    out = finished[0]
    scan = nib.load(next(example.rglob("*.nii.gz")))
    assert set(out.rglob("*.nii.gz")) == {out / "sub-01" / f"{name}.nii.gz" for name in UNITS}
    for name, units in UNITS.items():
        image, keys = nib.load(out / "sub-01" / f"{name}.nii.gz"), sidecar(out / "sub-01" / name)
        assert image.shape == scan.shape
        assert np.allclose(image.affine, scan.affine)
        assert np.isfinite(image.get_fdata()).all()
        assert keys["Units"] == units
        assert len(keys["SourcesSHA256"]) == 6
        assert len(keys["Sources"]) == 6 + ("minIP" in name)  # which is made from the SWI
        assert keys["Versions"]["qsmprep"] == qsmprep.__version__
        assert all(
            keys[key] for key in ("Description", "EstimationAlgorithm", "EstimationReference")
        )
        assert str(out.parent) not in json.dumps(keys)
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["GeneratedBy"][0]["Name"] == "qsmprep"
    assert not (out / ".work").exists()


def test_the_map_is_referenced_and_says_how_it_was_made(finished):
    out = finished[0]
    chi, keys = values(out / CHI), sidecar(out / CHI)
    mask = values(out / "sub-01/anat/sub-01_desc-qsm_mask.nii.gz") > 0
    assert not chi[~mask].any()
    assert abs(chi[mask].mean()) < 1e-6
    assert (keys["ReferenceRegion"], keys["B0Direction"]) == ("brain", [0, 0, 1])
    assert {"phase scale", "phase sign"} <= {entry["topic"] for entry in keys["InputDecisions"]}
    assert set(METHODS["default"].steps) <= set(keys["Parameters"])
    text = (out / "logs/CITATION.md").read_text()
    cited = {n for group in re.findall(r"\[([\d, ]+)\]", text) for n in group.split(", ")}
    assert cited == set(re.findall(r"^(\d+)\. ", text, re.MULTILINE))
    assert (out / "logs/CITATION.bib").read_text().count("@") == len(cited)
    assert "V-SHARP" in text
    assert "TKD" not in text


def test_the_values_agree_with_the_simulators_truth(finished, simulated_head):
    out, head = finished[0], simulated_head("small")
    truth = head / "derivatives/truth"
    figures = score(head, values(out / CHI))
    assert figures["nrmse"] < 62
    assert figures["coverage"] > 0.95
    assert 0.85 < figures["slope"] < 1.1
    white = values(truth / "labels.nii.gz") == 6
    assert np.median(values(out / "sub-01/anat/sub-01_R2starmap.nii.gz")[white]) == pytest.approx(
        21, rel=0.05
    )
    assert np.median(values(out / "sub-01/anat/sub-01_T2starmap.nii.gz")[white]) == pytest.approx(
        1 / 21, rel=0.05
    )
    field_hz = values(out / "sub-01/fmap/sub-01_desc-total_fieldmap.nii.gz")[white]
    slope = np.polyfit(values(truth / "totalfield.nii.gz")[white], field_hz, 1)[0]
    assert slope == pytest.approx(127.73, rel=0.02)


def test_the_terminal_shows_progress_and_the_log_has_nipypes_chatter(finished):
    out, printed = finished
    assert "sub-01: brain mask" in printed
    assert CHI in printed
    assert "[Node]" not in printed
    assert "[Node]" in next(out.glob("logs/run_*.log")).read_text()
    assert (out / "sub-01.html").exists()


def test_a_quality_warning_reaches_the_terminal(tmp_path):
    write_scan(tmp_path / "raw", small_head(snr=6.0))
    printed = run(tmp_path / "raw", tmp_path / "out", reports=True)
    assert re.search("warning: Signal.*expected: at least", printed)
    assert "1 with warnings" in printed


def test_all_methods_stand_side_by_side(tmp_path):
    out = tmp_path / "out"
    run(
        write_dataset(tmp_path / "raw", ["sub-01_ses-a_run-1"]),
        out,
        "--method",
        *METHODS,
        reports=True,
    )
    assert_valid(out)
    head, stem = small_head(0), "sub-01/ses-a/{}/sub-01_ses-a_run-1_desc-{}.nii.gz"
    nuclei = head.chi == 0.12
    for method in list(METHODS)[1:]:
        file = out / stem.format("anat", f"{method.replace('-', '')}_Chimap")
        assert 0.03 < values(file)[nuclei].mean() < 0.16, method
        assert sidecar(file)["Method"] == method
    assert values(out / stem.format("fmap", "inhomogeneity+super_fieldmap")).std() > 1
    text = (out / "logs/CITATION.md").read_text()
    assert all(f"## {method}: " in text for method in METHODS)


def test_a_default_run_loads_no_slow_library_that_it_does_not_use(example, finished, tmp_path):
    program = [sys.executable, "-X", "importtime", *command(example, tmp_path, reports=True)[1:]]
    listing = subprocess.run(program, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in listing.splitlines()}
    assert "nipype" in loaded
    slow = {"scipy.linalg", "scipy.ndimage", "scipy.sparse", "pandas", "matplotlib", "ants"}
    assert not slow & loaded
