"""People, visits and privacy, over one import and several."""

import gzip
import json
import shutil
import subprocess
import sys

import nibabel as nib
import pydicom
import pytest
from pydicom.encaps import encapsulate

from benchmarks.dicom_scanner import Exam, pictures
from qsmprep.cli import dicom as cli
from qsmprep.dicom import dataset
from qsmprep.dicom.headers import Study
from qsmprep.dicom.privacy import without_identity
from qsmprep.files.atomic import publish
from qsmprep.files.text import read_table
from tests.dicom.support import TIMES_MS, assert_holds, command, row, scans, signal, snapshot
from tests.support.running import assert_valid

TWO_MS = TIMES_MS[:2]
KEY = "sourcedata/qsmprep-dicom/key.json"


def visit(folder, seed=0, number=4, **who):
    exam = Exam(folder, **who)
    exam.gradient_echo(number, signal(2, seed), TWO_MS)
    return exam


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@pytest.mark.filterwarnings("ignore:.*(Invalid value|exceeds the maximum)")
def test_a_mixed_folder_gives_a_valid_dataset_that_names_nobody(tmp_path, bids):
    texts = """SeriesDescription ProtocolName StudyDescription ImageComments PatientComments
        InstitutionName InstitutionAddress InstitutionalDepartmentName StationName AccessionNumber
        DeviceSerialNumber PerformedProcedureStepDescription SequenceName ReceiveCoilName
        SoftwareVersions ManufacturerModelName BodyPartExamined OperatorsName ScanOptions"""
    secrets = ["19710623", "1971-06-23", "2024030", "2024-03-0", "100400", "10:04:00", "Visitor"]
    for day, vendor in enumerate(("siemens", "philips", "ge"), 1):
        name, patient_id = f"Quillfeather{day}^Zoë", f"../PID{day}0417"
        exam = Exam(tmp_path / "dicom", vendor, patient_id, name, date=f"2024030{day}")
        keys = dict.fromkeys(texts.split(), f"quillfeather{day}")
        keys["SeriesDescription"] = f"../$(x) Visitor\x1b[2J {patient_id} 19710623"
        keys["ImageComments"] = "Visitor Zoë"
        exam.gradient_echo(4, signal(2), TWO_MS, enhanced=vendor == "philips", **keys)
        mprage = {"ScanningSequence": ["GR", "IR"], "InversionTime": 900}
        exam.series(8, pictures(signal(1), [2.3], ["mag"]), **mprage, **keys)
        exam.series(9, pictures(signal(2), [12.0, 24.0], ["mag"]), ScanningSequence="SE", **keys)
        secrets += [f"Quillfeather{day}", "Zoë", "Zo\\u00eb", patient_id[3:], exam.uid("study")]
    coils = Exam(tmp_path / "dicom", date="20240309")
    each = [pictures(signal(2), TWO_MS, ["mag", "phase"], coil=name) for name in ("H1", "H2")]
    coils.series(30, each[0] + each[1])
    before = snapshot(tmp_path / "dicom")

    assert "\x1b" not in command("import", tmp_path / "dicom", bids)
    assert snapshot(tmp_path / "dicom") == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bids", "dicom"]
    assert_valid(bids)
    assert len(scans(bids)) == 4
    files = snapshot(bids)
    assert "Quillfeather2^Zoë" in files.pop(KEY).decode()
    assert (bids / KEY).parent.stat().st_mode & 0o007 == 0
    assert len(files) > 50
    for name, content in files.items():
        whole = name.encode() + content + (gzip.decompress(content) if name[-3:] == ".gz" else b"")
        assert [s for s in secrets if s.lower().encode() in whole.lower()] == [], name
    for path in bids.rglob("*.nii.gz"):
        header = nib.load(path).header
        assert (header["descrip"], header["aux_file"], header.extensions) == (b"", b"", [])
    assert read_table(bids / "participants.tsv")[0] == {
        "participant_id": "sub-01",
        "age": "52",
        "sex": "F",
    }


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        (["ORIGINAL", "PRIMARY"], True),
        ("Achieva", True),
        ("5.14041.70", True),
        ("head_EVA2", False),
        ("coilForMary", False),
        ("MARYMCLEOD", False),
        ("emcleod", False),
        ("pid4041", False),
    ],
)
def test_only_whole_words_count_as_a_name(text, passes):
    study = Study("1.2", "", "4041", "McLeod^Mary^Eva", "", "F", "")
    assert bool(without_identity({"SequenceName": text}, study)) == passes


@pytest.mark.filterwarnings("ignore:Invalid value")
@pytest.mark.parametrize(
    ("keys", "age"),
    [
        ({"PatientAge": "018M"}, "1.5"),
        ({"PatientAge": "095Y"}, "89"),
        ({"PatientBirthDate": "19000101"}, "n/a"),
        ({"PatientBirthDate": "1971"}, "n/a"),
    ],
)
def test_an_age_is_true_or_absent_and_never_rare(tmp_path, bids, keys, age):
    Exam(tmp_path / "dicom").gradient_echo(4, signal(1), [20.0], **keys)
    command("import", tmp_path / "dicom", bids)
    assert (bids / "participants.tsv").read_text().splitlines()[1] == f"sub-01\t{age}\tF"


def test_runs_from_elsewhere_keep_their_numbers(tmp_path, bids):
    (anat := bids / "sub-01/ses-01/anat").mkdir(parents=True)
    for name in ("acq-x_run-03_part-phase_T2starw.nii", "run-7_T1w.nii.gz", "run-b_MEGRE.nii"):
        (anat / f"sub-01_ses-01_{name}").touch()
    labels = "--subject", "01", "--session", "01", "--dry-run"
    assert "run-4_MEGRE" in command("import", visit(tmp_path / "dicom").folder, bids, *labels)


def test_a_second_import_adds_and_changes_nothing(tmp_path, bids):
    first = visit(tmp_path / "one", 1, patient_id="M")
    command("import", first.folder, bids)
    (bids / "participants.tsv").write_text("participant_id\tgroup\nsub-01\tcontrol\n")
    edited = next(bids.glob("sub-01/*/*/*.json"))
    edited.write_text(json.dumps(json.loads(edited.read_text()) | {"Note": "mine"}))
    before = snapshot(bids)
    assert "there already" in command("import", first.folder, bids)
    assert snapshot(bids) == before

    folder = shutil.copytree(first.folder, tmp_path / "two")
    visit(folder, 2, patient_id="A", name="Aardvark", date="20200101")
    visit(folder, 3, patient_id="M", name="QUILLFEATHER^OTTOLINE^^", date="20230101", birth_date="")
    visit(folder, 4, 2, patient_id="M")
    assert "sub-02_ses-01_run-1" in command("import", folder, bids, "--dry-run")
    assert snapshot(bids) == before
    command("import", folder, bids)
    after = snapshot(bids)
    assert {name for name in before if before[name] != after[name]} == {KEY, "participants.tsv"}
    assert after["participants.tsv"] == before["participants.tsv"] + b"sub-02\tn/a\n"
    names = ["01_ses-01_run-1", "02_ses-01_run-1", "01_ses-02_run-1", "01_ses-01_run-2"]
    found = scans(bids)
    assert len(found) == 4
    for seed, name in enumerate(names, 1):
        assert_holds(found[f"sub-{name}"], first, signal(2, seed), TWO_MS)


def test_the_other_form_of_an_imported_scan_is_no_new_scan(tmp_path, bids):
    for enhanced in (False, True):
        exam = Exam(tmp_path / str(enhanced), "philips")
        keys = {"SeriesInstanceUID": exam.uid(enhanced)}
        exam.gradient_echo(301, signal(2), TWO_MS, enhanced=enhanced, **keys)
        printed = command("import", exam.folder, bids)
    assert "there already" in row(printed, 301)


def test_labels_are_set_but_never_mix_or_renumber(tmp_path, bids):
    one = visit(tmp_path / "all/one").folder
    later = visit(tmp_path / "all/later", date="20250101").folder
    other = visit(tmp_path / "all/other", patient_id="B", name="B", date="20260101").folder
    assert "several" in command("import", tmp_path / "all", bids, "--subject", "x", status=2)
    assert "different days" in command("import", tmp_path / "all", bids, "--session", "x", status=2)
    assert not bids.exists()
    command("import", one, bids, "--subject", "sub-p7", "--session", "pre")
    assert "never renumbered" in command("import", later, bids, "--subject", "p8", status=2)
    assert "as ses-pre already" in command("import", one, bids, "--session", "post", status=2)
    assert "different days" in command("import", later, bids, "--session", "pre", status=2)
    assert "somebody else" in command("import", other, bids, "--subject", "p7", status=2)
    command("import", other, bids, "--subject", "p7", "--same-person")
    command("import", tmp_path / "all", bids)
    assert list(scans(bids)) == [f"sub-p7_ses-{s}_run-1" for s in ("01", "02", "pre")]
    with pytest.raises(SystemExit):
        command("import", one, bids, "--subject", "../x")


def test_subjects_from_elsewhere_keep_their_numbers(tmp_path, bids):
    (bids / "sub-07/anat").mkdir(parents=True)
    assert "sub-08, ses-01" in command("import", visit(tmp_path / "dicom").folder, bids)


@pytest.mark.parametrize("files_moved", [0, 1, 7, 13])
def test_an_interrupted_import_is_finished_by_the_next(tmp_path, bids, monkeypatch, files_moved):
    folder = visit(tmp_path / "dicom").folder
    visit(folder, 1, patient_id="B", name="B", date="20250101")
    command("import", folder, tmp_path / "whole")
    moves = iter(range(100))

    def publish_or_stop(contents):
        if "anat" in next(iter(contents)).parts and next(moves) == files_moved:
            raise KeyboardInterrupt
        publish(contents)

    with monkeypatch.context() as patch:
        patch.setattr(dataset, "publish", publish_or_stop)
        assert "same command" in command("import", folder, bids, status=130)
    command("import", folder, bids)
    assert snapshot(bids) == snapshot(tmp_path / "whole")


def test_a_scan_that_has_grown_is_not_mixed_with_its_first_import(tmp_path, bids):
    Exam(tmp_path / "part").gradient_echo(4, signal()[1:], TIMES_MS[1:])
    whole = Exam(tmp_path / "whole")
    whole.gradient_echo(4, signal(), TIMES_MS)
    command("import", tmp_path / "part", bids)
    assert "Delete those files" in command("import", whole.folder, bids, status=1)
    shutil.rmtree(bids / "sub-01")
    command("import", whole.folder, bids)
    assert_holds(scans(bids)["sub-01_ses-01_run-1"], whole, signal())


def test_a_scan_that_cannot_be_converted_stops_no_other(tmp_path, bids):
    broken = Exam(tmp_path / "dicom", "philips")
    path = broken.gradient_echo(301, signal(2), TWO_MS)[4]
    image = pydicom.dcmread(path)
    image.PixelData = encapsulate([b"no picture"])
    image.file_meta.TransferSyntaxUID = pydicom.uid.MPEG2MPML
    image.save_as(path)
    visit(broken.folder, patient_id="B", name="B", date="20250101")
    assert "FAILED" in row(command("import", broken.folder, bids, status=1), 301)
    assert list(scans(bids)) == ["sub-01_ses-01_run-1"]


def test_what_lets_nothing_start(tmp_path, bids):
    folder = visit(bids / "sourcedata").folder
    before = snapshot(tmp_path)
    for target in (folder, folder / "bids", bids):
        assert "never written to" in command("import", folder, target, status=2)
    assert "does not exist" in command("import", tmp_path / "none", bids, status=2)
    (tmp_path / "empty").mkdir()
    assert "holds no DICOM" in command("import", tmp_path / "empty", bids, status=2)
    assert snapshot(tmp_path) == before
    (bids / KEY).parent.mkdir()
    (bids / KEY).write_text("{")
    assert "Restore it" in command("import", visit(tmp_path / "dicom").folder, bids, status=2)


def test_without_the_extra_the_command_says_what_to_install(monkeypatch):
    monkeypatch.setattr(cli, "find_spec", lambda name: None)
    assert 'pip install "qsmprep[dicom]"' in command("import", "a", "b", status=2)


def test_the_parser_loads_nothing_heavy():
    script = (
        "import sys; from qsmprep.cli.dicom import build_parser; build_parser().format_help();"
        "print({'numpy', 'pydicom', 'dcm2niix', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
