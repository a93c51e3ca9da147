"""The TOML file that --config reads, and that each run writes."""

import hashlib
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import tomli_w

from qsmprep import __version__
from qsmprep.engine.settings import Choices, Configuration
from qsmprep.errors import SetupError, suggest
from qsmprep.files.atomic import publish
from qsmprep.files.text import read_text
from qsmprep.methods.parameters import checked, defaults_of
from qsmprep.methods.plugins import PluginError, rows_named
from qsmprep.methods.recipe import ByStep, Recipe, adult_lengths, make_recipe
from qsmprep.methods.rows import full_parameters
from qsmprep.methods.table import METHODS, STEPS
from qsmprep.scans.scan import InputOptions

FORMAT_VERSION = 3
# Format 1 listed these defaults of release 0.1, whose default method has been corrected since.
_FORMAT_1_DEFAULTS: dict[str, dict[str, Any]] = {
    "best-path": {"coil_smoothing_mm": 4},
    "vsharp": {"radii_mm": [12, 6, 3], "threshold": 0.02, "surface_mm": 2.5, "least_weight": 0.15},
    "weak-harmonic": {"smoothing": 1, "r2star_edges": True, "iterations": 14},
}
_DEPTHS = {"run": 1, "input": 1, "steps": 2, "methods": 3, "adult_lengths": 1}


def read_config(path: Path) -> Configuration:
    """The file's settings, each key and value checked. Its relative paths start at its folder."""
    if path.is_file() and not path.stat().st_size:
        return Configuration()
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SetupError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, use a point for "
            "decimals, and write paths with forward slashes."
        ) from None
    try:
        return _interpret(content, path.absolute().parent)
    except SetupError as error:
        raise SetupError(f"{path}: {error}") from None


def _interpret(content: dict[str, Any], folder: Path) -> Configuration:
    if (number := content.pop("format", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
        raise SetupError(f"This qsmprep reads up to format {FORMAT_VERSION}. Install a newer one.")
    for section, values in content.items():
        if section in STEPS:
            raise SetupError(f"[{section}] is a step. Write [steps.{section}].")
        if section not in _DEPTHS:
            raise SetupError(f"There is no section '{section}'. {suggest(section, _DEPTHS)}")
        _require_tables(values, _DEPTHS[section], section)
    if number == 1:
        _drop_old_defaults(content.get("methods", {}))
    run = {key.replace("-", "_"): value for key, value in content.get("run", {}).items()}
    for key, value in run.items():
        if isinstance(defaults_of(Choices).get(key), tuple) and isinstance(value, str):
            run[key] = [value]
        elif key == "phase_sign" and type(value) is int:
            run[key] = f"{value:+d}"
    faults = []
    for section in (content.get("steps", {}), content.get("methods", {})):
        for name in section.keys() - {*STEPS, *METHODS}:
            try:
                rows_named(name)
            except PluginError as error:  # it must not stop the other methods
                faults.append(str(error))
                del section[name]
    configuration = Configuration(
        Choices(**checked(Choices, run, "[run]")).anchored(folder),
        checked(InputOptions, content.get("input", {}), "[input]"),
        content.get("steps", {}),
        content.get("methods", {}),
        faults=tuple(sorted(faults)),
    )
    make_recipe(parameters=configuration.steps, method_parameters=configuration.methods)

    def follows_the_brain(key: str, step: str, name: str, value: Any) -> bool:
        if number >= 3:
            return content.get("adult_lengths", {}).get(key) == value
        # The earlier formats took any length that equals a default for that default.
        ours = [full_parameters(step, own.parameters.get(step, {})) for own in METHODS.values()]
        return any(own[name] == full_parameters(step, {name: value})[name] for own in ours)

    lengths = _lengths(configuration.steps, configuration.methods)
    return replace(
        configuration, adult_lengths=tuple(own[0] for own in lengths if follows_the_brain(*own))
    )


def _lengths(steps: ByStep, methods: Mapping[str, ByStep]) -> Iterator[tuple[str, str, str, Any]]:
    """The key, step, name and value of each length that can follow the brain's size."""
    sections = {"steps": steps} | {f"methods.{name}": own for name, own in methods.items()}
    for section, by_step in sections.items():
        for step, values in by_step.items():
            for name in adult_lengths(step, values, ()):
                yield f"{section}.{step}.{name}", step, name, values[name]


def _drop_old_defaults(methods: dict[str, Any]) -> None:
    """Values that the user changed stay; the others give way to today's defaults."""
    for steps in methods.values():
        for step in steps.keys() & _FORMAT_1_DEFAULTS.keys():
            old = _FORMAT_1_DEFAULTS[step]
            steps[step] = {
                key: value for key, value in steps[step].items() if value != old.get(key)
            }


def _require_tables(values: Any, depth: int, where: str) -> None:
    if not isinstance(values, dict):
        raise SetupError(
            f"'{where}' is a value, where a section belongs. A parameter goes under "
            "[steps.STEP] or [methods.METHOD.STEP]."
        )
    for key, inner in values.items() if depth > 1 else ():
        _require_tables(inner, depth - 1, f"{where}.{key}")


def write_config(output_dir: Path, configuration: Configuration, recipe: Recipe) -> Path:
    """Write every setting of the run, under a name that follows from the content."""
    methods = {chain.method: chain.steps for chain in recipe.chains}
    theirs = {f"steps.{length}" for length in recipe.true_lengths}
    theirs |= {f"methods.{c.method}.{length}" for c in recipe.chains for length in c.true_lengths}
    lengths = _lengths(recipe.auxiliary, methods)
    separation = dict(recipe.auxiliary["separation"])  # whose switch is to stand only once
    content = {
        "format": FORMAT_VERSION,
        "run": asdict(configuration.choices) | {"separate_sources": separation.pop("enabled")},
        "input": recipe.input,
        "steps": recipe.auxiliary | {"separation": separation},
        "methods": methods,
        "adult_lengths": {key: value for key, *_, value in lengths if key not in theirs},
    }
    text = (
        f"# Written by qsmprep {__version__}. Give this file to --config to repeat the run.\n"
        "# A parameter that is not listed follows from the data.\n"
        "# A length shrinks with the brain while [adult_lengths] lists it at the same value.\n\n"
        f"{tomli_w.dumps(_without_unset(content))}"
    ).encode()
    path = output_dir / "logs" / f"config_{hashlib.sha256(text).hexdigest()[:8]}.toml"
    publish({path: text})
    return path


def _without_unset(table: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _without_unset(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None
    }
