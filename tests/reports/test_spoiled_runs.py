"""The limits separate a good run of the bundled head from spoiled ones."""

from dataclasses import replace
from math import isfinite

import pytest

from benchmarks.in_memory import Case, warnings_of
from benchmarks.quality import FAULTS
from qsmprep.derivatives.measures import MEASURES
from qsmprep.inspection.assessment import assess


@pytest.fixture(scope="module")
def case(example):
    return Case.read(example)


@pytest.fixture(scope="module")
def good(case):
    return case.process()


def test_a_good_run_has_every_measure_and_no_warning(good):
    quality = assess(good)
    values = quality.scan | quality.methods["default"]
    assert [name for name, value in values.items() if value is not None] == list(MEASURES)
    assert warnings_of(good) == []


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named(case, name):
    fault = FAULTS[name]
    warnings = assess(fault.spoil(case).process()).warnings
    assert fault.measure in [warning.evidence["measure"] for warning in warnings]
    assert all(warning.warning for warning in warnings)


def test_a_decay_that_no_brain_has_is_named(good):
    (warning,) = warnings_of(replace(good, r2star=good.r2star / 10))
    assert warning.heading.startswith("Median R2*")
    assert not warning.do_not_use


def test_the_manual_gives_the_limits_for_do_not_use(pytestconfig):
    lines = (pytestconfig.rootpath / "docs" / "reports.md").read_text().splitlines()
    for name, measure in MEASURES.items():
        (cell,) = (line.split("|")[3] for line in lines if line.startswith(f"| `{name}` "))
        ends = zip(("under", "over"), measure.usable, strict=True)
        expected = " or ".join(f"{word} {measure.text(end)}" for word, end in ends if isfinite(end))
        assert expected in cell
