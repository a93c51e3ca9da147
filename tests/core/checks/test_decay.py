from dataclasses import replace

import numpy as np
import pytest

from qsmprep.core.checks.decay import judge_decay
from qsmprep.core.masking.size import human_equivalent
from tests.support.datasets import small_head, write_scan
from tests.support.hard_heads import echoes_and_grid, fresh_head
from tests.support.running import run


@pytest.mark.parametrize(
    ("times", "tesla", "is_named"),
    [(1, 3, False), (1.2, 3, False), (0.8, 3, False), (2, 3, True), (0.5, 3, True), (1, 7, True)],
)
@pytest.mark.parametrize("noise", [0, 12])
def test_wrong_echo_times_or_field_are_named(simulated_head, noise, times, tesla, is_named):
    head = fresh_head(simulated_head("small"))
    head.signal += noise * head.noise()
    head.te, head.tesla = times * head.te, tesla
    echoes, grid = echoes_and_grid(head)
    (finding,) = judge_decay(echoes, head.brain.T, grid)
    assert bool(finding.warning) == is_named


def test_no_rate_is_expected_of_a_newborn_or_of_close_echoes():
    head = small_head()
    slow = replace(head.echoes(), times_s=(0.015, 0.033, 0.051))
    assert not judge_decay(slow, head.mask, human_equivalent(head.grid, 1.6))
    assert not judge_decay(small_head(0, (0.002, 0.004)).echoes(), head.mask, head.grid)
    assert not judge_decay(small_head(0, (0.02,)).echoes(), head.mask, head.grid)


def test_the_command_names_halved_echo_times(tmp_path):
    write_scan(tmp_path / "raw", replace(small_head(), times_s=(0.0025, 0.0055, 0.0085)))
    assert "check the echo times" in run(tmp_path / "raw", tmp_path / "out", "--dry-run")


def test_echoes_that_were_scaled_apart_are_not_blamed_on_their_times(tmp_path):
    write_scan(tmp_path / "raw", small_head().times(np.reshape([1, 1.3, 1.1], (-1, 1, 1, 1))))
    (tmp_path / "c.toml").write_text("[input]\ncorrect_echo_scaling = false")
    printed = run(tmp_path / "raw", tmp_path / "out", "--dry-run", "--config", tmp_path / "c.toml")
    assert "scaled apart" in printed
    assert "check the echo times" not in printed
