from dataclasses import replace

import numpy as np
import pytest

from benchmarks import hard_cases
from qsmprep.core.masking.body import judge_anatomy
from qsmprep.core.types import Echoes, Grid
from tests.support.datasets import small_head, smooth_noise, write_scan
from tests.support.hard_heads import echoes_and_grid, fresh_head
from tests.support.running import run

TIMES_S = (0.0029, 0.0061)


def slab(width_mm, fat_share, voxel_mm=2.0, mhz=63.9):
    """Five slices of an oval body, and a mask of an oval organ in it."""
    rng, shape = np.random.default_rng(0), (5, int(260 / voxel_mm), int(380 / voxel_mm))
    y, x = np.ix_(*[(np.arange(n) - n / 2) * voxel_mm for n in shape[1:]])
    radius = np.broadcast_to(np.hypot(x, y / 0.7) / width_mm, shape)
    pattern = smooth_noise(rng, shape, 5 / voxel_mm)
    fat = pattern > np.quantile(pattern, 1 - fat_share)
    turns = mhz * np.reshape(TIMES_S, (-1, 1, 1, 1)) * (0.003 * x - 3.4 * fat)
    noise = rng.standard_normal((2, *shape, 2)) @ [0.03, 0.03j]
    signal = ((radius < 0.5) * np.exp(2j * np.pi * turns) + noise).astype(np.complex64)
    grid = Grid((5.0, voxel_mm, voxel_mm), (1.0, 0.0, 0.0))
    return Echoes(np.abs(signal), np.angle(signal), TIMES_S, mhz), radius < 0.35, grid


@pytest.mark.parametrize(
    ("body", "sign"),
    [
        ((330, 0), "mm wide"),
        ((290, 0, 3.0, 128.0), "mm wide"),
        ((160, 0.3, 1.5), "fat"),  # a limb
        ((230, 0), None),
        ((330, 0, 2.0, 400.0), None),  # a rat, with its voxel sizes times ten
    ],
)
def test_a_trunk_or_a_limb_is_no_head(body, sign):
    finding = judge_anatomy(*slab(*body))
    assert finding.do_not_use == bool(sign)
    assert (sign or "") in (finding.warning or "")


def on_shoulders(head):
    head.signal[:, :, :, :12] = 400


def noisy(head):
    head.signal += 20 * head.noise()


def noisy_where_the_shading_was_divided_out(head):
    head.retime([1.2, 2.4, 3.6])
    head.signal += 30 * head.noise() * np.linspace(0, 1, head.signal.shape[2])[:, None] ** 2


@pytest.mark.parametrize(
    "spoil",
    [
        on_shoulders,
        noisy,
        noisy_where_the_shading_was_divided_out,
        hard_cases.ghosts,
        hard_cases.metal_clip,
    ],
)
def test_a_head_in_a_wide_view_is_never_told_so(simulated_head, spoil):
    head = fresh_head(simulated_head("small"))
    if spoil is on_shoulders or spoil is noisy:
        head.signal = np.pad(head.signal, ((0, 0), (30, 30), (0, 0), (0, 0)))
        head.brain = np.pad(head.brain, ((30, 30), (0, 0), (0, 0)))
    spoil(head)
    (echoes, grid), mask = echoes_and_grid(head), head.brain.T
    for part in (np.s_[:], np.s_[38:44], np.s_[:, 50:58]):
        every = np.index_exp[:] + np.index_exp[part]
        slices = replace(echoes, magnitude=echoes.magnitude[every], phase=echoes.phase[every])
        assert judge_anatomy(slices, mask[part], grid).warning is None


def test_the_command_says_so_and_blames_no_echo_time(tmp_path):
    head = small_head()
    trunk = replace(head, affine=np.diag([8.0, 4.0, 3.5, 1]), times_s=(0.0025, 0.0055, 0.0085))
    write_scan(tmp_path / "raw", trunk)
    printed = run(tmp_path / "raw", tmp_path / "out", "--dry-run")
    assert "This is no head" in printed
    assert "check the echo times" not in printed
