"""Keeping names, IDs and dates out of the dataset.

Only what is known to be harmless passes: a list of what to remove would miss the next field in
which somebody types a name.
"""

import re
from itertools import permutations
from typing import Any

import nibabel as nib

from qsmprep.dicom.headers import Study

# dcm2niix chooses these from its own words.
_OWN_WORDS = {
    *("Modality", "Manufacturer", "ConversionSoftware", "ConversionSoftwareVersion"),
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "InPlanePhaseEncodingDirectionDICOM"),
    *("PulseSequenceType", "SpoilingType", "CoilCombinationMethod", "MRAcquisitionType"),
}
# The scanner writes these. They pass unless a word of theirs is the ID or part of the name.
_SCANNER_WORDS = {
    *("ManufacturersModelName", "SoftwareVersions", "BodyPart", "BodyPartExamined"),
    *("PatientPosition", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName"),
    *("PulseSequenceName", "ImageType", "ImageTypeText", "ReceiveCoilName", "CoilString"),
    *("ReceiveCoilActiveElements", "MatrixCoilMode", "ParallelAcquisitionTechnique"),
}
_PERSONAL_NUMBERS = re.compile(r"^Patient|Date|AcquisitionTime|Serial|UID|ID$|Accession")
_HEADER_TEXTS = ("descrip", "aux_file", "db_name", "data_type", "intent_name")
_SHORTEST_TELLING_WORD = 3


def without_identity(sidecar: dict[str, Any], study: Study) -> dict[str, Any]:
    names = re.findall(r"[^\s^=,]+", study.patient_name)
    # SMITHJOHN and JSMITH are one word each.
    joined = [t for a, b in permutations(names, 2) for t in (a + b, a[0] + b, a + b[0])]
    texts = study.patient_id, study.birth_date, *names, *joined
    telling = [_words(text) for text in texts if len(text) >= _SHORTEST_TELLING_WORD]

    def passes(key: str, value: Any) -> bool:
        if key in _SCANNER_WORDS:
            readings = _words(str(value)), _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(value)))
            return not any(own.strip() and own in text for own in telling for text in readings)
        values = value if isinstance(value, list) else [value]
        is_numeric = all(isinstance(item, int | float) for item in values)
        return key in _OWN_WORDS or (is_numeric and not _PERSONAL_NUMBERS.search(key))

    return {key: value for key, value in sidecar.items() if passes(key, value)}


def _words(text: str) -> str:
    """Each run of letters or of digits between spaces, so that Mary is no part of PRIMARY."""
    words = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    return f" {' '.join(words)} "


def clear_texts(header: nib.Nifti1Header) -> None:
    """dcm2niix puts the time of day there, and can put the operator's comments."""
    for name in _HEADER_TEXTS:
        header[name] = b""
