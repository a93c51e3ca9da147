"""Label images with the names of their regions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.filenames import beside, split_name
from qsmprep.files.text import read_table
from qsmprep.files.volumes import load_labels
from qsmprep.spaces.templates import DEFAULT_TEMPLATE, fetch, parse_modifiers

SCAN = "GRE"  # the scan's own space, also in the names of transforms

_SIDE = re.compile(r"^(left|right|[lr]h?)[-_ ]|[-_ ](left|right|[lr]h?)$")
_VENTRICLE = re.compile(r"ventric|lat[-_ ]vent")


@dataclass(frozen=True)
class Atlas:
    name: str
    image: str
    table: str
    names: dict[int, str]
    space: str  # a template's label, T1W or SCAN

    def regions_named(self, text: str) -> list[int]:
        """The indices that a list of names or numbers means; a name with no side means both."""
        indices: set[int] = set()
        exact = [index for index, name in self.names.items() if name.lower() == text.lower()]
        for word in () if exact else map(str.strip, text.split(",")):
            found = {
                index
                for index, name in self.names.items()
                if word.lower() in (str(index), name.lower(), _SIDE.sub("", name.lower()))
            }
            if not found:
                known = [*self.names.values(), "brain", "csf", "none"]
                raise SetupError(
                    f"--reference: {self.table} has no region '{word}'. {suggest(word, known)}"
                )
            indices |= found
        return exact or sorted(indices)

    @property
    def ventricles(self) -> list[int]:
        return [index for index, name in self.names.items() if _VENTRICLE.search(name.lower())]


def is_file_name(text: str) -> bool:
    return "/" in text or text.endswith((".nii", ".nii.gz"))


def find_atlas(text: str) -> Atlas:
    """The atlas that --atlas names: a label image, or one of TemplateFlow's."""
    if is_file_name(text):
        entities = split_name(text)[0]
        space = entities.get("space") or entities.get("tpl") or DEFAULT_TEMPLATE
        return read_atlas(Path(text).absolute(), beside(Path(text).absolute(), ".tsv"), space)
    name, modifiers = parse_modifiers(text, ("tpl", "res", "desc", "scale"))
    given = {key: values[-1] for key, values in modifiers.items()}
    template = given.pop("tpl", DEFAULT_TEMPLATE)
    # A probabilistic atlas comes cut at several thresholds; 25% is the customary one.
    variants = [
        {"res": resolution, "atlas": name, **desc, **given}
        for resolution in ("1", "2")
        for desc in ({}, {"desc": "th25"})
    ]
    image = fetch(template, [(entities, "dseg.nii.gz") for entities in variants])
    own = split_name(image)[0]
    tables = [
        ({key: value for key, value in own.items() if key not in dropped}, "dseg.tsv")
        for dropped in ((), ("res",), ("res", "desc"))
    ]
    return read_atlas(image, fetch(template, tables), template)


def read_atlas(image: Path, table: Path, space: str) -> Atlas:
    labels = load_labels(image)[0]
    if not table.exists():
        raise InputError(
            f"{image} has no table of names. Write {table}, with the columns 'index' and 'name'."
        )
    names = _read_names(table)
    if unnamed := sorted(set(np.unique(labels).tolist()) - {0, *names}):
        raise InputError(
            f"{table} does not name the labels {unnamed[:10]} of {image.name}. Add a row for each."
        )
    return Atlas(atlas_name(image), str(image), str(table), names, space)


def atlas_name(image: Path) -> str:
    entities = split_name(image)[0]
    named = entities.get("seg") or entities.get("atlas") or entities.get("desc")
    words = [word for word in beside(image, "").name.split("_") if word != "dseg"]
    plain = [word for word in words if word.partition("-")[0] not in ("sub", "ses", "space", "tpl")]
    return re.sub("[^A-Za-z0-9]", "", named or "".join(plain)) or "labels"


def _read_names(table: Path) -> dict[int, str]:
    names: dict[int, str] = {}
    for row in read_table(table):
        cells: Mapping[str, str] = {key.lower(): value for key, value in row.items()}
        if not {"index", "name"} <= cells.keys():
            raise InputError(
                f"{table} has the columns {list(row)}. Make its first row 'index' and 'name'."
            )
        whole = re.fullmatch(r"([-+]?\d+)([.,]0{1,2})?", cells["index"])
        if not whole or int(whole[1]) in names:
            raise InputError(
                f"{table}: the index '{cells['index']}' is repeated or is no whole number. "
                "Give each region one row."
            )
        names[int(whole[1])] = cells["name"]
    names.pop(0, None)  # the background
    if not names:
        raise InputError(f"{table} names no region. Add a row for each label.")
    return names
