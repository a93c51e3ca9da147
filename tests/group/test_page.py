from dataclasses import replace
from importlib.resources import files
from urllib.parse import unquote
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest

from qsmprep.core.products import Product
from qsmprep.group.cohort import load_runs
from qsmprep.group.effect_plots import interval_text, plot_forest
from qsmprep.group.level import run_group
from qsmprep.group.strips import Strip
from qsmprep.reports.subject import write_subject_report
from tests.support.browser import open_page
from tests.support.cohort import add_acquisition, group_table, simulate_tables
from tests.support.inspection import record

ONES = np.ones((4, 5, 6))


@pytest.mark.parametrize(
    ("values", "outliers"),
    [
        ([10, 12, 14, 16, 18, 70, -40], [70, -40]),
        ([10, 10, 10, 10, 11], []),  # within the least spread
        ([10, 10, 10, 60], []),  # too few to tell
    ],
)
def test_outliers_are_far_from_the_median(values, outliers):
    strip = Strip("", {str(index): value for index, value in enumerate(values)}, least_spread=1)
    assert list(strip.outliers.values()) == outliers


@pytest.mark.parametrize("count", [8, 30, 1000])
def test_chance_seldom_makes_an_outlier(count):
    groups = np.random.default_rng(0).standard_normal((20_000 // count, count))
    marked = sum(len(Strip("", dict(enumerate(values)), 0.001).outliers) for values in groups)
    assert marked < 0.004 * groups.size


@pytest.mark.parametrize("count", [8, 101])
def test_the_page_marks_outliers_and_links_to_reports(tmp_path, count):
    out = tmp_path / "out"
    name = "<marquee>Put & amen</marquee>\x01"
    for n in range(count):
        regions = [(name, 0.3 if n == 5 else 0.05 + n % 7 / 1000)]
        add_acquisition(out, {"sub": f"{n:03}"}, regions, snr=4 if n == 3 else 30 + n % 5, chi=ONES)
    record(out, {"sub": "x"}, "failed", error="<marquee>No phase</marquee>")
    for label in ("003", "005", "x"):
        write_subject_report(out, label)
    run_group(tmp_path, out)

    page = open_page(out / "group.html", tmp_path)
    assert f"{count} of {count + 1} acquisitions are done" in page["text"]
    assert "With an outlying value: 2." in page["text"]
    assert "sub-003\tSignal-to-noise ratio: 4" in page["text"]
    assert f"sub-005\t{name}, χ (ppm): 0.3 (median" in page["text"]
    assert "<marquee>No phase</marquee>" in page["text"]
    assert "marquee" not in page["tags"]
    assert page["image_widths"] == [1000]
    assert "sub-005.html#sub-005-verdict" in page["links"]
    for link in page["links"]:
        file, _, anchor = unquote(link).partition("#")
        assert (out / file).is_file() if file else anchor in ("", *page["ids"])


def test_the_page_shows_a_model_and_keeps_users_text_as_text(tmp_path):
    out = simulate_tables(tmp_path, 20)
    table = tmp_path / "participants.tsv"
    table.write_text(table.read_text().replace("patient", "<marquee>ill</marquee>"))
    run_group(tmp_path, out, model="group + age")

    shown = "all('figure').filter(f => f.offsetHeight).map(f => f.previousElementSibling.innerText)"
    probe = f"[{shown}.slice(0, 4), (all('label')[1].click(), {shown}[0])]"
    page = open_page(out / "group.html", tmp_path, probe=probe)
    assert "group[<marquee>ill</marquee>]\tnucleus-0\tχ (ppm)\t0.0" in page["text"]
    assert "In 20 scans of 20 subjects" in page["text"]
    assert {"effects", "regions", "against"} <= set(page["ids"])
    assert page["probe"] == [["χ (ppm)"] * 4, "Volume (mm³)"]
    assert ("marquee" in page["tags"], page["overflow"]) == (False, 0)


def test_a_forest_plot_puts_each_interval_where_its_axis_says():
    row = {"name": "RN", "index": "1", "hemisphere": None, "p": 0.01, "p_fdr": 0.02}
    svg = fromstring(plot_forest([row | {"estimate": 0.01, "ci_low": 0.005, "ci_high": 0.02}]))
    ticks = {text.text: text.get("x") for text in svg.iter("text")}
    effect = svg.find("g[@class='effect found']")
    drawn = (
        effect.find("line").get("x1"),
        effect.find("circle").get("cx"),
        effect.find("line").get("x2"),
    )
    assert drawn == (ticks["0.005"], ticks["0.01"], ticks["0.02"])


def add_products(out, *products):
    for run in load_runs(out):
        made = run.record.products | {product.name: product for product in products}
        replace(run.record, products=made).write(out)


def test_products_that_only_the_records_know_are_plotted_and_reported(tmp_path):
    iron = Product("iron", "<Iron>", "map", "mg/kg", "")
    twin = replace(iron, name="twin")
    measures = ("chi_mean_ppm", "iron_mean_mg_per_kg", "twin_mean_mg_per_kg")
    out = simulate_tables(tmp_path, 20, measures=measures)
    add_products(out, iron, twin)
    run_group(tmp_path, out, model="group + age")

    page = open_page(out / "group.html", tmp_path, probe="all('label').map(l => l.innerText)")
    assert "group[patient]\tnucleus-0\t<Iron> (mg/kg)\t0.0" in page["text"]
    for title in ("χ (ppm)", "<Iron> (mg/kg)", "<Iron> (mg/kg), twin"):
        assert page["probe"].count(title) == 4  # two terms' forests, the strips and the scatters


def test_what_is_made_from_separated_sources_is_marked_when_two_ways_are_pooled(tmp_path):
    out = tmp_path / "out"
    for n, model in enumerate(["R2*", *["R2'"] * 4]):
        cells = dict.fromkeys(["chi_mean_ppm", "iron_mean_ppm", "para_x_mean_ppm"], n**2 / 100)
        add_acquisition(out, {"sub": str(n)}, [("RN", cells)], snr=30 + n, separation=model)
    iron = Product("iron", "Iron", "map", "ppm", "", made_from=("paramagnetic", "chi"))
    add_products(out, iron, Product("para_x", "X", "map", "ppm", "", made_from=("chi",)))
    run_group(tmp_path, out, model="snr", reports=False)
    marked = [row["measure"] for row in group_table(out, "effects") if "pools" in row["note"]]
    assert marked == ["iron_mean_ppm"]


def effect(estimate, half_width):
    return {"estimate": estimate, "ci_low": estimate - half_width, "ci_high": estimate + half_width}


def test_tiny_estimates_get_a_power_of_ten():
    assert interval_text(effect(0.0123, 0.004)) == "0.0123 (0.0083 to 0.0163)"
    assert interval_text(effect(-1.23e-6, 1.11e-6)) == "−1.23 (−2.34 to −0.12) × 10⁻⁶"


def test_no_estimate_reaches_the_p_values(tmp_path):
    row = {"name": "RN", "index": "1", "hemisphere": None, "p": 1e-9, "p_fdr": 1e-9}
    effects = [effect(-8.88 * 10.0**n, 10.0 ** (n - k)) for n in range(-12, 13) for k in range(6)]
    plots = "".join(plot_forest([row | own]) for own in effects)
    style = (files("qsmprep.reports") / "templates/style.css").read_text()
    html = f'<!doctype html><meta charset="utf-8"><style>{style}</style><body>{plots}</body>'
    (tmp_path / "forests.html").write_text(html)
    probe = """all('svg').map(svg => [...svg.querySelectorAll('text')].slice(-2).map(
        text => text.getBBox())).map(([own, p]) => p.x - own.x - own.width)"""
    gaps = open_page(tmp_path / "forests.html", tmp_path, probe=probe)["probe"]
    assert len(gaps) == len(effects)
    assert min(gaps) > 0
