"""Echo times and the imaging frequency, from values as people write them."""

import re
from collections.abc import Iterator, Sequence
from math import isfinite, nan
from typing import Any

from qsmprep.core.findings import Finding
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.errors import InputError
from qsmprep.scans.scan import FIELD_RANGE_T, FREQUENCY_RANGE_MHZ, InputOptions

LONGEST_ECHO_S = 0.3  # no gradient echo is later, and hardly any comes sooner in milliseconds
_NOMINAL_TOLERANCE = 0.15
# Scanners that are built at one field strength only.
_MODELS = {
    1.5: "aera|altea|amira|avanto|espree|essenza|sola|sonata|symphony|mr450w?|artist|ambition",
    3.0: "allegra|lumina|prisma|skyra|trio|triotim|verio|vida|mr750w?|architect|premier|elition",
    7.0: "terra|mr950",
}


def number(value: Any, key: str, source: str) -> float:
    """A positive number, which may be written as a string, also with a decimal comma."""
    try:
        parsed = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        parsed = nan
    if isinstance(value, bool) or not isfinite(parsed) or parsed <= 0:
        raise InputError(f"{source}: {key} is {value!r}. Give a positive number, without a unit.")
    return parsed


def echo_times_in_seconds(value: Any, source: str) -> tuple[tuple[float, ...], bool]:
    """One echo time or several, in seconds, and whether they were given in milliseconds."""
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    times = [number(time, "EchoTime", source) for time in (value if listed else [value])]
    if not times or max(times) >= 1000 * LONGEST_ECHO_S:
        raise InputError(f"{source}: EchoTime is {value!r}. Give it in seconds.")
    in_ms = max(times) >= LONGEST_ECHO_S
    return tuple(round(time / 1000 if in_ms else time, 9) for time in times), in_ms


def echo_time_finding(times_s: Sequence[float], given_in_ms: bool) -> Finding:
    listing = ", ".join(f"{1000 * time:g}" for time in times_s)
    warning = (
        f"EchoTime is too large to be in seconds, so it was read as milliseconds: {listing} ms. "
        "Check that, and give it in seconds."
    )
    evidence = {"seconds": list(times_s), "given_in": "ms" if given_in_ms else "s"}
    return Finding("echo-times", f"{listing} ms", evidence, warning if given_in_ms else None)


def checked_frequency(frequency_mhz: Any, source: str) -> float:
    value = number(frequency_mhz, "ImagingFrequency", source)
    low, high = FREQUENCY_RANGE_MHZ
    if not low <= value <= high:
        raise InputError(
            f"{source}: ImagingFrequency is {value:g}, outside {low} to {high:g}. Give it in MHz."
        )
    return value


def decide_frequency(
    metadata: dict[str, Any], options: InputOptions, source: str
) -> tuple[float, Finding]:
    """The proton frequency in MHz, which turns phase into ppm."""
    found: dict[str, Any] = {
        k: metadata[k] for k in ("ImagingFrequency", "MagneticFieldStrength") if k in metadata
    }
    if options.imaging_frequency_mhz:
        frequency, origin, warning = options.imaging_frequency_mhz, "the configuration", None
    elif options.field_strength_t:
        frequency = options.field_strength_t * MHZ_PER_TESLA
        origin, warning = "the configuration", None
    else:
        frequency, origin, warning = _from_sidecars(metadata, source)
    for rival_mhz, tolerance, rival in _rivals(metadata, origin == "the configuration"):
        if abs(frequency / rival_mhz - 1) > tolerance:
            warning = (
                f"{frequency:g} MHz, from {origin}, overrules {rival}. Every value scales with "
                "this: check that it is meant for this scan."
            )
            break
    return frequency, Finding("frequency", f"{frequency:g} MHz, from {origin}", found, warning)


def _rivals(metadata: dict[str, Any], is_configured: bool) -> Iterator[tuple[float, float, str]]:
    """What else tells the frequency: its MHz, how closely it should agree, and its name."""
    if is_configured and (mhz := metadata.get("ImagingFrequency")):
        yield mhz, 0.01, f"the sidecar's {mhz:g} MHz"
    if is_configured and (tesla := metadata.get("MagneticFieldStrength")):
        yield tesla * MHZ_PER_TESLA, _NOMINAL_TOLERANCE, f"the sidecar's {tesla:g} T"
    model = metadata.get("ManufacturersModelName", "")
    for tesla, names in _MODELS.items():
        if re.search(rf"(?<![a-z])({names})(?![a-z])", model, re.IGNORECASE):
            yield tesla * MHZ_PER_TESLA, _NOMINAL_TOLERANCE, f"the {tesla:g} T of the {model}"


def _from_sidecars(metadata: dict[str, Any], source: str) -> tuple[float, str, str | None]:
    tesla, frequency = metadata.get("MagneticFieldStrength"), metadata.get("ImagingFrequency")
    warning = None
    if tesla and tesla >= 1000:
        warning = f"MagneticFieldStrength is {tesla:g}; it was read as gauss. Give it in tesla."
        tesla /= 1e4
    if frequency and frequency >= 1e6 * FREQUENCY_RANGE_MHZ[0]:
        warning = f"ImagingFrequency is {frequency:g}; it was read as Hz. Give it in MHz."
        frequency /= 1e6
    if frequency:
        if tesla and abs(frequency / (tesla * MHZ_PER_TESLA) - 1) > _NOMINAL_TOLERANCE:
            raise InputError(
                f"{source}: ImagingFrequency ({frequency:g} MHz) does not go with "
                f"MagneticFieldStrength ({tesla:g} T). Correct the wrong one, or set "
                "imaging_frequency_mhz under [input] in --config."
            )
        return checked_frequency(frequency, source), "ImagingFrequency", warning
    if not tesla:
        raise InputError(
            f"{source}: no sidecar gives ImagingFrequency or MagneticFieldStrength, so phase "
            "cannot be turned into ppm. Add one, or set imaging_frequency_mhz or "
            "field_strength_t under [input] in --config."
        )
    if not FIELD_RANGE_T[0] <= tesla <= FIELD_RANGE_T[1]:
        raise InputError(f"{source}: MagneticFieldStrength is {tesla:g}. Give it in tesla.")
    if tesla == 3 and "siemens" in metadata.get("Manufacturer", "").lower():
        warning = (
            "ImagingFrequency is missing, so the nominal 3 T was used. A Siemens 3 T magnet runs "
            "at 2.89 T, which would leave values 4% low. Add ImagingFrequency to the sidecars."
        )
    return tesla * MHZ_PER_TESLA, "MagneticFieldStrength", warning
