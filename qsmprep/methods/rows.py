"""Finding a row by its name, in the table or else among the plug-ins, and reading its function."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import Method, Stage, Step
from qsmprep.methods.parameters import checked, data_arguments, defaults_of
from qsmprep.methods.plugins import installed, rows_named
from qsmprep.methods.table import METHODS, STEPS, steps_of


def step_named(name: str | Step, stage: Stage | None = None) -> Step:
    if isinstance(name, Step):
        return name
    step = STEPS.get(name) or next((r for r in rows_named(name) if isinstance(r, Step)), None)
    if step is None or stage not in (None, step.stage):
        known = [*(steps_of(stage) if stage else STEPS), *installed().keys() - {name}]
        raise SetupError(
            f"There is no {f'{stage} ' * bool(stage)}step '{name}'. {suggest(name, known)}"
        )
    return step


def method_named(name: str) -> Method:
    method = METHODS.get(name) or next((r for r in rows_named(name) if isinstance(r, Method)), None)
    if method is None:
        known = [*METHODS, *installed().keys() - {name}]
        raise SetupError(f"There is no method '{name}'. {suggest(name, known)}")
    return method


def function_of(step: str | Step) -> Callable[..., Any]:
    if callable(function := step_named(step).function):
        return function
    module, _, attribute = function.partition(":")
    return getattr(import_module(f"qsmprep.{module}"), attribute)


def data_needed(step: str | Step) -> dict[str, bool]:
    """The names of the data that a step takes, and whether it cannot do without each."""
    return data_arguments(function_of(step))


def full_parameters(step: str | Step, given: Mapping[str, Any]) -> dict[str, Any]:
    """All of a step's parameters: its defaults, under the given values once they are checked."""
    row, given = step_named(step), dict(given)
    function, owner = function_of(row), f"The step '{row.name}'"
    switch = {}
    if row.has_switch:
        switch["enabled"] = given.pop("enabled", row.enabled)
        if not isinstance(switch["enabled"], bool):
            raise SetupError(f"{owner}: 'enabled' is {switch['enabled']!r}; make it true or false.")
    elif "enabled" in given:
        raise SetupError(f"{owner} has no switch, since --{row.stage} chooses what does its work.")
    return defaults_of(function) | checked(function, given, owner) | switch
