"""The maps of an acquisition that go to DICOM, each with its units, window and verdict."""

import unicodedata
from dataclasses import dataclass
from gzip import decompress

import nibabel as nib

from qsmprep.core.findings import Finding
from qsmprep.core.products import Product
from qsmprep.derivatives.runs import Run
from qsmprep.methods.table import METHODS

# The titles, codes, windows and series numbers that archives already hold for qsmprep's own maps.
# The windows are in the product's units, and show deep grey matter unsaturated.
_RELEASED: dict[str, tuple[str, str, tuple[float, float] | None]] = {
    "chi": ("QSM", "QSM", (-0.15, 0.25)),
    "paramagnetic": ("QSM paramagnetic", "QSM_PARA", (0, 0.2)),
    "diamagnetic": ("QSM diamagnetic", "QSM_DIA", (-0.1, 0)),
    "r2star": ("R2*", "R2_STAR", (0, 80)),
    "swi": ("SWI", "SWI", None),
}
# By a product's units: those stored, DICOM's code for them, the factor, and the finest step.
# With a step of 1 ppb, a viewer that ignores the rescale slope still shows the right numbers.
_UNITS: dict[str, tuple[str, str, float, float | None]] = {
    "ppm": ("ppb", "[ppb]", 1000, 1),
    "1/s": ("1/s", "/s", 1, 0.1),
    "arbitrary": ("arbitrary units", "[arb'U]", 1, None),
}


@dataclass(frozen=True)
class Contrast:
    title: str
    code: str  # the last word of ImageType
    units: str
    ucum: str  # DICOM's code for the units
    factor: float  # from the units of the NIfTI file
    finest_step: float | None  # of stored values; None where the units mean nothing
    window: tuple[float, float] | None  # lowest and highest; None to take it from the image

    @classmethod
    def of(cls, product: Product) -> "Contrast":
        declared = (product.title, product.name.upper()[:16], product.window)
        title, code, window = _RELEASED.get(product.name, declared)
        own = in_ascii(product.units)
        units = _UNITS.get(own, (own, own, 1, 0.0))
        low, high = sorted(units[2] * end for end in window or (0, 0))
        return cls(in_ascii(title), code, *units, (low, high) if window else None)


@dataclass(frozen=True)
class Map:
    path: str  # in the output folder
    contrast: Contrast
    method: str
    number: int  # among the series made from one scan; the same in every export
    image: nib.Nifti1Image
    digest: str
    cautions: list[Finding]

    @property
    def do_not_use(self) -> bool:
        return any(caution.do_not_use for caution in self.cautions)


def in_ascii(text: str) -> str:
    """The study's character set is kept, and all of them hold ASCII."""
    spelled = {"×": "x", "−": "-", "–": "-", "χ": "chi", "π": "pi", "±": "+/-", "°": " degrees"}
    plain = unicodedata.normalize("NFKD", text).translate(str.maketrans(spelled | {"μ": "u"}))
    return plain.encode("ascii", "replace").decode()


def read_maps(run: Run) -> list[Map]:
    """Those on the scan's own grid. One that was changed since becomes a fault of the run."""
    record, maps = run.record, []
    images = {
        path: image
        for path in run.outputs(".nii.gz")
        if (image := record.images.get(path)) and not image.space
        if "export" in record.products[image.product].uses
    }
    # qsmprep's own come first, whether or not they were made.
    kinds = [(name, method) for method in METHODS for name in _RELEASED]
    kinds += sorted({(own.product, own.method or "default") for own in images.values()} - {*kinds})
    for path, image in images.items():
        if (data := run.read(path)) is not None:
            method = image.method or "default"
            maps.append(
                Map(
                    path=path,
                    contrast=Contrast.of(record.products[image.product]),
                    method=method,
                    number=kinds.index((image.product, method)) + 1,
                    image=nib.Nifti1Image.from_bytes(decompress(data)),
                    digest=record.outputs[path],
                    cautions=sorted(record.warnings_of(image), key=lambda own: not own.do_not_use),
                )
            )
    return sorted(maps, key=lambda one: one.number)
