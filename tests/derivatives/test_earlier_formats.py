"""What earlier releases wrote, each with a segmentation.

0.1.0 ran lcu-sharp and then the default. 0.2.0 ran the default and forward-fit on a small head,
with source separation and a length of the user's.
"""

import csv
import tarfile
from pathlib import Path

import numpy as np
import pytest

from qsmprep import __version__
from qsmprep.cli.config_file import read_config
from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.runs import Run
from qsmprep.dicom.maps import read_maps
from qsmprep.reports.subject import write_subject_report
from tests.support.running import CHI, results, run, sidecar, values


@pytest.fixture
def study(tmp_path):
    return unpacked(1, tmp_path)


@pytest.fixture
def second(tmp_path):
    return unpacked(2, tmp_path)


def unpacked(number, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / f"fixtures/format_{number}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for config in tmp_path.glob("out/logs/config_*.toml"):
        config.write_text(config.read_text().replace("/study", str(tmp_path)))
    return tmp_path


def load(study):
    return Run.load(study / "out", record_path(study / "out", "sub-01"))


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_its_record_opens_as_one_for_each_map(study):
    stored = load(study)
    default, other = stored.maps["default"], stored.maps["lcu-sharp"]
    assert list(default.recipe.steps) == ["best-path", "vsharp", "weak-harmonic"]
    assert "texture" not in default.recipe.steps["weak-harmonic"]  # it followed from the data
    assert (other.recipe.release, list(other.recipe.steps)) == ("0.1.0", ["lcu-sharp", "tkd"])
    assert default.measures["snr"] > 10
    assert other.measures is None  # the second run wrote over them, and none are made up
    assert "local complex unwrapping" in other.methods_text
    assert "V-SHARP" not in other.methods_text
    assert "sub-01/anat/sub-01_seg-deep_desc-lcusharp_stats.tsv" in other.files
    page = write_subject_report(study / "out", "01").read_text()
    assert page.count("<img") > 5
    assert "incomplete" not in page


@pytest.mark.parametrize(("number", "other"), [(1, "lcu-sharp"), (2, "forward-fit")])
def test_it_serves_the_group_level_and_is_not_changed(tmp_path, number, other):
    study = unpacked(number, tmp_path)
    before = results(study / "out")
    run(study / "raw", study / "out", level="group")
    table = {row["method"]: row for row in rows(study / "out/group/regions.tsv")}
    (stored,) = rows(study / "out/sub-01/anat/sub-01_seg-deep_stats.tsv")
    assert set(table) == {"default", other}
    assert float(table["default"]["chi_mean_ppm"]) == float(stored["chi_mean_ppm"])
    assert before.items() <= results(study / "out").items()


@pytest.mark.parametrize("number", [1, 2])
def test_it_serves_as_derivatives(tmp_path, number):
    study = unpacked(number, tmp_path)
    printed = run(study / "raw", study / "new", "--derivatives", study / "out")
    assert "supplied local field" in printed
    sources = sidecar(study / "new" / CHI)["Sources"]
    assert "bids:out:sub-01/fmap/sub-01_desc-local_fieldmap.nii.gz" in sources
    old, new = values(study / "out" / CHI), values(study / "new" / CHI)
    assert np.corrcoef(old.ravel(), new.ravel())[0, 1] > 0.7


def test_its_config_reruns_it_and_the_other_map_stays(study):
    configs = {read_config(f).choices.method: f for f in study.glob("out/logs/config_*.toml")}
    assert set(configs) == {("default",), ("lcu-sharp",)}
    printed = run(study / "raw", study / "out", "--config", configs["default",])
    assert "earlier run" not in printed
    releases = {method: own.recipe.release for method, own in load(study).maps.items()}
    assert releases == {"default": __version__, "lcu-sharp": "0.1.0"}

    # The corrected defaults apply, and not the old ones that the config lists.
    run(study / "raw", study / "plain")
    assert np.array_equal(values(study / "out" / CHI), values(study / "plain" / CHI))


def test_format_2_keeps_its_labels_and_verdicts_and_gains_codes_and_products(second):
    stored = load(second)
    default, other = stored.maps["default"], stored.maps["forward-fit"]
    assert default.recipe.label == sidecar(second / "out" / CHI)["Recipe"]
    assert (default.level, other.level) == ("take note", "do not use")
    assert [warning.code for warning in default.warnings] == ["voxel-size"]
    assert stored.faults == []
    images = {(own.product, own.method) for own in stored.record.images.values()}
    assert {("r2star", None), ("local_field", "default"), ("diamagnetic", "forward-fit")} < images
    exported = {(one.contrast.code, one.method): one.do_not_use for one in read_maps(stored)}
    assert len(exported) == 8
    assert exported["QSM_PARA", "forward-fit"]
    assert not exported["QSM", "default"]
    assert not exported["R2_STAR", "default"]
    page = write_subject_report(second / "out", "01").read_text()
    assert "forward-fit: Do not use this map" in page
    assert "<h4>Paramagnetic part of χ</h4>" in page


def test_a_config_of_format_2_repeats_its_run_with_the_same_lengths(second):
    (config,) = second.glob("out/logs/config_*.toml")
    before = sidecar(second / "out" / CHI)
    assert before["Findings"]["vsharp"]["size_factor"] != 1
    images = {file: values(file) for file in second.glob("out/sub-01/anat/*Chimap.nii.gz")}
    assert "earlier run" not in run(second / "raw", second / "out", "--config", config)
    after = sidecar(second / "out" / CHI)
    assert after["Versions"]["qsmprep"] == __version__
    assert before["Parameters"].items() <= after["Parameters"].items()
    assert all(np.allclose(values(file), old, atol=2e-3) for file, old in images.items())
