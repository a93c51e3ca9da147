"""Every step and every method, one row each.

The command line's choices, the workflow, the configuration's keys, the sidecars and the
methods paragraph all come from these rows. This module imports no numerical library.

A step's function names the data it needs as its positional arguments, out of ``echoes``,
``field``, ``mask``, ``grid``, ``weights``, ``magnitude``, ``r2star`` and ``labels``; the last
four may be None. Its keyword-only arguments are its parameters. It returns an ``Estimate``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Form = Literal["phase", "total field", "local field", "susceptibility"]
Stage = Literal["unwrap", "background", "inversion"]

STAGE_GIVING: dict[Form, Stage] = {
    "total field": "unwrap",
    "local field": "background",
    "susceptibility": "inversion",
}


@dataclass(frozen=True)
class Step:
    name: str
    function: str  # "module:function" below qsmprep.core, imported on first use
    takes: Form
    gives: Form
    sentence: str  # for the methods paragraph; {names} are its parameters and findings
    citations: tuple[str, ...]
    volumes: float  # peak memory beyond its input, in float32 volumes of the scan's size
    extra_fields: Mapping[str, str] = field(default_factory=dict)  # desc label: description

    @property
    def stage(self) -> Stage:
        return STAGE_GIVING[self.gives]


@dataclass(frozen=True)
class Method:
    name: str
    steps: tuple[str, ...]
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by step
    mask: Literal["brain", "signal"] = "brain"
