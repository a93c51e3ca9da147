"""A map keeps its own record, whatever is run after it."""

import json

import numpy as np
import pytest

from qsmprep.cli import main
from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.records import begin, find_record
from qsmprep.derivatives.runs import Run
from qsmprep.errors import InputError
from qsmprep.interfaces import step_files
from tests.support.datasets import small_head, write_dataset, write_image
from tests.support.running import CHI, command, sidecar

FAST = ("--inversion", "tkd")


@pytest.fixture
def participant(tmp_path):
    """Runs the command in this process, and gives what is then on record."""
    dataset, out = write_dataset(tmp_path / "raw"), tmp_path / "out"

    def run(*options, status=0, reports=False):
        assert main(command(dataset, out, *options, reports=reports)[3:]) == status
        return Run.load(out, record_path(out, "sub-01"))

    return run


def failing(monkeypatch, name):
    run_step = step_files.run_step

    def fail_one(step, *arguments, **options):
        if step.name == name:
            raise InputError("It went wrong.")
        return run_step(step, *arguments, **options)

    monkeypatch.setattr(step_files, "run_step", fail_one)


def test_a_map_keeps_its_verdict_and_measures_after_another_method(participant, tmp_path, capsys):
    first = participant("--method", "forward-fit", reports=True).maps["forward-fit"]
    assert first.level == "do not use"
    printed = capsys.readouterr()
    assert "sub-01: warning: DO NOT USE" in printed.err
    assert "warning:" not in printed.out

    later = participant(*FAST, reports=True).maps
    assert later["forward-fit"] == first
    assert later["default"].level != "do not use"
    assert "DO NOT USE" not in capsys.readouterr().err
    assert "forward-fit: Do not use this map" in (tmp_path / "out/sub-01.html").read_text()
    citation = (tmp_path / "out/logs/CITATION.md").read_text()
    assert all(own.methods_text in citation for own in later.values())


def test_checks_stay_with_the_same_map_and_go_with_another(participant, tmp_path):
    checked = participant(*FAST, reports=True).maps["default"]
    assert checked.measures["snr"] > 10
    assert participant(*FAST).maps["default"].measures == checked.measures

    (tmp_path / "c.toml").write_text("[steps.tkd]\nthreshold = 0.25")
    changed = participant(*FAST, "--config", tmp_path / "c.toml")
    assert (changed.maps["default"].measures, changed.quality) == (None, None)
    assert changed.maps["default"].recipe.label != checked.recipe.label
    assert sidecar(tmp_path / "out" / CHI)["Recipe"] == changed.maps["default"].recipe.label


def test_a_rerun_without_labels_keeps_their_table_only_while_its_maps_stay(participant, tmp_path):
    head, mine, out = small_head(), tmp_path / "mine/sub-01/anat", tmp_path / "out"
    write_image(mine / "sub-01_seg-deep_dseg.nii", np.uint8(head.chi == 0.12), head.affine)
    (mine / "sub-01_seg-deep_dseg.tsv").write_text("index\tname\n1\tiron\n")
    table, options = "sub-01/anat/sub-01_seg-deep_stats.tsv", (*FAST, "--separate-sources")
    participant(*options, "-d", tmp_path / "mine")

    (tmp_path / "c.toml").write_text("[steps.swi]\nenabled = false")
    same = participant(*options, "--config", tmp_path / "c.toml").maps["default"]
    assert table in same.files
    assert "segmentation deep" in same.methods_text
    assert same.recipe.label == sidecar(out / CHI)["Recipe"]

    # χ and its recipe stay, but the separated maps change, and come with a warning.
    r2 = np.float32(8 * head.brain * (np.indices(head.chi.shape)[2] > head.chi.shape[2] / 2))
    write_image(tmp_path / "r2/sub-01/anat/sub-01_R2map.nii", r2, head.affine)
    other = participant(*options, "-d", tmp_path / "r2")
    assert other.maps["default"].recipe.chi_label == same.recipe.chi_label
    assert table not in other.record.outputs
    assert {"r2-coverage", "earlier-outputs"} <= {warning.code for warning in other.warnings}


def test_methods_share_one_warning_about_the_scan(participant, tmp_path, capsys):
    participant("--method", "default", "super", *FAST)
    assert capsys.readouterr().err.count("sub-01: warning: Voxel size") == 1
    assert len(sidecar(tmp_path / "out/sub-01/anat/sub-01_R2starmap.json")["QualityFindings"]) == 1


def test_a_failure_unlists_no_valid_map(participant, monkeypatch, tmp_path):
    before = participant("--method", "lcu-sharp").maps["lcu-sharp"]
    failing(monkeypatch, "super")
    failed = participant("--method", "super", "default", *FAST, status=1)
    assert (failed.state, failed.record.error) == ("failed", "It went wrong.")
    assert set(failed.maps) == {"lcu-sharp", "default"}  # and one that the failed run made
    assert main(command(tmp_path / "raw", tmp_path / "out", level="group")[3:]) == 0
    assert participant("--mem-mb", "1", status=1).maps["lcu-sharp"] == before  # before any work
    assert participant(*FAST).maps["lcu-sharp"] == before


def test_a_map_goes_when_its_file_or_its_scan_changes(participant, tmp_path):
    out = tmp_path / "out"
    participant("--method", "default", "lcu-sharp", *FAST)
    begin(out, find_record(out, "sub-01"))
    (out / CHI).write_bytes(b"half of another run")
    assert set(Run.load(out, record_path(out, "sub-01")).maps) == {"lcu-sharp"}

    for file in (tmp_path / "raw").glob("sub-01/anat/*.json"):
        content = json.loads(file.read_text())
        file.write_text(json.dumps(content | {"EchoTime": 1.1 * content["EchoTime"]}))
    assert set(participant(*FAST).maps) == {"default"}


@pytest.mark.parametrize(
    "setting", ["sharp]\nradius_mm = -5", "tkd]\nthreshold = 0", "tgv]\nmax_iterations = 0"]
)
def test_a_parameter_out_of_range_is_refused_before_any_work(tmp_path, capsys, setting):
    (tmp_path / "c.toml").write_text(f"[steps.{setting}")
    arguments = command(tmp_path, tmp_path.with_name("never"), "--config", tmp_path / "c.toml")
    assert main(arguments[3:]) == 2
    assert f"'{setting.split()[1]}' is " in capsys.readouterr().err
    assert not tmp_path.with_name("never").exists()
