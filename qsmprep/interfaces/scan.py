"""From a scan's files to clean echoes, a mask and the phase sign."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from qsmprep.core.contrasts.magnitude import root_sum_of_squares
from qsmprep.core.numerics.threads import thread_map
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.derivatives.record import findings_from
from qsmprep.errors import InputError
from qsmprep.files.images import save, save_output
from qsmprep.files.volumes import load_volume
from qsmprep.interfaces.base import EchoesInputSpec, InputSpec, Interface, OutputSpec, as_decisions
from qsmprep.interfaces.step_files import load_echoes
from qsmprep.methods.parameters import checked
from qsmprep.methods.products import MAGNITUDE, mask_product
from qsmprep.methods.results import Result, StepRecord, WorkingFile
from qsmprep.methods.rows import full_parameters
from qsmprep.scans.corrections import phase_sign
from qsmprep.scans.masks import find_mask
from qsmprep.scans.reading import read_scan, scan_from_files, scan_step_record
from qsmprep.scans.scan import InputOptions, Scan


class _ReadScanInputSpec(InputSpec):
    magnitude_files = InputMultiObject(File(exists=True), desc="one an echo, or one 4D image")
    phase_files = InputMultiObject(File(exists=True), desc="likewise, in any scanner's scale")
    echo_times = InputMultiObject(traits.Float, desc="in seconds, in the order of the files")
    field_strength = traits.Float(desc="in tesla")
    scan = traits.Dict(desc="a scan from a BIDS dataset, in place of the four inputs above")
    digests = traits.List(traits.Str, desc="of the files, for changes that keep the timestamp")
    options = traits.Dict(traits.Str, usedefault=True, desc="the configuration's [input] keys")
    corrections = traits.Dict(traits.Str, usedefault=True, desc="their parameters, by step")


class _ReadScanOutputSpec(OutputSpec):
    magnitude = File(exists=True, desc="all echoes")
    phase = File(exists=True, desc="all echoes, in radians, corrected")
    combined_magnitude = File(exists=True, desc="the root sum of squares over echoes")
    echo_times = traits.List(traits.Float, desc="in seconds, rising")
    imaging_frequency = traits.Float(desc="in MHz")
    metadata = traits.Dict(desc="the scan's facts, under their BIDS names")
    decisions = traits.List(traits.Dict, desc="the findings about the input")


class ReadScan(Interface):
    """Turn any form of a gradient-echo scan into validated echoes."""

    input_spec = _ReadScanInputSpec
    output_spec = _ReadScanOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        options = InputOptions(**checked(InputOptions, self.inputs.options, "The input section"))
        scan = self._scan(options)
        reading = read_scan(scan, options, self.inputs.corrections)
        echoes, geometry = reading.echoes, reading.geometry
        volumes = {"magnitude": echoes.magnitude, "phase": echoes.phase}
        paths = thread_map(lambda key: save(volumes[key], geometry, folder / f"{key}.nii"), volumes)
        files = {
            f"echo_{name}s": WorkingFile(path) for name, path in zip(volumes, paths, strict=True)
        }
        carried = ("Manufacturer", "MagneticFieldStrength", "MRAcquisitionType", "SliceThickness")
        facts = {
            **{key: scan.metadata[key] for key in carried if scan.metadata.get(key)},
            "ImagingFrequency": echoes.frequency_mhz,
            "EchoTime": list(echoes.times_s),
            "Shape": list(geometry.shape),
            "VoxelSize": geometry.stored_voxel_mm,
            "B0Direction": geometry.stored_b0,
        }
        result = result.aside(scan=facts, findings=tuple(reading.findings))
        result = result.after(*reading.steps, **files)
        path = save_output(root_sum_of_squares(echoes.magnitude), geometry, folder / "combined.nii")
        record = StepRecord("magnitude", "The echoes were combined by their root sum of squares")
        combined = result.after(
            record, magnitude=WorkingFile(path, None, MAGNITUDE, is_shared=True)
        )
        return replace(combined, steps=result.steps)

    def _ports(self, result: Result) -> dict[str, Any]:
        return {
            "magnitude": result.path("echo_magnitudes"),
            "phase": result.path("echo_phases"),
            "combined_magnitude": result.path("magnitude"),
            "echo_times": result.scan["EchoTime"],
            "imaging_frequency": result.scan["ImagingFrequency"],
            "metadata": result.scan,
            "decisions": as_decisions(result.findings),
        }

    def _scan(self, options: InputOptions) -> Scan:
        if self._given("scan"):
            return Scan.from_dict(self.inputs.scan)
        tesla = options.field_strength_t or self._given("field_strength")
        frequency_mhz = options.imaging_frequency_mhz or (tesla and tesla * MHZ_PER_TESLA)
        given = {
            name: self._given(name) for name in ("magnitude_files", "phase_files", "echo_times")
        }
        given["field_strength"] = frequency_mhz
        if missing := [name for name, value in given.items() if not value]:
            raise InputError(f"The scan cannot be read without {' and '.join(missing)}. Set them.")
        magnitudes, phases, times_s = map(list, list(given.values())[:3])
        return scan_from_files(magnitudes, phases, times_s, frequency_mhz)


class _MakeMaskInputSpec(EchoesInputSpec):
    kind = traits.Enum("brain", "signal", usedefault=True, desc="signal: all that has signal")
    given_mask = File(exists=True, desc="used in place of a new mask; resampled if need be")
    given_digest = traits.Str(desc="of that file, for changes that keep the timestamp")


class _MakeMaskOutputSpec(OutputSpec):
    mask = File(exists=True)
    entry = traits.Instance(StepRecord, desc="how the mask was made")
    decisions = traits.List(traits.Dict, desc="what the user should know of it")


class MakeMask(Interface):
    """Extract the brain, or find all signal, or take the user's mask."""

    input_spec = _MakeMaskInputSpec
    output_spec = _MakeMaskOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        echoes, geometry = load_echoes(result)
        inputs, given = self.inputs, self._given("given_mask")
        mask, record, self._findings = find_mask(
            echoes, geometry, inputs.kind, inputs.parameters, given, result.findings
        )
        file = WorkingFile(save(mask, geometry, folder / "mask.nii"))
        result = result.with_values(mask_kind=inputs.kind)
        if "mask" in result.files:  # a method's own mask, beside the scan's
            others = tuple(own for own in result.steps if own.stage != "mask")
            return replace(result, steps=others).after(record, mask=file)
        product = mask_product(inputs.kind)
        files = {"mask": file, product.name: replace(file, product=product, is_shared=True)}
        return replace(result, findings=(*result.findings, *self._findings)).after(record, **files)

    def _ports(self, result: Result) -> dict[str, Any]:
        findings = as_decisions(self._findings)
        return {"mask": result.path("mask"), "entry": result.steps[-1], "decisions": findings}


class _CheckSignInputSpec(EchoesInputSpec):
    mask = File(exists=True, mandatory=True)
    mask_kind = traits.Enum("brain", "signal", usedefault=True, desc="only a brain gives evidence")
    requested = traits.Enum("auto", "+1", "-1", usedefault=True)
    metadata = traits.Dict(usedefault=True, desc="from ReadScan, for the vendor's convention")
    scan_decisions = traits.List(traits.Dict, usedefault=True)
    mask_decisions = traits.List(traits.Dict, usedefault=True)


class _CheckSignOutputSpec(OutputSpec):
    phase_sign = traits.Enum(1, -1, desc="makes the phase of iron positive")
    decisions = traits.List(traits.Dict, desc="those given, and this one")


class CheckSign(Interface):
    """Settle the phase sign from the vendor's convention and the data."""

    input_spec = _CheckSignInputSpec
    output_spec = _CheckSignOutputSpec

    def _compute(self, result: Result, folder: Path) -> Result:
        inputs = self.inputs
        echoes, geometry = load_echoes(result)
        mask = load_volume(inputs.mask, geometry, "mask", bool)
        used = full_parameters("phase-sign", inputs.parameters)
        about = (result.scan.get("Manufacturer"), inputs.requested, result.is_brain)
        sign, finding = phase_sign(echoes, mask, geometry.grid, *about, **used)
        given = findings_from([*inputs.scan_decisions, *inputs.mask_decisions])
        result = replace(result, findings=(*dict.fromkeys([*result.findings, *given]), finding))
        record = scan_step_record("phase-sign", used, has_changed=sign < 0)
        return result.after(record).with_values(phase_sign=sign)

    def _ports(self, result: Result) -> dict[str, Any]:
        return {
            "phase_sign": result.values["phase_sign"],
            "decisions": as_decisions(result.findings),
        }
