import numpy as np
import pytest
from scipy import stats

from qsmprep.group.design import Coefficient, Undetermined
from qsmprep.group.regression import Regression
from qsmprep.group.visits import Nesting


def regression(subjects, *columns):
    matrix = np.column_stack([np.ones(len(subjects)), *columns])
    coefficients = [Coefficient(f"x{n}", "", None) for n in range(len(columns))]
    visits = [{"sub": str(subject), "ses": str(n)} for n, subject in enumerate(subjects)]
    return Regression(matrix, coefficients, Nesting.of(visits, {}))


def test_two_groups_give_students_t_test_and_cohens_d():
    values = np.random.default_rng(0).normal(0.1, 0.01, 13)
    group = np.arange(13) < 5
    fit = regression(range(13), group).fit(values)
    test = stats.ttest_ind(values[group], values[~group])
    assert fit.p == pytest.approx([test.pvalue])
    assert fit.estimate + fit.half_width == pytest.approx([test.confidence_interval().high])
    assert fit.estimate / fit.residual_sd == pytest.approx([test.statistic * np.sqrt(13 / 40)])


def test_a_balanced_study_gives_the_exact_tests_between_and_within_subjects():
    rng = np.random.default_rng(1)
    values = rng.normal(0, 3, (10, 1)) + rng.normal(0, 1, (10, 2))
    group = np.arange(10) < 4
    fit = regression(np.repeat(range(10), 2), group.repeat(2), [0, 1] * 10).fit(values.ravel())
    means = values.mean(axis=1)
    exact = stats.ttest_ind(means[group], means[~group]), stats.ttest_rel(*values.T)
    assert fit.df == pytest.approx([8, 9], rel=1e-4)
    assert fit.p == pytest.approx([test.pvalue for test in exact], rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_an_unbalanced_study_gives_the_estimates_of_mixedlm(seed):
    from statsmodels.regression.mixed_linear_model import MixedLM

    rng = np.random.default_rng(seed)
    subjects = rng.permutation(np.repeat(range(30), rng.integers(1, 5, 30)))
    age = rng.uniform(50, 80, 30)[subjects] + rng.uniform(0, 5, len(subjects))
    values = rng.normal(0, 1 + seed, 30)[subjects] + 0.1 * age + rng.normal(0, 1, len(subjects))
    matrix = np.column_stack([np.ones(len(age)), subjects % 2, age])
    other = MixedLM(values, matrix, subjects).fit(method="powell", ftol=1e-12)
    for scale in (1e-4, 1e4):
        fit = regression(subjects, *matrix.T[1:]).fit(scale * values)
        assert fit.estimate / scale == pytest.approx(other.fe_params[1:], rel=1e-4)
        assert fit.se / scale == pytest.approx(other.bse_fe[1:], rel=0.05)
        assert (fit.residual_sd / scale) ** 2 == pytest.approx(
            other.scale + other.cov_re[0, 0], rel=1e-4
        )


def test_a_small_unbalanced_study_finds_one_effect_in_twenty_by_chance():
    rng = np.random.default_rng(0)
    subjects = np.repeat(range(8), [1, 2, 3, 2, 1, 3, 2, 2])
    model = regression(subjects, subjects < 4, rng.normal(size=16))
    p = np.array(
        [model.fit(rng.normal(0, 2, 8)[subjects] + rng.normal(size=16)).p for _ in range(800)]
    )
    assert np.mean(p < 0.05, axis=0) == pytest.approx([0.05, 0.05], abs=0.02)


def test_visits_with_unequal_runs_give_the_estimates_of_a_nested_mixedlm():
    import pandas as pd
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    scans = pd.DataFrame(
        [
            {"sub": n, "ses": visit, "run": run, "group": n % 2, "y": level + rng.normal()}
            for n, own in enumerate(rng.normal(0, 2, 16))
            for visit, level in enumerate(rng.normal(own, 1, 1 + n % 3))
            for run in range(rng.integers(1, 4))
        ]
    )
    nested = {"groups": "sub", "re_formula": "1", "vc_formula": {"visit": "0 + C(ses)"}}
    other = smf.mixedlm("y ~ group + ses", scans, **nested).fit(method="powell", ftol=1e-10)
    nesting = Nesting.of(scans[["sub", "ses", "run"]].astype(str).to_dict("records"), {})
    fit = Regression(other.model.exog, [], nesting).fit(other.model.endog)
    assert fit.estimate == pytest.approx(other.fe_params.to_numpy()[1:], rel=1e-3)
    assert fit.se == pytest.approx(other.bse_fe.to_numpy()[1:], rel=0.05)


def test_values_that_agree_exactly_within_visits_or_subjects_are_fitted():
    rng = np.random.default_rng(0)
    for _ in range(30):
        scans = [
            {"sub": str(n), "ses": str(visit), "acq": acq, "run": str(run)}
            for n in range(6)
            for visit in range(rng.integers(1, 4))
            for acq in "ab"[: 2 if n < 3 else rng.integers(1, 3)]
            for run in range(rng.integers(1, 3))
        ]
        is_b = [scan["acq"] == "b" for scan in scans]
        nesting = Nesting.of(scans, {"acq": is_b})
        matrix = np.column_stack([np.ones(len(scans)), nesting.subject % 2, is_b])
        model, own = Regression(matrix, [], nesting), rng.normal(900, 90, len(scans))
        exact = stats.ttest_ind(own[1:6:2], own[:6:2]).pvalue
        assert model.fit(own[nesting.subject]).p == pytest.approx([exact, 1], abs=1e-3)
        assert model.fit(own[nesting.visit]).p[1] > 0.9


def test_a_copy_of_each_scan_adds_no_evidence():
    values, group = np.random.default_rng(0).normal(size=12), np.arange(12) % 2
    once = regression(range(12), group).fit(values)
    twice = regression([*range(12)] * 2, np.tile(group, 2)).fit(np.tile(values, 2))
    assert twice.estimate == pytest.approx(once.estimate)
    assert twice.p == pytest.approx(once.p, rel=1e-4)


def test_what_cannot_be_judged_is_refused():
    with pytest.raises(Undetermined, match="more than the 2 subject"):
        regression(list("aaabbb"), [0, 0, 0, 1, 1, 1])
    with pytest.raises(Undetermined, match="same value"):
        regression(range(4), [0, 0, 1, 1]).fit(np.full(4, 0.1))
    with pytest.raises(Undetermined, match="no scatter"):
        regression(range(4), [0, 0, 1, 1]).fit(np.array([1.0, 1, 2, 2]))
