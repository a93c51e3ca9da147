"""Mean maps in each template: of everyone, and of each group."""

import hashlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple
from urllib.parse import quote

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import NDArray

from qsmprep.core.types import Grid, Volume
from qsmprep.derivatives.names import stem
from qsmprep.derivatives.output_dataset import json_bytes
from qsmprep.derivatives.writing import versions
from qsmprep.files.filenames import split_name
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import gzipped, load, to_image
from qsmprep.group.entry import Entry
from qsmprep.group.groups import Grouping
from qsmprep.group.notes import Notes
from qsmprep.group.recipes import commonest, differences
from qsmprep.group.visits import Visit, run_of
from qsmprep.lists import grouped
from qsmprep.methods.declarations import desc_label
from qsmprep.methods.table import PRODUCTS

# The maps that have their values in the same voxels.
_FAMILIES = {"χ": ("chi",), "separated": ("paramagnetic", "diamagnetic")}
_COUNT_SIDECAR = {
    "Description": "The number of subjects that have a value in each voxel of the mean map.",
    "Units": "arbitrary",
}


@dataclass(frozen=True)
class MeanMap:
    what: str  # the template, the method and the kind of map
    who: str
    chi: Volume
    grid: Grid
    files: dict[str, bytes]  # by name, with each sidecar before its image


class _Maps(NamedTuple):
    """A family's maps, of one scan or averaged over several."""

    values: Volume  # the first axis counts the family's maps
    counts: NDArray[Any]  # of the values behind each voxel; without any, it is no part of a mean
    entries: list[Entry]


class _Mean:
    """A running mean of maps that counts, in each voxel, only those that have a value there."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total, self._count = np.zeros(shape), np.zeros(shape[1:], np.int32)
        self._entries: list[Entry] = []

    def add(self, maps: _Maps) -> None:
        has_value = maps.counts > 0
        np.add(self._total, maps.values, out=self._total, where=has_value)
        self._count += has_value
        self._entries += maps.entries

    def result(self) -> _Maps:
        values = (self._total / np.maximum(self._count, 1)).astype(np.float32)
        return _Maps(values, self._count, self._entries)


def mean_maps(
    entries: Sequence[Entry], grouping: Grouping | None, notes: Notes, include_do_not_use: bool
) -> Iterator[MeanMap]:
    """For each template, resolution and method, of the maps that share its commonest recipe."""
    found = defaultdict[tuple[str, str, str], dict[str, dict[Entry, str]]](
        lambda: defaultdict(dict)
    )
    for entry in entries:
        for path in entry.outputs("_Chimap.nii.gz"):
            image, resolution = entry.run.record.images[path], split_name(path)[0].get("res", "")
            if image.space and image.space != "T1w":  # each subject's T1w is a space of its own
                found[image.space, resolution, entry.method or ""][image.product][entry] = path
    labels = _file_labels(grouping.levels if grouping else ())
    for (space, resolution, method), paths in sorted(found.items()):
        where = f"{space}, res-{resolution}" if resolution else space
        for family, parts in _FAMILIES.items():
            sources = {
                entry: [paths[part][entry] for part in parts]
                for entry in paths[parts[0]]
                if all(entry in paths[part] for part in parts)
            }
            if not sources:
                continue
            of = f"the mean {family} map in {where}"
            usual = commonest(list(sources))
            for entry in (entry for entry in entries if entry.method == method):
                if entry not in sources:
                    notes.leave_out(entry, of, "it has no such map")
                elif entry.recipe != usual.recipe:
                    notes.leave_out(entry, of, f"another recipe: {differences(entry, usual)}")
                    del sources[entry]
                elif not include_do_not_use and entry.map and entry.map.faults_of(parts[0]):
                    notes.leave_out(entry, of, entry.why_unusable(parts[0]))
                    del sources[entry]
            if family == "separated" and sources:
                _keep_one_separation(sources, notes, of)
            means, geometry = _average(sources, grouping, notes, of)
            for level in filter(means.__contains__, (None, *labels)):
                assert geometry
                named = {"group": labels.get(level or "", ""), "space": space, "res": resolution}
                who = {grouping.column: level} if grouping and level else {}
                mean = means.pop(level).result()
                yield from _finished(mean, geometry, sources, parts, named, who, where)


def _keep_one_separation(sources: dict[Entry, list[str]], notes: Notes, of: str) -> None:
    ((usual, _),) = Counter(entry.separation for entry in sources).most_common(1)
    for entry in [entry for entry in sources if entry.separation != usual]:
        notes.leave_out(entry, of, f"another separation: {entry.separation}, not {usual}")
        del sources[entry]


def _average(
    sources: dict[Entry, list[str]], grouping: Grouping | None, notes: Notes, of: str
) -> tuple[dict[str | None, _Mean], Geometry | None]:
    """By level, and under None of all. A subject or a visit with more scans weighs no more."""
    means: dict[str | None, _Mean] = {}
    geometry, first = None, ""
    for _, of_subject in groupby(sources, lambda entry: entry.subject):
        subject = defaultdict[str | None, list[_Maps]](list)
        for entry in of_subject:
            files = [notes.read(entry, path, of) for path in sources[entry]]
            if not all(files):
                continue
            loaded = [load(nib.Nifti1Image.from_bytes(igzip.decompress(f or b""))) for f in files]
            geometry, first = geometry or loaded[0][1], first or entry.name
            if not all(own.holds_same_voxels(geometry) for _, own in loaded):
                notes.leave_out(entry, of, f"another grid: it is not on that of {first}")
                continue
            maps = np.array([values for values, _ in loaded])
            # One separated map may well be 0 in a voxel, but both only where χ has no value.
            has_value = (maps != 0).any(axis=0) & np.isfinite(maps).all(axis=0)
            for level in {None, grouping.of.get(entry.name) if grouping else None}:
                subject[level].append(_Maps(maps, has_value, [entry]))
            if grouping and entry.name not in grouping.of:
                notes.leave_out(entry, "the groups' mean maps", f"no value for {grouping.column}")
        for level, scans in subject.items():
            means[level] = means.get(level) or _Mean(scans[0].values.shape)
            means[level].add(_nested_mean(scans, (Visit.of, run_of, stem)))
    return means, geometry


def _nested_mean(
    scans: Sequence[_Maps], units: Sequence[Callable[[Mapping[str, str]], Hashable]]
) -> _Maps:
    """The mean over the first of the units, each of which is the mean over the next."""
    if len(scans) == 1:
        return scans[0]
    mean = _Mean(scans[0].values.shape)
    for own in grouped(scans, lambda scan: units[0](scan.entries[0].entities)).values():
        mean.add(_nested_mean(own, units[1:]))
    return mean.result()


def _finished(
    mean: _Maps,
    geometry: Geometry,
    sources: dict[Entry, list[str]],
    parts: Sequence[str],
    named: dict[str, str],
    group: dict[str, str],
    where: str,
) -> Iterator[MeanMap]:
    first, subjects = mean.entries[0], len({entry.subject for entry in mean.entries})
    assert first.map
    method, entities = first.map.method, {key: label for key, label in named.items() if label}
    for place, (product, chi) in enumerate(zip(parts, mean.values, strict=True)):
        part = PRODUCTS[product].desc
        digests = {
            f"bids::{quote(path := sources[entry][place], '/+')}": entry.run.record.outputs[path]
            for entry in mean.entries
        }
        sidecar = {
            "Description": f"The mean {part or 'magnetic'} susceptibility of the group; 0 where "
            "no subject has a value.",
            "Units": "ppm",
            "SkullStripped": True,
            "EstimationAlgorithm": "Each visit's maps were averaged, then each subject's visits, "
            "and then the subjects, in each voxel over those that have a value there.",
            "Method": method,
            "Recipe": first.recipe,
            "ReferenceRegion": first.map.recipe.reference,
            **({"Separation": first.separation} if part else {}),
            **({"Group": group} if group else {}),
            "NumberOfSubjects": subjects,
            "NumberOfVisits": len({entry.visit for entry in mean.entries}),
            "Sources": list(digests),
            "SourcesSHA256": digests,
            "Versions": versions(),
        }
        of_mean, of_count = (
            stem(entities | {"desc": desc_label(f"{kind}+{part}".rstrip("+"), method)})
            for kind in ("mean", "count")
        )
        files = {
            f"{of_mean}_Chimap.json": json_bytes(sidecar),
            f"{of_mean}_Chimap.nii.gz": gzipped(to_image(chi, geometry).to_bytes()),
            f"{of_count}_stat.json": json_bytes(sidecar | _COUNT_SIDECAR),
            f"{of_count}_stat.nii.gz": gzipped(to_image(mean.counts, geometry).to_bytes()),
        }
        what = f"{part.capitalize()} χ in {where}".strip()
        what += "" if method == "default" else f", {method}"
        who = "".join(f"{column} = {level}" for column, level in group.items()) or "Everyone"
        yield MeanMap(what, f"{who} (n = {subjects})", chi, geometry.grid, files)


def _file_labels(levels: Sequence[str]) -> dict[str, str]:
    """Letters and digits only, and distinct even where a file system ignores case.

    Levels that would share a label get their signs spelt out, as in Aplus and Aminus, and if that
    does not tell them apart, a digest.
    """
    labels = {level: _alphanumeric(level) for level in levels}
    for longer in (_spelt_out, _with_digest):
        uses = Counter(label.lower() for label in labels.values())
        for level, label in labels.items():
            if not label or uses[label.lower()] > 1:
                labels[level] = longer(level)
    return labels


def _alphanumeric(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))[:40]


def _spelt_out(level: str) -> str:
    def word(sign: re.Match[str]) -> str:
        return re.sub(".* LETTER |.*IDEOGRAPH|HYPHEN| SIGN", "", unicodedata.name(sign[0], ""))

    return _alphanumeric(re.sub(r"[^A-Za-z0-9\s]", lambda sign: word(sign).lower(), level))


def _with_digest(level: str) -> str:
    return _spelt_out(level) + hashlib.sha256(level.encode()).hexdigest()[:6]
