import numpy as np
import pytest

from qsmprep.errors import SetupError
from qsmprep.group.design import build_design, lone_levels, read_predictor
from qsmprep.group.formula import parse_formula

AGE = "50 61 72 58 66 70 55 64"


def design(model, warnings=None, **columns):
    formula = parse_formula(model, columns)
    subjects = [f"sub-{n}" for n in range(len(next(iter(columns.values())).split()))]
    warnings = [] if warnings is None else warnings
    predictors = {
        name: read_predictor(variable, columns[name].split(), subjects, warnings)
        for name, variable in formula.variables.items()
    }
    built = build_design(formula, predictors)
    warnings += lone_levels(built, subjects)
    return built


@pytest.mark.parametrize(
    ("model", "cells", "terms", "baseline"),
    [
        ("g", "PD control", ["g[PD]"], "g=control"),
        ("g", "AD HC MCI", ["g[AD]", "g[MCI]"], "g=HC"),
        ("g", "ses-10 ses-2", ["g[ses-10]"], "g=ses-2"),
        ("g", "1 0 1.0", ["g[1]"], "g=0"),
        ("C(g, pd)", "PD control", ["g[control]"], "g=PD"),
        ("C(g)", "10 9 2", ["g[9]", "g[10]"], "g=2"),
        ("C(g, 9.0)", "10 9 2", ["g[2]", "g[10]"], "g=9"),
        ("g", "10 9 2", ["g"], ""),
    ],
)
def test_terms_name_the_level_and_its_baseline(model, cells, terms, baseline):
    coefficients = design(model, g=f"{cells} " * 3).coefficients
    assert [(own.term, own.baseline) for own in coefficients] == [(t, baseline) for t in terms]


def test_with_an_interaction_a_group_is_compared_at_the_mean_age():
    built = design("g * age", g="a b " * 4, age=AGE)
    assert [(own.term, own.baseline) for own in built.coefficients] == [
        ("g[b]", "g=a, age=62"),
        ("age", "g=a"),
        ("g[b]:age", "g=a"),
    ]
    assert built.matrix[:, 3] == pytest.approx(np.array([0, -1, 0, -4, 0, 8, 0, 2]))


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        ("g + age", {"g": "a " * 8}, 'every scan .* has "a" in "g"'),
        ("g + s", {"g": "a b " * 4, "s": "x y " * 4}, r"s\[y\] follows from g\[b\]"),
        ("g * s", {"g": "a a b " * 3, "s": "x y x " * 3}, r"no scan has g\[b\]:s\[y\]"),
        ("C(age)", {}, '8 coefficients.*8 visit.*"age" has 8 levels'),
        ("x", {"x": AGE.replace("72", "89+")}, r'holds numbers, but "89\+" for sub-2'),
        ("C(g, c)", {"g": "a b " * 4}, 'baseline "c".*Choose from: a, b'),
    ],
)
def test_a_model_that_the_data_do_not_determine_is_refused(model, columns, message):
    with pytest.raises(SetupError, match=message):
        design(model, **columns, age=AGE)


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [
        ("1 2 3 " * 3, "write C(x)"),
        (AGE.replace("72", "-999"), "the value -999"),
        (AGE.replace("72", "-9"), "the value -9 for sub-2"),
        (f"{AGE} 999 999 999 999", "999 for sub-8, 999 for sub-9"),
        (AGE.replace("61", "732"), "732 for sub-1, far from its others (50 to 72). That is 87%"),
        (f"{AGE} 732 840", "732 for sub-8, 840 for sub-9"),
        (f"{AGE} {AGE} 6.1", "6.1 for sub-16"),
        ("0 0 0 0 0 0 300 450 500 600 800 1200", None),
        ("21 22 24 25 26 70 71 72 74 75 77 78", None),
        ("a a a b b b c", 'only one subject has "c"'),
        ("990 999 1010 1020 950", None),
        (AGE, None),
    ],
)
def test_likely_slips_are_pointed_out(cells, doubt):
    design("x", warnings := [], x=cells)
    assert [doubt in warning for warning in warnings] == ([True] if doubt else [])
