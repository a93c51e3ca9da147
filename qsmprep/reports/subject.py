"""A subject's report: one HTML file that opens offline."""

import json
from glob import escape
from math import acos, degrees
from pathlib import Path
from typing import Any, NamedTuple

from qsmprep.derivatives.measures import METHOD_MEASURES, SCAN_MEASURES
from qsmprep.derivatives.record import record_paths
from qsmprep.derivatives.runs import Run
from qsmprep.files.atomic import publish
from qsmprep.methods.products import CHI
from qsmprep.methods.table import PRODUCTS
from qsmprep.reports.captions import CAPTIONS, caption_of
from qsmprep.reports.pages import GROUP_LINK_SHEET, GROUP_PAGE, render
from qsmprep.reports.region_figures import REGION_CAPTIONS
from qsmprep.reports.svg import data_uri
from qsmprep.reports.value_tables import value_tables


class _Picture(NamedTuple):
    method: str | None
    uri: str


def write_subject_report(output_dir: Path, subject: str) -> Path:
    """Write ``sub-<label>.html`` from the records of all the subject's acquisitions."""
    label = subject.removeprefix("sub-")
    runs = [Run.load(output_dir, path) for path in record_paths(output_dir, escape(label))]
    # qsmprep's own in the order of the table, but χ first.
    made = {name: own for run in runs for name, own in run.record.products.items()}
    products = [own for own in ({"chi": CHI} | PRODUCTS | made).values() if "report" in own.uses]
    page = render(
        "subject.html",
        "viewer.js",
        group_page=GROUP_PAGE,
        group_link_sheet=GROUP_LINK_SHEET,
        subject=f"sub-{label}",
        sections=[(run, _scan_facts(run.record.scan), *_figures(run)) for run in runs],
        tables={run.record.name: value_tables(run) for run in runs},
        captions=CAPTIONS | REGION_CAPTIONS | {own.figure: caption_of(own) for own in products},
        products=products,
        scan_measures=SCAN_MEASURES,
        method_measures=METHOD_MEASURES,
    )
    path = output_dir / f"sub-{label}.html"
    publish({path: page})
    return path


def _figures(run: Run) -> tuple[dict[str, list[_Picture]], dict[str | None, Any]]:
    """The run's pictures by kind, and the volumes of the slice viewer by method."""
    pictures, slices = dict[str, list[_Picture]](), {}
    for figure in run.quality.figures if run.quality else ():
        if figure.path not in run.record.outputs or not (data := run.read(figure.path)):
            continue
        if figure.kind == "slices":
            slices[figure.method] = json.loads(data)
        else:
            pictures.setdefault(figure.kind, []).append(_Picture(figure.method, data_uri(data)))
    return pictures, slices


def _scan_facts(scan: dict[str, Any]) -> dict[str, str]:
    def listed(values: Any, between: str, factor: float = 1) -> str:
        values = values if isinstance(values, list) else [values]
        return between.join(f"{value * factor:.4g}" for value in values)

    def tilt(b0: list[float]) -> str:
        return f"{degrees(acos(min(1, max(map(abs, b0))))):.0f}°"

    facts = {
        "Manufacturer": ("Scanner", str),
        "MagneticFieldStrength": ("Field strength", lambda tesla: f"{tesla} T"),
        "ImagingFrequency": ("Frequency", lambda mhz: f"{mhz:.2f} MHz"),
        "EchoTime": ("Echo times", lambda times_s: f"{listed(times_s, ', ', 1000)} ms"),
        "Shape": ("Matrix", lambda shape: listed(shape, " × ")),
        "VoxelSize": ("Voxel size", lambda sizes: f"{listed(sizes, ' × ')} mm"),
        "B0Direction": ("Tilt against the main field", tilt),
    }
    return {label: text(scan[key]) for key, (label, text) in facts.items() if scan.get(key)}
