import json

import pytest

from qsmprep.errors import SetupError
from qsmprep.files.filenames import parse_entities
from qsmprep.group.level import run_group
from qsmprep.group.notes import NOT_CHOSEN
from tests.support.cohort import add_acquisition, group_table, write_table
from tests.support.running import run

NAMES = ["sub-01_ses-a_rec-norm", "sub-01_ses-a", "sub-01_ses-b_run-02", "sub-02_ses-a"]


def add_images(root, name, suffix="MEGRE"):
    """Only their names are read."""
    folder = root.joinpath(*(own for own in name.split("_") if own[:3] in ("sub", "ses")), "anat")
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("mag", "phase"):
        (folder / f"{name}_echo-1_part-{part}_{suffix}.nii").touch()


def gathered(out):
    return {row["acquisition"] for row in group_table(out, "quality")}


@pytest.mark.parametrize("has_images", [True, False])
@pytest.mark.parametrize(
    ("query", "kept"),
    [
        ({"reconstruction": "norm"}, NAMES[:1]),
        ({"reconstruction": None, "echo": [1, 2]}, NAMES[1:]),
        ({"run": 2}, NAMES[2:3]),
        ({"subject": "02", "session": ["a", "b"]}, NAMES[3:]),
    ],
)
def test_a_filter_chooses_what_is_gathered(tmp_path, has_images, query, kept):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for name in NAMES:
        add_acquisition(out, parse_entities(name))
        if has_images:
            add_images(raw, name)
    assert run_group(raw, out, filters={"gre": query}, reports=False).warnings == []
    assert gathered(out) == set(kept)
    left_out = {row["acquisition"]: row["reason"] for row in group_table(out, "left_out")}
    assert left_out == dict.fromkeys(set(NAMES) - set(kept), NOT_CHOSEN)
    with pytest.raises(SetupError, match="chooses none of the acquisitions"):
        run_group(raw, out, filters={"gre": query | {"acquisition": "qsm"}})


def test_a_label_of_a_filter_that_no_result_has_is_named(tmp_path):
    add_acquisition(tmp_path / "out", {"sub": "01", "ses": "a"})
    filters = {"gre": {"session": ["a", "ses-b", None]}}
    (warning,) = run_group(tmp_path, tmp_path / "out", filters=filters, reports=False).warnings
    assert 'session "ses-b"' in warning


def test_the_command_obeys_a_filter_on_what_only_the_images_tell(tmp_path):
    raw, out, file = tmp_path / "raw", tmp_path / "out", tmp_path / "filter.json"
    for suffix in ("MEGRE", "T2starw"):
        add_images(raw, "sub-01", suffix)
        add_acquisition(out, {"sub": "01", "acq": suffix})
    add_acquisition(out, {"sub": "02"})
    (out / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsmprep"}]}')
    file.write_text(json.dumps({"gre": {"suffix": "MEGRE", "acquisition": None}}))
    assert "lacks the images of sub-02" in run(raw, out, "--bids-filter-file", file, level="group")
    assert gathered(out) == {"sub-01_acq-MEGRE", "sub-02"}


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, "3 of 21"),
        ({"subjects": ["0", "1", "2"]}, "3 of 6"),
        ({"filters": {"gre": {"run": 1, "subject": list(range(10))}}}, "2 of 10"),
    ],
)
def test_what_a_stopped_run_did_not_reach_is_counted(tmp_path, options, count):
    raw, out = tmp_path / "raw", tmp_path / "out"
    for n in range(20):
        add_images(raw, f"sub-{n // 2}_run-{n % 2 + 1}")
        if n < 4:
            entities = {"sub": str(n // 2), "run": str(n % 2 + 1)}
            add_acquisition(out, entities, status="done" if n < 3 else "submitted")
    (raw / "sub-10/anat").mkdir(parents=True)
    (raw / "sub-10/anat/sub-10_T1w.nii").touch()  # it has nothing to process
    write_table(raw / "participants.tsv", [{"participant_id": n} for n in range(12)])
    run_group(raw, out, **options)
    assert f"{count} acquisitions are done" in (out / "group.html").read_text()
    reasons = {row["acquisition"]: row["reason"] for row in group_table(out, "left_out")}
    assert "has not run" in reasons["sub-2_run-1"]
