"""The names of derivatives, relative to the output folder."""

from collections.abc import Mapping
from pathlib import PurePosixPath

from qsmprep.files.filenames import join_name
from qsmprep.methods.declarations import desc_label

# The order that BIDS prescribes, with the entities of transforms where fMRIPrep puts them.
_ENTITY_ORDER = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "flip", "inv", "mt", "chunk"),
    *("from", "to", "mode", "space", "seg", "res", "desc"),
)


def stem(entities: Mapping[str, str]) -> str:
    """``sub-01_ses-a_run-1``; entities unknown to BIDS stay with the source's own."""
    rank = {key: float(index) for index, key in enumerate(_ENTITY_ORDER)}
    keys = sorted(entities, key=lambda key: rank.get(key, rank["chunk"] + 0.5))
    return join_name({key: entities[key] for key in keys})


def derivative_path(
    entities: Mapping[str, str], ending: str, *, folder: str = "anat", method: str = "default"
) -> str:
    """``sub-01/anat/sub-01_desc-local+super_<ending>``; an ending is like ``Chimap.nii.gz``."""
    named = dict(entities)
    if method != "default":
        named["desc"] = desc_label(named.get("desc"), method)
    levels = [f"{key}-{named[key]}" for key in ("sub", "ses") if key in named]
    return str(PurePosixPath(*levels, folder, f"{stem(named)}_{ending}"))
