"""The one reader: any accepted form of a scan in, validated echoes out.

Nothing after it knows of vendors. A new correction is one file in ``core/checks`` and one row
of the table.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.core.checks import slices
from qsmprep.core.checks.coils import restore_first_echo, sum_coils
from qsmprep.core.findings import Finding
from qsmprep.core.tissue import signal_level
from qsmprep.core.types import Echoes, Volume
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import ImageLike, image_name, open_image, volume_count
from qsmprep.methods.recipe import ByStep
from qsmprep.methods.results import StepRecord
from qsmprep.methods.rows import full_parameters, function_of
from qsmprep.methods.table import STEPS, steps_of
from qsmprep.scans.geometry_notes import describe_geometry
from qsmprep.scans.pairs import check_pairs
from qsmprep.scans.parameters import checked_frequency, echo_time_finding, echo_times_in_seconds
from qsmprep.scans.raw_scan import RawScan
from qsmprep.scans.scan import InputOptions, Part, Scan, ScanFile
from qsmprep.scans.sources import Loader, Source, common_geometry

Images = ImageLike | Sequence[ImageLike]

_SAFE_LEVELS = (2.0**-16, 2.0**26)  # fourth powers of these stay well within single precision


@dataclass(frozen=True)
class Reading:
    echoes: Echoes
    geometry: Geometry
    findings: list[Finding]
    steps: list[StepRecord]


def inspect_scan(scan: Scan) -> Geometry:
    """The grid that a scan's files share, from their headers alone."""
    return common_geometry(_open(scan))


def read_scan(
    scan: Scan,
    options: InputOptions = InputOptions(),  # noqa: B008
    parameters: ByStep | None = None,
) -> Reading:
    """``parameters`` are those of the corrections, by step."""
    return _read(scan, _open(scan), options, parameters or {})


def read_images(
    magnitudes: Images,
    phases: Images,
    echo_times_s: float | Sequence[float],
    frequency_mhz: float,
    options: InputOptions = InputOptions(),  # noqa: B008
) -> Reading:
    """Read images or paths, 3D or 4D, whose volumes come in the order of the echo times."""
    return _read(*_describe(magnitudes, phases, echo_times_s, frequency_mhz), options, {})


def scan_from_files(
    magnitudes: Images, phases: Images, echo_times_s: float | Sequence[float], frequency_mhz: float
) -> Scan:
    """The scan that these paths make, with no BIDS dataset around them."""
    scan, sources = _describe(magnitudes, phases, echo_times_s, frequency_mhz)
    for source in sources:
        if not source.image.get_filename():
            raise InputError(f"{source.file.path} is not on disk. Save it, and give its path.")
    files = tuple(replace(file, path=str(Path(file.path).absolute())) for file in scan.files)
    return replace(scan, files=files)


def _open(scan: Scan) -> list[Source]:
    return [Source(file, *open_image(file.path)) for file in scan.files]


def _describe(
    magnitudes: Images, phases: Images, echo_times: float | Sequence[float], frequency_mhz: float
) -> tuple[Scan, list[Source]]:
    times_s, given_in_ms = echo_times_in_seconds(echo_times, "The echo times")
    sources = []
    parts: dict[Part, Images] = {"mag": magnitudes, "phase": phases}
    for part, given in parts.items():
        listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        opened = [open_image(image) for image in listed]
        counts = [volume_count(image) for image, _ in opened]
        if sum(counts) != len(times_s):
            raise InputError(
                f"There are {len(times_s)} echo time(s) but {sum(counts)} {part} volume(s). "
                "Give one magnitude and one phase volume for each echo time."
            )
        for index, (image, geometry) in enumerate(opened):
            name = image_name(image) if image.get_filename() else f"{part} image {index + 1}"
            own = times_s[sum(counts[:index]) :][: counts[index]]
            sources.append(Source(ScanFile(name, part, own), image, geometry))
    files = tuple(source.file for source in sources)
    check_pairs(files)
    findings = (echo_time_finding(sorted(times_s), given_in_ms),)
    return Scan(files, checked_frequency(frequency_mhz, "The scan"), {}, findings), sources


def _read(scan: Scan, sources: list[Source], options: InputOptions, given: ByStep) -> Reading:
    def parameters(step: str) -> dict[str, Any]:
        own = full_parameters(step, given.get(step, {}))
        return own | {"enabled": own["enabled"] and getattr(options, STEPS[step].input_key, True)}

    geometry, filling = common_geometry(sources), parameters("filled-background")
    options = replace(options, ignore_filled_background=filling["enabled"])
    loader = Loader(options, scan.metadata.get("Units"))
    coils = _by_coil(sources)
    if len(coils) > 1 and len(scan.echo_times_s) == 1:
        raise InputError(
            f"{sources[0].file.path} is one of {len(coils)} uncombined coils with a single echo, "
            "so the coils' own phase cannot be told from the field. Export the scanner's "
            "combination (on Siemens: Adaptive Combine), or combine them with a reference scan."
        )
    arrays = sum_coils(map(loader.load, coils)) if len(coils) > 1 else loader.load(sources)
    echoes = Echoes(*arrays, scan.echo_times_s, scan.frequency_mhz)
    _check_signal(echoes, sources)
    findings = [*scan.findings, *loader.findings(echoes.phase.size * len(coils))]
    if len(coils) > 1:
        first_echoes = (_first_echo(loader, coil, echoes.times_s[0]) for coil in coils)
        restore_first_echo(echoes, first_echoes, geometry.grid)
        outcome = f"{len(coils)} combined, by each echo's product with the conjugate of the first"
        findings.append(Finding("coils", outcome, {"count": len(coils)}))
    elif sources[0].file.coil:
        warning = "Only one coil was found, and the map is poor far from it. Add the other coils."
        findings.append(Finding("coils", "1, used alone", {"count": 1}, warning))
    findings += _rescale(echoes)
    is_filled = any(
        own.code == "weightless-voxels" and "filled" in own.evidence for own in findings
    )
    steps = [scan_step_record("filled-background", filling, is_filled)]
    raw = RawScan(echoes, geometry, scan, options)
    for step in steps_of("correction"):
        changes, own = raw.changes, parameters(step)
        if finding := function_of(step)(raw, **own):
            raw.findings[finding.code] = finding
        steps.append(scan_step_record(step, own, raw.changes > changes))
    findings += raw.findings.values()
    findings += describe_geometry(geometry, sources[0].image, scan.metadata)
    return Reading(echoes, geometry, findings, steps)


def scan_step_record(step: str, parameters: dict[str, Any], has_changed: bool) -> StepRecord:
    """The methods text tells only of the corrections that changed something."""
    row, found = STEPS[step], {"changed": True} if has_changed else {}
    return StepRecord(step, row.sentence * has_changed, (), parameters, found, stage=row.stage)


def _by_coil(sources: list[Source]) -> list[list[Source]]:
    coils = defaultdict(list)
    for source in sources:
        coils[source.file.coil].append(source)
    return list(coils.values())


def _first_echo(loader: Loader, coil: list[Source], time_s: float) -> tuple[Volume, Volume]:
    magnitude, phase = loader.load([s for s in coil if time_s in s.file.echo_times_s])
    # Alternation cancels in the products, but would spoil the smoothing of the coil's phase.
    for axis in slices.alternating_axes(slices.neighbour_agreement(magnitude[0], phase[0])):
        slices.remove_alternation(phase[:1], axis)
    return magnitude[0], phase[0]


def _check_signal(echoes: Echoes, sources: list[Source]) -> None:
    for time, magnitude in zip(echoes.times_s, echoes.magnitude, strict=True):
        if not signal_level(magnitude):
            files = [s.file.path for s in sources if time in s.file.echo_times_s]
            raise InputError(
                f"{' and '.join(files[:2])} hold no signal: no voxel is usable. Convert them again."
            )


def _rescale(echoes: Echoes) -> list[Finding]:
    level = signal_level(echoes.magnitude[0])
    if _SAFE_LEVELS[0] < level < _SAFE_LEVELS[1]:
        return []
    exponent = -round(np.log2(level))
    np.ldexp(echoes.magnitude, exponent, out=echoes.magnitude)
    outcome = f"multiplied by 2^{exponent}, to fit single precision"
    return [Finding("magnitude-scale", outcome, {"typical_value": float(f"{level:.3g}")})]
