"""Label images with the names of their regions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qsmprep.core.labels.nuclei import (
    Nucleus,
    confirm_by_place,
    is_ventricle,
    nucleus_named,
    without_side,
)
from qsmprep.core.regions import ranked
from qsmprep.core.types import Labels
from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.filenames import beside, split_name
from qsmprep.files.geometry import Geometry
from qsmprep.files.text import read_table
from qsmprep.files.volumes import load_labels
from qsmprep.spaces.templateflow import Query, fetch, files_of, listed, plain_value
from qsmprep.spaces.templates import DEFAULT_TEMPLATE, parse_modifiers

SCAN = "GRE"  # the scan's own space, also in the names of transforms

# Each paper, and how the name of its atlas begins.
_CITATIONS = {
    "bazin2020": "massp",
    "bazin2025": "massp20",
    "pauli2018": "cit168",
    "schaefer2018": "schaefer",
}


@dataclass(frozen=True)
class Atlas:
    name: str
    image: str
    table: str
    names: dict[int, str]
    space: str  # a template's label, T1W or SCAN
    nuclei: dict[int, Nucleus] = field(default_factory=dict)  # the regions that iron shows

    def regions_named(self, text: str) -> list[int]:
        """The indices that a list of names or numbers means; a name with no side means both."""
        indices: set[int] = set()
        exact = [index for index, name in self.names.items() if name.lower() == text.lower()]
        for word in () if exact else map(str.strip, text.split(",")):
            found = {
                index
                for index, name in self.names.items()
                if word.lower() in (str(index), name.lower(), without_side(name))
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
        return [index for index, name in self.names.items() if is_ventricle(name)]

    @property
    def citations(self) -> list[str]:
        return [key for key, start in _CITATIONS.items() if self.name.lower().startswith(start)]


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
    if not (images := listed(template, [(entities, "dseg.nii.gz") for entities in variants])):
        raise SetupError(f"--atlas {text}: {_other_atlases(template, name)}")
    if not (named := [image for image in images if listed(template, _table_queries(image))]):
        raise SetupError(
            f"--atlas {text}: TemplateFlow has no table of this atlas's names. Choose MASSP20, or "
            "give a copy of the label image as --atlas, with a TSV of the same name beside it "
            "that has the columns 'index' and 'name'."
        )
    image = fetch(named)
    return read_atlas(image, fetch(listed(template, _table_queries(image))), template)


def _table_queries(image: Path) -> list[Query]:
    own = split_name(image)[0]
    return [
        ({key: value for key, value in own.items() if key not in dropped}, "dseg.tsv")
        for dropped in ((), ("res",), ("res", "desc"))
    ]


def _other_atlases(template: str, name: str) -> str:
    images = [file for file in files_of(template) if file.name.endswith("_dseg.nii.gz")]
    usable = [split_name(i)[0] for i in images if listed(template, _table_queries(i))]
    if not (versions := [entities for entities in usable if entities.get("atlas") == name]):
        names = {entities["atlas"] for entities in usable if "atlas" in entities}
        return f"{template} has no such atlas with a table of names. {suggest(name, names)}"
    keys, first = ("desc", "scale", "res"), versions[0]
    choices = [
        f"{key}-{value}"
        for key in keys
        for value in sorted({plain_value(own[key]) for own in versions if key in own})
    ]
    example = [f"{key}-{plain_value(first[key])}" for key in keys if key in first]
    if template != DEFAULT_TEMPLATE:
        example.insert(0, f"tpl-{template}")
    return (
        f"name one of the atlas's versions, as in {':'.join([name, *example])}. "
        f"It has: {', '.join(choices)}."
    )


def read_atlas(image: Path, table: Path, space: str) -> Atlas:
    labels, geometry = load_labels(image)
    if not table.exists():
        raise InputError(
            f"{image} has no table of names. Write {table}, with the columns 'index' and 'name'."
        )
    names = _read_names(table)
    if unnamed := sorted(set(np.unique(labels[labels != 0]).tolist()) - set(names)):
        rounded = " An image of floats rounds labels this large: save it as integers."
        raise InputError(
            f"{table} does not name the labels {unnamed[:10]} of {image.name}. Add a row for each."
            + rounded * (unnamed[-1] > 2**24)
        )
    nuclei = {index: found for index, name in names.items() if (found := nucleus_named(name))}
    if space.startswith("MNI152"):
        nuclei = confirm_by_place(nuclei, _places(labels, geometry))
    return Atlas(atlas_name(image), str(image), str(table), names, space, nuclei)


def _places(labels: Labels, geometry: Geometry) -> dict[int, tuple[list[float], float]]:
    """Each label's centre in mm, with the left mirrored onto the right, and its volume in ml."""
    ranks, indices = ranked(labels)
    voxels = np.nonzero(ranks)
    x, y, z = geometry.core_affine[:3] @ np.stack([*voxels, np.ones_like(voxels[0])])
    counts = np.bincount(ranks[voxels])[1:]
    centres_mm = np.stack([np.bincount(ranks[voxels], mm)[1:] / counts for mm in (abs(x), y, z)], 1)
    volumes_ml = counts * np.prod(geometry.grid.voxel_mm) / 1000
    places = zip(centres_mm.tolist(), volumes_ml.tolist(), strict=True)
    return dict(zip(indices[1:].tolist(), places, strict=True))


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
