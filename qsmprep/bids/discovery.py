"""Find a dataset's gradient-echo acquisitions."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from qsmprep.bids.acquisition import Acquisition
from qsmprep.bids.assembly import assemble_scan, choose_images
from qsmprep.bids.filters import Filters, Query, checked_filters, matches, read_filter_file
from qsmprep.bids.layout import DatasetImage, Layout
from qsmprep.bids.sequences import GRE_SUFFIXES, SPIN_ECHO, why_no_map
from qsmprep.bids.sidecars import Described
from qsmprep.bids.validation import check_description, name_warnings
from qsmprep.derivatives import names
from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.scans.scan import InputOptions

__all__ = ["Discovery", "find_acquisitions", "read_filter_file"]

_GRE_FOLDERS = ("anat", "swi")
_OTHER_PHASE_SUFFIXES = ("phase", "phase1", "phase2", "phasediff")
_SPIN_ECHO_SUFFIXES = ("MESE", "R2map", "T2map")
_WITHIN_SCAN = ("echo", "part", "coil")
_MOST_LISTED = 20


@dataclass(frozen=True)
class Discovery:
    acquisitions: list[Acquisition] = field(default_factory=list)
    left_out: list[tuple[Path, str]] = field(default_factory=list)  # each with its reason
    warnings: list[str] = field(default_factory=list)
    t1w: dict[str, list[Path]] = field(default_factory=dict)  # by subject label


def find_acquisitions(
    bids_dir: str | PathLike[str],
    *,
    subjects: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filters: Filters | None = None,
    options: InputOptions = InputOptions(),  # noqa: B008 (it is frozen)
    validate: bool = True,
) -> Discovery:
    """Every acquisition with phase, of the given subjects and sessions or of all.

    Only names and sidecars are read. A fault in one acquisition becomes its ``problem``.
    """
    root = Path(bids_dir).absolute()
    if not root.is_dir():
        state = "is not a folder" if root.exists() else "does not exist"
        raise SetupError(f"{root} {state}. Give the top folder of a BIDS dataset.")
    layout, found = Layout(root), Discovery()
    if not layout.subjects():
        cause = f"cannot be read ({layout.unreadable[0][1]})" if layout.unreadable else None
        raise SetupError(
            f"{root} {cause or 'holds no sub-<label> folder'}. Give the top folder of a BIDS "
            "dataset."
        )
    if validate:
        found.warnings.extend(check_description(root))
    queries = checked_filters(filters or {}, "The BIDS filter")
    subjects = _select("sub", subjects, layout.subjects(), root) or layout.subjects()
    sessions = _select("ses", sessions, {s for sub in subjects for s in layout.sessions(sub)}, root)

    for subject in subjects:
        images = list(layout.images(subject))
        found.t1w[_valid_label(subject)] = _t1w(images, sessions, queries.get("t1w", {}))
        count = len(found.acquisitions)
        wanted = [image for image in images if not sessions or image.levels.get("ses") in sessions]
        for entities, group in _group(wanted, found):
            _add(found, entities, group, layout, queries.get("gre", {}), options)
        if len(found.acquisitions) == count:
            found.warnings.append(f"sub-{subject} has no gradient-echo phase to process.")
    found.warnings.extend(f"{path} cannot be read: {why}." for path, why in layout.unreadable)
    found.left_out.sort()
    if not found.acquisitions:
        raise SetupError(_nothing_found(root, found, layout))
    if validate:
        found.warnings.extend(name_warnings(found.acquisitions))
    return found


def _select(key: str, wanted: Sequence[str], present: Iterable[str], root: Path) -> list[str]:
    labels, known = sorted({str(label).removeprefix(f"{key}-") for label in wanted}), set(present)
    for label in labels:
        if label not in known:
            hint = suggest(label, known)
            if len(known) > _MOST_LISTED:
                hint = f"{hint.partition('Choose from')[0]}It has {len(known)} others."
            what = "subject" if key == "sub" else "session"
            raise SetupError(f"{root} has no {what} '{label}'. {hint}")
    return labels


def _t1w(images: list[DatasetImage], sessions: Sequence[str], query: Query) -> list[Path]:
    """The subject's T1-weighted magnitudes; those of the chosen sessions come first."""
    query = {"datatype": "anat", "suffix": "T1w", "part": [None, "mag"], "coil": None, **query}
    chosen = [image for image in images if matches(image, query)]
    return [i.path for i in sorted(chosen, key=lambda i: i.levels.get("ses") not in sessions)]


def _has_phase(image: DatasetImage) -> bool:
    return image.part in ("phase", "real", "imag")


def _group(
    images: list[DatasetImage], found: Discovery
) -> list[tuple[dict[str, str], list[DatasetImage]]]:
    """One subject's acquisitions, each with entities of its own.

    This comes before any filter, so that an output's name does not depend on the selection.
    """
    groups: dict[tuple[object, ...], list[DatasetImage]] = defaultdict(list)
    for image in images:
        if image.name.labels.get("part") != image.part:
            found.left_out.append((image.path, "its part is not mag, phase, real or imag"))
        elif image.name.suffix in _SPIN_ECHO_SUFFIXES:
            found.left_out.extend([(image.path, SPIN_ECHO)] if _has_phase(image) else [])
        elif image.folder in _GRE_FOLDERS and image.name.suffix not in _OTHER_PHASE_SUFFIXES:
            own = sorted(item for item in image.name.labels.items() if item[0] not in _WITHIN_SCAN)
            groups[image.path.parent, image.name.suffix, *own].append(image)
        elif _has_phase(image) or image.name.suffix in _OTHER_PHASE_SUFFIXES:
            reason = "only part-phase, part-real and part-imag in anat/ or swi/ are used"
            found.left_out.append((image.path, reason))
    named = []
    for group in groups.values():
        first = group[0]
        if any(map(_has_phase, group)):
            labels = {**first.name.labels, **first.levels}
            own_labels = {k: _valid_label(v) for k, v in labels.items() if k not in _WITHIN_SCAN}
            named.append((own_labels, group))
        elif first.part or first.name.suffix in GRE_SUFFIXES:
            found.left_out.extend((image.path, "magnitude without phase") for image in group)
    _tell_apart(named)
    return named


def _valid_label(label: str) -> str:
    """The label itself, unless it has characters that no BIDS name may hold."""
    return re.sub("[^A-Za-z0-9+]", "", unicodedata.normalize("NFD", label.replace(".", "p"))) or "x"


def _tell_apart(named: list[tuple[dict[str, str], list[DatasetImage]]]) -> None:
    """Extend ``acq`` where entities coincide: by the suffix, the folder, or else a number."""
    for attempt in range(len(named) + 2):
        uses = Counter(names.stem(entities) for entities, _ in named)
        clashing = [entry for entry in named if uses[names.stem(entry[0])] > 1]
        for number, (entities, (image, *_)) in enumerate(clashing, 1):
            mark = _valid_label((image.name.suffix, image.folder, str(number))[min(attempt, 2)])
            entities["acq"] = "+".join(filter(None, (entities.get("acq"), mark)))
        if not clashing:
            return


def _add(
    found: Discovery,
    entities: dict[str, str],
    group: list[DatasetImage],
    layout: Layout,
    query: Query,
    options: InputOptions,
) -> None:
    kept = [image for image in group if matches(image, query)]
    if not any(map(_has_phase, kept)):
        kept = []
    found.left_out.extend((i.path, "excluded by the BIDS filter") for i in group if i not in kept)
    if not kept:
        return
    chosen, spare = choose_images(kept)
    found.left_out.extend(spare)
    try:
        _check_folders(chosen[0])
        files = [Described.of(image, layout) for image in chosen]
        if reason := why_no_map(files):
            found.left_out.extend((image.path, reason) for image in chosen)
        else:
            found.acquisitions.append(Acquisition(entities, assemble_scan(files, options)))
    except InputError as error:
        found.acquisitions.append(Acquisition(entities, None, str(error)))


def _check_folders(image: DatasetImage) -> None:
    for key, label in image.levels.items():
        if image.name.labels.get(key, label) != label:
            raise InputError(
                f"{image.path} is named {key}-{image.name.labels[key]} but lies in "
                f"{key}-{label}. Rename it or move it."
            )


def _nothing_found(root: Path, found: Discovery, layout: Layout) -> str:
    reasons = Counter(reason for _, reason in found.left_out)
    left_out = "; ".join(f"{count} × {reason}" for reason, count in reasons.most_common())
    return (
        f"No gradient-echo phase was found in {root} for this selection. QSM needs part-mag and "
        "part-phase images (or part-real and part-imag) in anat/ or swi/, like "
        "sub-01/anat/sub-01_echo-1_part-phase_MEGRE.nii.gz."
        + (f" Files left out: {left_out}." if left_out else "")
        + "".join(f" {path} cannot be read: {why}." for path, why in layout.unreadable[:1])
    )
