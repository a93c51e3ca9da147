"""Which step a function's ``method`` names, and what that step warns of."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from qsmprep.core.findings import Finding
from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import Stage, Step
from qsmprep.methods.plugins import adopted
from qsmprep.methods.rows import data_needed, step_named
from qsmprep.methods.table import METHODS, STEPS

MethodChoice = str | Callable[..., Any]

_FROM_ANY_IMAGE = ("mask", "grid", "affine")


def step_for(method: MethodChoice, stage: Stage, data: Iterable[str]) -> Step:
    """``data`` names what the caller has to offer."""
    if method == "default":
        return next(STEPS[name] for name in METHODS["default"].steps if STEPS[name].stage == stage)
    if callable(method):
        step = adopted(Step(getattr(method, "__name__", repr(method)), method, stage))
        known = {*data, *_FROM_ANY_IMAGE}
        for name in (
            own for own, needed in data_needed(step).items() if needed and own not in known
        ):
            raise SetupError(
                f"The function {step.name} takes '{name}', which this stage does not have. "
                f"{suggest(name, known)} A parameter goes after a star."
            )
        return replace(step, from_phase=False)
    if (step := step_named(method, stage)).takes == "phase" and stage != "unwrap":
        raise SetupError(
            f"'{method}' starts from the wrapped phase, not from a field. "
            f"Run it with qsmprep.workflows.init_qsm_wf({stage}={method!r})."
        )
    return step


def warn_caller(findings: Iterable[Finding]) -> None:
    """Call it from the public function itself, so that each warning names the user's line."""
    for finding in findings:
        if finding.warning:
            warnings.warn(finding.warning, stacklevel=3)
