import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.runs import Run
from qsmprep.errors import SetupError
from qsmprep.files.digests import file_digest
from qsmprep.group.level import run_group
from tests.support.cohort import RUINED, add_acquisition, group_table, write_table
from tests.support.inspection import record

ONES = np.ones((4, 5, 6))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def table(out, name, *columns):
    return [tuple(row[column] for column in columns) for row in group_table(out, name)]


def test_the_tables_are_tidy_and_hold_only_finished_runs(tmp_path, out):
    add_acquisition(out, {"sub": "01", "ses": "a"}, methods=("default", "lcu-sharp"))
    add_acquisition(out, {"sub": "02"}, [('Tab\tand "quote"\n', 0.2)], snr=12)
    add_acquisition(out, {"sub": "03"}, status="submitted")
    result = run_group(tmp_path, out)
    assert table(
        out, "regions", "participant_id", "session_id", "method", "name", "chi_mean_ppm"
    ) == [
        ("sub-01", "ses-a", "default", "Putamen", "0.05"),
        ("sub-01", "ses-a", "lcu-sharp", "Putamen", "0.1"),
        ("sub-02", "n/a", "default", 'Tab\tand "quote"\n', "0.2"),
    ]
    assert table(out, "quality", "acquisition", "verdict", "snr", "streaking")[1:] == [
        ("sub-01_ses-a", "passed", "30", "0.7"),
        ("sub-02", "passed", "12", "0.7"),
        ("sub-03", "unfinished", "n/a", "n/a"),
    ]
    assert ["sub-03" in warning for warning in result.warnings] == [True]
    assert set(result.written) == {out / "group.html", *(out / "group").iterdir()}


def test_participants_are_joined_as_text(tmp_path, out):
    for label in ("01", "02", "03", "04"):
        add_acquisition(out, {"sub": label})
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tcode\tname\tparticipant_name\r\n01\t007\tA\tB\r\nsub-02\t1e3\t\tNA\r\n"
        "sub-02\t1e3\t\tNA\r\nsub-04\t1\tC\tD\r\nsub-04\t2\tC\tD\r\nsub-99\t0\tE\tF\r\n",
        "utf-16",
    )
    (tmp_path / "participants.json").write_text('{"code": {"Description": "A code"}}')
    warnings = run_group(tmp_path, out).warnings
    columns = ("name", "code", "participant_participant_name", "participant_name")
    assert table(out, "regions", *columns) == [
        ("Putamen", "007", "A", "B"),
        ("Putamen", "1e3", "n/a", "NA"),
        *[("Putamen", "n/a", "n/a", "n/a")] * 2,
    ]
    assert table(out, "quality", "name")[0] == ("A",)
    assert json.loads((out / "group/quality.json").read_bytes())["code"]["Description"] == "A code"
    assert "no row for 1 subject(s), such as sub-03" in warnings[0]
    assert "rows that differ for 1 subject(s), such as sub-04" in warnings[1]


@pytest.mark.parametrize("content", [b"", b"id\tage\n01\t3\n", b"participant_id\tx\n01\t\x81\n"])
def test_an_unusable_participants_table_is_a_warning(tmp_path, out, content):
    add_acquisition(out, {"sub": "01"})
    (tmp_path / "participants.tsv").write_bytes(content)
    (warning,) = run_group(tmp_path, out).warnings
    assert str(tmp_path / "participants.tsv") in warning
    assert table(out, "regions", "chi_mean_ppm") == [("0.05",)]


def test_the_mean_weighs_subjects_equally_where_they_have_values(tmp_path, out):
    first, second, other = 0.1 * ONES, 0.3 * ONES, 0.8 * ONES
    second[0] = other[1] = first[2] = second[2] = first[3] = second[3] = other[3] = 0
    methods = ("default", "super")
    add_acquisition(out, {"sub": "01", "run": "1"}, chi=first, methods=methods)
    add_acquisition(out, {"sub": "01", "run": "2"}, chi=second)
    add_acquisition(out, {"sub": "011"}, chi=other)
    add_acquisition(out, {"sub": "02"}, chi=ONES, space="T1w")
    assert ["sub-02" in warning for warning in run_group(tmp_path, out).warnings] == [True]

    def line(name):
        image = nib.load(out / "group" / f"space-MNI_desc-{name}.nii.gz")
        assert np.array_equal(image.affine, np.diag([-2, 2, 2, 1]))
        return image.get_fdata()[:, 0, 0]

    assert line("mean_Chimap") == pytest.approx([0.45, 0.2, 0.8, 0])
    assert line("count_stat") == pytest.approx([2, 1, 1, 0])
    assert line("mean+super_Chimap") == pytest.approx([0.2, 0.2, 0, 0])
    assert not list(out.glob("group/*T1w*"))
    sidecar = json.loads((out / "group/space-MNI_desc-mean_Chimap.json").read_bytes())
    assert (sidecar["NumberOfSubjects"], len(sidecar["Sources"])) == (2, 3)
    for uri, digest in sidecar["SourcesSHA256"].items():
        assert file_digest(out / uri.removeprefix("bids::")) == digest


def test_each_group_and_each_separated_map_has_its_mean(tmp_path, out):
    para, dia = 0.1 * ONES, -0.02 * ONES
    para[0] = para[1] = dia[1] = 0  # no iron in the first slice, and no value in the second
    add_acquisition(out, {"sub": "01"}, chi=ONES, separated=(para, dia))
    add_acquisition(out, {"sub": "02"}, chi=2 * ONES, separated=(0.3 * ONES, -0.04 * ONES))
    add_acquisition(out, {"sub": "03"}, chi=4 * ONES)
    add_acquisition(out, {"sub": "04"}, chi=9 * ONES)
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tGroup\n01\tAPOE+\n02\tAPOE-\n03\tAPOE-\n04\tn/a\n"
    )
    run_group(tmp_path, out, reports=False)
    means = {
        path.name.removesuffix("_Chimap.nii.gz"): nib.load(path).get_fdata()[:3, 0, 0]
        for path in out.glob("group/*_Chimap.nii.gz")
    }
    assert means["space-MNI_desc-mean"] == pytest.approx([4] * 3)
    assert means["group-APOEminus_space-MNI_desc-mean"] == pytest.approx([3] * 3)
    assert means["group-APOEplus_space-MNI_desc-mean"] == pytest.approx([1] * 3)
    assert means["space-MNI_desc-mean+paramagnetic"] == pytest.approx([0.15, 0.3, 0.2])
    assert means["group-APOEminus_space-MNI_desc-mean+diamagnetic"] == pytest.approx([-0.04] * 3)
    sidecar = json.loads(
        (out / "group/group-APOEplus_space-MNI_desc-mean_Chimap.json").read_bytes()
    )
    assert sidecar["Group"] == {"Group": "APOE+"}
    assert ("sub-04", "no value for Group") in table(out, "left_out", "acquisition", "reason")


@pytest.mark.parametrize(
    ("levels", "labels"),
    [
        (["A+", "A-", "early PD", "../B"], ["Aplus", "Aminus", "earlyPD", "B"]),
        (["<65", ">65", "α", "β"], ["lessthan65", "greaterthan65", "alpha", "beta"]),
        (["PD", "pd", "a b", "ab"], [r"PD\w{6}", r"pd\w{6}", r"ab\w{6}", r"ab\w{6}"]),
    ],
)
def test_the_names_of_the_groups_files_tell_them_apart(tmp_path, out, levels, labels):
    for n in range(4):
        add_acquisition(out, {"sub": str(n)}, chi=ONES)
    rows = [{"participant_id": n, "group": level} for n, level in enumerate(levels)]
    write_table(tmp_path / "participants.tsv", rows)
    run_group(tmp_path, out, reports=False)
    sidecars = out.glob("group/group-*_Chimap.json")
    names = {json.loads(path.read_bytes())["Group"]["group"]: path.name for path in sidecars}
    assert len({name.lower() for name in names.values()}) == 4
    for level, label in zip(levels, labels, strict=True):
        assert re.match(f"group-{label}_space", names[level])


@pytest.mark.parametrize("other", [{"EchoTime": [0.004, 0.02]}, {"VoxelSize": [1, 1, 2]}])
def test_a_visit_that_was_scanned_otherwise_is_named(tmp_path, out, other):
    for n in range(5):
        add_acquisition(out, {"sub": str(n), "acq": "fast"}, scan={"EchoTime": [0.01]})
        add_acquisition(out, {"sub": str(n), "acq": "full"})
    assert run_group(tmp_path, out, reports=False).warnings == []
    add_acquisition(out, {"sub": "3", "acq": "full"}, scan=other)
    (warning,) = run_group(tmp_path, out, reports=False).warnings
    assert re.match(r"4 visit.*TE 5/11 ms.*, but sub-3 with .*(TE 4/20|1x1x2)", warning)


def test_lesions_have_a_table_of_their_own(tmp_path, out):
    add_acquisition(out, {"sub": "01"}, lesions=[("lesion 1", 0.2), ("lesion 2", 0.3)])
    add_acquisition(out, {"sub": "02"})
    assert run_group(tmp_path, out).warnings == []
    assert table(out, "lesions", "acquisition", "chi_mean_ppm") == [
        ("sub-01", "0.2"),
        ("sub-01", "0.3"),
    ]
    assert table(out, "regions", "name") == [("Putamen",)] * 2
    assert table(out, "left_out", "acquisition", "left_out_of") == [("sub-02", "lesions.tsv")]


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        ({"recipe": {"release": "0.1.0"}}, "release 0.1.0, not "),
        ({"recipe": {"steps": {"tkd": {}}}}, "with tkd"),
        ({"reference": "csf"}, "reference csf, not brain"),
    ],
)
def test_maps_made_otherwise_are_told_apart_and_not_averaged(tmp_path, out, other, difference):
    add_acquisition(out, {"sub": "01"}, chi=9 * ONES, **other)
    for label in ("02", "03"):
        add_acquisition(out, {"sub": label}, chi=ONES)
    warnings = run_group(tmp_path, out, reports=False).warnings
    assert f"differ from the other 2: sub-01 ({difference}" in warnings[-1]
    for name in ("regions", "quality"):
        odd, usual, same = table(out, name, "release", "recipe")
        assert odd != usual == same
    assert nib.load(out / "group/space-MNI_desc-mean_Chimap.nii.gz").get_fdata().max() == 1
    ((who, reason),) = table(out, "left_out", "acquisition", "reason")
    assert (who, difference in reason) == ("sub-01", True)


def test_everyone_who_is_left_out_is_listed_with_the_reason(tmp_path, out):
    add_acquisition(out, {"sub": "01"}, chi=ONES)
    add_acquisition(out, {"sub": "02"}, chi=9 * ONES, findings=RUINED)
    add_acquisition(out, {"sub": "03"}, chi=9 * ONES[:3])
    add_acquisition(out, {"sub": "04"}, chi=9 * ONES)
    next(out.glob("sub-04/anat/*.nii.gz")).write_bytes(b"cut")
    next(out.glob("sub-04/anat/*.tsv")).unlink()
    add_acquisition(out, {"sub": "05"}, ())
    record(out, {"sub": "06"}, "failed", error="The phase is missing.")
    (tmp_path / "sub-07").mkdir()
    write_table(tmp_path / "participants.tsv", [{"participant_id": f"0{n}"} for n in "1234568"])
    warnings = "\n".join(run_group(tmp_path, out, reports=False).warnings)
    mean = "the mean χ map in MNI"
    expected = [
        ("sub-02", "models and mean maps", 'marked "do not use": Motion'),
        ("sub-03", mean, "another grid"),
        ("sub-04", "regions.tsv", "cannot be read"),
        ("sub-04", mean, "has changed"),
        ("sub-05", "regions.tsv", "no values in Deep"),
        ("sub-05", mean, "no such map"),
        ("sub-06", "everything", "The phase is missing."),
        ("sub-07", "everything", "no results"),
        ("sub-08", "everything", "no results"),
    ]
    listed = table(out, "left_out", "participant_id", "left_out_of", "reason")
    for (who, of, reason), row in zip(expected, listed, strict=True):
        assert (who, of, True, True) == (*row[:2], reason in row[2], who in warnings)
    assert nib.load(out / "group/space-MNI_desc-mean_Chimap.nii.gz").get_fdata().max() == 1
    assert table(out, "regions", "warning_level") == [("none",), ("do not use",), ("none",)]

    run_group(tmp_path, out, reports=False, include_do_not_use=True)
    assert nib.load(out / "group/space-MNI_desc-mean_Chimap.nii.gz").get_fdata().max() == 5


def test_a_map_keeps_its_verdict_and_its_place_whatever_is_run_after_it(tmp_path, out):
    add_acquisition(out, {"sub": "01"}, methods=("default", "lcu-sharp"), chi=ONES)
    done = Run.load(out, record_path(out, "sub-01")).record
    maps = done.maps | {"lcu-sharp": replace(done.maps["lcu-sharp"], findings=RUINED)}
    replace(done, status="failed", error="No memory.", methods=("super",), maps=maps).write(out)
    run_group(tmp_path, out)
    assert table(out, "quality", "method", "verdict", "warnings", "warning_level") == [
        ("default", "passed", "0", "none"),
        ("lcu-sharp", "warnings", "1", "do not use"),
        ("super", "failed", "n/a", "n/a"),
    ]
    assert table(out, "regions", "method") == [("default",), ("lcu-sharp",)]
    assert (out / "group/space-MNI_desc-mean_Chimap.nii.gz").exists()


def test_a_rerun_repeats_and_a_narrower_one_names_what_is_stale(tmp_path, out):
    add_acquisition(out, {"sub": "01", "ses": "a"}, chi=ONES)
    add_acquisition(out, {"sub": "01", "ses": "b"}, ())
    add_acquisition(out, {"sub": "02", "ses": "b"})
    digests = [list(map(file_digest, run_group(tmp_path, out).written)) for _ in range(2)]
    assert digests[0] == digests[1]
    result = run_group(tmp_path, out, subjects=["sub-01", "07"], sessions=["b"], reports=False)
    assert table(out, "quality", "acquisition") == [("sub-01_ses-b",)]
    assert {path.stem for path in result.written} == {"quality", "left_out"}
    assert table(out, "left_out", "acquisition") == [("sub-01_ses-a",), ("sub-02_ses-b",)]
    assert "no results for sub-07" in result.warnings[0]
    assert (
        "regions.tsv, space-MNI_desc-mean_Chimap.nii.gz from an earlier run" in result.warnings[1]
    )


def test_nothing_to_gather_is_refused(tmp_path, out):
    with pytest.raises(SetupError, match="Run the participant level first"):
        run_group(tmp_path, out)
    record(out, {"sub": "01", "ses": "a"}, "failed", error="The phase is missing.")
    record(out, {"sub": "02", "ses": "b"}, "failed")
    with pytest.raises(SetupError, match="The phase is missing"):
        run_group(tmp_path, out)
    with pytest.raises(SetupError, match="Did you mean '01'"):
        run_group(tmp_path, out, subjects=["001"])
    with pytest.raises(SetupError, match="ses-b"):
        run_group(tmp_path, out, subjects=["01"], sessions=["b"])
    assert not (out / "group").exists()


def test_a_plugins_maps_that_were_not_made_alike_are_named(tmp_path):
    for label, code in zip("1234", ("aa", "aa", "bb", None), strict=True):
        besides = {"mine": {"enabled": True, "code": code}} if code else {}
        add_acquisition(tmp_path / "out", {"sub": label}, recipe={"besides": besides})
    (warning,) = run_group(tmp_path, tmp_path / "out", reports=False).warnings
    assert "mine had other code or parameters in sub-3 than" in warning
