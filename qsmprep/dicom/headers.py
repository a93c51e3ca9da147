"""What a header says of each slice, in the same words for every vendor and form."""

import re
import struct
from contextlib import suppress
from functools import lru_cache
from math import isfinite, prod
from typing import Literal, NamedTuple

from pydicom.charset import convert_encodings, decode_bytes
from pydicom.uid import DeflatedExplicitVRLittleEndian, MediaStorageDirectoryStorage
from pydicom.valuerep import TEXT_VR_DELIMS

from qsmprep.dicom.elements import (
    VRS,
    Elements,
    NotAnImageError,
    UnreadError,
    frame_elements,
    is_enhanced,
    read_elements,
)
from qsmprep.dicom.locations import Location

Part = Literal["mag", "phase", "real", "imag"]

_PARTS: dict[Part, set[str]] = {
    "phase": {"P", "PHASE", "PHASE MAP", "PHASE_MAP", "P_FFE"},
    "real": {"R", "REAL", "R_FFE"},
    "imag": {"I", "IMAGINARY", "I_FFE"},
}
_GE_PARTS: dict[float, Part] = {1: "phase", 2: "real", 3: "imag"}
# The words of ImageType that tell one picture of a scan from another.
_MARKS = {
    "derived": r"DERIVED|M[NI]?IP|MIN_?IP|PROJECTION.*|MPR|REFORMATTED|W|F|WATER|FAT|IP|OP|SUB",
    "map": r"(?!PHASE).*[ _]MAP|B[01]|[RT][12](_STAR)?MAP|R2(_STAR)?|ADC|QSM",
    "swi": r"SWI.*|SW_.*|FILT.*PHA.*",
    "flow": r".*VELOCITY.*|.*PCA|FLOW_ENCODED",
    "localizer": r"LOCALIZER",
    "mosaic": r"MOSAIC",
    "norm": r"NORM",
    "dis2d": r"DIS2D",
    "dis3d": r"DIS3D",
}
_CUT_SHORT = "cut short: copy it again"
_BINARY = {"US": "<H", "SS": "<h", "UL": "<L", "FD": "<d"}
_OF_THE_STUDY = (
    *("StudyInstanceUID", "StudyDate"),
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "PatientAge"),
)
_OF_ONE_SLICE = (
    *("SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"),
    *("AcquisitionTime", "AcquisitionDateTime", "FrameAcquisitionDateTime"),
    *("SiemensXAIceDims", "SiemensCSAHeader", "SiemensSecondCSAHeader"),
)
# Siemens's ICE_Dims begins with the channel, or X for a combination, and the echo: X_2_1_1_...
# In a CSA header, an element's first value lies 100 bytes after the start of its name.
_ICE_DIMS = re.compile(rb"(X|\d+)_(\d+)_")
_ICE_DIMS_IN_CSA = re.compile(rb"ICE_Dims\0.{91}" + _ICE_DIMS.pattern, re.DOTALL)


class Study(NamedTuple):
    """One person's visit to the scanner."""

    uid: str
    date: str
    patient_id: str
    patient_name: str
    birth_date: str
    sex: str
    age: str  # such as 034Y


class Header(NamedTuple):
    """What many slices share. A number that the header lacks is 0."""

    study: Study
    study_time: str
    series_uid: str
    series_number: int
    description: str
    is_mr_image: bool
    is_enhanced: bool
    is_deflated: bool
    part: Part
    marks: frozenset[str]
    sequence: frozenset[str]  # DICOM's codes GR, SE, EP, IR and RM, with MP and TOF
    sequence_name: str
    is_3d: bool
    repetition_ms: float
    inversion_ms: float
    flip_degrees: float
    echo_ms: float
    echo_number: int
    coil: str
    channel: str  # Siemens's number of an uncombined coil, X for a combination, or empty
    temporal_position: int
    acquisition_number: int
    matrix: tuple[int, int]  # columns, rows
    pixel_mm: tuple[float, ...]  # between rows, between columns
    slice_thickness_mm: float
    slice_spacing_mm: float
    orientation: tuple[float, ...]


class Slice(NamedTuple):
    header: Header
    location: Location
    frame: int | None  # in an enhanced file, from 1
    instance_uid: str
    position_mm: tuple[float, ...]
    time_s: float | None  # since midnight


def read_slices(location: Location) -> list[Slice]:
    elements, pixel_bytes = read_elements(location)
    values = _Values(elements)
    if not values.text("SeriesInstanceUID"):
        if values.text("MediaStorageSOPClassUID") in ("", MediaStorageDirectoryStorage):
            raise NotAnImageError("of no series, such as an index")
        raise UnreadError(_CUT_SHORT, values.text("SOPInstanceUID"))
    top = _slice(values, location, None)
    if not top.header.is_mr_image:
        return [top]
    frames = values.number("NumberOfFrames") or 1
    needed_bits = frames * prod(top.header.matrix) * values.number("BitsAllocated")
    if not needed_bits or (pixel_bytes is not None and 8 * pixel_bytes < needed_bits):
        raise UnreadError(_CUT_SHORT, top.instance_uid)
    # The frames of fMRI and diffusion files are most of a study, and of no use here.
    if not top.header.is_enhanced or ("EP" in top.header.sequence and not top.header.is_3d):
        return [top]
    each = enumerate(frame_elements(location, elements), 1)
    return [_slice(_Values(own), location, frame) for frame, own in each] or [top]


class _Values:
    """Decoded on demand. A malformed value counts as absent."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements

    def text(self, *keywords: str) -> str:
        """The first of these that has a value."""
        for keyword in keywords:
            if raw := self.elements.get(keyword, b"").strip(b"\0 "):
                if raw.isascii() and b"\x1b" not in raw:
                    return raw.decode()
                pages = self.elements.get("SpecificCharacterSet", b"").decode("latin-1")
                encodings = convert_encodings(pages.strip("\0 ").split("\\"))
                return decode_bytes(raw, encodings, TEXT_VR_DELIMS)
        return ""

    def words(self, *keywords: str) -> set[str]:
        return {word.strip() for key in keywords for word in self.text(key).upper().split("\\")}

    def numbers(self, keyword: str) -> tuple[float, ...]:
        if raw := self.elements.get(keyword):
            with suppress(ValueError, struct.error):
                if layout := _BINARY.get(VRS[keyword]):
                    found = struct.unpack_from(layout, raw)
                else:
                    found = tuple(map(float, raw.rstrip(b"\0").split(b"\\")))
                return found if all(map(isfinite, found)) else ()
        return ()

    def number(self, *keywords: str) -> float:
        return next((found[0] for key in keywords if (found := self.numbers(key))), 0.0)


def _slice(values: _Values, location: Location, frame: int | None) -> Slice:
    shared = dict(values.elements)
    for keyword in _OF_ONE_SLICE:
        shared.pop(keyword, None)
    time = values.text("FrameAcquisitionDateTime")[8:] or values.text("AcquisitionTime")
    return Slice(
        _header(tuple(shared.items()), *_channel_and_echo(values.elements)),
        location,
        frame,
        values.text("SOPInstanceUID"),
        values.numbers("ImagePositionPatient"),
        _seconds(time or values.text("AcquisitionDateTime")[8:]),
    )


def _channel_and_echo(elements: Elements) -> tuple[str, int]:
    csa = elements.get("SiemensCSAHeader", b"") + elements.get("SiemensSecondCSAHeader", b"")
    match = _ICE_DIMS.match(elements.get("SiemensXAIceDims", b"")) or _ICE_DIMS_IN_CSA.search(csa)
    return (match[1].decode(), int(match[2])) if match else ("", 0)


@lru_cache(maxsize=8192)
def _header(elements: tuple[tuple[str, bytes], ...], channel: str, ice_echo: int) -> Header:
    values = _Values(dict(elements))
    text, number = values.text, values.number
    types = values.words("ImageType", "FrameType", "SiemensXAImageType")
    marks = {mark for mark, words in _MARKS.items() if any(re.fullmatch(words, t) for t in types)}
    if text("PhaseContrast") == "YES":
        marks.add("flow")
    if text("LossyImageCompression") == "01":
        marks.add("lossy")
    vendor = text("Manufacturer").upper()
    coil = text("SiemensCoil", "SiemensXACoil") if vendor.startswith("SIEMENS") else ""
    sequence_names = ["SequenceName", "PulseSequenceName"]
    sequence_names += ["GESequenceName", "GEInternalSequenceName"] * vendor.startswith("GE")
    sop_class = text("SOPClassUID").removeprefix("1.2.840.10008.5.1.4.1.1.")
    return Header(
        study=Study(*map(text, _OF_THE_STUDY)),
        study_time=text("StudyTime"),
        series_uid=text("SeriesInstanceUID"),
        series_number=int(number("SeriesNumber")),
        description=text("SeriesDescription"),
        is_mr_image=sop_class in ("4", "4.1", "4.4") if sop_class else text("Modality") == "MR",
        is_enhanced=is_enhanced(values.elements),
        is_deflated=text("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian,
        part=_part(values, vendor),
        marks=frozenset(marks),
        sequence=_sequence(values),
        sequence_name=" ".join(filter(None, map(text, sequence_names))),
        is_3d=text("MRAcquisitionType") == "3D",
        repetition_ms=number("RepetitionTime"),
        inversion_ms=number("InversionTimes", "InversionTime"),
        flip_degrees=number("FlipAngle"),
        echo_ms=round(number("EffectiveEchoTime", "EchoTime"), 3),
        echo_number=int(number("EchoNumbers")) or ice_echo,
        coil=coil or text("ReceiveCoilName"),
        channel=channel,
        temporal_position=int(number("TemporalPositionIndex", "TemporalPositionIdentifier")),
        acquisition_number=int(number("AcquisitionNumber")),
        matrix=(int(number("Columns")), int(number("Rows"))),
        pixel_mm=values.numbers("PixelSpacing"),
        slice_thickness_mm=number("SliceThickness"),
        slice_spacing_mm=abs(number("SpacingBetweenSlices")),
        orientation=values.numbers("ImageOrientationPatient"),
    )


def _part(values: _Values, vendor: str) -> Part:
    if vendor.startswith("GE") and (part := _GE_PARTS.get(values.number("GEPart"))):
        return part
    if (component := values.text("ComplexImageComponent")) == "MAGNITUDE":
        return "mag"
    words = (
        {component} if component not in ("", "MIXED") else values.words("ImageType", "FrameType")
    )
    return next((part for part, names in _PARTS.items() if words & names), "mag")


def _sequence(values: _Values) -> frozenset[str]:
    codes = values.words("ScanningSequence") | values.words("SequenceVariant") & {"MP"}
    by_echo = {"GRADIENT": "GR", "SPIN": "SE", "BOTH": "SE"}
    codes.add(by_echo.get(values.text("EchoPulseSequence"), ""))
    flags = {
        "EchoPlanarPulseSequence": "EP",
        "InversionRecovery": "IR",
        "TimeOfFlightContrast": "TOF",
    }
    codes |= {code for keyword, code in flags.items() if values.text(keyword) == "YES"}
    if values.text("AngioFlag") == "Y":
        codes.add("TOF")
    return frozenset(codes - {""})


def _seconds(time: str) -> float | None:
    match = re.match(r"(\d\d):?(\d\d):?(\d\d(\.\d+)?)", time)
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3]) if match else None
