"""The quality measures and figures of one acquisition."""

import hashlib
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from qsmprep.core.numerics.threads import together
from qsmprep.derivatives.quality import FigureFile
from qsmprep.derivatives.writing import Destination
from qsmprep.files.atomic import publish
from qsmprep.files.images import load, load_mask
from qsmprep.files.volumes import load_labels
from qsmprep.inspection.maps import Maps, MethodMaps, Shown
from qsmprep.interfaces.base import Task
from qsmprep.interfaces.step_files import load_echoes
from qsmprep.methods.results import Result, Written, by_method


class InspectAcquisition(Task):
    """Measure quality and draw figures, and publish both for the report."""

    _always_run = True  # the cache cannot tell whether the published files are still there

    def work(self, result: Result, folder: Path, *, to: Destination) -> Result:
        from qsmprep.inspection.assessment import assess

        maps = _load(*by_method(self.inputs.history))
        # Each is mostly serial NumPy, so the two share the cores.
        assessed, drawn = together(partial(assess, maps), partial(_draw, maps))
        contents, figures = {}, []
        for kind, method, data, ending in drawn:
            path = to.path(ending, method, "figures", desc=kind)
            contents[path] = data, method
            figures.append(FigureFile(kind, method, path))
        quality = replace(assessed, figures=figures)
        contents[to.path("stats.json", desc="quality")] = quality.to_bytes(), None
        written = {}
        for path, (data, method) in contents.items():
            publish({to.output_dir / path: data})
            written[path] = Written(hashlib.sha256(data).hexdigest(), method)
        return Result(values={"quality": quality}, written=written)


def _load(scan: Result, methods: dict[str, Result]) -> Maps:
    @cache  # several figures and measures use the same file
    def read(path: str | None, how: Any = load) -> Any:
        return how(path)[0] if path else None

    echoes, geometry = load_echoes(scan)
    fields = ("total_field", "weights", "local_field")
    return Maps(
        echoes,
        geometry.grid,
        read(scan.path("mask"), load_mask),
        tuple(
            MethodMaps(
                method,
                read(own.path("chi")),
                read(own.path("mask"), load_mask),
                *(read(own.path(name)) for name in fields),
            )
            for method, own in methods.items()
        ),
        tuple(
            Shown(product, own.method, read(file.path), read(file.mask, load_mask))
            for own in (scan, *methods.values())
            for product, file in own.own_products("report")
        ),
        is_brain=scan.is_brain,
        phase_sign=scan.values["phase_sign"],
        findings=scan.findings,
        r2star=read(scan.path("r2star")),
        labels=read(scan.path("atlas"), load_labels),
        label_names=scan.values.get("atlas_names", {}),
        nuclei=scan.values.get("nuclei", {}),
        placements=scan.values.get("placements", {}),
        lesions=read(scan.path("lesions"), load_labels),
        reference_region=read(scan.path("region"), load_mask),
    )


def _draw(maps: Maps) -> list[tuple[str, str | None, bytes, str]]:
    """Each figure's kind, method, content and the ending of its name."""
    from qsmprep.reports.figures import draw_figures
    from qsmprep.reports.viewer import pack_slices

    slices = [("slices", own.method, pack_slices(maps, own), "qsm.json") for own in maps.results]
    return [*((*figure, "qsm.svg") for figure in draw_figures(maps)), *slices]
