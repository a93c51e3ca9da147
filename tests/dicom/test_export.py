"""Maps back to DICOM: whose they are, where they lie, and what they say."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom
import pytest

from benchmarks.dicom_checks import archived_uids, conformance_errors, round_trip
from benchmarks.dicom_scanner import AXIAL, OBLIQUE, SAGITTAL, Exam
from qsmprep.core.findings import Finding
from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.records import read_record
from qsmprep.files.digests import file_digest
from tests.dicom.support import TIMES_MS, command, require_tool, scans, signal, snapshot
from tests.support.datasets import small_head
from tests.support.inspection import record
from tests.support.running import run

TWO_MS = TIMES_MS[:2]
STEM = "sub-01_ses-01_run-1"
NAMES = {  # with the factor to the exported units
    "Chimap": 1000,
    "desc-paramagnetic_Chimap": 1000,
    "desc-diamagnetic_Chimap": 1000,
    "desc-lcusharp_Chimap": 1000,
    "R2starmap": 1,
    "desc-swi_T2starw": 1,
}


def make_outputs(folder, names=("Chimap",), peak_ppm=2.5, findings=()):
    """Import ``folder/dicom``, and give each scan maps of noise, as a run would leave them."""
    bids, out = folder / "bids", folder / "out"
    command("import", folder / "dicom", bids)
    for seed, (stem, scan) in enumerate(scans(bids).items()):
        parts = [nib.load(file.path) for file in scan.files if file.part != "phase"]
        values = np.random.default_rng(seed).normal(0, 0.05, parts[0].shape)
        values[1, 2, 0], values[0, 2, 1] = peak_ppm, -1.5
        magnitude = np.sqrt(sum(part.get_fdata() ** 2 for part in parts))
        raw = {f.path.replace(f"{bids}/", "bids:raw:"): file_digest(f.path) for f in scan.files}
        anat = out.joinpath(*stem.split("_")[:2], "anat")
        anat.mkdir(parents=True, exist_ok=True)
        outputs = {}
        for name in (*names, "magnitude", "space-T1w_Chimap", "T2starmap"):
            own = values if "Chimap" in name else 400 * abs(values)
            own = magnitude if name == "magnitude" else own
            path = anat / f"{stem}_{name}.nii.gz"
            nib.save(nib.Nifti1Image(own.astype(np.float32), parts[0].affine), path)
            sidecar = {"EchoTime": scan.echo_times_s, "SourcesSHA256": raw}
            (anat / f"{stem}_{name}.json").write_text(json.dumps(sidecar))
            outputs[str(path.relative_to(out))] = file_digest(path)
        entities = dict(entity.split("-") for entity in stem.split("_"))
        methods = ("default", "lcu-sharp")
        record(out, entities, methods=methods, outputs=outputs, findings=findings)
    (out / "dataset_description.json").write_text(json.dumps({"DatasetLinks": {"raw": str(bids)}}))


def export(folder, *options, source="dicom", to="export", status=0):
    return command("export", folder / "out", folder / source, folder / to, *options, status=status)


def first_file(folder, name="Chimap", stem=STEM, to="export"):
    return pydicom.dcmread(folder / to / f"{stem}_{name}/0001.dcm")


def assert_comes_back(series, original, factor, within):
    shift_mm, change = round_trip(series, original, factor)
    assert shift_mm < 0.01
    assert change <= within


def assert_conforms(path):
    require_tool("dciodvfy", "dicom3tools")
    assert conformance_errors(path) == []


@pytest.mark.parametrize(
    ("vendor", "orientation", "keys"),
    [
        ("siemens", OBLIQUE, {}),
        (
            "siemens",
            SAGITTAL,
            {"MRAcquisitionType": "2D", "BodyPartExamined": "KNEE", "Laterality": "L"},
        ),
        ("philips", OBLIQUE, {"enhanced": True, "BodyPartExamined": None}),
        ("ge", AXIAL, {"parts": ("real", "imag"), "SpecificCharacterSet": "ISO_IR 100"}),
    ],
)
def test_maps_join_their_study_and_come_back_unchanged(tmp_path, vendor, orientation, keys):
    exam = Exam(tmp_path / "dicom", vendor, name="Müller^Zoë", orientation=orientation)
    exam.gradient_echo(4, signal(2), TWO_MS, **keys)
    make_outputs(tmp_path, NAMES)
    before = snapshot(exam.folder)
    export(tmp_path)
    assert snapshot(exam.folder) == before
    files = [pydicom.dcmread(path) for path in (tmp_path / "export").rglob("*.dcm")]
    assert len({file.SOPInstanceUID for file in files}) == len(files) == 3 * len(NAMES)
    for keyword in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription"):
        assert len({file.get(keyword) for file in files}) == len(NAMES)
    for file in files:
        assert (file.PatientName, file.PatientID) == (exam.name, exam.patient_id)
        assert file.StudyInstanceUID == exam.uid("study")
        assert file.FrameOfReferenceUID == exam.uid("frame")
        assert file.ImageType[:2] == ["DERIVED", "SECONDARY"]
        assert file.SeriesDescription.endswith("RESEARCH ONLY")
    for name, factor in NAMES.items():
        series = tmp_path / f"export/{STEM}_{name}"
        assert_conforms(series / "0002.dcm")
        original = tmp_path / f"out/sub-01/ses-01/anat/{STEM}_{name}.nii.gz"
        assert_comes_back(series, original, factor, 0.501 if factor == 1000 else 0.051)
    chi = first_file(tmp_path)
    assert (chi.RescaleType, chi.RescaleSlope, chi.WindowWidth) == ("ppb", 1, 400)


def test_a_real_run_is_exported_by_its_key_or_by_its_voxels(tmp_path):
    head = small_head()
    exam = Exam(tmp_path / "dicom", orientation=OBLIQUE, voxel_mm=(3.5,) * 3)
    exam.gradient_echo(4, head.signal, [1000 * time for time in head.times_s], enhanced=True)
    command("import", exam.folder, tmp_path / "bids")
    run(tmp_path / "bids", tmp_path / "out", "--separate-sources")
    assert export(tmp_path).count("RESEARCH ONLY") == 5
    shutil.rmtree(tmp_path / "bids")
    export(tmp_path, to="again")
    assert snapshot(tmp_path / "again") == snapshot(tmp_path / "export")
    for name in ("Chimap", "desc-paramagnetic_Chimap", "desc-diamagnetic_Chimap"):
        original = tmp_path / f"out/sub-01/ses-01/anat/{STEM}_{name}.nii.gz"
        assert_comes_back(tmp_path / f"export/{STEM}_{name}", original, 1000, 0.501)


@pytest.fixture
def one_scan(tmp_path):
    Exam(tmp_path / "dicom").gradient_echo(4, signal(2), TWO_MS)
    return tmp_path


def test_an_archive_accepts_the_files(one_scan):
    make_outputs(one_scan, NAMES)
    export(one_scan)
    require_tool("storescp", "dcmtk")
    files = sorted((one_scan / "export").rglob("*.dcm"))
    assert len(files) == 3 * len(NAMES)
    assert archived_uids(files) == {pydicom.dcmread(path).SOPInstanceUID for path in files}


def test_a_huge_value_is_kept_and_told_and_a_changed_map_is_a_new_series(one_scan):
    make_outputs(one_scan, peak_ppm=32.7)
    assert "steps of" not in export(one_scan, to="first")
    make_outputs(one_scan, peak_ppm=60)
    assert "steps of 1.9" in export(one_scan)
    original = one_scan / f"out/sub-01/ses-01/anat/{STEM}_Chimap.nii.gz"
    assert_comes_back(one_scan / f"export/{STEM}_Chimap", original, 1000, 1)
    assert first_file(one_scan).SOPInstanceUID != first_file(one_scan, to="first").SOPInstanceUID


@pytest.mark.parametrize("do_not_use", [True, False])
def test_the_verdict_goes_with_every_map(one_scan, do_not_use):
    finding = Finding("motion", "found", {}, "χ is 2 × too low.", do_not_use)
    make_outputs(one_scan, NAMES, findings=(finding,))
    assert ("marked DO NOT USE" in export(one_scan)) == do_not_use
    for name in NAMES:
        file = first_file(one_scan, name)
        assert file.SeriesDescription.startswith("DO NOT USE") == do_not_use
        assert file.ImageComments.startswith("DO NOT USE") == do_not_use
        assert "Motion. chi is 2 x too low." in file.ImageComments
        assert_conforms(file.filename)


@pytest.mark.parametrize("has_key", [True, False])
def test_people_on_one_grid_each_get_their_own_map(tmp_path, has_key):
    for seed, who in enumerate("AB"):
        exam = Exam(tmp_path / "dicom" / who, patient_id=who, name=who, date=f"2024010{seed + 1}")
        exam.gradient_echo(4, signal(2, seed), TWO_MS)
    make_outputs(tmp_path)
    if not has_key:  # and the dataset's place is taken by another, in which B is the first
        shutil.rmtree(tmp_path / "bids")
        command("import", tmp_path / "dicom/B", tmp_path / "bids")
    export(tmp_path)
    for number, who in enumerate("AB", 1):
        assert first_file(tmp_path, stem=f"sub-0{number}_ses-01_run-1").PatientID == who
    assert f"{STEM} was not exported" in export(tmp_path, source="dicom/B", to="b")
    assert [path.name[:6] for path in (tmp_path / "b").iterdir()] == ["sub-02"]
    export(tmp_path, "--subject", "01", source="dicom/B", to="none", status=1)
    assert not (tmp_path / "none").exists()


def test_the_same_voxels_under_two_names_need_the_key(tmp_path):
    for who in "AB":
        Exam(tmp_path / "dicom", patient_id=who, name=who).gradient_echo(4, signal(2), TWO_MS)
    make_outputs(tmp_path)
    moved = (tmp_path / "bids").rename(tmp_path / "moved")
    assert "several studies" in export(tmp_path, status=1)
    export(tmp_path, "--bids-dir", moved)
    ids = {first_file(tmp_path, stem=f"sub-0{n}_ses-01_run-1").PatientID for n in (1, 2)}
    assert ids == {"A", "B"}


@pytest.mark.parametrize("other", [{"patient_id": "B2", "name": "B2"}, {}])
def test_no_other_series_is_replaced(tmp_path, other):
    """Two datasets with a sub-01 each: of two people, or with two maps of one scan."""
    first, second = tmp_path / "first", tmp_path / "second"
    for folder, who, peak_ppm in ((first, {}, 2), (second, other, 2 if other else 3)):
        Exam(folder / "dicom", **who).gradient_echo(4, signal(2), TWO_MS)
        make_outputs(folder, peak_ppm=peak_ppm)
    assert "warning" not in export(first, to="../export")
    before = snapshot(tmp_path / "export")
    assert "taken by another series" in export(second, to="../export")
    both = snapshot(tmp_path / "export")
    assert (both.items() >= before.items(), len(both)) == (True, 6)
    assert first_file(tmp_path, "Chimap_2").PatientID == other.get("patient_id", "PID40417")

    for path, length in zip(sorted((tmp_path / "export").glob("*/0002.dcm")), (0, -9), strict=True):
        path.write_bytes(path.read_bytes()[:length])
    export(second, to="../export")
    export(first, to="../export")
    assert snapshot(tmp_path / "export") == both


def test_a_scan_that_may_be_in_an_unread_file_is_a_failure(one_scan):
    Exam(one_scan / "dicom/B", patient_id="B2").gradient_echo(4, signal(2, 1), TWO_MS)
    make_outputs(one_scan)
    shutil.rmtree(one_scan / "dicom/B")
    export(one_scan)
    (one_scan / "dicom/B.zip").write_bytes(b"PK\x03\x04")
    assert "a damaged zip" in export(one_scan, status=1)


def test_what_is_refused(one_scan):
    make_outputs(one_scan, ["Chimap", "R2starmap"])
    assert "never written to" in export(one_scan, to="dicom/new", status=2)
    assert "patient's name" in export(one_scan, to="out/dicom", status=2)
    assert "no subject '02'" in export(one_scan, "--subject", "02", status=2)
    assert "no whole gradient-echo" in export(one_scan, source="bids", status=2)
    swapped = one_scan / "dicom", one_scan / "out", one_scan / "export"
    assert "no record" in command("export", *swapped, status=2)
    changed = one_scan / f"out/sub-01/ses-01/anat/{STEM}_Chimap.nii.gz"
    changed.write_bytes(changed.read_bytes() + b"\0")
    assert "has changed since it was made" in export(one_scan, status=1)
    assert [path.name for path in (one_scan / "export").iterdir()] == [f"{STEM}_R2starmap"]


def test_an_added_maps_words_survive_any_character_set(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.gradient_echo(4, signal(2), TWO_MS, SpecificCharacterSet="ISO_IR 100")
    make_outputs(tmp_path)
    made = read_record(record_path(tmp_path / "out", STEM))
    size = replace(made.products["chi"], name="size", title="Absolute χ", units="µm²")
    images = {path: replace(image, product="size") for path, image in made.images.items()}
    images = {path: own for path, own in images.items() if path.endswith("Chimap.nii.gz")}
    replace(made, images=images, products={"size": size}).write(tmp_path / "out")
    export(tmp_path)
    file = first_file(tmp_path)
    assert file.SeriesDescription == "Absolute chi [um2] RESEARCH ONLY"
    assert file.DerivationDescription.startswith("Absolute chi in um2,")
