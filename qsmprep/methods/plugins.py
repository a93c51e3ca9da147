"""Steps and methods from outside the package. None is imported until a run names it."""

import hashlib
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import NoneType
from typing import Any

from qsmprep.core.products import Product
from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import CHAIN, DATA, FIELDS, Method, Step
from qsmprep.methods.parameters import data_arguments, defaults_of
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


def origin_of(name: str) -> str:
    return " and ".join(f"{point.dist.name} {point.dist.version}" for point in installed()[name])


@cache
def rows_named(name: str) -> tuple[Step | Method, ...]:
    """The step or the method, or both, of the entry point of this name; none if there is none."""
    if name not in installed():
        return ()
    points, origin = installed()[name], origin_of(name)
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
    for name, default in defaults_of(step.function).items() if origin else ():
        values = default if isinstance(default, tuple) else [default]
        if any(type(value) not in (int, float, str, bool, NoneType) for value in values):
            raise SetupError(f"'{name}' needs a default that a configuration can hold")
    data = data_arguments(step.function).keys()
    return replace(
        step,
        sentence=step.sentence or f"The step {step.name} was run",
        citations=(step.citations,) if isinstance(step.citations, str) else tuple(step.citations),
        products=tuple(map(_adopted_product, step.products)),
        from_phase="echoes" in data and not data & FIELDS,
        origin=origin,
        digest=_digest_of(step.function) if origin else "",
    )


def _adopted_product(product: Product) -> Product:
    labels = (product.suffix, product.desc, product.folder, product.mask)
    if not _IDENTIFIER.fullmatch(product.name) or not all(map(_LABEL.fullmatch, labels)):
        raise SetupError(f"the names of the product '{product.name}' must be letters or digits")
    if product.name in (*DATA, *PRODUCTS):
        raise SetupError(f"the product's name '{product.name}' is taken")
    window = product.window
    if window is not None and not (
        isinstance(window, tuple) and len({*window}) == len(window) == 2
    ):
        raise SetupError(f"the window of '{product.name}' must be two different numbers")
    if product.is_field:
        uses = tuple(use for use in product.uses if use == "report")
        return replace(product, units="Hz", folder="fmap", uses=uses)
    return product


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split()).rstrip(".")
    return text if isinstance(error, SetupError) else f"{type(error).__name__}: {text}"


def _digest_of(function: Callable[..., Any]) -> str:
    """Of the package that holds it, or else of its lone module."""
    module = inspect.getmodule(getattr(function, "func", function))
    top = __import__(module.__name__) if module else None
    files = [file for path in getattr(top, "__path__", ()) for file in Path(path).rglob("*.py")]
    files = files or list(filter(None, [getattr(top, "__file__", None)]))
    return hashlib.sha256(b"".join(Path(own).read_bytes() for own in sorted(files))).hexdigest()[:8]
