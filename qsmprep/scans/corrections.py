"""Run the checks of ``core.checks`` on a scan, correct it in place, and say what was done."""

from dataclasses import asdict

from qsmprep.core.checks import bipolar, echo_offsets, filtered, slice_offsets, slices
from qsmprep.core.masking.size import head_size_factor, human_equivalent
from qsmprep.core.types import Decision, Echoes
from qsmprep.errors import InputError
from qsmprep.files.geometry import Geometry
from qsmprep.scans.magnitudes import check_magnitudes
from qsmprep.scans.scan import FILTERED_REMEDY, InputOptions, Scan
from qsmprep.scans.slices import slices_of

# Beyond this, what is left of steps between slices moves nuclei by over 10 ppb.
_MOST_SLICE_STEPS_PPM = 0.08


def correct(
    echoes: Echoes, scan: Scan, geometry: Geometry, options: InputOptions
) -> list[Decision]:
    """The order matters: each check takes the faults before it to be gone."""
    alternation = _slice_alternation(echoes, scan, geometry, options)
    decisions = [alternation]
    if not alternation.do_not_use:
        decisions.append(_slice_offsets(echoes, scan, geometry, options))
    decisions.append(_filtered_phase(echoes, scan, geometry, options))
    decisions.append(bipolar_ramp := _bipolar_ramp(echoes, geometry, options))
    if len(echoes.times_s) > 2 and not bipolar_ramp.do_not_use:
        decisions.append(_echo_offsets(echoes, options))
    return decisions + check_magnitudes(echoes, geometry, options)


def _phase_file(scan: Scan, echo: int = 0) -> str:
    time = scan.echo_times_s[echo]
    return next(
        f.path for f in scan.files if f.part in ("phase", "imag") and time in f.echo_times_s
    )


def _left_in(topic: str, evidence: dict[str, object], switch: str) -> Decision:
    warning = f"The data show {topic}, but {switch} is off. The map is probably wrong."
    return Decision(topic, "found; left as configured", evidence, warning, do_not_use=True)


def _slice_alternation(
    echoes: Echoes, scan: Scan, geometry: Geometry, options: InputOptions
) -> Decision:
    topic = "slice alternation"
    first, *later = map(slices.neighbour_agreement, echoes.magnitude, echoes.phase)
    stored_order = sorted(range(3), key=geometry.stored_axis)
    evidence: dict[str, object] = {
        "neighbour_agreement": [round(first[a], 3) for a in stored_order]
    }
    for echo, pair in enumerate(zip([first, *later], later, strict=False), 1):
        if options.correct_slice_alternation and slices.contradicts(*pair):
            raise InputError(
                f"{_phase_file(scan, echo)} and the echo before it disagree: only one has π added "
                "on every other slice. Convert all echoes again, in the same way."
            )
    axes = slices.alternating_axes(first)
    if not axes:
        return Decision(topic, "none", evidence)
    if not options.correct_slice_alternation:
        return _left_in(topic, evidence, "correct_slice_alternation")
    for axis in axes:
        slices.remove_alternation(echoes.phase, axis)
    evidence["voxel_axes"] = stored = sorted(map(geometry.stored_axis, axes))
    along = " and ".join("ijk"[axis] for axis in stored)
    return Decision(topic, f"π removed from every other slice along voxel axis {along}", evidence)


def _slice_offsets(
    echoes: Echoes, scan: Scan, geometry: Geometry, options: InputOptions
) -> Decision:
    topic = "slice offsets"
    stack = slices_of(scan.metadata, geometry)
    offsets = slice_offsets.find_offsets(echoes, geometry.grid, stack.axis if stack else None)
    if offsets is None:
        return Decision(topic, "none")
    axis = geometry.stored_axis(offsets.axis)
    evidence: dict[str, object] = {
        "voxel_axis": axis,
        "phase_rad": round(offsets.phase_rad, 3),
        "frequency_hz": round(offsets.frequency_hz, 2),
        "single_echoes_rad": round(offsets.other_rad, 3),
    }
    if not options.correct_slice_offsets:
        return _left_in(topic, evidence, "correct_slice_offsets")
    slice_offsets.remove_offsets(echoes, offsets)
    outcome = f"removed along voxel axis {'ijk'[axis]}"
    if not offsets.frequency_hz:
        return Decision(topic, outcome, evidence)
    ppm = offsets.frequency_hz / echoes.frequency_mhz
    warning = (
        f"The field differs from slice to slice by {offsets.frequency_hz:.2g} Hz, as breathing and "
        "drift cause in 2D scans. The steps were removed, but what changes slowly across slices "
        "cannot be told from anatomy. Look for broad bands in the map; a 3D sequence avoids them."
    )
    return Decision(topic, outcome, evidence, warning, do_not_use=ppm > _MOST_SLICE_STEPS_PPM)


def _filtered_phase(
    echoes: Echoes, scan: Scan, geometry: Geometry, options: InputOptions
) -> Decision:
    topic = "phase filter"
    grid = human_equivalent(geometry.grid, head_size_factor(echoes.magnitude[0], geometry.grid))
    profile = filtered.phase_profile(echoes.magnitude[-1], echoes.phase[-1], grid)
    if profile is None:
        return Decision(topic, "not tested: too little of the object's surface or interior is seen")
    evidence = {key: round(value, 3) for key, value in asdict(profile).items()}
    if not profile.looks_filtered:
        return Decision(topic, "none", evidence)
    finding = (
        f"looks high-pass filtered, as for SWI: it is {profile.deep_rad:.2g} rad deep in the "
        f"object and {profile.rim_rad:.2g} rad in a thin rim."
    )
    if profile.has_anatomy and not options.allow_filtered_phase:
        raise InputError(f"{_phase_file(scan, -1)}: the phase {finding} {FILTERED_REMEDY}")
    warning = f"The phase {finding} If it is, values are far too low: do not report them."
    return Decision(topic, "suspected; used all the same", evidence, warning, profile.has_anatomy)


def _bipolar_ramp(echoes: Echoes, geometry: Geometry, options: InputOptions) -> Decision:
    topic = "bipolar ramp"
    if len(echoes.times_s) < 3:
        return Decision(topic, "not tested: under three echoes, it goes with the background field")
    ramp = bipolar.measure_ramp(echoes)
    evidence: dict[str, object] = {
        "spread_rad": round(ramp.spread_rad, 3),
        "offset_rad": round(ramp.offset_rad, 3),
        "coherence": round(ramp.coherence, 2),
    }
    if not ramp.found:
        return Decision(topic, "none", evidence)
    if not options.correct_bipolar_ramp:
        return _left_in(topic, evidence, "correct_bipolar_ramp")
    bipolar.remove_ramp(echoes, ramp)
    evidence["voxel_axis"] = axis = geometry.stored_axis(int(abs(ramp.radians_per_voxel).argmax()))
    return Decision(topic, f"removed, mostly along voxel axis {'ijk'[axis]}", evidence)


def _echo_offsets(echoes: Echoes, options: InputOptions) -> Decision:
    topic = "phase offsets of echoes"
    offsets = echo_offsets.measure_offsets(echoes)
    if offsets is None:
        return Decision(topic, "not tested: too few voxels have signal")
    evidence: dict[str, object] = {"sizes_rad": offsets.sizes_rad.round(2).tolist()}
    if not offsets.to_correct:
        return Decision(topic, "none", evidence)
    if not options.correct_echo_offsets:
        return _left_in(topic, evidence, "correct_echo_offsets")
    for echo in offsets.to_correct:
        echo_offsets.remove_plane(echoes.phase[echo], offsets.planes[echo], offsets.centre)
    numbers = ", ".join(str(echo + 1) for echo in offsets.to_correct)
    return Decision(topic, f"an offset and a ramp removed from echo {numbers}", evidence)
