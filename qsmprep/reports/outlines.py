"""The colour in which each region of an atlas is outlined, in the figure and in the viewer."""

import numpy as np

from qsmprep.core.labels.nuclei import without_side
from qsmprep.core.regions import Placement
from qsmprep.inspection.maps import Maps
from qsmprep.reports.drawing import RED, Outline

# None is near red, which marks a poor fit, and all show on grey.
_COLOURS = (
    *("#3fd0ff", "#ffd23f", "#35d04f", "#e879ff", "#ff9f40", "#4d7cff"),
    *("#b8ff3d", "#9b5cff", "#00a896", "#ffc2e2", "#9fffe0", "#a68a00"),
)
_OTHERS, _POOR = Outline("#b4c8f0", "other regions"), Outline(RED, "poor fit")


def atlas_outlines(maps: Maps) -> dict[int, Outline]:
    """Both sides share a colour. Where colours run out, the nuclei keep theirs.

    The colours follow from the atlas's names, so they are the same in every subject.
    """
    present = [] if maps.labels is None else np.unique(maps.labels[maps.labels != 0]).tolist()
    names = {label: f"Label {label}" for label in present} | dict(maps.label_names)
    structures = {label: without_side(names[label]) for label in sorted(names)}
    if len(set(structures.values())) > len(_COLOURS):
        structures = {label: nucleus.name for label, nucleus in sorted(maps.nuclei.items())}
    colours = dict(zip(dict.fromkeys(structures.values()), _COLOURS, strict=False))
    outlines = {label: Outline(colours[name], name) for label, name in structures.items()}
    return {
        label: _POOR
        if maps.placements.get(label, Placement()).placement == "poor"
        else outlines.get(label, _OTHERS)
        for label in present
    }
