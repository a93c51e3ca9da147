"""Checking values from a user against the annotations of the function that takes them."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from qsmprep.core.ranges import Range
from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import DATA
from qsmprep.methods.table import PRODUCTS

_OPEN_ENDED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_CHECKED_FORMS = (Annotated, Union, UnionType, Literal, tuple)


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's parameters, or a record's fields, with their defaults."""
    return {
        name: argument.default
        for name, argument in inspect.signature(function).parameters.items()
        if inspect.isclass(function) or _is_parameter(argument)
    }


def data_arguments(function: Callable[..., Any]) -> dict[str, bool]:
    """A function's other arguments, and whether each has to be given."""
    return {
        name: argument.default is argument.empty
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind not in _OPEN_ENDED and not _is_parameter(argument)
    }


def _is_parameter(argument: inspect.Parameter) -> bool:
    """A user's function need not set its parameters apart with a star, nor keep data before it."""
    if argument.name in (*DATA, *PRODUCTS) or argument.kind in _OPEN_ENDED:
        return False
    return argument.kind is argument.KEYWORD_ONLY or not (
        argument.default is None or argument.default is argument.empty
    )


def is_length(name: str) -> bool:
    return name.endswith("_mm") and not name.endswith("per_mm")


def checked(function: Callable[..., Any], values: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The values in the types that the function declares; ``owner`` names it in errors."""
    known, annotations = defaults_of(function), {}
    with suppress(Exception):  # a user's function need not have any that can be read
        annotations = get_type_hints(function, include_extras=True) if values else {}
    arguments, result = inspect.signature(function).parameters.values(), {}
    for name, value in values.items():
        if name not in known and all(own.kind is not own.VAR_KEYWORD for own in arguments):
            raise SetupError(f"{owner} has no parameter '{name}'. {suggest(name, known)}")
        try:
            is_unset = value is None and known.get(name) is None
            result[name] = None if is_unset else _convert(value, annotations.get(name))
        except TypeError:
            wanted = describe_type(annotations[name])
            raise SetupError(f"{owner}: '{name}' is {value!r}; make it {wanted}.") from None
    return result


def _convert(value: Any, annotation: Any) -> Any:
    origin, options = get_origin(annotation), get_args(annotation)
    if annotation not in (*_WORDS, NoneType) and not (options and origin in _CHECKED_FORMS):
        return value  # a user's own type, which is theirs to check
    if hasattr(value, "dtype"):  # NumPy's numbers and arrays
        value = value.tolist()
    if origin is Annotated:
        number = _convert(value, options[0])
        if not isinstance(options[1], Range) or number in options[1]:
            return number
    elif origin in (Union, UnionType):
        for option in options:
            try:
                return _convert(value, option)
            except TypeError:
                continue
    elif origin is Literal:
        if value in options:
            return value
    elif origin is tuple:
        if isinstance(value, list | tuple):
            kinds = options[:1] * len(value) if options[-1] is Ellipsis else options
            if len(kinds) == len(value):
                return tuple(map(_convert, value, kinds))
    elif annotation is float:
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    elif type(value) is annotation:
        return value
    raise TypeError


def describe_type(annotation: Any) -> str:
    origin, options = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return f"{describe_type(options[0])} {options[1]}".replace("number at ", "number of at ")
    if origin in (Union, UnionType):
        return " or ".join(describe_type(option) for option in options if option is not NoneType)
    if origin is Literal:
        return f"one of {', '.join(map(repr, options))}"
    if origin is tuple:
        count = "" if options[-1] is Ellipsis else f" of {len(options)}"
        return f"a list{count}, each {describe_type(options[0])}"
    return _WORDS.get(annotation) or str(annotation)
