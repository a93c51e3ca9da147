"""The table, and mixing its steps."""

from itertools import product
from string import Formatter

import pytest

from qsmprep.errors import SetupError
from qsmprep.methods.citations import CITATIONS
from qsmprep.methods.parameters import checked, defaults_of
from qsmprep.methods.recipe import make_recipe
from qsmprep.methods.rows import data_needed, function_of
from qsmprep.methods.table import METHODS, STEPS, steps_of


def steps(method="default", **replacements):
    return list(make_recipe([method], **replacements).chains[0].steps)


@pytest.mark.parametrize("step", [s for s in STEPS.values() if s.is_in_chain], ids=lambda s: s.name)
def test_each_row_fits_its_function(step):
    function, data = function_of(step.name), set(data_needed(step.name))
    assert {"mask", "grid", "echoes" if step.takes == "phase" else "field"} <= data
    assert data <= {"echoes", "field", "mask", "grid", "weights", "magnitude", "r2star", "labels"}
    defaults = defaults_of(function)
    assert checked(function, defaults, step.name) == defaults
    assert {name for _, name, _, _ in Formatter().parse(step.sentence) if name} <= set(defaults)
    assert step.citations
    assert set(step.citations) <= set(CITATIONS)


def test_a_replacement_displaces_the_steps_whose_work_it_does():
    assert steps(unwrap="laplacian", inversion="medi") == ["laplacian", "vsharp", "medi"]
    assert steps(background="harperella") == ["harperella", "weak-harmonic"]
    assert steps(inversion="differential") == ["differential"]
    assert steps("super", background="pdf") == ["super", "pdf", "tgv"]


@pytest.mark.parametrize(
    ("method", "replacements"),
    [
        ("differential", {"background": "vsharp"}),
        ("differential", {"inversion": "tkd"}),
        ("lcu-sharp", {"unwrap": "laplacian"}),
        ("super", {"background": "harperella"}),
        ("default", {"unwrap": "laplacian", "inversion": "differential"}),
    ],
)
def test_a_mix_that_makes_no_sense_is_refused_with_the_reason(method, replacements):
    with pytest.raises(SetupError, match="goes from the phase to"):
        steps(method, **replacements)


def test_every_accepted_mix_is_a_whole_chain_with_all_that_was_asked_for():
    stages, accepted = ("unwrap", "background", "inversion"), 0
    for method, *names in product(METHODS, *([None, *steps_of(stage)[-2:]] for stage in stages)):
        try:
            chain = [STEPS[name] for name in steps(method, **dict(zip(stages, names, strict=True)))]
        except SetupError:
            continue
        accepted += 1
        assert [s.takes for s in chain] + ["susceptibility"] == ["phase"] + [s.gives for s in chain]
        assert set(filter(None, names)) <= {step.name for step in chain}
    assert accepted > 20


def test_the_narrowest_setting_of_a_parameter_wins():
    def radius(**settings):
        return make_recipe(["super"], **settings).chains[0].steps["sharp"]["radius_mm"]

    everywhere = {"sharp": {"radius_mm": 5}}
    assert radius() == METHODS["super"].parameters["sharp"]["radius_mm"]
    assert radius(parameters=everywhere) == 5
    assert (
        radius(parameters=everywhere, method_parameters={"super": {"sharp": {"radius_mm": 7}}}) == 7
    )
