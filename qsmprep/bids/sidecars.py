"""The few sidecar keys that matter, gathered over the files of one acquisition."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmprep.bids.layout import DatasetImage, Layout
from qsmprep.core.findings import Finding
from qsmprep.errors import InputError
from qsmprep.scans.parameters import number
from qsmprep.scans.scan import FILTERED_REMEDY

_FIELD_KEYS = ("ImagingFrequency", "MagneticFieldStrength")
_SLICE_KEYS = ("SliceThickness", "SpacingBetweenSlices")
_TEXT_KEYS = ("Manufacturer", "ManufacturersModelName", "MRAcquisitionType", "BodyPartExamined")
_FILTER_LABEL = re.compile(r"(?<![a-z])filt(ered)?[ _-]?pha", re.IGNORECASE)


@dataclass(frozen=True)
class Described:
    """An image, and for each key that it inherits the value and the sidecar that gives it."""

    image: DatasetImage
    keys: dict[str, tuple[Any, Path]]

    @classmethod
    def of(cls, image: DatasetImage, layout: Layout) -> "Described":
        keys = {
            key.strip(): (value, path)
            for path, content in layout.sidecars(image)
            for key, value in content.items()
            if value not in (None, "", "n/a")
        }
        if "BodyPart" in keys:  # dcm2niix's name for it since 2024
            keys.setdefault("BodyPartExamined", keys["BodyPart"])
        return cls(image, keys)

    def text(self, key: str) -> str:
        value = self.keys.get(key, ("",))[0]
        return " ".join(map(str, value)) if isinstance(value, list) else str(value).strip()

    def numbers(self, key: str) -> list[float]:
        """A key's positive numbers, for checks that a malformed value need not stop."""
        try:
            return [number(word, key, "") for word in self.text(key).split()]
        except InputError:
            return []


def gather_metadata(files: Sequence[Described]) -> dict[str, Any]:
    """Each key from whichever file has it."""
    metadata: dict[str, Any] = {}
    for key in _TEXT_KEYS:
        if text := next(filter(None, (file.text(key) for file in files)), None):
            metadata[key] = text
    for key in _FIELD_KEYS:
        given = [file.keys[key] for file in files if key in file.keys]
        if values := sorted((number(value, key, str(path)), path) for value, path in given):
            (least, first), (most, last) = values[0], values[-1]
            if most > 1.05 * least:
                raise InputError(
                    f"{key} is {least:g} in {first} but {most:g} in {last}. Correct one, or give "
                    "files from different scans different acq- or run- labels."
                )
            metadata[key] = values[len(values) // 2][0]
    for file in files:
        for key in _SLICE_KEYS:
            for value in file.numbers(key):
                metadata.setdefault(key, value)
        if file.image.part == "phase" and file.text("Units"):
            metadata["Units"] = file.text("Units")
    return metadata


def refuse_phase_difference(files: Sequence[Described]) -> None:
    """Siemens's field map lacks a first phase, and dropping that echo would give a wrong map."""
    phases = [file for file in files if file.image.part == "phase"]
    if (
        len(phases) == 1
        and len(files) == 3
        and re.search("fm[23]d", phases[0].text("SequenceName"))
    ):
        raise InputError(
            f"{phases[0].image.path} is a field map's phase difference, by its SequenceName. QSM "
            "needs the phase of each echo. Move this scan to fmap/."
        )


def check_filter_labels(files: Sequence[Described], allowed: bool) -> list[Finding]:
    """Refuse phase that the scanner says it has high-pass filtered."""
    for file in files:
        for key in ("SeriesDescription", "ImageType"):
            if file.image.part in (None, "mag") or not _FILTER_LABEL.search(file.text(key)):
                continue
            finding = f'{key} "{file.text(key)}" marks the phase as high-pass filtered'
            if not allowed:
                raise InputError(f"{file.keys[key][1]}: {finding}. {FILTERED_REMEDY}")
            warning = f"{finding}. Values will be far too low: do not report them."
            return [Finding("phase-label", "filtered; allowed", {key: file.text(key)}, warning)]
    return []
