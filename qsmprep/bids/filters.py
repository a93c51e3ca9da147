"""``--bids-filter-file``: which images to use, in fMRIPrep's format."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from qsmprep.bids.layout import DatasetImage, known_entities, unpadded
from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.text import read_json

Query = Mapping[str, Any]
Filters = Mapping[str, Query]

_QUERIES = {"gre": "gre", "megre": "gre", "t2starw": "gre", "swi": "gre", "t1w": "t1w"}
_OF_FILES = ("datatype", "suffix", "extension", "echo", "part", "coil")
# How PyBIDS's Query members read once they are written to JSON.
_ANY, _NONE, _OPTIONAL = ("*", "<Query.ANY", "<Query.REQUIRED"), "<Query.NONE", "<Query.OPTIONAL"


def read_filter_file(path: str | PathLike[str]) -> dict[str, dict[str, Any]]:
    """The queries ``gre`` and ``t1w``, each from entities to the labels that they may have."""
    try:
        return checked_filters(read_json(path), str(path))
    except InputError as error:
        raise SetupError(str(error)) from None


def checked_filters(content: Mapping[str, Any], source: str) -> dict[str, dict[str, Any]]:
    filters: dict[str, dict[str, Any]] = {}
    for key, query in content.items():
        kind = _QUERIES.get(key.strip().lower())
        if kind is None:
            raise SetupError(f'{source}: "{key}" is no kind of input. {suggest(key, _QUERIES)}')
        if kind in filters:
            raise SetupError(f'{source}: "{key}" repeats the filter for "{kind}". Keep one.')
        if not isinstance(query, Mapping):
            raise SetupError(f'{source}: "{key}" must hold entities, like {{"session": "1"}}.')
        entities = {*known_entities(), "coil"}
        for entity, wanted in query.items():
            if entity not in entities:
                raise SetupError(f'{source}: "{entity}" is no entity. {suggest(entity, entities)}')
            if not all(label is None or type(label) in (str, int) for label in _listed(wanted)):
                raise SetupError(
                    f'{source}: "{entity}" is {wanted}. Give a label, a list of labels, '
                    '"*" for any, or null for none.'
                )
        filters[kind] = dict(query)
    return filters


def matches(image: DatasetImage, query: Query) -> bool:
    return _satisfy({**image.entities, "coil": image.name.labels.get("coil")}, query)


def name_matches(name: str, query: Query) -> bool:
    """Whether an acquisition such as ``sub-01_run-2`` passes, as far as its name tells."""
    from bids.layout import parse_file_entities

    told = {entity: wanted for entity, wanted in query.items() if entity not in _OF_FILES}
    entities = told and parse_file_entities(f"/{name}", entities=known_entities().values())
    return _satisfy(entities, told)


def _satisfy(entities: Mapping[str, Any], query: Query) -> bool:
    return all(
        any(_accepts(entity, label, entities.get(entity)) for label in _listed(wanted))
        for entity, wanted in query.items()
    )


def _listed(wanted: Any) -> list[Any]:
    return wanted if isinstance(wanted, list) else [wanted]


def _accepts(entity: str, wanted: str | int | None, found: Any) -> bool:
    label = str(wanted).strip()
    if wanted is None or label.startswith(_NONE):
        return found is None
    if label.startswith(_OPTIONAL):
        return True
    if found is None or label.startswith(_ANY):
        return found is not None
    if isinstance(wanted, int) or entity in ("run", "echo", "coil"):
        return unpadded(label) == unpadded(str(found))
    return label.lstrip(".") == str(found).lstrip(".")
