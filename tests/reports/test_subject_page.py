import html
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from qsmprep.core.findings import Finding
from qsmprep.derivatives.record import record_path
from qsmprep.methods.table import PRODUCTS
from qsmprep.reports.captions import CAPTIONS
from qsmprep.reports.region_figures import REGION_CAPTIONS
from qsmprep.reports.subject import write_subject_report
from tests.support.browser import open_page
from tests.support.inspection import inspect, made_up_maps, record

MARKUP = '<marquee title="x">Müller & Söhne</marquee>'


def plausible_maps(**changes):
    """Too thin to judge as dipoles, so that no measure fails."""
    return replace(made_up_maps((4, 30, 30)), **changes)


def page_text(output_dir):
    page = write_subject_report(output_dir, "01").read_text()
    return " ".join(html.unescape(re.sub("<[^>]*>", "", page.partition("<body>")[2])).split())


def test_a_good_run_has_a_clean_verdict_and_its_facts(tmp_path):
    scan = {"EchoTime": [0.005, 0.0125], "VoxelSize": [1, 1, 1.5], "B0Direction": [0, 0.5, -0.866]}
    outputs = inspect(tmp_path, plausible_maps())
    record(tmp_path, outputs=outputs, scan=scan, methods_text="It ran [1].", references=("Wu",))
    text = page_text(tmp_path)
    for part in ("No problem was found", "5, 12.5 ms", "1 × 1 × 1.5 mm", "30°", "[1]. [1] Wu"):
        assert part in text


def test_warnings_of_findings_and_of_measures_make_the_verdict(tmp_path):
    findings = (
        Finding("echo-times", "converted", warning="They were in milliseconds."),
        Finding("phase-sign", "-1", {"score": 9}, "The map is probably inverted."),
    )
    maps = plausible_maps(findings=findings, phase_sign=-1)
    maps.results[0].chi[:] *= 10
    record(tmp_path, outputs=inspect(tmp_path, maps), findings=findings)
    verdict = page_text(tmp_path).partition("What qsmprep concluded")[0]
    grave, _, notes = verdict.partition("Also take note")
    for part in ("Do not use this map", "Spread of susceptibility is 0.", "probably inverted"):
        assert part in grave
    assert "in milliseconds" in notes
    assert "Evidence for the sign" not in verdict  # the sign is told once


def test_a_remark_does_not_look_like_a_ruined_map(tmp_path):
    findings = (Finding("voxel-size", "3 mm", warning="Small nuclei read low."),)
    record(tmp_path, outputs=inspect(tmp_path, plausible_maps()), findings=findings)
    assert "Take note of one thing Voxel size. Small nuclei read low." in page_text(tmp_path)
    assert "Do not use" not in page_text(tmp_path)


@pytest.mark.parametrize(
    ("status", "verdict"), [("failed", "The run failed"), ("submitted", "has not finished")]
)
def test_an_unfinished_run_shows_nothing_of_an_earlier_one(tmp_path, status, verdict):
    record(tmp_path, status=status, outputs=inspect(tmp_path, plausible_maps()))
    assert verdict in page_text(tmp_path)
    assert "<img" not in (tmp_path / "sub-01.html").read_text()


def test_files_that_the_record_does_not_list_are_not_shown(tmp_path):
    inspect(tmp_path, plausible_maps())
    record(tmp_path)
    assert "not checked" in page_text(tmp_path)
    assert "<img" not in (tmp_path / "sub-01.html").read_text()


@pytest.mark.parametrize("ending", ["desc-chi_qsm.svg", "stats.json"])
@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_text("{")])
def test_a_lost_or_changed_file_is_named(tmp_path, ending, harm):
    outputs = inspect(tmp_path, plausible_maps())
    record(tmp_path, outputs=outputs)
    path = next(path for path in outputs if path.endswith(ending))
    harm(tmp_path / path)
    assert f"This report is incomplete. {path} is left out" in page_text(tmp_path)


def test_no_record_and_a_damaged_record_are_told(tmp_path):
    assert "Nothing was processed" in page_text(tmp_path)
    record(tmp_path)
    record_path(tmp_path, "sub-01").write_text("[]")
    assert "sub-01_record.json is damaged" in page_text(tmp_path)


def test_the_page_stands_alone_in_a_browser(tmp_path):
    """Several acquisitions and methods, with markup wherever a user's text can go."""
    output_dir, maps = tmp_path / "out", made_up_maps()
    results = tuple(replace(maps.results[0], method=name) for name in ("default", "lcu-sharp"))
    labels = np.int32(np.indices(maps.mask.shape)[2] // 9)
    maps = replace(
        maps, results=results, labels=labels, label_names={1: MARKUP}, r2star=labels + 9.0
    )
    first = {"sub": "01", "run": "1"}
    outputs = inspect(output_dir, maps, first)
    kinds = {path.partition("_desc-")[2].split("_")[0].split("+")[0] for path in outputs} - {
        "quality"
    }
    finding = Finding(MARKUP, MARKUP, {MARKUP: [MARKUP]}, MARKUP)
    texts = {"scan": {"Manufacturer": MARKUP}, "methods_text": MARKUP, "references": (MARKUP,)}
    record(output_dir, first, outputs=outputs, findings=(finding,), **texts)
    record(output_dir, {"sub": "01", "run": "2"}, "failed", error=f"{'long/' * 60}{MARKUP}")
    record(output_dir, {"sub": "011"}, "failed", error="Another subject")
    moved = shutil.move(write_subject_report(output_dir, "01"), tmp_path / "alone.html")
    shutil.rmtree(output_dir)

    page = open_page(moved, tmp_path, width=700)
    assert page["image_widths"] == [1000] * sum(path.endswith(".svg") for path in outputs)
    captions = CAPTIONS | REGION_CAPTIONS | {own.figure: own for own in PRODUCTS.values()}
    assert all(captions[kind].title in page["text"] for kind in kinds if kind != "slices")
    assert page["text"].count(MARKUP) == 10  # the evidence is folded away
    assert not {"marquee", "link"} & set(page["tags"])
    assert "sub-01_run-2: The run failed" in page["text"]
    assert "Another subject" not in page["text"]
    assert len(page["ids"]) == len(set(page["ids"]))
    assert set(page["links"]) <= {f"#{name}" for name in ("", *page["ids"])}
    assert page["overflow"] == 0
