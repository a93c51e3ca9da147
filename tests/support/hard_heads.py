"""The hard cases' heads as arrays, and the default method run on them in this process."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.hard_cases import Head
from benchmarks.head_phantom import MHZ_PER_TESLA
from qsmprep.core.masking.brain import brain_mask
from qsmprep.core.types import Echoes, Grid
from qsmprep.methods.steps import run_step
from qsmprep.methods.table import METHODS

_read = cache(Head)


def fresh_head(dataset):
    return deepcopy(_read(dataset))


def echoes_and_grid(head):
    signal = np.ascontiguousarray(head.signal.astype(np.complex64).transpose(0, 3, 2, 1))
    times_s, sizes = tuple(head.te.ravel().tolist()), tuple(np.diag(head.affine)[2::-1].tolist())
    echoes = Echoes(np.abs(signal), np.angle(signal), times_s, MHZ_PER_TESLA * head.tesla)
    return echoes, Grid(sizes, (1.0, 0.0, 0.0))


@dataclass(frozen=True)
class Outcome:
    """Arrays are in the head's own order."""

    values: np.ndarray  # relative to their mean
    valued: np.ndarray
    findings: list


def run_default(head, step_count=3, mask=None, **options):
    """The first steps of the default method, in a brain mask of its own unless one is given."""
    echoes, grid = echoes_and_grid(head)
    mask = brain_mask(echoes, grid) if mask is None else np.ascontiguousarray(mask.T)
    data = {"echoes": echoes, "grid": grid, "mask": mask, "affine": head.affine[:, [2, 1, 0, 3]]}
    findings = []
    for step in METHODS["default"].steps[:step_count]:
        done = run_step(step, data, {}, **options)
        data |= {"field": done.values, "mask": done.mask}
        data.setdefault("weights", done.weights)
        findings += done.findings
    values = (done.values - done.values[done.mask].mean()) * done.mask
    return Outcome(values.T, done.mask.T, findings)
