"""Warnings of subjects who may be one person, and of subjects who may be two."""

from collections.abc import Iterator
from itertools import combinations

from qsmprep.dicom.key import Key
from qsmprep.dicom.people import identifiers, likenesses, reason_to_part
from qsmprep.lists import grouped


def people_kept_apart(key: Key, subjects: set[str]) -> Iterator[str]:
    """One warning for each group of alike subjects that has one of these in it."""
    marked = [(m, e) for e in key.entries for m in (identifiers(e.study), *likenesses(e.study))]
    groups = {}
    for alike in grouped(marked, lambda pair: pair[0]).values():
        studies = {entry.subject: key.study_of(entry) for _, entry in alike}
        if len(studies) > 1 and not subjects.isdisjoint(studies):
            groups[tuple(sorted(studies))] = studies
    for labels, studies in groups.items():
        pairs = combinations(studies.values(), 2)
        reasons = sorted({reason_to_part(*pair, key.shared) or "" for pair in pairs} - {""})
        yield (
            f"{', '.join(f'sub-{label}' for label in labels)} have a patient ID or a name in "
            f"common, and are kept apart: {'; '.join(reasons) or 'they were imported so'}. To join "
            "a visit to a subject, import it with --subject LABEL --same-person, after deleting "
            "it from the dataset and its key."
        )


def people_merged(key: Key) -> Iterator[str]:
    """Release 0.2.0 joined on less evidence, and a later study can show an ID to be shared."""
    # Only the user can have joined studies whose identifiers differ.
    unconfirmed = (entry for entry in key.entries if not entry.is_confirmed)
    for alike in grouped(unconfirmed, lambda e: (e.subject, identifiers(e.study))).values():
        for one, other in combinations(alike, 2):
            if reason := reason_to_part(key.study_of(one), key.study_of(other), key.shared):
                yield (
                    f"sub-{one.subject} may be more than one person: in ses-{one.session} and "
                    f"ses-{other.session}, {reason}. If so, delete the others' visits from the "
                    "dataset, its key and its outputs, and import them again. If not, import them "
                    f"again with --subject {one.subject} --same-person."
                )
                break
