"""The codes of findings, and what each warning affects."""

import csv
import re
from pathlib import Path

import numpy as np

import qsmprep
from qsmprep.core.findings import KINDS
from qsmprep.derivatives.measures import MEASURES
from tests.support.datasets import small_head, write_image, write_scan
from tests.support.running import CHI, run, sidecar, values

ANAT = "sub-01/anat/sub-01_"


def test_the_list_has_just_the_codes_that_the_source_uses():
    files = [
        file for file in Path(qsmprep.__file__).parent.rglob("*.py") if file.stem != "findings"
    ]
    source = "".join(file.read_text() for file in files)
    made = re.findall(r'(?:Finding\(\s*|code(?:, \w+)* = |_CODE = |code=)"([a-z0-9-]+)"', source)
    assert set(made) <= set(KINDS)
    assert [code for code in KINDS if f'"{code}"' not in source] == []
    assert all(KINDS[own.code].warns_that for own in MEASURES.values() if own.limits)


def test_a_fault_of_r2star_spoils_what_is_made_from_it_and_not_chi(undisturbed, tmp_path):
    raw, mine, out, head = tmp_path / "raw", tmp_path / "mine", tmp_path / "out", small_head()
    write_scan(raw, head.times(np.reshape([1, 1.3, 1], (-1, 1, 1, 1))))
    write_image(mine / f"{ANAT}seg-deep_dseg.nii", np.uint8(head.chi == 0.12), head.affine)
    (mine / "seg-deep_dseg.tsv").write_text("index\tname\n1\tiron\n")
    (tmp_path / "c.toml").write_text("[steps.echo-scaling]\nenabled = false")
    options = ("--separate-sources", "-d", mine, "--config", tmp_path / "c.toml")
    printed = run(raw, out, *options, reports=True)
    nuclei = [values(folder / CHI)[head.chi == 0.12].mean() for folder in (out, undisturbed[1])]
    assert abs(np.diff(nuclei)) < 0.003  # so χ really is sound
    assert "sub-01: warning: DO NOT USE R2*, T2*, paramagnetic part of χ, diamagnetic" in printed
    assert "not to be used" not in printed
    page = (out / "sub-01.html").read_text()
    assert "Do not use R2*, T2*" in page
    assert "Do not use this map" not in page

    def grave(name):
        findings = sidecar(out / f"{ANAT}{name}.json")["QualityFindings"]
        return [own["code"] for own in findings if own["level"] == "do not use"]

    assert grave("Chimap") == grave("desc-swi_T2starw") == []
    assert grave("R2starmap") == grave("desc-diamagnetic_Chimap") == ["echo-scaling"]

    run(raw, out, level="group")
    quality, left_out = (
        list(csv.DictReader((out / f"group/{name}.tsv").read_text().splitlines(), delimiter="\t"))
        for name in ("quality", "left_out")
    )
    assert quality[0]["warning_level"] == "take note"
    assert quality[0]["warning_codes"].split(",")[0] == "echo-scaling"
    assert quality[0]["unusable_products"] == "diamagnetic,paramagnetic,r2star,t2star"
    ruled_out = {row["measure"] for row in left_out if "do not use" in row["reason"]}
    assert {name.partition("_")[0] for name in ruled_out} == {"r2star", "para", "dia"}
