"""A scan's mask: extracted, or the user's."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmprep.core.checks.decay import judge_decay
from qsmprep.core.findings import Finding
from qsmprep.core.masking.body import judge_anatomy
from qsmprep.core.masking.plausibility import judge_mask
from qsmprep.core.masking.size import size_factor
from qsmprep.core.types import Echoes, Mask
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.volumes import load_resampled_mask
from qsmprep.methods.results import StepRecord
from qsmprep.methods.rows import full_parameters, function_of
from qsmprep.methods.table import STEPS

_BENDING_DECAY = ("anatomy", "echo-scaling", "ghosts")


def find_mask(
    echoes: Echoes,
    geometry: Geometry,
    kind: str,
    parameters: Mapping[str, Any],
    given: str | None,
    earlier: Iterable[Finding] = (),
) -> tuple[Mask, StepRecord, list[Finding]]:
    """The mask, its record, and what the user should know of it beyond the ``earlier`` findings."""
    if given:
        mask, findings = _take_mask(given, geometry)
        record = StepRecord("given-mask", f"A {kind} mask was supplied", stage="mask")
    else:
        step = f"{kind}-mask"
        parameters = full_parameters(step, parameters)
        mask, findings = function_of(step)(echoes, geometry.grid, **parameters), []
        record = StepRecord(
            step, STEPS[step].sentence, STEPS[step].citations, parameters, stage="mask"
        )
    if kind == "brain":
        # Whoever draws a mask knows what is in it: a fetal brain lies in a trunk.
        findings += [] if given else [judge_anatomy(echoes, mask, geometry.grid)]
        # A decay that another fault explains says nothing of the echo times.
        if not any(own.warning and own.code in _BENDING_DECAY for own in (*earlier, *findings)):
            findings += judge_decay(echoes, mask, geometry.grid)
    findings += judge_mask(mask, geometry.grid, echoes.magnitude[0], is_brain=kind == "brain")
    return mask, replace(record, found={"size_factor": size_factor(mask, geometry.grid)}), findings


def _take_mask(file: str, geometry: Geometry) -> tuple[Mask, list[Finding]]:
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
    return mask, [Finding("supplied-mask", outcome, {"file": name}, warning if resampled else None)]
