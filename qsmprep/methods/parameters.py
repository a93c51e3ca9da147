"""Checking values from a user against the annotations of the function that takes them."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import DATA

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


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
        if argument.kind is argument.POSITIONAL_OR_KEYWORD and not _is_parameter(argument)
    }


def _is_parameter(argument: inspect.Parameter) -> bool:
    """A user's function need not set its parameters apart with a star."""
    is_plain = isinstance(argument.default, int | float | str) and argument.name not in DATA
    return is_plain or argument.kind is argument.KEYWORD_ONLY


def is_length(name: str) -> bool:
    return name.endswith("_mm") and not name.endswith("per_mm")


def checked(function: Callable[..., Any], values: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The values in the types that the function declares; ``owner`` names it in errors."""
    known, annotations = defaults_of(function), {}
    with suppress(NameError, TypeError):  # a user's function need not have any that can be read
        annotations = get_type_hints(function, include_extras=True) if values else {}
    result = {}
    for name, value in values.items():
        if name not in known:
            raise SetupError(f"{owner} has no parameter '{name}'. {suggest(name, known)}")
        try:
            result[name] = _convert(value, annotations.get(name))
        except TypeError:
            wanted = describe_type(annotations[name])
            raise SetupError(f"{owner}: '{name}' is {value!r}; make it {wanted}.") from None
    return result


def _convert(value: Any, annotation: Any) -> Any:
    origin, options = get_origin(annotation), get_args(annotation)
    if hasattr(value, "dtype"):  # NumPy's numbers and arrays
        value = value.tolist()
    if origin is Annotated:
        if (number := _convert(value, options[0])) in options[1]:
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
    elif type(value) is annotation or annotation not in (*_WORDS, NoneType):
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
    return _WORDS[annotation]
