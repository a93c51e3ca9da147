"""Studies are one person's only on evidence, in a new dataset and in one of release 0.2.0."""

import json
import re
import shutil

import pytest

from benchmarks.dicom_scanner import Exam
from qsmprep.dicom.headers import Study
from qsmprep.dicom.people import reason_to_part
from qsmprep.files.text import read_table
from tests.dicom.support import command, signal, snapshot, unpack_old_import

KEY = "sourcedata/qsmprep-dicom/key.json"
BIRTHDAY = "19710623"


def reason(patient_id, name, first, second):
    one = Study("1.1", "20240305", patient_id, name, "", "F", "")._replace(**first)
    other = Study("1.2", "20250401", patient_id, name, "", "F", "")._replace(**second)
    assert reason_to_part(one, other, set()) == reason_to_part(other, one, set())
    return reason_to_part(one, other, set())


def visit(folder, patient, date, sex="F", age=None, **keys):
    exam = Exam(folder, patient_id=patient, name=patient, birth_date="", date=date)
    exam.gradient_echo(4, signal(1, int(date)), [20.0], PatientSex=sex, PatientAge=age, **keys)
    return folder


def labels(printed):
    return [line.split(": ")[1] for line in printed.splitlines() if re.match("Patient.*: ", line)]


@pytest.mark.parametrize("birth_date", ["", "19000101", "18581117", "19800701"])
def test_no_placeholder_joins_though_all_else_fits(birth_date):
    known = ["", "***", "REDACTED", "Anonymous^Anonymous", "-", "1", "000000", "ANON12345", "99999"]
    for text in [*known, "GESCHWAERZT", "Nom^Prenom", "匿名"]:
        same = {"birth_date": birth_date, "age": "052Y"}
        assert "placeholders" in reason(text, text, same, same), text
    for text in known:
        assert "placeholders" in reason(text, text, *[{"birth_date": BIRTHDAY}] * 2), text


@pytest.mark.parametrize(
    ("patient_id", "name", "first", "second"),
    [
        ("S017", "S017", {}, {}),
        ("40417", "Anonymous", {}, {"sex": "O"}),
        ("", "pilot07", {}, {"sex": ""}),
        ("KJT", "KJT", {"birth_date": BIRTHDAY}, {"birth_date": BIRTHDAY}),
        ("", "Roe^Ann", {"birth_date": BIRTHDAY}, {"patient_name": "ROE, ANN"}),
        ("S017", "", {"birth_date": "19000101"}, {"birth_date": "19000101"}),
        ("S017", "", {"age": "034Y"}, {"age": "035Y"}),
        ("S017", "", {"age": "034Y"}, {"age": "036Y"}),
        ("S017", "", {"age": "003W"}, {"age": "013M"}),
        ("S017", "", {"age": "090Y"}, {"age": "090Y", "date": "20290101"}),
        ("S017", "", {"age": "000Y"}, {"age": "000Y", "date": "20290101"}),
        ("S017", "", {"birth_date": BIRTHDAY}, {"age": "053Y"}),
    ],
)
def test_evidence_joins(patient_id, name, first, second):
    assert reason(patient_id, name, first, second) is None


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({}, {"sex": "M"}, "sexes"),
        ({"birth_date": BIRTHDAY}, {"birth_date": "19710624"}, "birth dates"),
        ({"age": "034Y"}, {"age": "038Y"}, "ages"),
        ({"age": "034Y"}, {"age": "033Y"}, "ages"),
        ({"age": "034Y"}, {"age": "034Y", "date": "20270101"}, "ages"),
        ({"age": "002M"}, {"age": "002M"}, "ages"),
        ({"birth_date": BIRTHDAY}, {"age": "030Y"}, "ages"),
        ({}, {"patient_name": "Other^Person"}, "names differ"),
        ({}, {"patient_id": "40418"}, "IDs"),
    ],
)
def test_a_contradiction_parts_whatever_the_evidence(first, second, words):
    assert words in reason("40417", "Roe^Ann", first, second)


@pytest.mark.parametrize(
    ("patient", "keys"), [("***", {"StudyInstanceUID": "1.2.3"}), ("ANON01", {})]
)
def test_people_under_one_name_are_kept_apart_and_told(tmp_path, patient, keys):
    for day, sex in enumerate("FFM", 1):
        visit(tmp_path / "dicom", patient, f"2024030{day}", sex, **keys)
    printed = command("import", tmp_path / "dicom", tmp_path / "bids")
    assert labels(printed) == [f"sub-0{number}, ses-01" for number in (1, 2, 3)]
    (warning,) = [line for line in printed.splitlines() if "warning" in line]
    assert all(
        part in warning for part in ("sub-01, sub-02, sub-03", "kept apart", "several people")
    )
    assert [row["sex"] for row in read_table(tmp_path / "bids/participants.tsv")] == list("FFM")
    before = snapshot(tmp_path / "bids")
    command("import", tmp_path / "dicom", tmp_path / "bids")
    assert snapshot(tmp_path / "bids") == before


@pytest.mark.parametrize("who", [{"name": "Other^Person"}, {"patient_id": "NEW"}])
def test_half_a_match_is_told(tmp_path, who):
    for own in ({}, who):
        Exam(tmp_path / "dicom", **own).gradient_echo(4, signal(1), [20.0])
    assert "kept apart" in command("import", tmp_path / "dicom", tmp_path / "bids", "--dry-run")


def test_a_series_that_lacks_the_age_is_of_the_same_study(tmp_path):
    exam = Exam(tmp_path / "dicom", patient_id="***", name="***", birth_date="")
    exam.gradient_echo(4, signal(1), [20.0], PatientAge="034Y")
    exam.gradient_echo(6, signal(1), [20.0], PatientSex=None)
    exam.gradient_echo(8, signal(1), [20.0], ["mag"])
    printed = command("import", exam.folder, tmp_path / "bids", "--dry-run")
    assert (set(labels(printed)), "warning" in printed) == ({"sub-01, ses-01"}, False)


def test_the_key_remembers_what_contradicts_and_what_the_user_has_said(tmp_path):
    bids = tmp_path / "bids"
    command("import", visit(tmp_path / "a", "S017", "20200101", age="030Y"), bids)
    mistyped = visit(tmp_path / "b", "S017", "20210101", age="013Y")
    assert labels(command("import", mistyped, bids, "--dry-run")) == ["sub-02, ses-01"]
    assert "somebody else" in command("import", mistyped, bids, "--subject", "01", status=2)
    assert "warning" not in command("import", mistyped, bids, "--subject", "01", "--same-person")
    visit(tmp_path / "b", "S017", "20220101", age="032Y")
    printed = command("import", tmp_path / "b", bids)
    assert (labels(printed), "warning" in printed) == (["sub-01, ses-02", "sub-01, ses-03"], False)


def test_an_old_dataset_takes_a_second_import(tmp_path):
    bids = unpack_old_import(tmp_path)
    before = snapshot(bids)
    old_key = json.loads(before.pop(KEY))
    # Only participants.tsv knows yet that sub-02 is a woman.
    other = visit(tmp_path / "other", "S017", "20240101", "M")
    assert labels(command("import", other, bids, "--dry-run")) == ["sub-06, ses-01"]
    printed = command("import", visit(tmp_path / "sound", "S017", "20240101", age="032Y"), bids)
    assert labels(printed) == [f"sub-02, ses-0{number}" for number in (1, 2, 3)]
    assert "sub-02 may be" not in printed
    assert snapshot(bids).items() >= before.items()
    key = json.loads((bids / KEY).read_text())
    assert (old_key["format"], key["format"]) == (1, 2)
    for old, new in zip(old_key["visits"], key["visits"][:-1], strict=True):
        assert old.items() <= new.items()
    assert [entry["age"] for entry in key["visits"][:4]] == [None, "030Y", "031Y", None]
    (bids / KEY).write_text(json.dumps(key | {"format": 3}))
    assert "a later version" in command("import", other, bids, status=2)


def test_people_whom_the_last_release_merged_are_pointed_out_until_settled(tmp_path):
    bids = unpack_old_import(tmp_path)
    assert "sub-03 may be more than one person" in command("import", tmp_path / "sound", bids)
    command("import", tmp_path / "merged", bids)
    printed = command("import", tmp_path / "sound", bids)
    for subject in ("sub-03", "sub-04"):
        assert f"{subject} may be more than one person: in ses-01 and ses-02, the sexes" in printed

    shutil.rmtree(bids / "sub-03/ses-02")
    key = json.loads((bids / KEY).read_text())
    key["visits"] = [v for v in key["visits"] if (v["subject"], v["session"]) != ("03", "02")]
    (bids / KEY).write_text(json.dumps(key))
    vouching = "--patient", "ANON01", "--subject", "04", "--same-person"
    command("import", tmp_path / "merged", bids, *vouching)
    printed = command("import", tmp_path / "merged", bids)
    assert labels(printed)[:2] == ["sub-03, ses-01", "sub-06, ses-01"]
    assert "more than one person" not in printed
