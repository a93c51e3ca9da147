import json
from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest

from qsmprep.core.labels.nuclei import nucleus_named
from qsmprep.core.regions import Placement
from qsmprep.reports.drawing import RED
from qsmprep.reports.figures import draw_figures
from qsmprep.reports.viewer import pack_slices
from tests.support.inspection import made_up_maps

SVG = "{http://www.w3.org/2000/svg}"


def atlas(others, poor=(), absent=()):
    """Each region is a sagittal plane, so that each axial slice shows all."""
    names = ["Left-Caudate", "Right-Caudate", "putamen", *(f"area {n}" for n in range(others))]
    names = dict(enumerate(names, 1))
    maps = made_up_maps((6, 6, len(names)))
    labels = np.int32(np.indices(maps.mask.shape)[2] + 1)
    nuclei = {label: nucleus_named(names[label]) for label in (1, 2, 3)}
    placements = {n: Placement(0.5, "poor" if n in poor else "good") for n in nuclei}
    labels[np.isin(labels, absent)] = 0
    return replace(maps, labels=labels, label_names=names, nuclei=nuclei, placements=placements)


def legend_of_each_outline(maps):
    """What the legend calls the outlines of the first slice, from left to right; and the legend."""
    svg = ElementTree.fromstring(next(f.svg for f in draw_figures(maps) if f.kind == "atlas"))
    pairs = pairwise(svg)
    keys = [(key.get("fill"), text.text) for key, text in pairs if key.get("height") == "12"]
    assert len(dict(keys)) == len(keys)
    paths = svg.find(f"{SVG}g").findall(f"{SVG}path")
    paths.sort(key=lambda path: int(path.get("d")[1:].split()[0]))
    return [dict(keys)[path.get("stroke")] for path in paths], dict(keys)


@pytest.mark.parametrize(("others", "called"), [(1, ["area 0"]), (40, ["other regions"] * 40)])
def test_the_legend_names_every_outline_and_only_a_poor_fit_is_red(others, called):
    names, legend = legend_of_each_outline(atlas(others))
    assert names == ["caudate", "caudate", "putamen", *called]
    assert RED not in legend

    maps = atlas(others, poor=[2])
    names, legend = legend_of_each_outline(maps)
    assert (names[:3], legend[RED]) == (["caudate", "poor fit", "putamen"], "poor fit")
    in_viewer = json.loads(pack_slices(maps, maps.results[0]))["outlines"]
    assert [legend[colour] for colour, _ in in_viewer] == names


def test_a_region_keeps_its_colour_where_others_are_outside_the_scan():
    whole, slab = (legend_of_each_outline(atlas(2, absent=absent))[1] for absent in ([], [1, 2]))
    assert slab.items() < whole.items()
