"""The maps that come with susceptibility. In a whole run, ``MakeMaps`` makes any of them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from qsmprep.core.findings import Finding
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.errors import InputError
from qsmprep.interfaces.base import (
    EchoesInputSpec,
    InputSpec,
    Interface,
    OutputSpec,
    Task,
    TaskInputSpec,
    as_decisions,
)
from qsmprep.interfaces.step_files import apply_step, load_echoes, with_products
from qsmprep.methods.declarations import DATA, Step
from qsmprep.methods.results import Result, StepRecord
from qsmprep.methods.rows import data_needed, step_named
from qsmprep.methods.table import PRODUCTS, STEPS
from qsmprep.scans.r2 import R2Source
from qsmprep.scans.separation import separate_images


class _MakeMapsInputSpec(TaskInputSpec):
    r2_source = traits.Either(File(exists=True), traits.Instance(R2Source), desc="a map is in 1/s")


class MakeMaps(Task):
    """Run a row of the stage ``map``. Input that it cannot use costs only its own maps."""

    input_spec = _MakeMapsInputSpec

    def work(
        self, result: Result, folder: Path, *, step: str, parameters: dict[str, Any], **options: Any
    ) -> Result:
        row, r2 = step_named(step), self._given("r2_source")
        given = {"r2_source": R2Source("R2map", (r2,)) if isinstance(r2, str) else r2}
        if len(result.scan["EchoTime"]) < row.least_echoes:
            return _without(row, result, f"which takes {row.least_echoes} or more echoes")
        if "r2_source" in data_needed(row) and not r2:
            return result
        try:
            for name, is_needed in data_needed(row).items():
                # An input that is optional only may be absent; one that has failed is missed.
                why, has_failed = result.missing.get(name, ("which this method lacks", False))
                if name not in (*DATA, *result.files) and (is_needed or has_failed):
                    title = PRODUCTS[name].words if name in PRODUCTS else name
                    raise InputError(f"It needs {title}, {why}.")
            return apply_step(row, result, folder, parameters, given, **options)
        except InputError as error:
            return _not_made(row, result, error)


def _not_made(row: Step, result: Result, error: InputError) -> Result:
    titles = " and no ".join(product.words for product in row.products)
    warning = f"No {titles} could be made; χ is not affected. {error}"
    products = tuple(product.name for product in row.products)
    finding = Finding("not-made", f"no {titles}", warning=warning, products=products)
    result = result.after(StepRecord(row.name, "", findings=(finding,), stage=row.stage))
    return _without(row, result, "which could not be made", has_failed=True)


def _without(row: Step, result: Result, why: str, *, has_failed: bool = False) -> Result:
    missing = {product.name: (why, has_failed) for product in row.products}
    return replace(result, missing=result.missing | missing)


class _MaskedEchoesInputSpec(EchoesInputSpec):
    mask = File(exists=True, mandatory=True)


class _FitR2starInputSpec(_MaskedEchoesInputSpec):
    metadata = traits.Dict(usedefault=True, desc="from ReadScan; it tells a 2D scan from a 3D one")


class _FitR2starOutputSpec(OutputSpec):
    r2star = File(exists=True, desc="in 1/s; undefined for a single echo")
    t2star = File(exists=True, desc="in seconds; undefined for a single echo")
    entry = traits.Instance(StepRecord, desc="how they were made")


class FitR2star(Interface):
    """Fit the decay of the magnitude over the echoes, allowing for the field's gradient."""

    input_spec = _FitR2starInputSpec
    output_spec = _FitR2starOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        if len(load_echoes(result)[0].times_s) < STEPS["r2star"].least_echoes:
            return result
        return apply_step(STEPS["r2star"], result, folder, self.inputs.parameters)

    def _ports(self, result: Result) -> dict[str, Any]:
        files = {name: result.path(name) for name in ("r2star", "t2star")}
        return files | {"entry": result.steps[-1] if files["r2star"] else None}


class _MakeSwiInputSpec(_MaskedEchoesInputSpec):
    projection_parameters = traits.Dict(traits.Str, usedefault=True, desc="of the step minip")


class _MakeSwiOutputSpec(OutputSpec):
    swi = File(exists=True, desc="the susceptibility-weighted image")
    minip = File(exists=True, desc="its minimum over a sliding slab")
    entries = traits.List(traits.Instance(StepRecord), desc="how each was made")


class MakeSwi(Interface):
    """Darken veins and iron in the magnitude by their phase."""

    input_spec = _MakeSwiInputSpec
    output_spec = _MakeSwiOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        result = apply_step(STEPS["swi"], result, folder, self.inputs.parameters)
        return apply_step(STEPS["minip"], result, folder, self.inputs.projection_parameters)

    def _ports(self, result: Result) -> dict[str, Any]:
        files = {name: result.path(name) for name in ("swi", "minip")}
        return files | {"entries": list(result.steps[-2:])}


class _SeparateSourcesInputSpec(InputSpec):
    chi = File(exists=True, desc="susceptibility in ppm, with any reference")
    mask = File(exists=True, desc="where it has a value")
    r2star = File(exists=True, desc="in 1/s")
    r2 = File(exists=True, desc="in 1/s, optional; it is registered if it is on another grid")
    field_strength = traits.Float(desc="in tesla")
    imaging_frequency = traits.Float(desc="in MHz, in place of the field strength")
    echo_times = traits.List(traits.Float, desc="in seconds, optional; to warn if they are close")
    parameters = traits.Dict(traits.Str, usedefault=True, desc="of the step separation")
    r2_entry = traits.Instance(StepRecord, desc="how R2 was made")
    r2_problem = traits.Str(desc="why the R2 that was meant cannot be used; nothing is made then")


class _SeparateSourcesOutputSpec(OutputSpec):
    paramagnetic = File(exists=True, desc="in ppm, 0 or more")
    diamagnetic = File(exists=True, desc="in ppm, 0 or less")
    out_mask = File(exists=True, desc="where they have a value")
    decisions = traits.List(traits.Dict, desc="this step's findings")


class SeparateSources(Interface):
    """Split susceptibility into a paramagnetic and a diamagnetic map, with R2 or without."""

    input_spec = _SeparateSourcesInputSpec
    output_spec = _SeparateSourcesOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        row, chi = STEPS["separation"], self._given("chi") or result.path("chi")
        r2star, mask, scan = result.path("r2star"), result.path("mask"), result.scan
        tesla = self._given("field_strength") or scan.get("ImagingFrequency", 0) / MHZ_PER_TESLA
        try:
            if problem := self._given("r2_problem"):
                raise InputError(problem)
            if not (chi and mask and r2star and tesla):
                raise InputError(
                    "SeparateSources needs the inputs chi, mask, r2star and field_strength."
                )
            more = (self._given("r2"), self.inputs.parameters, scan.get("EchoTime", ()))
            parts, geometry = separate_images(chi, r2star, mask, tesla, *more)
        except InputError as error:
            if not self._given("history"):
                raise
            return _not_made(row, result, error)  # in a whole run, it must not cost χ
        record = replace(parts.records[-1], findings=parts.findings)
        records = (*filter(None, [self._given("r2_entry")]), record)
        return with_products(row, result, parts, records, geometry, folder, [])

    def _ports(self, result: Result) -> dict[str, Any]:
        ports: dict[str, Any] = {
            own.name: result.path(own.name) for own in STEPS["separation"].makes
        }
        ports["out_mask"] = ports["paramagnetic"] and result.files["paramagnetic"].mask
        return ports | {"decisions": as_decisions(result.steps[-1].findings)}
