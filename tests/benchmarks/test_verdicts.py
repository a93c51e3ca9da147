"""The benchmark of verdicts judges what the command makes, and can fail."""

from collections import Counter

import numpy as np
import pytest

from benchmarks.in_memory import Case, warnings_of
from benchmarks.random_faults import KINDS
from benchmarks.verdicts import CLEAN, SCANS, Outcome, kind_of, summarise
from qsmprep.derivatives.record import record_path
from qsmprep.derivatives.runs import Run
from tests.support.datasets import small_head, write_scan
from tests.support.running import CHI, run, values


def test_the_run_in_memory_gives_the_commands_map_and_warnings(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    write_scan(raw, small_head().times(np.reshape([1, 1.3, 1.7], (-1, 1, 1, 1))))
    printed = run(raw, out, "--phase-sign", "+1", reports=True)
    maps = Case.read(raw).process()
    np.testing.assert_allclose(maps.results[0].chi.T, np.nan_to_num(values(out / CHI)), atol=1e-4)
    warnings = Run.load(out, record_path(out, "sub-01")).maps["default"].warnings
    assert warnings_of(maps) == warnings
    assert "Scaling of echoes" in printed


def test_a_third_of_the_scans_are_clean_and_every_kind_is_drawn():
    counts = Counter(map(kind_of, range(SCANS)))
    assert SCANS >= 200
    assert counts.pop(CLEAN) == SCANS / 3
    assert set(counts) == set(KINDS)


GOOD, NAMED = Outcome(CLEAN, 2.0, [], False), Outcome("nodding", 30.0, ["ghosts"], True)


@pytest.mark.parametrize(
    ("odd_one", "passes"),
    [
        (Outcome("nodding", 9.0, [], False), True),
        (Outcome("nodding", 11.0, [], False), False),
        (Outcome("nodding", 11.0, ["voxel-size"], False), False),
        (Outcome("metal clip", 11.0, ["strong-sources"], False, 3.0), True),
        (Outcome("metal clip", 11.0, ["strong-sources"], False, 60.0), False),
        (Outcome(CLEAN, 2.0, ["voxel-size"], False), False),
        (Outcome(CLEAN, None, ["refused"], True), False),
        (Outcome(CLEAN, 11.0, [], False), False),
    ],
)
def test_a_silent_wrong_map_a_wrong_cause_or_a_false_alarm_fails(odd_one, passes):
    assert summarise([GOOD, NAMED] * 10 + [odd_one]) is passes
