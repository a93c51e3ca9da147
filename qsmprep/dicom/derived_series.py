"""A map as classic MR images, which every viewer and archive takes."""

import hashlib
from copy import deepcopy
from dataclasses import dataclass
from io import BytesIO
from math import ceil, log10
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage
from pydicom.valuerep import format_number_as_ds

from qsmprep import __version__
from qsmprep.dicom.elements import read_dataset
from qsmprep.dicom.headers import Slice
from qsmprep.dicom.maps import Contrast, Map, in_ascii

_LARGEST_CODE = 32_767
# Present even when empty, as the standard demands.
_REQUIRED = """
    PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate StudyTime StudyID
    AccessionNumber ReferringPhysicianName FrameOfReferenceUID PositionReferenceIndicator
    PatientPosition MRAcquisitionType
"""
_OPTIONAL = """
    SpecificCharacterSet IssuerOfPatientID PatientAge PatientSize PatientWeight StudyDescription
    PatientIdentityRemoved DeidentificationMethod DeidentificationMethodCodeSequence
    TimezoneOffsetFromUTC SeriesDate SeriesTime BodyPartExamined MagneticFieldStrength
"""
_RESEARCH_ONLY = "For research only: not a medical device, and not for diagnosis."


@dataclass(frozen=True)
class Coded:
    """A map's values as 16-bit integers."""

    codes: NDArray[np.int16]
    step: float
    window: tuple[float, float]

    @classmethod
    def of(cls, values: NDArray[Any], contrast: Contrast) -> "Coded":
        """The step grows until the largest value fits: nothing is ever clipped."""
        scaled = np.where(np.isfinite(values), values, 0) * np.float64(contrast.factor)
        needed = float(np.abs(scaled).max()) / _LARGEST_CODE or 1e-3
        decade = 10.0 ** (ceil(log10(needed)) - 2)
        step = max(float(f"{ceil(needed / decade) * decade:.3g}"), contrast.finest_step or 0)
        bright = float(np.quantile(scaled[scaled != 0], 0.995)) if scaled.any() else 1.0
        window = contrast.window or (0.0, max(bright, step))
        return cls(np.rint(scaled / step).astype(np.int16), step, window)


def derived_files(one: Map, coded: Coded, sources: list[Slice]) -> tuple[str, list[bytes]]:
    """The series' UID, and a file for each source slice. The same map gives the same bytes."""
    original = read_dataset(sources[0].location)
    dataset = _inherited(original)
    _describe(dataset, one, sources[0])
    _describe_pixels(dataset, one.contrast, coded, sources)
    # A map that changes, or whose verdict does, is a new series, which no archive takes for a copy.
    seed = *sources[0].header.study, sources[0].instance_uid, sources[0].frame, one.path, one.digest
    dataset.SeriesInstanceUID = _uid(*seed, dataset.ImageComments, __version__)
    if not dataset.FrameOfReferenceUID:
        dataset.FrameOfReferenceUID = _uid(dataset.StudyInstanceUID, sources[0].header.series_uid)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    normal = np.cross(*np.reshape(sources[0].header.orientation, (2, 3)))
    files = []
    for index, source in enumerate(sources):
        dataset.SOPInstanceUID = _uid(dataset.SeriesInstanceUID, index)
        dataset.InstanceNumber = index + 1
        dataset.ImagePositionPatient = _decimals(*source.position_mm)
        dataset.SliceLocation = _decimals(normal @ source.position_mm)
        reference = Dataset()
        reference.ReferencedSOPClassUID = original.get("SOPClassUID", MRImageStorage)
        reference.ReferencedSOPInstanceUID = source.instance_uid
        if source.frame:
            reference.ReferencedFrameNumber = source.frame
        dataset.SourceImageSequence = [reference]
        dataset.add_new("PixelData", "OW", coded.codes[:, :, index].T.astype("<i2").tobytes())
        buffer = BytesIO()
        dataset.save_as(buffer, enforce_file_format=True)
        files.append(buffer.getvalue())
    return str(dataset.SeriesInstanceUID), files


def series_description(one: Map) -> str:
    """The verdict comes first, because a viewer's list cuts long names."""
    contrast = one.contrast
    words = ["DO NOT USE"] * one.do_not_use + [contrast.title]
    words += [one.method] * (one.method != "default")
    words += [f"[{contrast.units}]"] * (contrast.finest_step is not None)
    return f"{' '.join(words)[:50]} RESEARCH ONLY"


def _inherited(original: Dataset) -> Dataset:
    dataset = Dataset()
    for keyword in (*_OPTIONAL.split(), *_REQUIRED.split()):
        if keyword in original and not original[keyword].is_empty:
            dataset[keyword] = deepcopy(original[keyword])
        elif keyword in _REQUIRED.split():
            setattr(dataset, keyword, None)
    sides = (original.get(key) for key in ("ImageLaterality", "Laterality", "FrameLaterality"))
    dataset.ImageLaterality = next(filter(None, sides), None)
    return dataset


def _describe(dataset: Dataset, one: Map, source: Slice) -> None:
    contrast, header = one.contrast, source.header
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", contrast.code]
    dataset.SeriesNumber = abs(header.series_number) % 10_000_000 * 100 + one.number
    dataset.SeriesDescription = dataset.ProtocolName = series_description(one)
    dataset.Manufacturer = dataset.ManufacturerModelName = "qsmprep"
    dataset.SoftwareVersions = __version__
    made = f"{contrast.title} in {contrast.units}, by qsmprep's method '{one.method}'."
    dataset.DerivationDescription = f"{made} {_RESEARCH_ONLY}"
    warnings = [
        f"{'DO NOT USE' if caution.do_not_use else 'Take note'}: {caution.heading}. "
        f"{caution.warning}"
        for caution in one.cautions
    ]
    comments = [*warnings[: one.do_not_use], _RESEARCH_ONLY, *warnings[one.do_not_use :]]
    dataset.ImageComments = in_ascii(" ".join([*comments, f"Values in {contrast.units}."]))[:10_000]
    dataset.BurnedInAnnotation = "NO"
    dataset.ScanningSequence, dataset.SequenceVariant = "GR", "NONE"
    dataset.RepetitionTime = _decimals(header.repetition_ms) if header.repetition_ms else None
    dataset.ScanOptions = dataset.EchoTime = dataset.EchoTrainLength = None


def _describe_pixels(
    dataset: Dataset, contrast: Contrast, coded: Coded, sources: list[Slice]
) -> None:
    header = sources[0].header
    dataset.Columns, dataset.Rows = header.matrix
    dataset.PixelSpacing = _decimals(*header.pixel_mm)
    dataset.ImageOrientationPatient = _decimals(*header.orientation)
    length_mm = np.linalg.norm(np.subtract(sources[-1].position_mm, sources[0].position_mm))
    spacing_mm = round(float(length_mm) / (len(sources) - 1), 5)
    dataset.SpacingBetweenSlices = _decimals(spacing_mm)
    dataset.SliceThickness = _decimals(header.slice_thickness_mm or spacing_mm)
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    dataset.PixelRepresentation = 1
    dataset.RescaleSlope, dataset.RescaleIntercept = _decimals(coded.step), 0
    dataset.RescaleType = "US" if contrast.finest_step is None else contrast.units
    lowest, highest = coded.window
    dataset.WindowCenter = _decimals((lowest + highest) / 2)
    dataset.WindowWidth = _decimals(max(highest - lowest, 1))
    units, mapping = Dataset(), Dataset()
    units.CodeValue, units.CodingSchemeDesignator = contrast.ucum, "UCUM"
    units.CodeMeaning = contrast.units
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.LUTLabel, mapping.LUTExplanation = contrast.code, contrast.title
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST_CODE)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST_CODE)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = float(coded.step), 0.0
    dataset.RealWorldValueMappingSequence = [mapping]


def _uid(*seed: object) -> str:
    """A UUID of version 8 from a hash, under the root that DICOM keeps for UUIDs."""
    number = int.from_bytes(hashlib.sha256("|".join(map(str, seed)).encode()).digest()[:16])
    return f"2.25.{number & ~(0xF << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62}"


def _decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]
