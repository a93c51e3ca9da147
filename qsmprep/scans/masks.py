"""A scan's mask: extracted, or the user's."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmprep.core.checks.decay import judge_decay
from qsmprep.core.masking.body import judge_anatomy
from qsmprep.core.masking.plausibility import judge_mask
from qsmprep.core.masking.size import size_factor
from qsmprep.core.types import Decision, Echoes, Mask
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.volumes import load_resampled_mask
from qsmprep.methods.results import StepRecord
from qsmprep.methods.steps import full_parameters, function_of

_WORDS = {
    "brain": (
        "The brain was cut from the bias-corrected magnitude along the surface of least signal",
        ("sadananthan2010",),
    ),
    "signal": ("All voxels with signal were included, without brain extraction", ()),
}


def find_mask(
    echoes: Echoes, geometry: Geometry, kind: str, parameters: Mapping[str, Any], given: str | None
) -> tuple[Mask, StepRecord, list[Decision]]:
    """The mask, its record, and what the user should know of it."""
    if given:
        mask, decisions = _take_mask(given, geometry)
        done = StepRecord("given-mask", f"A {kind} mask was supplied")
    else:
        step = f"{kind}-mask"
        parameters = full_parameters(step, parameters)
        mask, decisions = function_of(step)(echoes, geometry.grid, **parameters), []
        done = StepRecord(step, *_WORDS[kind], parameters=parameters)
    if kind == "brain":
        # Whoever draws a mask knows what is in it: a fetal brain lies in a trunk.
        decisions += [] if given else [judge_anatomy(echoes, mask, geometry.grid)]
        if not any(decision.do_not_use for decision in decisions):
            decisions += judge_decay(echoes, mask, geometry.grid)
    decisions += judge_mask(mask, geometry.grid, echoes.magnitude[0], is_brain=kind == "brain")
    return mask, replace(done, found={"size_factor": size_factor(mask, geometry.grid)}), decisions


def _take_mask(file: str, geometry: Geometry) -> tuple[Mask, list[Decision]]:
    mask, resampled = load_resampled_mask(file, geometry)
    if not mask.any():
        raise InputError(
            f"The mask {file} is empty, or lies outside the scan. Give one in the scan's space."
        )
    name = Path(file).name
    warning = (
        f"The mask {name} is on another grid, and was resampled by the two headers. "
        "If the head moved between the scans, register the mask to this one first."
    )
    outcome = "supplied, and resampled" if resampled else "supplied"
    return mask, [Decision("mask", outcome, {"file": name}, warning if resampled else None)]
