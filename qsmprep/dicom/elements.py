"""The few elements that sorting needs, from a file's header and still undecoded.

pydicom parses. Its element generator is used directly and stopped early, which gains more than 2%
of an import over its fastest reader (benchmarks/dicom_reader.py).
"""

from collections.abc import Iterator
from io import BytesIO
from typing import Any

from pydicom import Dataset, dcmread
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.filereader import data_element_generator
from pydicom.uid import (
    DeflatedExplicitVRLittleEndian,
    ExplicitVRBigEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
)

from qsmprep.dicom.locations import GZIP_MAGIC, Location
from qsmprep.files.access import POINTERS

Elements = dict[str, bytes]  # by keyword

_STANDARD = """
    MediaStorageSOPClassUID TransferSyntaxUID
    SpecificCharacterSet ImageType SOPClassUID SOPInstanceUID StudyDate AcquisitionDateTime
    StudyTime AcquisitionTime Modality Manufacturer SeriesDescription FrameType
    ComplexImageComponent PatientName PatientID PatientBirthDate PatientSex PatientAge
    ScanningSequence SequenceVariant MRAcquisitionType SequenceName AngioFlag SliceThickness
    RepetitionTime EchoTime InversionTime EchoNumbers SpacingBetweenSlices ReceiveCoilName
    FlipAngle PulseSequenceName EchoPulseSequence InversionRecovery PhaseContrast
    TimeOfFlightContrast EchoPlanarPulseSequence FrameAcquisitionDateTime InversionTimes
    EffectiveEchoTime StudyInstanceUID SeriesInstanceUID SeriesNumber AcquisitionNumber
    InstanceNumber ImagePositionPatient ImageOrientationPatient TemporalPositionIdentifier
    TemporalPositionIndex NumberOfFrames Rows Columns PixelSpacing BitsAllocated
    LossyImageCompression PixelData
"""
_PRIVATE = {
    0x0019_109C: ("GESequenceName", "LO"),
    0x0019_109E: ("GEInternalSequenceName", "LO"),
    0x0021_1106: ("SiemensXAIceDims", "LO"),
    0x0021_114F: ("SiemensXACoil", "LO"),
    0x0021_1175: ("SiemensXAImageType", "CS"),
    0x0029_1010: ("SiemensCSAHeader", "OB"),
    0x0029_1110: ("SiemensSecondCSAHeader", "OB"),  # where another block comes first
    0x0043_102F: ("GEPart", "SS"),
    0x0051_100F: ("SiemensCoil", "LO"),
    0x2001_0010: ("PhilipsCreator", "LO"),  # only to stop at: hundreds of elements follow
}
_TAGS = [int(tag_for_keyword(keyword) or 0) for keyword in _STANDARD.split()]
_KEYWORDS = dict(zip(_TAGS, _STANDARD.split(), strict=True))
_KEYWORDS |= {tag: keyword for tag, (keyword, _) in _PRIVATE.items()}
VRS = {_KEYWORDS[tag]: dictionary_VR(tag) for tag in _TAGS} | dict(_PRIVATE.values())

_WANTED: list[Any] = list(_KEYWORDS)
_META: list[Any] = [tag for tag in _KEYWORDS if tag >> 16 == 2]
_LAST_STANDARD, _MANUFACTURER = 0x0028_2110, 0x0008_0070
_LAST_BY_VENDOR = {b"GE": 0x0043_102F, b"SI": 0x0051_100F}
_HEAD_BYTES = 160_000  # holds Siemens's protocol text, which comes before the coil's name
_LONGEST_VALUE_BYTES = 32_768  # holds Siemens's CSA header, of about 11,000
_UNCOMPRESSED = (ImplicitVRLittleEndian, ExplicitVRLittleEndian, ExplicitVRBigEndian)
_ARCHIVES = (b"7z\xbc\xaf", b"Rar!", b"BZh", b"\xfd7zXZ")


class NotAnImageError(Exception):
    """The file holds nothing to sort; the message says what it is."""


class UnreadError(Exception):
    """The file may hold images that cannot be read; the message says why."""

    def __init__(self, reason: str, instance_uid: str = "") -> None:
        super().__init__(reason)
        self.instance_uid = instance_uid


class ArchiveError(UnreadError):
    """Its members can be read."""


def read_elements(location: Location) -> tuple[Elements, int | None]:
    """The top level's elements, and the most bytes left for pixels unless they are compressed."""
    with location.open() as file:
        data = file.read(_HEAD_BYTES)
        _require_dicom(data)
        size = len(data) if len(data) < _HEAD_BYTES else location.size()
        try:
            elements, end, syntax = _parse(data)
        except Exception:
            if size == len(data):
                raise
            end = size
        if end >= len(data) and size > len(data):
            elements, end, syntax = _parse(data + file.read())
    return elements, size - end if syntax in _UNCOMPRESSED else None


def read_dataset(location: Location) -> Dataset:
    """The whole header."""
    with location.open() as file:
        return dcmread(BytesIO(file.read()), stop_before_pixels=True, force=True)


def frame_elements(location: Location, top: Elements) -> list[Elements]:
    """For each frame of an enhanced file, the elements that a classic file would have."""
    dataset = read_dataset(location)
    shared = dict(top)
    for groups in dataset.get("SharedFunctionalGroupsSequence", ()):
        shared |= _flattened(groups)
    frames = dataset.get("PerFrameFunctionalGroupsSequence", ())
    # Philips's private groups hold the UIDs that the frames would have as classic files.
    own_uids = {keyword: value for keyword, value in top.items() if keyword.endswith("UID")}
    return [shared | _flattened(groups) | own_uids for groups in frames]


def _require_dicom(head: bytes) -> None:
    if head[128:132] == b"DICM" or head[:2] in (b"\x02\x00", b"\x08\x00"):
        return  # some archives drop the preamble
    if head.startswith((b"PK\x03\x04", GZIP_MAGIC)):
        raise ArchiveError("a zip deep inside other zips: unpack the outer ones")
    if head.startswith(_ARCHIVES) or head[257:262] == b"ustar":
        raise UnreadError("packed, but not as a zip: unpack it, or move it away if it has no DICOM")
    if head.startswith(POINTERS):
        raise UnreadError("only a placeholder for the real file: fetch its content")
    raise NotAnImageError("not DICOM")


def _parse(data: bytes) -> tuple[Elements, int, str]:
    """The elements, how far the reading went, and the transfer syntax."""
    stream = BytesIO(data)
    stream.seek(132 if data[128:132] == b"DICM" else 0)
    meta = data_element_generator(
        stream, False, True, lambda tag, *_: tag >> 16 != 2, specific_tags=_META
    )
    elements = {_KEYWORDS[int(element.tag)]: element.value or b"" for element in meta}
    syntax = elements.get("TransferSyntaxUID", b"").decode().strip("\0 ")
    if syntax in (DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian):
        dataset = dcmread(BytesIO(data), stop_before_pixels=True, force=True)
        elements.update(_own(dataset))
        if syntax == ExplicitVRBigEndian:
            elements |= {k: v[::-1] for k, v in elements.items() if VRS[k] in ("US", "SS")}
        return elements, 0, syntax
    # The syntax is not asked, since files that misstate it are common.
    is_implicit = not data[stream.tell() + 4 : stream.tell() + 6].isalpha()
    last = _LAST_STANDARD
    for element in data_element_generator(
        stream, is_implicit, True, defer_size=_LONGEST_VALUE_BYTES, specific_tags=_WANTED
    ):
        tag, value = int(element.tag), element.value
        if _KEYWORDS[tag] == "PixelData":
            return elements, getattr(element, "value_tell", 0), syntax
        if isinstance(value, bytes):
            elements[_KEYWORDS[tag]] = value
            if tag == _MANUFACTURER:
                last = _LAST_BY_VENDOR.get(value[:2].upper(), last)
        if tag >= last or (tag >= _LAST_STANDARD and is_enhanced(elements)):
            break
    return elements, stream.tell(), syntax


def is_enhanced(elements: Elements) -> bool:
    return elements.get("SOPClassUID", b"").startswith(b"1.2.840.10008.5.1.4.1.1.4.")


def _flattened(groups: Dataset) -> Elements:
    elements: Elements = {}
    # Philips repeats standard elements in a private group, some with other meanings.
    for tag in sorted(groups.keys(), key=lambda tag: not tag.is_private):
        if (group := groups[tag]).VR == "SQ" and group.value:
            elements.update(_own(group.value[0]))
    return elements


def _own(dataset: Dataset) -> Iterator[tuple[str, bytes]]:
    for element in dataset.values():
        if (keyword := _KEYWORDS.get(int(element.tag))) and isinstance(element.value, bytes):
            yield keyword, element.value
