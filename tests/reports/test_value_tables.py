import tarfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from qsmprep.reports.subject import write_subject_report
from tests.support.inspection import add_table, record

SUBJECT, ATLAS = {"sub": "01"}, {"sub": "01", "seg": "Deep"}


def values_part(output_dir):
    page = write_subject_report(output_dir, "01").read_text()
    part = page.partition('id="sub-01-values">')[2].partition("</h2>")[2].partition("<h2")[0]
    part = part.partition("</section>")[0].replace("<details open>", "<details>")
    return ElementTree.fromstring(f"<div>{part}</div>")


def cells_of(table):
    """By the row's name, the quantity's heading and the column's."""
    *upper, lower = table.findall("thead/tr")
    spans = [th for row in upper for th in row[1:] for _ in range(int(th.get("colspan")))]
    heads = [(spans[n].text or "" if spans else "", th.text) for n, th in enumerate(lower[1:])]
    return {
        ("".join(name.itertext()), *head): cell.text
        for name, *cells in table.findall("tr")
        for head, cell in zip(heads, cells, strict=True)
    }


def shown(part):
    tables = part.findall(".//div/table")
    return {key: cell for table in tables for key, cell in cells_of(table).items()}


def test_any_stage_s_columns_are_shown_as_the_sidecar_describes_them(tmp_path):
    row = {"index": 1, "name": "=<b>RN</b>", "volume_mm3": 312.5, "chi_mean_ppm": -0.012344}
    row |= {"fat_share_mean_percent": 12.345, "fat_share_sd_percent": None, "chi_se_ppm": 0.00212}
    row |= {"chi_slope_median_ppm": 2e-5, "tone_mean": 7, "rim": "unsure", "placement": "poor"}
    sidecar = {
        "ReferenceRegion": "csf",
        "volume_mm3": {"Units": "mm^3"},
        "chi_mean_ppm": {"Description": "Mean susceptibility, as referred.", "Units": "ppm"},
        "fat_share_mean_percent": {"Description": "Mean fat fraction.", "Units": "%"},
        "rim": {"Description": "Whether it has a <rim>."},
    }
    record(tmp_path, outputs=add_table(tmp_path, ATLAS, [row], sidecar))
    part = values_part(tmp_path)
    assert {key[0] for key in shown(part)} == {"=<b>RN</b> poor fit"}
    assert {key[1:]: cell for key, cell in shown(part).items()} == {
        ("Susceptibility (ppm)", "Mean"): "−0.0123",
        ("Susceptibility (ppm)", "SE"): "0.0021",
        ("Fat fraction (%)", "Mean"): "12.3",
        ("Fat fraction (%)", "SD"): "n/a",
        ("chi_slope (ppm)", "Median"): "0.0000200",
        ("tone", "Mean"): "7",
        ("", "Volume (mm³)"): "312",
        ("", "Rim"): "unsure",
        ("", "Placement"): "poor",
    }
    text = " ".join("".join(part.itertext()).split())
    for words in ("Regions of Deep", "Method: default", "Reference of χ: csf", "has a <rim>."):
        assert words in text


def test_no_column_of_a_wide_table_is_lost(tmp_path):
    row = {f"q{n}_{kind}_u": 3 * n + k for n in range(9) for k, kind in enumerate(("mean", "sd"))}
    row |= {f"other{n}": 100 + n for n in range(30)}
    record(tmp_path, outputs=add_table(tmp_path, ATLAS, [{"name": "a", **row}]))
    assert sorted(map(int, shown(values_part(tmp_path)).values())) == sorted(row.values())


def test_each_method_has_its_own_tables_and_the_first_method_s_are_open(tmp_path):
    outputs = {}
    for value, method in ((2, "lcu-sharp"), (1, "default")):
        rows = [{"name": "a", "chi_mean_ppm": value}]
        outputs |= add_table(tmp_path, SUBJECT | {"label": "lesion"}, rows, method=method)
        outputs |= add_table(tmp_path, ATLAS, rows, method=method)
    record(tmp_path, methods=("default", "lcu-sharp"), outputs=outputs)
    part = values_part(tmp_path)
    assert [title.text for title in part.iter("h4")] == ["Regions of Deep", "Lesions"]
    folds = [(fold[0].text, *shown(fold).values()) for fold in part.iter("details")]
    assert folds == [("Method: default", "1"), ("Method: lcu-sharp", "2")] * 2


@pytest.mark.parametrize("ending", [".tsv", ".json"])
def test_a_changed_table_or_sidecar_is_named_and_not_believed(tmp_path, ending):
    outputs = add_table(tmp_path, ATLAS, [{"name": "a", "chi_mean_ppm": 0.5}])
    record(tmp_path, outputs=outputs)
    path = next(path for path in outputs if path.endswith(ending))
    (tmp_path / path).write_text("name\tchi_mean_ppm\nforged\t9\n")
    page = write_subject_report(tmp_path, "01").read_text()
    assert f"{path} is left out" in page
    assert "forged" not in page


def test_the_first_release_s_tables_are_shown(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/format_1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folds = {fold[0].text: fold for fold in values_part(tmp_path / "out").iter("details")}
    cells = shown(folds["Method: default"])
    assert cells["iron", "Susceptibility (ppm)", "Mean"] == "0.103"
    assert cells["iron", "R2* (1/s)", "Median"] == "39.4"
