"""A scan's opened images, and their voxels as magnitudes and radians."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from qsmprep.core.checks.interpolated import Interpolation, find_interpolation
from qsmprep.core.checks.invalid_voxels import clear_bad_magnitudes, clear_non_finite, find_filled
from qsmprep.core.checks.scale import PhaseScale, decide_scale
from qsmprep.core.checks.stored_phase import StoredPhase
from qsmprep.core.findings import Finding
from qsmprep.core.numerics.sampling import lattice
from qsmprep.core.numerics.threads import thread_map
from qsmprep.core.types import Volume
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.files.images import COILS_REMEDY, describe_shape, read_stored, volume_count
from qsmprep.scans.scan import InputOptions, ScanFile

FEWEST_SLICES = 3


@dataclass(frozen=True)
class Source:
    file: ScanFile
    image: nib.Nifti1Image
    geometry: Geometry


def common_geometry(sources: Sequence[Source]) -> Geometry:
    """The grid that all images share, as the first stores it."""
    for source in sources:
        volumes, times = volume_count(source.image), len(source.file.echo_times_s)
        if volumes != times:
            raise InputError(
                f"{source.file.path} holds {volumes} volume(s) but has {times} echo time(s). Give "
                f"EchoTime one value for each volume, and each repeat its own run-. {COILS_REMEDY}"
            )
    # Of the first three, so that a first file that is the odd one out is the one named.
    model = max(
        sources[:3], key=lambda s: sum(s.geometry.holds_same_voxels(o.geometry) for o in sources)
    )
    for source in sources:
        own, common = source.geometry, model.geometry
        if not common.holds_same_voxels(own):
            fault = "has another position, tilt or voxel size (its affine) than"
            if sorted(own.shape) != sorted(common.shape):
                fault = f"is {describe_shape(own.shape)}, not {describe_shape(common.shape)} like"
            raise InputError(
                f"{source.file.path} {fault} {model.file.path}. Convert all echoes and parts "
                "again from one series, and do not resample phase."
            )
    if min(model.geometry.shape) < FEWEST_SLICES:
        raise InputError(
            f"{model.file.path} is {describe_shape(model.geometry.shape)}. Susceptibility needs a "
            f"volume: give at least {FEWEST_SLICES} slices."
        )
    return model.geometry


class Loader:
    """Reads one coil at a time. The first one's phase settles the scale for all."""

    def __init__(self, options: InputOptions, units: str | None) -> None:
        self._options, self._units = options, units
        self._scale: PhaseScale | None = None
        self._interpolation: list[Finding] = []
        self._weightless: Counter[str] = Counter()

    def load(self, sources: Sequence[Source]) -> tuple[Volume, Volume]:
        """The magnitude and the phase of the sources' echoes, by rising time."""
        times = sorted({time for source in sources for time in source.file.echo_times_s})
        shape = (len(times), *sources[0].geometry.core_shape)
        magnitude, phase = np.empty(shape, np.float32), np.empty(shape, np.float32)
        summaries: dict[int, StoredPhase] = {}

        def read(source: Source) -> int:
            stored, slope, intercept = read_stored(source.image)
            volumes = source.geometry.to_core(stored).reshape(-1, *shape[1:])
            name, part, cleared = source.file.path, source.file.part, 0
            for time, values in zip(source.file.echo_times_s, volumes, strict=True):
                echo = times.index(time)
                volume = (magnitude if part in ("mag", "real") else phase)[echo]
                with np.errstate(over="ignore", invalid="ignore"):
                    volume[...] = values
                if part == "phase":
                    if values.dtype.kind == "f":
                        volume[np.isinf(volume)] = np.nan
                    summaries[echo] = StoredPhase.measure(name, volume, slope, intercept)
                elif (slope, intercept) != (1, 0):
                    volume *= np.float32(slope)
                    volume += np.float32(intercept)
                if part == "mag":
                    cleared += clear_bad_magnitudes(volume, name)
            return cleared

        self._weightless["bad_magnitude"] += sum(thread_map(read, sources))
        if summaries:
            for echo, summary in sorted(summaries.items()):
                _check_not_a_copy(magnitude[echo], phase[echo], summary)
            scale = self._scale_of(magnitude, phase, [summaries[e] for e in range(len(times))])
            counts = thread_map(
                lambda e: self._to_radians(magnitude[e], phase[e], summaries[e], scale),
                range(len(times)),
            )
        else:
            counts = thread_map(lambda e: _to_polar(magnitude[e], phase[e]), range(len(times)))
        for count in counts:
            self._weightless.update(count)
        return magnitude, phase

    def findings(self, voxel_count: int) -> list[Finding]:
        """What was done so far; ``voxel_count`` is over all echoes and coils."""
        scale = Finding("phase-scale", "radians, from the real and imaginary parts")
        counts: dict[str, Any] = dict(sorted((+self._weightless).items()))
        causes = {
            "bad_magnitude": "a negative or non-finite magnitude",
            "filled": "phase filled with its lowest code",
            "not_finite": "a phase that is not finite",
        }
        listing = [f"{count / voxel_count:.2%} for {causes[key]}" for key, count in counts.items()]
        weightless = Finding("weightless-voxels", "; ".join(listing) or "none", counts)
        return [self._scale.finding if self._scale else scale, *self._interpolation, weightless]

    def _scale_of(self, magnitude: Volume, stored: Volume, echoes: list[StoredPhase]) -> PhaseScale:
        stated = self._options.phase_range
        if self._scale is None:
            if found := find_interpolation(magnitude, stored, echoes):
                self._interpolation = [_allow_or_refuse(found, self._options)]
                low, period = found.convention.low, found.convention.period
                stated = stated or (low, low + period)
            self._scale = decide_scale(echoes, stated, self._units)
        elif stated is None and not self._interpolation:
            self._scale.check_fits(echoes)
        return self._scale

    def _to_radians(
        self, magnitude: Volume, phase: Volume, summary: StoredPhase, scale: PhaseScale
    ) -> dict[str, int]:
        filled = None
        end_rad = scale.lowest_code_rad(summary)
        if self._options.ignore_filled_background and end_rad is not None:
            could_be_tissue = abs(end_rad) < 1
            filled = find_filled(
                phase, summary.stored_range[0], magnitude if could_be_tissue else None
            )
        scale.to_radians(phase, summary)
        if filled is not None:
            magnitude[filled] = phase[filled] = 0
        return {
            "filled": 0 if filled is None else int(np.count_nonzero(filled)),
            "not_finite": clear_non_finite(phase, magnitude),
        }


def _allow_or_refuse(found: Interpolation, options: InputOptions) -> Finding:
    finding = (
        f"was interpolated across its wraps, as GE's phase images and resampled ones are: "
        f"{found.sign}. That draws false lines through the map. Export the real and imaginary "
        "parts of every echo (part-real and part-imag), which are used when they are there."
    )
    if not options.allow_interpolated_phase:
        raise InputError(
            f"{found.name}: the phase {finding} To go on regardless, set "
            "allow_interpolated_phase = true under [input] in --config."
        )
    evidence = {"stored_as": found.convention.name}
    outcome, warning = "found; used all the same", f"The phase {finding}"
    return Finding("phase-interpolation", outcome, evidence, warning, do_not_use=True)


def _check_not_a_copy(magnitude: Volume, stored: Volume, summary: StoredPhase) -> None:
    picks = lattice(stored.shape, 5_000)
    values = stored[picks] * summary.slope + summary.intercept
    if len(np.unique(values)) > 2 and np.allclose(values, magnitude[picks], atol=0):
        raise InputError(f"{summary.name} is a copy of the magnitude. Export the phase again.")


def _to_polar(real: Volume, imaginary: Volume) -> dict[str, int]:
    """The magnitude in place of the real part, and the phase in place of the imaginary."""
    angle = np.arctan2(imaginary, real)
    np.hypot(real, imaginary, out=real)
    imaginary[...] = angle
    imaginary[np.isinf(real)] = np.nan
    return {"not_finite": clear_non_finite(imaginary, real)}
