"""Small DICOM series, laid out as each vendor's scanner writes them."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import (
    EnhancedMRImageStorage,
    ExplicitVRLittleEndian,
    MRImageStorage,
    generate_uid,
)

AXIAL = (1, 0, 0, 0, 1, 0)
SAGITTAL = (0, 1, 0, 0, 0, -1)
CORONAL = (1, 0, 0, 0, 0, -1)
OBLIQUE = (0.93873474, 0.28700001, -0.190809, -0.21703595, 0.92236643, 0.31958655)

_MANUFACTURERS = {"siemens": "SIEMENS", "philips": "Philips", "ge": "GE MEDICAL SYSTEMS"}
_PARTS = ("mag", "phase", "real", "imag")
_COMPONENTS = dict(zip(_PARTS, ("MAGNITUDE", "PHASE", "REAL", "IMAGINARY"), strict=True))


class Picture(NamedTuple):
    """One volume, with the axes column, row and slice."""

    part: str
    echo: int  # from 1
    echo_ms: float
    values: np.ndarray  # phase in radians
    coil: str = "HEA;HEP"
    repeat: int = 1
    channel: str = "X"  # Siemens's number of an uncombined coil


def pictures(signal: np.ndarray, times_ms: Sequence[float], parts: Sequence[str], **more: Any):
    """The parts of a complex signal whose first axis is the echo."""
    take = dict(zip(_PARTS, (np.abs, np.angle, np.real, np.imag), strict=True))
    return [
        Picture(part, echo, time, take[part](signal[echo - 1]), **more)
        for part, (echo, time) in product(parts, enumerate(times_ms, 1))
    ]


@dataclass
class Exam:
    """One person's visit to one scanner."""

    folder: Path
    vendor: str = "siemens"
    patient_id: str = "PID40417"
    name: str = "Quillfeather^Ottoline"
    birth_date: str = "19710623"
    date: str = "20240305"
    orientation: Sequence[float] = AXIAL
    voxel_mm: Sequence[float] = (1.0, 1.25, 2.0)
    corner_mm: Sequence[float] = (-11.0, -17.5, 6.25)
    syntax: str = ExplicitVRLittleEndian
    ice_dims: str = ""  # where Siemens's counters are: "csa" before XA, "xa", or nowhere
    sequence_name: str = "efgre3d"  # GE's
    written: list[Path] = field(default_factory=list)

    @property
    def affine(self) -> np.ndarray:
        """From column, row and slice to NIfTI's right, anterior and superior."""
        row, column = np.reshape(self.orientation, (2, 3))
        affine = np.eye(4)
        affine[:3, :3] = np.transpose([row, column, np.cross(row, column)]) * self.voxel_mm
        affine[:3, 3] = self.corner_mm
        return np.diag([-1, -1, 1, 1]) @ affine

    def uid(self, *seed: object) -> str:
        own = self.patient_id, self.name, self.date, *seed
        return generate_uid(entropy_srcs=["|".join(map(str, own))])

    def gradient_echo(self, number, signal, times_ms, parts=("mag", "phase"), **keys) -> list[Path]:
        """As one series, or on Siemens as one for each part."""
        keys.setdefault("AcquisitionTime", f"10{number % 60:02}00")
        if self.vendor != "siemens":
            return self.series(number, pictures(signal, times_ms, parts), **keys)
        return [
            path
            for offset, part in enumerate(parts)
            for path in self.series(number + offset, pictures(signal, times_ms, [part]), **keys)
        ]

    def series(self, number: int, volumes: Sequence[Picture], enhanced=False, **keys) -> list[Path]:
        """``keys`` overrule elements of every file; None removes one."""
        dataset = self._common(number, volumes)
        frames = [(v, k) for v in volumes for k in range(v.values.shape[2])]
        if enhanced:
            # Siemens writes a file for each volume, and Philips one for the series.
            length = volumes[0].values.shape[2] if self.vendor == "siemens" else len(frames)
            files = [frames[start : start + length] for start in range(0, len(frames), length)]
        else:
            files = [[frame] for frame in frames]
        paths = []
        for instance, own in enumerate(files, 1):
            if enhanced:
                self._enhanced(dataset, own)
            else:
                self._classic(dataset, *own[0])
            dataset.InstanceNumber = instance
            dataset.SOPInstanceUID = self.uid(number, enhanced, len(self.written))
            dataset.PixelData = b"".join(self._stored(v, k).T.tobytes() for v, k in own)
            for keyword, value in keys.items():
                if value is None:
                    dataset.pop(keyword, None)
                else:
                    setattr(dataset, keyword, value)
            # Names say nothing, and neither does their order.
            paths.append(self.folder / dataset.SOPInstanceUID[-2:] / dataset.SOPInstanceUID[-12:])
            paths[-1].parent.mkdir(parents=True, exist_ok=True)
            dataset.save_as(paths[-1], enforce_file_format=True)
            self.written.append(paths[-1])
        return paths

    def _common(self, number: int, volumes: Sequence[Picture]) -> Dataset:
        dataset = _item(
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=MRImageStorage,
            Modality="MR",
            Manufacturer=_MANUFACTURERS[self.vendor],
            PatientID=self.patient_id,
            PatientName=self.name,
            PatientBirthDate=self.birth_date,
            PatientSex="F",
            PatientPosition="HFS",
            StudyDate=self.date,
            StudyTime="095500",
            StudyID="1",
            StudyInstanceUID=self.uid("study"),
            FrameOfReferenceUID=self.uid("frame"),
            SeriesInstanceUID=self.uid("series", number),
            SeriesNumber=number,
            SeriesDescription=f"scan {number}",
            AcquisitionTime=f"10{number % 60:02}00",
            BodyPartExamined="BRAIN",
            MagneticFieldStrength=3,
            ImagingFrequency=123.25,
            MRAcquisitionType="3D",
            ScanningSequence="GR",
            SequenceVariant="SP",
            RepetitionTime=50,
            FlipAngle=15,
            Columns=volumes[0].values.shape[0],
            Rows=volumes[0].values.shape[1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16 if self.vendor == "ge" else 12,
            HighBit=15 if self.vendor == "ge" else 11,
            PixelRepresentation=int(self.vendor == "ge"),
        )
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = self.syntax
        return dataset

    def _classic(self, dataset: Dataset, volume: Picture, index: int) -> None:
        dataset.update(self._measures())
        dataset.ImageType = self._image_type(volume.part)
        dataset.ImagePositionPatient = self._position(index)
        dataset.ImageOrientationPatient = list(self.orientation)
        dataset.EchoTime, dataset.EchoNumbers = volume.echo_ms, volume.echo
        dataset.AcquisitionNumber = volume.repeat
        if self.vendor == "ge":
            block = dataset.private_block(0x0043, "GEMS_PARM_01", create=True)
            block.add_new(0x2F, "SS", _PARTS.index(volume.part))
            block = dataset.private_block(0x0019, "GEMS_ACQU_01", create=True)
            block.add_new(0x9C, "LO", self.sequence_name)
            return
        dataset.update(self._rescaling(volume.part))
        if self.vendor == "siemens":
            block = dataset.private_block(0x0051, "SIEMENS MR HEADER", create=True)
            block.add_new(0x0F, "LO", volume.coil)
            self._add_ice_dims(dataset, volume, index)

    def _add_ice_dims(self, dataset: Dataset, volume: Picture, index: int) -> None:
        text = f"{volume.channel}_{volume.echo}_1_1_1_1_{index + 1}_1_1_1_1_1_277"
        if self.ice_dims == "xa":
            dataset.add_new(0x0021_0011, "LO", "SIEMENS MR SDI 02")
            dataset.add_new(0x0021_1106, "LO", text)
        elif self.ice_dims == "csa":
            start = struct.pack("<4s4sII", b"SV10", b"\4\3\2\1", 1, 77)
            element = struct.pack("<64si4siii", b"ICE_Dims", 1, b"LO", 19, 1, 77)
            value = struct.pack("<4i40s", 40, 40, 77, 40, text.encode())
            block = dataset.private_block(0x0029, "SIEMENS CSA HEADER", create=True)
            block.add_new(0x10, "OB", (start + element + value).ljust(11_000, b"\0"))

    def _enhanced(self, dataset: Dataset, frames: list[tuple[Picture, int]]) -> None:
        dataset.SOPClassUID, dataset.NumberOfFrames = EnhancedMRImageStorage, len(frames)
        components = {_COMPONENTS[volume.part] for volume, _ in frames}
        dataset.ComplexImageComponent = components.pop() if len(components) == 1 else "MIXED"
        dataset.ImageType = ["ORIGINAL", "PRIMARY", "T2_STAR", "NONE"]
        dataset.EchoPulseSequence, dataset.LossyImageCompression = "GRADIENT", "00"
        for keyword in ("ScanningSequence", "RepetitionTime", "FlipAngle", "AcquisitionTime"):
            dataset.pop(keyword, None)
        pointers = (0x00209056, 0x00209057, 0x00209128, 0x00189082, 0x00089208)
        dataset.DimensionIndexSequence = [_item(DimensionIndexPointer=tag) for tag in pointers]
        timing = [_item(RepetitionTime=50, FlipAngle=15)]
        dataset.SharedFunctionalGroupsSequence = [
            _item(MRTimingAndRelatedParametersSequence=timing)
        ]
        dataset.PerFrameFunctionalGroupsSequence = [self._frame(*frame) for frame in frames]

    def _frame(self, volume: Picture, index: int) -> Dataset:
        part = volume.part
        content = _item(
            FrameAcquisitionDateTime=f"{self.date}11{volume.repeat:02}00",
            StackID="1",
            InStackPositionNumber=index + 1,
            TemporalPositionIndex=volume.repeat,
            DimensionIndexValues=[1, index + 1, volume.repeat, volume.echo, _PARTS.index(part) + 1],
        )
        kind = _item(
            FrameType=["ORIGINAL", "PRIMARY", "T2_STAR", part[0].upper()],
            ComplexImageComponent=_COMPONENTS[part],
        )
        frame = _item(
            MREchoSequence=[_item(EffectiveEchoTime=volume.echo_ms)],
            MRImageFrameTypeSequence=[kind],
            FrameContentSequence=[content],
            PlanePositionSequence=[_item(ImagePositionPatient=self._position(index))],
            PlaneOrientationSequence=[_item(ImageOrientationPatient=list(self.orientation))],
            PixelMeasuresSequence=[self._measures()],
            PixelValueTransformationSequence=[self._rescaling(part)],
        )
        if self.vendor == "siemens":
            private = Dataset()
            private.add_new(0x0021_0011, "LO", "SIEMENS MR SDI 02")
            private.add_new(0x0021_114F, "LO", volume.coil)
            self._add_ice_dims(private, volume, index)
            frame.add_new(0x0021_0011, "LO", "SIEMENS MR SDI 02")
            frame.add_new(0x0021_11FE, "SQ", [private])
        return frame

    def _measures(self) -> Dataset:
        across, down, through = self.voxel_mm
        return _item(
            PixelSpacing=[down, across], SliceThickness=through, SpacingBetweenSlices=through
        )

    def _position(self, index: int) -> list[float]:
        return ((self.affine @ [0, 0, index, 1])[:3] * [-1, -1, 1]).round(5).tolist()

    def _image_type(self, part: str) -> list[str]:
        letter = part[0].upper()
        philips = "PHASE MAP" if part == "phase" else f"{letter}_FFE"
        endings = {"siemens": [letter, "ND"], "philips": [philips, letter, "FFE"], "ge": ["OTHER"]}
        return ["ORIGINAL", "PRIMARY", *endings[self.vendor]]

    def _scale(self, part: str) -> tuple[float, float]:
        if part == "phase":
            return (2, -4096) if self.vendor == "siemens" else (1.53455, -3142)
        return (1, 0) if part == "mag" else (1, -2048)

    def _rescaling(self, part: str) -> Dataset:
        slope, intercept = self._scale(part)
        return _item(RescaleSlope=slope, RescaleIntercept=intercept, RescaleType="US")

    def _stored(self, volume: Picture, index: int) -> np.ndarray:
        values = volume.values[:, :, index]
        if volume.part == "phase":
            values = values * (4096 / np.pi if self.vendor == "siemens" else 1000)
        if self.vendor == "ge":
            return np.rint(values).astype("<i2")
        slope, intercept = self._scale(volume.part)
        return np.rint((values - intercept) / slope).clip(0, 4095).astype("<u2")


def _item(**elements: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset
