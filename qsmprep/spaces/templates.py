"""Templates and their files, from TemplateFlow's home or else from its server."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stderr, suppress
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np

from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.filenames import split_name
from qsmprep.files.images import load
from qsmprep.files.locks import locked

DEFAULT_TEMPLATE = "MNI152NLin2009cAsym"
T1W = "T1w"

Query = tuple[Mapping[str, str], str]  # all of a file's entities but tpl and cohort, and its ending


@dataclass(frozen=True)
class Template:
    """What is registered to. Its label is the name, with ``+cohort`` where it has cohorts."""

    label: str
    image: str
    mask: str | None  # None when the image holds the brain alone


@dataclass(frozen=True)
class Space:
    """A grid that maps are resampled to: a template's, or with no file, the subject's T1w."""

    label: str
    resolution: str | None = None
    grid_file: str | None = None


def templateflow_home() -> Path:
    # Importing templateflow writes to this folder and is slow, so it waits for a download.
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def parse_modifiers(text: str, allowed: Sequence[str]) -> tuple[str, dict[str, list[str]]]:
    """``Name:res-1:res-2`` as the name, and the values of each key."""
    name, *modifiers = text.split(":")
    values: dict[str, list[str]] = {}
    for key, _, value in (modifier.partition("-") for modifier in modifiers):
        key = "res" if key == "resolution" else key
        if key not in allowed:
            raise SetupError(f"'{text}' has an unknown part '{key}'. {suggest(key, allowed)}")
        values.setdefault(key, []).append(value)
    if not re.fullmatch("[A-Za-z0-9]+(:[a-z]+-[A-Za-z0-9]+)*", text):
        raise SetupError(f"'{text}' is no such name as {DEFAULT_TEMPLATE}:res-2.")
    return name, values


def find_spaces(text: str) -> list[Space]:
    """The grids that one word of --output-spaces names."""
    name, modifiers = parse_modifiers(text, ("res", "cohort"))
    if name in (T1W, "anat"):
        if modifiers:
            raise SetupError(f"'{text}': the T1w space has the T1w image's grid. Write T1w alone.")
        return [Space(T1W)]
    spaces = []
    for label in [f"{name}+{cohort}" for cohort in modifiers.get("cohort", [])] or [name]:
        for resolution in modifiers.get("res") or [""]:
            grid_file = fetch(label, _anatomy_queries(resolution or "1"))
            spaces.append(Space(label, _plain(resolution) or None, str(grid_file)))
    return spaces


def find_template(label: str) -> Template:
    """The template's brain, at the finest resolution that is at hand."""
    resolutions = [split_name(file)[0].get("res") for file in _files(label) if _has_data(file)]
    usable = [*sorted(set(filter(None, resolutions))), "1"]
    image = fetch(label, [query for res in usable for query in _anatomy_queries(res)])
    entities = split_name(image)[0]
    if entities.get("desc") == "brain":
        return Template(label, str(image), None)
    grid = {"res": entities["res"]} if "res" in entities else {}
    mask = fetch(label, [({**grid, "desc": "brain"}, "mask.nii.gz")])
    return Template(label, str(image), str(mask))


def fetch(label: str, queries: Sequence[Query]) -> Path:
    """The first of these files that is here, else the first that downloads; checked whole."""
    with ExitStack() as turn:
        with suppress(OSError):  # a read-only home has no downloads to wait for
            turn.enter_context(locked(templateflow_home()))
        file = _first_at_hand(label, queries)
        if file is None:
            reason = _download(label, queries)
            file = _first_at_hand(label, queries)
            if file is None:
                raise SetupError(_missing_message(label, queries, reason))
        if file.name.endswith(".nii.gz"):
            try:
                load(file, np.bool_)
            except InputError:
                raise SetupError(
                    f"{file} is cut or damaged. Delete it. {_how_to_fetch(label, file)}"
                ) from None
    return file


def _anatomy_queries(resolution: str) -> list[Query]:
    grids: list[dict[str, str]] = [{"res": resolution}]
    if _plain(resolution) == "1":
        grids.append({})  # a template with one resolution names none
    return [({**grid, **desc}, "T1w.nii.gz") for grid in grids for desc in ({"desc": "brain"}, {})]


def _plain(value: str) -> str:
    return str(int(value)) if value.isdecimal() else value


def _has_data(file: Path) -> bool:
    return file.exists() and file.stat().st_size > 0  # files not yet downloaded are empty


def _files(label: str) -> list[Path]:
    name, _, cohort = label.partition("+")
    folder = templateflow_home() / f"tpl-{name}" / (cohort and f"cohort-{cohort}")
    return sorted(folder.glob("tpl-*"))


def _listed(label: str, queries: Sequence[Query]) -> list[Path]:
    def identity(entities: Mapping[str, str], ending: str) -> tuple[str, frozenset[object]]:
        own = {(k, _plain(v)) for k, v in entities.items() if k not in ("tpl", "cohort")}
        return ending, frozenset(own)

    files = {identity(*split_name(file)): file for file in _files(label)}
    return [files[identity(*query)] for query in queries if identity(*query) in files]


def _first_at_hand(label: str, queries: Sequence[Query]) -> Path | None:
    return next(filter(_has_data, _listed(label, queries)), None)


def _get_arguments(label: str, file: Path) -> tuple[str, dict[str, object]]:
    entities, ending = split_name(file)
    suffix, _, extension = ending.partition(".")
    arguments: dict[str, object] = {"desc": None}
    for key, value in entities.items():
        arguments["resolution" if key == "res" else key] = (
            int(value) if value.isdecimal() else value
        )
    del arguments["tpl"]
    return label.partition("+")[0], {**arguments, "suffix": suffix, "extension": f".{extension}"}


def _download(label: str, queries: Sequence[Query]) -> str:
    """Try TemplateFlow's client, and return why it failed."""
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            from templateflow.client import TemplateFlowClient

            client = TemplateFlowClient(templateflow_home())
            # Lays out the list of all files, each empty, from the package itself.
            client.cache.update(local=True, overwrite=False, silent=True)
            for file in _listed(label, queries)[:1]:
                name, arguments = _get_arguments(label, file)
                client.get(name, **arguments)
    except Exception as error:  # it lets the network's and the disk's errors through
        return f"the download failed ({type(error).__name__})"
    return "the download gave no data"


def _how_to_fetch(label: str, file: Path) -> str:
    name, arguments = _get_arguments(label, file)
    call = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in arguments.items())])
    return (
        "On a machine with a network, set TEMPLATEFLOW_HOME to a folder that this one sees, and "
        f'run: python -c "import templateflow.api as tf; tf.get({call})"'
    )


def _missing_message(label: str, queries: Sequence[Query], reason: str) -> str:
    home = templateflow_home()
    name, _, cohort = label.partition("+")
    if listed := _listed(label, queries):
        return f"{listed[0]} is empty, and {reason}. {_how_to_fetch(label, listed[0])}"
    names = [folder.name.removeprefix("tpl-") for folder in home.glob("tpl-*")]
    entities, ending = queries[0]
    parts = {"tpl": name, **({"cohort": cohort} if cohort else {}), **entities}
    wanted = Path("_".join([*(f"{key}-{value}" for key, value in parts.items()), ending]))
    hint = f"Check the name. {suggest(name, names)} " if names and name not in names else ""
    if not cohort and any((home / f"tpl-{name}").glob("cohort-*")):
        hint = f"This template has cohorts: name one, as in {name}:cohort-1. "
    return f"{wanted} is not in {home}. {hint}{_how_to_fetch(label, wanted)}"
