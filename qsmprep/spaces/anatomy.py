"""Deciding how an acquisition meets templates and atlases, before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qsmprep.core.findings import Finding
from qsmprep.derivatives.reuse import Derivatives
from qsmprep.errors import InputError, SetupError
from qsmprep.files.filenames import split_name
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import open_image
from qsmprep.spaces.atlases import SCAN, Atlas, find_atlas, is_file_name
from qsmprep.spaces.lesion_masks import LesionMask, find_lesion_mask
from qsmprep.spaces.registration import require_ants
from qsmprep.spaces.segmentations import find_segmentation, has_segmentation
from qsmprep.spaces.templates import T1W, Space, Template, find_spaces, find_template

_NEEDS_NO_ATLAS = ("brain", "none", "csf")


@dataclass(frozen=True)
class Anatomy:
    """What was asked for; ``for_acquisition`` adds the files of one acquisition."""

    reference: str = "brain"
    spaces: tuple[Space, ...] = ()
    templates: dict[str, Template] = field(default_factory=dict)
    atlas: Atlas | None = None
    segmentation_name: str | None = None  # asked for by --atlas, and found in --derivatives
    refine_labels: bool = True
    lesions: LesionMask | None = None
    t1w: str | None = None
    t1w_mask: str | None = None
    # Transforms at hand, by (from, to); each comes with its inverse.
    transforms: dict[tuple[str, str], str] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    @property
    def refines(self) -> bool:
        """Whether labels are fitted to the maps. A subject's own segmentation never is."""
        return self.refine_labels and self.atlas is not None and self.atlas.space not in (SCAN, T1W)

    @property
    def reference_regions(self) -> list[int]:
        """The atlas's labels that are the reference; none when the data itself gives it."""
        if self.atlas is None or self.reference in ("brain", "none"):
            return []
        if self.reference == "csf":
            return self.atlas.ventricles
        return self.atlas.regions_named(self.reference)

    @property
    def targets(self) -> list[str]:
        """The spaces other than its own that the scan must be related to."""
        labels = [space.label for space in self.spaces]
        labels += [image.space for image in (self.atlas, self.lesions) if image]
        return [label for label in dict.fromkeys(labels) if label != SCAN]

    def route(self, target: str) -> list[tuple[str, str]]:
        """The (from, to) pairs of the transforms that take the scan to a space."""
        if target == SCAN:
            return []
        if target == T1W or self.t1w is None or (SCAN, target) in self.transforms:
            return [(SCAN, target)]
        return [(SCAN, T1W), (T1W, target)]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Every transform that is needed, once."""
        return list(dict.fromkeys(pair for target in self.targets for pair in self.route(target)))

    @property
    def files(self) -> list[str]:
        files = [self.t1w, self.t1w_mask, *self.transforms.values()]
        files += [space.grid_file for space in self.spaces]
        files += [file for own in self.templates.values() for file in (own.image, own.mask)]
        files += [self.atlas.image, self.atlas.table] if self.atlas else []
        files += [self.lesions.image] if self.lesions else []
        return list(dict.fromkeys(filter(None, files)))


def request_anatomy(
    output_spaces: Sequence[str],
    atlas: str | None,
    reference: str,
    derivatives: Sequence[Path],
    *,
    refine_labels: bool = True,
) -> Anatomy:
    """Find and check every template and atlas that the whole run needs."""
    spaces = tuple(dict.fromkeys(space for text in output_spaces for space in find_spaces(text)))
    anatomy = Anatomy(reference, spaces, refine_labels=refine_labels)
    if atlas and not is_file_name(atlas) and has_segmentation(derivatives, atlas):
        anatomy = replace(anatomy, segmentation_name=atlas)
    elif atlas:
        anatomy = replace(anatomy, atlas=find_atlas(atlas))
        assert anatomy.atlas is not None
        if anatomy.atlas.space == T1W:
            raise SetupError(f"{atlas} is one subject's. Give its dataset with --derivatives.")
        anatomy.reference_regions  # noqa: B018 (an unknown region raises)
    elif reference not in _NEEDS_NO_ATLAS and not derivatives:
        raise SetupError(
            f"--reference {reference} names a region, so it needs an --atlas. "
            f"Without one, choose from: {', '.join(_NEEDS_NO_ATLAS)}."
        )
    if anatomy.targets:
        require_ants()
    templates = {label: find_template(label) for label in anatomy.targets if label != T1W}
    return replace(anatomy, templates=templates)


def for_acquisition(
    request: Anatomy, precomputed: Derivatives, raw_t1w: Sequence[Path], scan: Geometry
) -> Anatomy:
    """The request with this acquisition's T1w, segmentation and existing transforms."""
    segmentation = (
        None if request.atlas else find_segmentation(request.segmentation_name, precomputed, scan)
    )
    anatomy = replace(request, atlas=request.atlas or segmentation)
    if anatomy.atlas is None and anatomy.reference not in _NEEDS_NO_ATLAS:
        raise InputError(
            f"--reference {anatomy.reference} needs labels, and --derivatives has no "
            "segmentation of this scan. Add one, or give an --atlas."
        )
    anatomy.reference_regions  # noqa: B018 (an unknown region raises)
    lesion_mask, notes = find_lesion_mask(precomputed)
    lesions = LesionMask(str(lesion_mask), SCAN) if lesion_mask else None
    anatomy = replace(anatomy, lesions=lesions, findings=tuple(notes))
    off_grid = {
        role: own
        for role, own in (("atlas", segmentation), ("lesions", lesions))
        if own and not open_image(own.image)[1].holds_same_voxels(scan)
    }
    if not anatomy.targets and not off_grid:
        return anatomy

    prepared = precomputed.find("T1w", anatomical=True, desc="preproc")
    t1w = prepared or _nearest_t1w(raw_t1w, precomputed)
    if t1w is None and T1W in anatomy.targets:
        raise InputError("The subject has no T1w image. Leave T1w out of --output-spaces.")
    for role, own in off_grid.items():
        if t1w and open_image(own.image)[1].holds_same_voxels(open_image(t1w)[1]):
            require_ants()
            on_t1w: dict[str, Any] = {role: replace(own, space=T1W)}
            anatomy = replace(anatomy, **on_t1w)
        else:
            anatomy = replace(anatomy, findings=(*anatomy.findings, _describe_resampling(own)))
    if not anatomy.targets:
        return anatomy
    mask = prepared and prepared.with_name(prepared.name.replace("preproc_T1w", "brain_mask"))
    anatomy = replace(
        anatomy,
        t1w=str(t1w) if t1w else None,
        t1w_mask=str(mask) if mask and mask.exists() else None,
        transforms=_find_transforms(precomputed, anatomy.targets, has_t1w=t1w is not None),
    )
    return replace(anatomy, findings=(*anatomy.findings, _describe_routes(anatomy)))


def _nearest_t1w(files: Sequence[Path], precomputed: Derivatives) -> Path | None:
    """The first of the scan's own session, or else the subject's first."""
    session = precomputed.entities.get("ses")
    return min(files, key=lambda f: (split_name(f)[0].get("ses") != session, f), default=None)


def _find_transforms(
    precomputed: Derivatives, targets: Sequence[str], has_t1w: bool
) -> dict[tuple[str, str], str]:
    pairs = [(SCAN, target) for target in targets]
    if has_t1w:
        pairs += [(SCAN, T1W), *((T1W, target) for target in targets)]
    transforms = {}
    for pair in pairs:
        both = {
            (start, end): precomputed.find(
                "xfm", anatomical=SCAN not in pair, **{"from": start, "to": end}
            )
            for start, end in (pair, pair[::-1])
        }
        if all(both.values()):
            transforms.update({key: str(file) for key, file in both.items()})
    return transforms


def _describe_resampling(drawn: Atlas | LesionMask) -> Finding:
    name = Path(drawn.image).name
    warning = (
        f"{name} is on the grid of neither the scan nor the T1w, and was resampled by the two "
        "headers. If the head moved between the scans, register it to this one first."
    )
    code = "segmentation" if isinstance(drawn, Atlas) else "lesion-mask"
    return Finding(code, "resampled", {"file": name}, warning)


def _describe_routes(anatomy: Anatomy) -> Finding:
    steps = [
        f"{start} to {end} ({'reused' if (start, end) in anatomy.transforms else 'computed'})"
        for start, end in anatomy.pairs
    ]
    evidence = {"T1w": Path(anatomy.t1w).name if anatomy.t1w else None}
    if anatomy.atlas:
        evidence["atlas_space"] = anatomy.atlas.space
    return Finding("registration", ", ".join(steps), evidence)
