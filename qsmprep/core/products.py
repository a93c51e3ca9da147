"""What a step declares of each image that it makes."""

from dataclasses import dataclass
from typing import Literal

Use = Literal["spaces", "tables", "report", "export"]


@dataclass(frozen=True)
class Product:
    """An image that is published. The writer, the tables and the others know no more of it.

    Parameters
    ----------
    name : str
        The argument by which other steps take it.
    title : str
        Its name for a reader.
    suffix, desc, folder : str
        Its file is ``<folder>/sub-01_desc-<desc>_<suffix>.nii.gz``. A ``fieldmap`` is made in ppm,
        is published in Hz, and goes only to the report.
    units : str
        As BIDS writes them.
    description : str
        For its sidecar.
    mask : str
        Set it to publish where the map has a value, as ``desc-<mask>_mask``.
    window : tuple of float, optional
        The values that are drawn black and white in a brain. Otherwise they follow the data.
    uses : tuple of str
        Where else it goes, of ``"spaces"``, ``"tables"``, ``"report"`` and ``"export"``.
    column : str
        What its columns start with, if not its name.
    caption, caption_for_objects : str
        What a good picture of it looks like in a brain, and in anything else.
    """

    name: str
    title: str
    suffix: str
    units: str
    description: str
    desc: str = ""
    folder: str = "anat"
    mask: str = ""
    window: tuple[float, float] | None = None
    uses: tuple[Use, ...] = ("spaces", "tables", "report", "export")
    column: str = ""
    caption: str = ""
    caption_for_objects: str = ""
    # Filled in when it is made: the products whose faults are its own too.
    made_from: tuple[str, ...] = ()

    @property
    def is_field(self) -> bool:
        return self.suffix == "fieldmap"

    @property
    def figure(self) -> str:
        """The label in its figure's name."""
        return self.desc or self.name.replace("_", "")

    @property
    def words(self) -> str:
        """Its title within a sentence."""
        return self.title[:1].lower() + self.title[1:] if self.title[1:2].islower() else self.title

    def column_of(self, statistic: str) -> str:
        """Such as ``r2star_mean_per_s``."""
        units = self.units.replace("1/", "/").replace("/", " per ").replace("%", "percent")
        words = "".join(c if c.isalnum() else " " for c in units.lower()).split()
        return "_".join([self.column or self.name, statistic, *words])

    def has_column(self, column: str) -> bool:
        return column in map(self.column_of, ("mean", "median", "sd", "surround", "contrast"))
