import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qsmprep.errors import SetupError
from qsmprep.group.level import run_group
from tests.support.cohort import (
    PLANTED_PPM,
    RUINED,
    add_acquisition,
    group_table,
    simulate_scans,
    simulate_tables,
    write_table,
)
from tests.support.datasets import write_image
from tests.support.running import run


def read(out, name):
    return pd.read_csv(out / "group" / f"{name}.tsv", sep="\t")


@pytest.fixture(scope="module")
def twelve(tmp_path_factory):
    return simulate_tables(tmp_path_factory.mktemp("twelve"), 12).parent


@pytest.fixture
def study(twelve, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(twelve, tmp_path / "study")


def fit(study, model="group + age", **options):
    return "\n".join(
        run_group(study, study / "out", model=model, reports=False, **options).warnings
    )


def edit(study, old, new):
    table = study / "participants.tsv"
    table.write_text(re.sub(old, new, table.read_text()))


def test_a_difference_planted_in_scans_is_found_by_the_two_commands(tmp_path):
    raw, labels = simulate_scans(tmp_path, 8, spread_ppm=0.002)
    for path in labels.glob("sub-*/anat/*_dseg.nii.gz"):  # the nuclei, drawn as two lesions
        image, name = nib.load(path), path.name.replace("seg-deep_dseg", "label-lesion_mask")
        write_image(path.with_name(name), np.uint8(np.isin(image.dataobj, (1, 2))), image.affine)
    run(raw, tmp_path / "out", "--derivatives", labels, "--atlas", "deep", "--separate-sources")
    assert "no quality measures" in run(raw, tmp_path / "out", "--model", "group", level="group")
    effects = read(tmp_path / "out", "effects").set_index(["name", "measure"]).sort_index()
    planted, other = (effects.loc[name, "chi_mean_ppm"] for name in ("nucleus", "white-matter"))
    assert (planted.term, planted.n) == ("group[patient]", 8)
    assert 0 < planted.ci_low < PLANTED_PPM < planted.ci_high
    assert other.ci_low < 0 < other.ci_high
    for measure in ("chi_mean_ppm", "para_mean_ppm", "dia_mean_ppm"):
        as_lesions, as_region = (effects.estimate[n, measure] for n in ("all lesions", "nucleus"))
        assert as_lesions == pytest.approx(as_region, abs=1e-5)
    assert set(read(tmp_path / "out", "regions").separation) == {"without R2"}


@pytest.mark.parametrize("most_sessions", [1, 3])
def test_the_effects_are_those_of_a_fit_to_the_region_table(tmp_path, most_sessions):
    import statsmodels.formula.api as smf

    out = simulate_tables(tmp_path, 30, most_sessions=most_sessions)
    assert fit(tmp_path, "group * age + sex") == ""
    regions, effects = read(out, "regions"), read(out, "effects")
    assert regions.groupby("participant_id").age.nunique().max() == most_sessions
    regions["age"] -= regions.age.mean()
    sides = regions[regions.name.str.endswith("nucleus-0")].copy()
    share = sides.volume_mm3 / sides.groupby("acquisition").volume_mm3.transform("sum")
    total = (share * sides.chi_mean_ppm).groupby(sides.acquisition).transform("sum")
    tables = {"left-nucleus-0": sides[::2], "nucleus-0": sides.assign(chi_mean_ppm=total)[::2]}
    for name, table in tables.items():
        ours = effects.query(f"name == '{name}' and measure == 'chi_mean_ppm'").set_index("term")
        formula = "I(1000 * chi_mean_ppm) ~ group * age + sex"
        if most_sessions == 1:
            other = smf.ols(formula, table).fit()
        else:
            other = smf.mixedlm(formula, table, groups="participant_id").fit(method="powell")
        theirs = [term.replace("[", "[T.") for term in ours.index]
        np.testing.assert_allclose(1000 * ours.estimate, other.params[theirs], rtol=1e-3)
        assert (set(ours.n), set(ours.n_subjects)) == ({len(table)}, {30})
        assert 0 < ours.ci_low["group[patient]"] < PLANTED_PPM < ours.ci_high["group[patient]"]
        if most_sessions == 1:
            np.testing.assert_allclose(ours.p, other.pvalues[theirs], rtol=1e-4)
            intervals = other.conf_int().loc[theirs] / 1000
            np.testing.assert_allclose(ours[["ci_low", "ci_high"]], intervals, rtol=1e-4)
            d = other.params["group[T.patient]"] / np.sqrt(other.scale)
            beta = other.params["age"] / 1000 * table.age.std() / table.chi_mean_ppm.std()
            standardised = ours.standardised_effect[["group[patient]", "age"]]
            relative = other.params[theirs] / 10 / table.chi_mean_ppm.mean()
            np.testing.assert_allclose(ours.relative_percent, relative, rtol=1e-4)
            np.testing.assert_allclose(standardised, [d, beta], rtol=1e-4)
    for _, family in effects.groupby(["measure", "term"]):
        np.testing.assert_allclose(family.p_fdr, stats.false_discovery_control(family.p), rtol=1e-5)


def test_where_nothing_differs_one_test_in_twenty_is_significant(tmp_path):
    measures = ("chi_mean_ppm", "r2star_mean_per_s", "para_mean_ppm", "dia_mean_ppm")
    out = simulate_tables(tmp_path, 12, pairs=40, most_sessions=3, measures=measures)
    fit(tmp_path, "group + age + sex")
    null = read(out, "effects").query("term != 'age' and not name.str.endswith('nucleus-0')")
    assert set(null.measure) == {"volume_mm3", *measures}
    assert np.mean(null.p < 0.05) == pytest.approx(0.05, abs=0.02)
    assert np.mean(null.p_fdr < 0.05) < 0.005


def test_who_is_not_in_the_model_is_listed(study):
    out, regions = study / "out", [("left-nucleus-0", {"chi_mean_ppm": 9, "coverage": 0.1})]
    add_acquisition(out, {"sub": "0000"}, [("left-nucleus-0", 9)], findings=RUINED)
    add_acquisition(out, {"sub": "0001"}, regions)
    add_acquisition(out, {"sub": "extra"}, regions)
    edit(study, "sub-0002\tcontrol", "sub-0002\tn/a")
    fit(study)
    listed = {(r["acquisition"], r["region"]): r["reason"] for r in group_table(out, "left_out")}
    assert listed["sub-0000", "n/a"] == 'marked "do not use": Motion'
    assert listed["sub-0001", "left-nucleus-0"] == "the map covers only 10% of the region"
    assert listed["sub-0002", "n/a"] == "no value for group"
    assert listed["sub-extra", "n/a"] == "no value for group, age: participants.tsv has no row"
    assert set(read(out, "effects").n) == {9}
    assert "as you asked" in fit(study, include_do_not_use=True)
    assert read(out, "effects").n.max() == 10


@pytest.mark.parametrize(
    ("model", "old", "new", "message"),
    [
        ("grup", "", "", "no column \"grup\".*Did you mean 'group'"),
        ("", "", "", "name is missing"),
        ("group", "participant_id", "who", "until this is mended.*no participant_id column"),
        ("group", "patient", "control", 'has "control" in "group"'),
        ("group", "patient", "n/a", r"6 scan\(s\) are left out; sub-0001: no value for group"),
        ("age", "(?<=0000)\tcontrol\t", "\tcontrol\tabout ", r"holds numbers, but"),
        ("age", "\t[FM]", " y\tF", r'holds numbers, but "[\d.]+ y" for sub-0000'),
        ("group + session_id", "", "", "no scan has a value"),
    ],
)
def test_a_model_that_cannot_be_fitted_stops_all_writing(study, model, old, new, message):
    edit(study, old, new)
    with pytest.raises(SetupError, match=message):
        fit(study, model)
    assert not (study / "out/group").exists()


def test_an_ambiguous_number_stops_only_a_model_that_uses_it(study):
    rows = [{"participant_id": f"{n:04}", "x": n % 2, "icv": f"1,{400 + n}"} for n in range(12)]
    write_table(study / "participants.tsv", rows)
    assert "could be 1.400 or 1400" in fit(study, "x")
    with pytest.raises(SetupError, match=r"could be 1\.400 or 1400"):
        fit(study, "x + icv")


def test_a_sidecars_levels_make_numbers_a_category(study):
    write_table(
        study / "participants.tsv", [{"participant_id": f"{n:04}", "x": n % 3} for n in range(12)]
    )
    (study / "participants.json").write_text(
        json.dumps({"x": {"Levels": dict.fromkeys("012", "")}})
    )
    fit(study, "x + snr")
    assert set(read(study / "out", "effects").term) == {"x[1]", "x[2]", "snr"}


def test_a_method_tried_on_one_subject_does_not_stop_the_others(study):
    add_acquisition(study / "out", {"sub": "0000"}, methods=("default", "super"))
    assert "cannot be fitted to Deep in the maps of the method super" in fit(study)
    effects = read(study / "out", "effects")
    assert set(effects.method) == {"default"}
    alone = effects.query("name == 'Putamen'")
    assert alone.estimate.isna().all()
    assert alone.note.str.startswith("not fitted").all()


def test_the_page_says_what_was_not_fitted_and_how_large_a_finding_is(tmp_path):
    for n in range(8):
        regions = [
            (name, {"chi_mean_ppm": chi + n**2 / 1e7, "volume_mm3": 900 + n**2, "coverage": share})
            for name, chi, share in (
                ("RN", 0.1 + n % 2 / 5000, 1),
                ("GM", n % 2 / 100 - 0.005, 1),
                ("SN", 0.1, 1 if n < 2 else 0.2),
                ("DN", 0.1, n % 2),
            )
        ]
        add_acquisition(tmp_path / "out", {"sub": str(n)}, regions)
    write_table(
        tmp_path / "participants.tsv", [{"participant_id": n, "x": "ab"[n % 2]} for n in range(8)]
    )
    run_group(tmp_path, tmp_path / "out", model="x")
    page = re.sub("(<[^>]*>)+", "|", (tmp_path / "out/group.html").read_text())
    assert "over the 4 regions that could be fitted (2 for chi_mean_ppm)" in page
    assert "|SN|χ (ppm)|only 2 visit(s) have a value" in page
    assert "|DN|χ (ppm)|x[b] is the same in all scans" in page
    assert re.search(r"\|RN\|χ \(ppm\)\|[^|]*\|\+0\.2%\|", page)
    assert read(tmp_path / "out", "effects").set_index("name").relative_percent.isna()["GM"].any()


def test_users_text_is_neither_run_nor_a_formula(study, monkeypatch):
    monkeypatch.chdir(study)
    name = "open('ran', 'w')"
    edit(study, "group", name)
    edit(study, "sex", "=2+2")
    edit(study, "patient", "=1+1")
    fit(study, f"{name} + `=2+2`")
    assert not (study / "ran").exists()
    terms = {row["term"] for row in group_table(study / "out", "effects")}
    assert terms == {f"{name}[=1+1]", "'=2+2[M]"}
    for table in (study / "out/group").glob("*.tsv"):
        assert "\t=" not in table.read_text()
    assert read(study / "out", "quality")[name][1] == "'=1+1"


@pytest.mark.parametrize(
    ("patients", "differing"),
    [
        ({"scan": {"ImagingFrequency": 123.26}}, None),
        ({"snr": 22}, "noise"),
        ({"scan": {"EchoTime": [0.02]}}, "protocol"),
        ({"scan": {"B0Direction": [0, 0.26, 0.966]}}, "tilt"),
        ({"recipe": {"release": "0.1.0"}}, "recipe"),
    ],
)
def test_what_can_pass_for_an_effect_is_a_warning(tmp_path, patients, differing):
    for n in range(8):
        made = {"snr": 29 + n % 3} | (patients if n % 2 else {})
        add_acquisition(tmp_path / "out", {"sub": str(n)}, [("RN", 0.1 + n**2 / 1000)], **made)
    rows = [{"participant_id": n, "sex": "FM"[n < 4], "dx": "ab"[n % 2]} for n in range(8)]
    write_table(tmp_path / "participants.tsv", rows)
    run_group(tmp_path, tmp_path / "out", model="sex + dx")
    page = (tmp_path / "out/group.html").read_text()
    assert page.count("can pass for an effect") == bool(differing)
    assert (f"dx&#34; differ in {differing}" in page) == bool(differing)
    notes = {row["note"] for row in group_table(tmp_path / "out", "effects")}
    assert notes == {
        "pools maps of different recipes or releases" if differing == "recipe" else "n/a"
    }


def test_labels_placed_otherwise_are_noted(study):
    cells = {"chi_mean_ppm": 0.06, "placement": "poor"}
    add_acquisition(study / "out", {"sub": "0000"}, [("left-nucleus-0", cells)], refined=True)
    assert "refined in some scans, but not in sub-0001" in fit(study)
    row = read(study / "out", "effects").query("measure == 'chi_mean_ppm'").iloc[0]
    assert row.note == "the label is poorly placed in 1 scan(s); pools refined and unrefined labels"
