"""Finding a user's lesion mask in --derivatives."""

from dataclasses import dataclass
from glob import escape
from pathlib import Path

from qsmprep.core.findings import Finding
from qsmprep.derivatives.reuse import Derivatives
from qsmprep.files.filenames import split_name

NUMBERED_LESIONS = "numberedLesions"  # the desc- of the image that qsmprep writes

_KIND_KEYS = ("label", "desc", "seg")
_ENDINGS = tuple(f"{s}.nii{gz}" for s in ("mask", "roi", "dseg") for gz in ("", ".gz"))


@dataclass(frozen=True)
class LesionMask:
    image: str
    space: str  # SCAN or T1W


def is_lesion_mask(file: Path) -> bool:
    """BIDS writes label-L, fMRIPrep label-lesion, and most people something in between."""
    entities, ending = split_name(file)
    kinds = {entities.get(key, "").lower() for key in _KIND_KEYS}
    is_lesion = bool(kinds & {"lesion", "lesions"}) or entities.get("label") == "L"
    return is_lesion and ending in _ENDINGS


def find_lesion_mask(precomputed: Derivatives) -> tuple[Path | None, list[Finding]]:
    """The acquisition's mask; and a warning if its session has only some that cannot serve."""
    scan, subject = precomputed.entities, f"sub-{precomputed.entities['sub']}"
    of_session = [
        file
        for folder in precomputed.folders
        for file in sorted((folder / subject).rglob(f"{escape(subject)}_*.nii*"))
        if is_lesion_mask(file) and split_name(file)[0].get("ses") in (None, scan.get("ses"))
    ]
    own = [
        file
        for file in of_session
        if split_name(file)[0].get("space", "orig") in ("orig", "scanner", "T1w")
        and all(
            key in (*_KIND_KEYS, "space") or scan.get(key) == value
            for key, value in split_name(file)[0].items()
        )
    ]
    if own or not of_session:
        return precomputed.closest(own), []
    name = of_session[0].name
    warning = (
        f"The lesion mask {name} was not used: its name gives another scan or a template's space. "
        "If it is meant for this scan, put it on the grid of the scan or the T1w image, and name "
        "it with none but this scan's entities and label-lesion."
    )
    return None, [Finding("lesion-mask", "not used", {"file": name}, warning)]
