"""The corrections of a scan's phase. Each takes the faults of the rows before it to be gone.

One that is switched off still looks, and warns of what it leaves in.
"""

from dataclasses import asdict

from qsmprep.core.checks import bipolar, echo_offsets, filtered, slice_offsets, slices
from qsmprep.core.checks.sign import decide_sign
from qsmprep.core.findings import Finding
from qsmprep.core.ranges import OpenFraction, Positive
from qsmprep.core.types import Echoes, Grid, Mask
from qsmprep.errors import InputError
from qsmprep.methods.recipe import PhaseSign
from qsmprep.methods.table import STEPS
from qsmprep.scans.raw_scan import RawScan
from qsmprep.scans.scan import FILTERED_REMEDY
from qsmprep.scans.slices import slices_of

# Beyond this, what is left of steps between slices moves nuclei by over 10 ppb.
_MOST_SLICE_STEPS_PPM = 0.08


def _left_in(code: str, evidence: dict[str, object]) -> Finding:
    warning = (
        f"The data show {Finding(code, '').topic}, but the step {code} ({STEPS[code].input_key}) "
        "is off. The map is probably wrong."
    )
    return Finding(code, "found; left as configured", evidence, warning, do_not_use=True)


def slice_alternation(
    raw: RawScan, *, enabled: bool = True, least_opposition: OpenFraction = slices.LEAST_OPPOSITION
) -> Finding:
    """Remove the half turn that GE's 3D reconstruction adds to every other slice.

    Parameters
    ----------
    least_opposition
        An axis alternates if the mean cosine of its phase steps is this far below 0.
    """
    code, echoes, geometry = "slice-alternation", raw.echoes, raw.geometry
    first, *later = map(slices.neighbour_agreement, echoes.magnitude, echoes.phase)
    stored_order = sorted(range(3), key=geometry.stored_axis)
    evidence: dict[str, object] = {
        "neighbour_agreement": [round(first[a], 3) for a in stored_order]
    }
    for echo, pair in enumerate(zip([first, *later], later, strict=False), 1):
        if enabled and slices.contradicts(*pair):
            raise InputError(
                f"{raw.phase_file(echo)} and the echo before it disagree: only one has π added "
                "on every other slice. Convert all echoes again, in the same way."
            )
    axes = slices.alternating_axes(first, least_opposition)
    if not axes:
        return Finding(code, "none", evidence)
    if not enabled:
        return _left_in(code, evidence)
    for axis in axes:
        slices.remove_alternation(echoes.phase, axis)
    evidence["voxel_axes"] = stored = sorted(map(geometry.stored_axis, axes))
    along = " and ".join("ijk"[axis] for axis in stored)
    return raw.mended(code, f"π removed from every other slice along voxel axis {along}", evidence)


def offsets_of_slices(
    raw: RawScan, *, enabled: bool = True, least_rad: Positive = slice_offsets.LEAST_RAD
) -> Finding | None:
    """Remove the steps of phase and of frequency between the slices of a 2D scan.

    Parameters
    ----------
    least_rad
        Smaller offsets are left.
    """
    if raw.still_has("slice-alternation"):
        return None
    code, echoes, geometry = "slice-offsets", raw.echoes, raw.geometry
    stack = slices_of(raw.scan.metadata, geometry)
    offsets = slice_offsets.find_offsets(
        echoes, geometry.grid, stack.axis if stack else None, least_rad
    )
    if offsets is None:
        return Finding(code, "none")
    axis = geometry.stored_axis(offsets.axis)
    evidence: dict[str, object] = {
        "voxel_axis": axis,
        "phase_rad": round(offsets.phase_rad, 3),
        "frequency_hz": round(offsets.frequency_hz, 2),
        "single_echoes_rad": round(offsets.other_rad, 3),
    }
    if not enabled:
        return _left_in(code, evidence)
    slice_offsets.remove_offsets(echoes, offsets)
    outcome = f"removed along voxel axis {'ijk'[axis]}"
    if not offsets.frequency_hz:
        return raw.mended(code, outcome, evidence)
    ppm = offsets.frequency_hz / echoes.frequency_mhz
    warning = (
        f"The field differs from slice to slice by {offsets.frequency_hz:.2g} Hz, as breathing and "
        "drift cause in 2D scans. The steps were removed, but what changes slowly across slices "
        "cannot be told from anatomy. Look for broad bands in the map; a 3D sequence avoids them."
    )
    return raw.mended(code, outcome, evidence, warning, ppm > _MOST_SLICE_STEPS_PPM)


def phase_filter(raw: RawScan, *, enabled: bool = True) -> Finding:
    """Refuse a phase that was high-pass filtered. It changes nothing; switched off, it warns."""
    code, echoes = "phase-filter", raw.echoes
    profile = filtered.phase_profile(echoes.magnitude[-1], echoes.phase[-1], raw.adult_grid)
    if profile is None:
        return Finding(code, "not tested: too little of the object's surface or interior is seen")
    evidence = {key: round(value, 3) for key, value in asdict(profile).items()}
    if not profile.looks_filtered:
        return Finding(code, "none", evidence)
    finding = (
        f"looks high-pass filtered, as for SWI: it is {profile.deep_rad:.2g} rad deep in the "
        f"object and {profile.rim_rad:.2g} rad in a thin rim."
    )
    if profile.has_anatomy and enabled and not raw.options.allow_filtered_phase:
        raise InputError(f"{raw.phase_file(-1)}: the phase {finding} {FILTERED_REMEDY}")
    warning = f"The phase {finding} If it is, values are far too low: do not report them."
    return Finding(code, "suspected; used all the same", evidence, warning, profile.has_anatomy)


def bipolar_ramp(
    raw: RawScan, *, enabled: bool = True, least_rad: Positive = bipolar.LEAST_RAD
) -> Finding:
    """Remove the ramp of phase that a bipolar readout puts between odd and even echoes.

    Parameters
    ----------
    least_rad
        A ramp with a smaller standard deviation over the object is left.
    """
    code, echoes, geometry = "bipolar-ramp", raw.echoes, raw.geometry
    if len(echoes.times_s) < 3:
        return Finding(code, "not tested: under three echoes, it goes with the background field")
    ramp = bipolar.measure_ramp(echoes, least_rad)
    evidence: dict[str, object] = {
        "spread_rad": round(ramp.spread_rad, 3),
        "offset_rad": round(ramp.offset_rad, 3),
        "coherence": round(ramp.coherence, 2),
    }
    if not ramp.found:
        return Finding(code, "none", evidence)
    if not enabled:
        return _left_in(code, evidence)
    bipolar.remove_ramp(echoes, ramp)
    evidence["voxel_axis"] = axis = geometry.stored_axis(int(abs(ramp.radians_per_voxel).argmax()))
    return raw.mended(code, f"removed, mostly along voxel axis {'ijk'[axis]}", evidence)


def offsets_of_echoes(
    raw: RawScan, *, enabled: bool = True, least_rad: Positive = echo_offsets.LEAST_RAD
) -> Finding | None:
    """Remove an offset and a ramp of phase that single echoes have of their own.

    Parameters
    ----------
    least_rad
        Nothing is done unless one echo is off by this much, as a root mean square.
    """
    code, echoes = "echo-offsets", raw.echoes
    if len(echoes.times_s) < 3 or raw.still_has("bipolar-ramp"):
        return None
    offsets = echo_offsets.measure_offsets(echoes)
    if offsets is None:
        return Finding(code, "not tested: too few voxels have signal")
    evidence: dict[str, object] = {"sizes_rad": offsets.sizes_rad.round(2).tolist()}
    if not (to_correct := offsets.to_correct(least_rad)):
        return Finding(code, "none", evidence)
    if not enabled:
        return _left_in(code, evidence)
    for echo in to_correct:
        echo_offsets.remove_plane(echoes.phase[echo], offsets.planes[echo], offsets.centre)
    numbers = ", ".join(str(echo + 1) for echo in to_correct)
    return raw.mended(code, f"an offset and a ramp removed from echo {numbers}", evidence)


def phase_sign(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    manufacturer: str | None,
    requested: PhaseSign,
    is_brain: bool,
    *,
    enabled: bool = True,
) -> tuple[int, Finding]:
    """Negate the phase if that makes iron positive. Switched off, "auto" means "+1"."""
    requested = "+1" if requested == "auto" and not enabled else requested
    return decide_sign(echoes, mask, grid, manufacturer, requested, is_brain=is_brain)
