"""The voxels of a mask that get no value, and the words for them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.reliability.rim import without_shifted_rim
from qsmprep.core.reliability.rough_tissue import without_rough_tissue
from qsmprep.core.reliability.strong_sources import StrongSource, find_strong_sources
from qsmprep.core.tissue import tissue_in
from qsmprep.core.types import Grid, Mask, Volume
from qsmprep.methods.brain_size import BrainSize
from qsmprep.methods.declarations import Step
from qsmprep.methods.results import StepRecord

_SMALLEST_HUMAN = 0.6  # as a size factor
_MOST_SIGNAL_IN_A_BRAIN = 0.85  # a mask that holds more of the scan's signal has no scalp round it
# Beyond this share of the mask, the reference is no longer the whole brain's.
_RUINOUS_SHARE = 0.1
_NAMED_SOURCES = 4
_DISTINCT_SHARE = 0.9
_MUCH_ROUGH = 0.03  # the skull base and the venous sinuses make a third of this in a good mask
_MOST_TRIMMED = 0.4  # beyond this the mask is all surface, or the field is not in ppm
_KINDS = {
    "lead": "a metal lead or a like implant",
    "void": "metal (an implant or a clip), air, or a bleed that left no signal",
    "outside": "metal (an implant or dental work) or air, at or beyond the surface",
}
_VOID_IN_A_BODY = "air, bone or metal"  # the shape tells nothing: ribs and bowel are long and dark
_SIDES = (("lower", "upper"), ("back", "front"), ("left", "right"))


def exclude(
    step: Step,
    data: Mapping[str, Any],
    size: BrainSize,
    as_published: bool,
    *,
    enabled: bool = True,
    strong_sources: bool = True,
    rough_tissue: bool = True,
    shifted_rim: bool = True,
) -> tuple[Mask, StepRecord | None]:
    """Take the voxels without a usable field from the mask, before a step that would use them.

    Parameters
    ----------
    enabled
        If false, the default method gives every voxel of the mask a value: none of these is left
        out, and `vsharp` keeps its unreliable surface too. What is left in is still warned of.
    strong_sources
        Leave out metal, air and voids with the phase that they spoil, before the phase is used.
    rough_tissue
        Before `vsharp`, leave out tissue at the surface whose field is too rough for brain.
    shifted_rim
        Before `vsharp`, leave out a surface whose field does not continue that inside.
    """
    mask, found, sentence = data["mask"], {}, ""
    if step.takes == "phase" and not step.models_air:
        kept_because = "The method was run as published" if as_published else ""
        if not (enabled and strong_sources):
            kept_because = "The exclusions are switched off"
        mask, findings = _without_strong_sources(data, size, kept_because)
        if mask is not data["mask"]:
            sentence = "Voxels spoiled by metal or air were left out, with a margin"
    elif step.trims_surface:
        whole = np.count_nonzero(mask)

        def trimmed(trim: Callable[..., Mask]) -> tuple[Mask, float]:
            kept = trim(data["field"], mask, size.grid)
            return kept, round(float((np.count_nonzero(mask) - np.count_nonzero(kept)) / whole), 4)

        found = {"rough_tissue_share": 0.0, "shifted_rim_share": 0.0}
        kept, share = trimmed(without_rough_tissue)
        goes = enabled and rough_tissue and share < _MOST_TRIMMED and data.get("is_brain", True)
        findings = [_rough_tissue(share, stays=not goes)] if share > _MUCH_ROUGH else []
        if goes:
            mask, found["rough_tissue_share"] = kept, share
        if enabled and shifted_rim and (rim := trimmed(without_shifted_rim))[1] < _MOST_TRIMMED:
            mask, found["shifted_rim_share"] = rim
        if any(found.values()):
            sentence = (
                "Surface voxels whose field was rough, or did not continue that inside, were "
                "left out"
            )
    else:
        return mask, None
    return mask, StepRecord("exclusions", sentence, (), {}, found, (*findings,), "exclusion")


def where_measured(field: Volume, mask: Mask) -> Mask:
    """The mask without the voxels where a total field is 0 because it has no value.

    A measured field hardly ever repeats a value. In one that does, such as a field of whole
    numbers or a closed form, 0 is a value like any other.
    """
    zero = mask & (field == 0)
    if not zero.any():
        return mask
    kept = mask & ~zero
    plane = int(zero.sum(axis=(1, 2)).argmax())
    values = field[plane][kept[plane]] if kept[plane].any() else field[kept][:20_000]
    return kept if np.unique(values).size > _DISTINCT_SHARE * values.size else mask


def _without_strong_sources(
    data: Mapping[str, Any], size: BrainSize, kept_because: str
) -> tuple[Mask, list[Finding]]:
    """The mask of a step's data without metal and air, and a warning if there was any."""
    echoes, mask, grid = data["echoes"], data["mask"], size.grid
    some = lattice(mask.shape)
    tissue = tissue_in(echoes.magnitude[0], some)
    has_scalp = np.count_nonzero(tissue & mask[some]) < _MOST_SIGNAL_IN_A_BRAIN * tissue.sum()
    is_brain = data.get("is_brain", True)
    in_a_head = bool(has_scalp and is_brain)
    sources, kept = find_strong_sources(
        echoes, mask, grid, outside_too=in_a_head and size.factor >= _SMALLEST_HUMAN
    )
    if not sources or not kept.any():
        return mask, []

    middle = np.argwhere(mask[::2, ::2, ::2]).mean(axis=0) * 2
    places = [_place(source, middle, grid, data.get("affine")) for source in sources]
    if not is_brain:
        places = [place | {"kind": "void"} for place in places]
    words = _KINDS if is_brain else {"void": _VOID_IN_A_BODY}
    named = "; ".join(
        f"{words[place['kind']]}, {_in_words(place)}" for place in places[:_NAMED_SOURCES]
    )
    if len(places) > _NAMED_SOURCES:
        named += f"; and {len(places) - _NAMED_SOURCES} more"
    if kept_because:
        warning = (
            f"The field shows {named}. {kept_because}, with the spoiled voxels left in, and their "
            "field spreads through the map. Use the default method with its exclusions."
        )
        return mask, [
            Finding("strong-sources", f"{len(places)} left in", {"sources": places}, warning, True)
        ]
    share = float(1 - np.count_nonzero(kept) / np.count_nonzero(mask))
    is_ruinous = share > _RUINOUS_SHARE
    advice = (
        "Too much is lost for the rest to be compared with other scans."
        if is_ruinous
        else "Do not use regions that touch the gap, and check their coverage."
    )
    gap = f"{share:.1%} of the mask" if share else "any brain that it darkens"
    warning = (
        f"The field shows {named}. Its field was removed as background. It spoils the phase round "
        f"it, so {gap} has no value. {advice}"
    )
    evidence = {"sources": places, "excluded_share": round(share, 4)}
    return kept, [
        Finding("strong-sources", f"{len(places)} left out", evidence, warning, is_ruinous)
    ]


def _place(
    source: StrongSource, middle: np.ndarray, grid: Grid, affine: np.ndarray | None
) -> dict[str, Any]:
    voxel = source.centre_mm / np.array(grid.voxel_mm)
    offsets_mm = (voxel - middle) * grid.voxel_mm
    sides = [
        pair[int(offset > 0)]
        for pair, offset, least_mm in zip(_SIDES, offsets_mm, (15, 15, 5), strict=True)
        if abs(offset) > least_mm
    ]
    place: dict[str, Any] = {"kind": source.kind, "side": " ".join(sides) or "middle"}
    if affine is not None:
        place["position_mm"] = ((affine @ [*voxel, 1])[:3].round(1) + 0.0).tolist()
    return place


def _in_words(place: Mapping[str, Any]) -> str:
    words = f"at the {place['side']}"
    if "position_mm" in place:
        words += f" (x, y, z = {', '.join(f'{mm:g}' for mm in place['position_mm'])} mm)"
    return words


def _rough_tissue(share: float, stays: bool) -> Finding:
    if stays:
        advice = (
            "qsmprep does not separate water from fat, so values in and near such tissue are "
            "wrong. Supply a mask without it with --derivatives."
        )
    else:
        advice = (
            "Those voxels get no susceptibility and are not in the reference. Look at the mask; "
            "if it leaks, supply one with --derivatives."
        )
    warning = (
        f"In {share:.0%} of the mask, at its surface, the field is too rough for brain, as it is "
        f"in muscle, fat and bone. {advice}"
    )
    outcome = "left in" if stays else "left out"
    evidence = {"rough_tissue_share": share}
    return Finding("rough-tissue", outcome, evidence, warning, do_not_use=stays)
