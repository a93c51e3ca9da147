"""Steps and methods from outside the package. None is imported until a run names it."""

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import CHAIN, DATA, Method, Step
from qsmprep.methods.parameters import data_arguments
from qsmprep.methods.table import PRODUCTS

GROUP = "qsmprep.steps"

# These become parts of BIDS names, of columns and of arguments.
_NAME = re.compile(r"[a-z][a-z0-9]*(-[a-z0-9]+)*")
_LABEL, _IDENTIFIER = re.compile(r"[A-Za-z0-9]*"), re.compile(r"[a-z][a-z0-9_]*")


class PluginError(SetupError):
    """A plug-in cannot be loaded, or a step from outside the package misbehaves."""


@cache
def installed() -> dict[str, list[Any]]:
    """The entry points by name."""
    from importlib.metadata import entry_points

    points = entry_points(group=GROUP)
    return {name: list(points.select(name=name)) for name in sorted(points.names)}


@cache
def rows_named(name: str) -> tuple[Step | Method, ...]:
    """The step or the method, or both, of the entry point of this name; none if there is none."""
    if name not in installed():
        return ()
    points = installed()[name]
    origin = " and ".join(f"{point.dist.name} {point.dist.version}" for point in points)
    try:
        if len(points) > 1:
            raise SetupError("they give it the same name")
        loaded = points[0].load()
        rows = loaded if isinstance(loaded, tuple | list) else [loaded]
        if not rows or any(not isinstance(r, Step | Method) or r.name != name for r in rows):
            raise SetupError(f"{points[0].value} must be a Step or a Method named '{name}'")
        if not _NAME.fullmatch(name):
            raise SetupError("its name may hold only lower-case letters, digits and hyphens")
        return tuple(adopted(row, origin) if isinstance(row, Step) else row for row in rows)
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"The plug-in '{name}' of {origin} cannot be loaded: {describe(error)}. Mend or "
            "uninstall it; qsmprep's other steps do not need it."
        ) from error


def adopted(step: Step, origin: str = "") -> Step:
    """Somebody's own step once it is checked, with what its function's arguments imply."""
    if step.stage not in (stages := [*CHAIN, "map"]):
        raise SetupError(f"There is no stage '{step.stage}'. {suggest(step.stage, stages)}")
    if not callable(step.function) or (step.stage == "map" and not step.products):
        raise SetupError("a step needs a function, and a map its products")
    for product in step.products:
        labels = (product.suffix, product.desc, product.folder, product.mask)
        if not _IDENTIFIER.fullmatch(product.name) or not all(map(_LABEL.fullmatch, labels)):
            raise SetupError(f"the names of the product '{product.name}' must be letters or digits")
        if product.name in (*DATA, *PRODUCTS):
            raise SetupError(f"the product's name '{product.name}' is taken")
    return replace(
        step,
        sentence=step.sentence or f"The step {step.name} was run",
        enabled=False,  # so that installing it changes no run
        from_phase="field" not in data_arguments(step.function),
        origin=origin,
    )


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split()).rstrip(".")
    return text if isinstance(error, SetupError) else f"{type(error).__name__}: {text}"


def source_of(function: Callable[..., Any]) -> str | None:
    """The top package's folder, or else the lone module's file."""
    module = inspect.getmodule(getattr(function, "func", function))
    top = __import__(module.__name__) if module else None
    return next(iter(getattr(top, "__path__", ())), None) or getattr(top, "__file__", None)
