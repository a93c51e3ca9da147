"""A visit counts once, however many scans it has."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qsmprep.group.level import run_group
from tests.support.cohort import (
    RUNS,
    add_acquisition,
    false_positives,
    group_table,
    simulate_null,
)

ACQUISITIONS = ("acq-a acq-b", "acq-a_run-1 acq-a_run-2 acq-b")


def fit(root, model, **options):
    warnings = run_group(root, root / "out", model=model, **{"reports": False} | options).warnings
    assert not warnings
    return pd.read_csv(root / "out/group/effects.tsv", sep="\t")


@pytest.mark.parametrize(
    ("model", "study"),
    [
        ("group * session_id", {"subjects": (9, 6), "visits": ((1, 2), (2,))}),
        ("group", {"visits": ((1,), (1,)), "scans": (RUNS[2:], RUNS[:1]), "sd_ppb": (1, 0, 3)}),
        ("group * acq", {"subjects": (6, 4), "scans": (ACQUISITIONS, ACQUISITIONS)}),
    ],
)
def test_one_null_study_in_twenty_is_significant(tmp_path, model, study):
    out = simulate_null(tmp_path, 400, **{"subjects": (18, 5)} | study)
    fit(tmp_path, model)
    shares = list(false_positives(out).values())
    assert shares == pytest.approx([0.05] * len(shares), abs=0.033)  # three standard errors


@pytest.mark.parametrize("scans", [RUNS[2], "rec-a rec-b", ACQUISITIONS[0]])
def test_equally_many_scans_give_the_t_test_of_the_visits_changes(tmp_path, scans):
    out = simulate_null(tmp_path, 1, subjects=(5, 3), scans=([scans], [scans]))
    row = fit(tmp_path, "group * session_id").iloc[-1]
    regions = pd.read_csv(out / "group/regions.tsv", sep="\t")
    means = regions.pivot_table("chi_mean_ppm", ["group", "participant_id"], "session_id")
    change = means["ses-2"] - means["ses-1"]
    exact = stats.ttest_ind(change["patient"], change["control"])
    assert (row.t, row.df, row.p) == pytest.approx((exact.statistic, 6, exact.pvalue), rel=1e-3)
    assert (row.n, row.n_visits, row.n_subjects) == (16 * len(scans.split()), 16, 8)


def test_acquisitions_are_compared_by_the_subjects_differences(tmp_path):
    scans = [ACQUISITIONS[1]]
    out = simulate_null(tmp_path, 1, subjects=(4, 4), visits=((1,), (1,)), scans=(scans, scans))
    row = fit(tmp_path, "acq").iloc[0]
    regions = pd.read_csv(out / "group/regions.tsv", sep="\t")
    regions["acq"] = [own["acq"] for own in group_table(out, "quality")]
    means = regions.pivot_table("chi_mean_ppm", "participant_id", "acq")
    assert (row.term, row.baseline) == ("acq[b]", "acq=a")
    assert row.estimate == pytest.approx((means.b - means.a).mean(), rel=1e-3)
    assert row.p == pytest.approx(stats.ttest_rel(means.b, means.a).pvalue, rel=0.05)


def test_the_mean_map_weighs_runs_visits_and_subjects_equally(tmp_path):
    out = tmp_path / "out"
    for name, chi in {"1 1 a": 1, "1 1 b": 3, "1 2 a": 6, "2 1 a": 12}.items():
        entities = dict(zip(("ses", "run", "rec"), name.split(), strict=True))
        add_acquisition(out, {"sub": "01", **entities}, chi=np.full((4, 5, 6), chi))
    add_acquisition(out, {"sub": "02"}, chi=np.full((4, 5, 6), 20))
    run_group(tmp_path, out, reports=False)
    mean = nib.load(out / "group/space-MNI_desc-mean_Chimap.nii.gz").get_fdata()
    assert mean == pytest.approx(((((1 + 3) / 2 + 6) / 2 + 12) / 2 + 20) / 2)
    sidecar = json.loads((out / "group/space-MNI_desc-mean_Chimap.json").read_bytes())
    assert (sidecar["NumberOfSubjects"], sidecar["NumberOfVisits"]) == (2, 3)


@pytest.mark.parametrize(
    ("model", "visits", "scans", "words"),
    [
        ("group", 1, RUNS[1:2], ["In 6 visits of 6", "by ordinary least", "The 12 scans were"]),
        ("group", 2, RUNS, ["In 12 visits of 6", "each subject and a variance that falls"]),
        ("acq", 2, ACQUISITIONS[:1], ["each subject, visit and subject × acq (restricted"]),
    ],
)
def test_the_methods_say_what_was_fitted(tmp_path, model, visits, scans, words):
    out = simulate_null(tmp_path, 2, subjects=(3, 3), visits=2 * [[visits]], scans=(scans, scans))
    fit(tmp_path, model, reports=True)
    page = (out / "group.html").read_text()
    assert [own for own in words if own not in page] == []


def test_the_plots_have_a_dot_for_each_visit(tmp_path):
    out = simulate_null(tmp_path, 1, subjects=(3, 3), scans=(RUNS[1:2], RUNS[1:2]))
    fit(tmp_path, "group + snr", reports=True)
    page = (out / "group.html").read_text()
    regions = pd.read_csv(out / "group/regions.tsv", sep="\t")
    means = regions.groupby(["participant_id", "session_id"]).chi_mean_ppm.mean()
    for section in ("regions", "against"):
        plot = page.partition(f'<h2 id="{section}"')[2].partition("<h2")[0]
        dots = re.findall(r"<title>(sub-\w+)_(ses-\d) \(run-1, run-2\): ([\d.]+)<", plot)
        assert plot.count("<circle") == 12
        assert {own[:2]: float(own[2]) for own in dots} == pytest.approx(dict(means), rel=0.01)
