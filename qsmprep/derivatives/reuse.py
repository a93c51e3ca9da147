"""Finding what --derivatives folders already hold for an acquisition."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from glob import escape
from pathlib import Path

from qsmprep.errors import InputError
from qsmprep.files.filenames import beside, split_name
from qsmprep.files.text import read_json
from qsmprep.methods.declarations import Form, desc_label
from qsmprep.methods.recipe import Chain

# Entities that say what a derivative is, not which scan it came from.
_KIND_ENTITIES = ("desc", "seg", "atlas", "space", "res", "from", "to", "mode")
_OWN_SPACES = (None, "scanner", "orig")
_FIELD_LABELS: dict[Form, str] = {"local field": "local", "total field": "total"}
_MOST_NAMED = 5
FIELD_UNITS = ("Hz", "ppm", "rad/s")


@dataclass(frozen=True)
class GivenField:
    form: Form
    file: str
    units: str


@dataclass(frozen=True)
class Reused:
    mask: str | None = None
    geometry_labels: str | None = None
    fields: dict[str, GivenField] = field(default_factory=dict)  # by method

    @property
    def files(self) -> list[str]:
        fields = [given.file for given in self.fields.values()]
        return [file for file in (self.mask, self.geometry_labels, *fields) if file]


@dataclass(frozen=True)
class Derivatives:
    """One subject's files in the --derivatives folders, as seen from one acquisition."""

    folders: tuple[Path, ...]
    entities: Mapping[str, str]

    def matching(self, suffix: str, *, anatomical: bool = False, **kind: str | None) -> list[Path]:
        """Files of a kind that belong to the acquisition; a key that is None must be absent.

        An ``anatomical`` file belongs to the subject, whichever scan it was made from.
        """
        found = []
        for folder in self.folders:
            subject = folder / f"sub-{self.entities['sub']}"
            for file in sorted(subject.rglob(f"{escape(subject.name)}_*{suffix}.*")):
                entities, ending = split_name(file)
                extension = ending.removeprefix(suffix)
                if (
                    extension in (".nii", ".nii.gz", ".h5", ".txt", ".mat")
                    and entities.get("space") in _OWN_SPACES
                    and all(entities.get(key) == value for key, value in kind.items())
                    and (anatomical or _source_of(file).items() <= self.entities.items())
                ):
                    found.append(file)
        return found

    def find(self, suffix: str, *, anatomical: bool = False, **kind: str | None) -> Path | None:
        return self.closest(self.matching(suffix, anatomical=anatomical, **kind))

    def closest(self, files: Sequence[Path]) -> Path | None:
        """The file that shares most entities with the acquisition; a tie is not guessed."""

        def shared(file: Path) -> int:
            return len(_source_of(file).items() & self.entities.items())

        best = [file for file in files if shared(file) == max(map(shared, files))]
        if len(best) > 1:
            raise InputError(
                f"{best[0]} and {best[1]} could both serve this scan. "
                "Leave one of them out of --derivatives."
            )
        return best[0] if best else None

    def reused(self, chains: Sequence[Chain], mask_kind: str, forms: Sequence[Form]) -> Reused:
        """The mask, and each method's furthest field among ``forms``."""
        masks = [file for file in self.matching("mask", desc=mask_kind) if not _masks_t1w(file)]
        mask, labels = self.closest(masks), self.find("dseg", desc="geometry")
        fields = {}
        for chain in chains:
            for form, label in _FIELD_LABELS.items():
                usable = form in forms and chain.after(form)
                if usable and (file := self.find("fieldmap", desc=desc_label(label, chain.method))):
                    fields[chain.method] = GivenField(form, str(file), _field_units(file))
                    break
        return Reused(str(mask) if mask else None, str(labels) if labels else None, fields)


def describe_unused(folder: Path, bids_dir: Path, serving: Mapping[str, set[Path]]) -> str | None:
    """A warning if a folder has files of subjects whom it did not serve, or has no subject."""
    present = {path.name for path in folder.glob("sub-*") if (bids_dir / path.name).is_dir()}
    unserved = sorted(present & {f"sub-{s}" for s, used in serving.items() if folder not in used})
    if not unserved and (present or any(folder in used for used in serving.values())):
        return None
    whom = ", ".join(unserved[:_MOST_NAMED]) + " and others" * (len(unserved) > _MOST_NAMED)
    return (
        f"Nothing in --derivatives was used from {folder} for {whom or 'any subject'}. Its files "
        "must lie in sub-<label> folders and be named as qsmprep names its own."
    )


def _source_of(file: Path) -> dict[str, str]:
    return {key: value for key, value in split_name(file)[0].items() if key not in _KIND_ENTITIES}


def _masks_t1w(mask: Path) -> bool:
    """fMRIPrep's brain mask is the T1w's, and the head may have moved since."""
    stem = mask.name.partition("_desc-")[0]
    return any(mask.parent.glob(f"{escape(stem)}_desc-preproc_T1w.nii*"))


def _field_units(file: Path) -> str:
    sidecar = beside(file, ".json")
    units = read_json(sidecar).get("Units") if sidecar.exists() else None
    for known in FIELD_UNITS:
        if str(units).lower() == known.lower():
            return known
    raise InputError(
        f"{file} has {f'the unknown units {units!r}' if units else 'no stated units'}. "
        f'In {sidecar.name}, set "Units" to one of {", ".join(FIELD_UNITS)}.'
    )
