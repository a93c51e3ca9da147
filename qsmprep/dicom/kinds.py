"""What kind of image a stack is, by its physics."""

import re

from qsmprep.dicom.headers import Header
from qsmprep.dicom.stacks import Stack

# GE's B0map, B0rf and 3db0map label the map in Hz as a second magnitude.
FIELD_MAP_NAME = re.compile(r"b0[ _]?(map|rf)", re.IGNORECASE)
FIELD_MAP = "a field map that the scanner computed, not the phase of each echo"

# GE and Siemens say that phase is filtered only in the names that they generate.
_FILTERED_NAME = re.compile(r"(?<![a-z])filt(ered)?[ _-]?pha|^pha_images", re.IGNORECASE)
_SCOUT_NAME = re.compile(r"scout|locali[sz]er|survey|calibration", re.IGNORECASE)
_UNUSABLE_MARKS = {
    "map": "a derived image: a map that the scanner computed",
    "flow": "a flow measurement",
    "localizer": "a localizer",
    "mosaic": "an echo-planar series",
}


def reason_to_leave(stack: Stack, trust_labels: bool) -> str | None:
    """Why a stack is of no use, whatever else its study holds."""
    header = stack.header
    if not header.is_mr_image:
        return "a derived image" if "derived" in header.marks else "not an MR image"
    if "EP" in header.sequence and not header.is_3d:
        return "an echo-planar series"
    if trust_labels and _is_field_map(stack):
        return FIELD_MAP
    if trust_labels and header.part != "mag" and _is_filtered(stack):
        return "filtered SWI phase, which has lost the field: export the unfiltered phase"
    for mark, reason in _UNUSABLE_MARKS.items():
        if mark in header.marks:
            return reason
    if trust_labels and "lossy" in header.marks:
        return "compressed with loss, which changes the values: export it without"
    if trust_labels and header.marks & {"derived", "swi"}:
        return "a derived image"
    if not stack.positions_mm.size:
        return "its header does not say where the slices lie"
    if header.part != "mag":
        if "SE" in header.sequence:
            return "a spin echo's phase holds no field"
        if _is_prepared(stack):
            return "the phase of an inversion-prepared scan"
        if re.search(r"\d_?v\d+", header.sequence_name):  # Siemens: fl2d1_v150in
            return _UNUSABLE_MARKS["flow"]
        if not stack.echoes_ms[0] > 0:
            return "its header gives no echo time"
    return None


def is_phase_difference(phase: Stack, magnitude: Stack | None) -> bool:
    """Siemens's field map has two magnitudes and one phase, stamped with the second echo."""
    if len(phase.echoes_ms) > 1:
        return False
    if re.search(r"fm[23]d", phase.header.sequence_name):
        return True
    return magnitude is not None and magnitude.echoes_ms[1:] == phase.echoes_ms


def is_multi_echo_spin_echo(stack: Stack) -> bool:
    sequence = stack.header.sequence
    return "SE" in sequence and not sequence & {"EP", "IR"} and len(stack.echoes_ms) > 1


def is_t1_weighted(stack: Stack) -> bool:
    """MPRAGE and its kin, a spoiled 3D gradient echo, or a spin echo with short times."""
    header, echo_ms = stack.header, stack.echoes_ms[0]
    if header.sequence & {"EP", "TOF"} or stack.coils or _SCOUT_NAME.search(header.description):
        return False
    if "SE" in header.sequence:
        return "IR" not in header.sequence and 250 <= header.repetition_ms <= 900 and echo_ms < 30
    if not header.is_3d or echo_ms > 8:
        return False
    if _is_prepared(stack):
        return True
    # Scouts repeat faster than this, and coil surveys tip less.
    spoiled = 4.5 <= header.repetition_ms <= 35 and header.flip_degrees >= 8
    return spoiled and len(stack.echoes_ms) == 1 and not _is_balanced(header)


def _is_prepared(stack: Stack) -> bool:
    header = stack.header
    if "IR" in header.sequence:
        return True
    # MP stands for any preparation, and a gradient echo for QSM may have one too.
    return (
        len(stack.echoes_ms) == 1
        and stack.echoes_ms[0] < 8
        and ("MP" in header.sequence or header.inversion_ms > 300)
    )


def _is_balanced(header: Header) -> bool:
    """CISS, FIESTA and balanced FFE tip far more than a T1-weighted scan this fast would."""
    return header.flip_degrees >= 35 and header.repetition_ms < 15


def _is_field_map(stack: Stack) -> bool:
    """Research versions of these sequences can store each echo instead."""
    return len(stack.echoes_ms) == 1 and bool(FIELD_MAP_NAME.search(stack.header.sequence_name))


def _is_filtered(stack: Stack) -> bool:
    header = stack.header
    if "swi" in header.marks or _FILTERED_NAME.search(header.description):
        return True
    # Siemens's SWI sequence filters the combined phase, but not that of single coils.
    return bool(re.search(r"swi[23]d", header.sequence_name)) and not stack.coils
