"""From the images that share their entities to one scan, with every echo in both parts."""

from collections import defaultdict
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import cast

from qsmprep.bids.layout import DatasetImage, unpadded
from qsmprep.bids.sidecars import (
    Described,
    check_filter_labels,
    gather_metadata,
    refuse_phase_difference,
)
from qsmprep.core.findings import Finding
from qsmprep.errors import InputError
from qsmprep.files.access import require_content
from qsmprep.scans.pairs import check_pairs
from qsmprep.scans.parameters import decide_frequency, echo_time_finding, echo_times_in_seconds
from qsmprep.scans.scan import InputOptions, Part, Scan, ScanFile

LeftOut = list[tuple[Path, str]]

_SAME_ECHO_S = 2e-5  # sidecars of one echo may round its time differently


def choose_images(images: Sequence[DatasetImage]) -> tuple[list[DatasetImage], LeftOut]:
    """The images that make the complex signal once, and the others with the reason."""
    by_part: dict[str | None, list[DatasetImage]] = defaultdict(list)
    for image in images:
        by_part[image.part].append(image)
    named = {_place(image) for image in by_part["mag"]}
    by_part["mag"] += [image for image in by_part[None] if _place(image) not in named]

    def whole_echoes(pair: tuple[str, str]) -> tuple[int, bool, int]:
        first, second = ({_place(image) for image in by_part[part]} for part in pair)
        return len(first & second), bool(first and second), len(second)

    # Real and imaginary parts win a tie: they need no guess at a scale, and bear interpolation.
    pair = max(("real", "imag"), ("mag", "phase"), key=whole_echoes)
    chosen = by_part[pair[0]] + by_part[pair[1]]
    reason = f"its acquisition is read from part-{pair[0]} and part-{pair[1]}"
    left_out = [(image.path, reason) for image in images if image not in chosen]
    for key in ("coil", "echo"):
        # A combination over coils or echoes may stand beside the files it was made from.
        split = {_part(image) for image in chosen if key in image.name.labels}
        merged = [i for i in chosen if key not in i.name.labels and _part(i) in split]
        if key == "coil" and split and {_part(i) for i in chosen if i not in merged} != set(pair):
            merged = [image for image in chosen if key in image.name.labels]
        chosen = [image for image in chosen if image not in merged]
        reason = f"its acquisition is there both with and without {key}-, and is used once"
        left_out += [(image.path, reason) for image in merged]
    return chosen, left_out


def assemble_scan(files: Sequence[Described], options: InputOptions) -> Scan:
    for file in files:
        require_content(file.image.path)
    refuse_phase_difference(files)
    times, given_in_ms = _echo_times(files)
    scan_files = [
        ScanFile(str(file.image.path), _part(file.image), own, _place(file.image)[0])
        for file, own in zip(files, times, strict=True)
    ]
    scan_files.sort(key=lambda file: (file.coil or "", file.echo_times_s, file.part))
    check_pairs(scan_files)
    metadata = gather_metadata(files)
    frequency_mhz, frequency = decide_frequency(metadata, options, scan_files[0].path)
    findings = (
        echo_time_finding(sorted({time for own in times for time in own}), given_in_ms),
        *_note_gaps(files),
        *_note_late_echoes(files, [time for own in times for time in own]),
        frequency,
        *check_filter_labels(files, options.allow_filtered_phase),
    )
    return Scan(tuple(scan_files), frequency_mhz, metadata, findings)


def _part(image: DatasetImage) -> Part:
    return cast(Part, image.part or "mag")


def _place(image: DatasetImage) -> tuple[str | None, str | None]:
    return unpadded(image.name.labels.get("coil")), unpadded(image.name.labels.get("echo"))


def _echo_times(files: Sequence[Described]) -> tuple[list[tuple[float, ...]], bool]:
    """Each file's echo times in seconds, and whether any was given in milliseconds."""
    echoes = [_place(file.image)[1] for file in files]
    own: dict[int, tuple[float, ...]] = {}
    given_in_ms = False
    for index, (file, echo) in enumerate(zip(files, echoes, strict=True)):
        if "EchoTime" in file.keys:
            value, sidecar = file.keys["EchoTime"]
            times, in_ms = echo_times_in_seconds(value, str(sidecar))
            given_in_ms |= in_ms
            if echo and len(times) > 1 and set(echoes) == {str(n + 1) for n in range(len(times))}:
                times = (times[int(echo) - 1],)  # one list, shared by the files of all echoes
            own[index] = times
    by_echo = {echoes[index]: times for index, times in own.items()}
    for file, echo in zip(files, echoes, strict=True):
        if echo not in by_echo:
            raise InputError(
                f"{file.image.path} has no EchoTime. Add it, in seconds, to the JSON sidecar of "
                "the same name; for a 4D image give a list."
            )
    seen = sorted({time for times in own.values() for time in times})
    agreed = {time: next(t for t in seen if abs(t - time) < _SAME_ECHO_S) for time in seen}
    return [
        tuple(agreed[time] for time in own.get(index, by_echo[echo]))
        for index, echo in enumerate(echoes)
    ], given_in_ms


def _note_gaps(files: Sequence[Described]) -> list[Finding]:
    labels = {_place(file.image)[1] or "" for file in files}
    numbers = sorted(int(label) for label in labels if label.isdecimal())
    if not numbers or numbers[-1] - numbers[0] < len(numbers):
        return []
    listing = ", ".join(map(str, numbers))
    warning = f"Only echoes {listing} were used. If the scan has more, check that all were copied."
    return [Finding("echo-numbers", "not consecutive", {"found": numbers}, warning)]


def _note_late_echoes(files: Sequence[Described], times_s: Sequence[float]) -> list[Finding]:
    """A train of echoes ends before the next pulse. One echo may be shifted past it (PRESTO)."""
    for key in ("RepetitionTimeExcitation", "RepetitionTime"):
        repetition_s = max(files[0].numbers(key), default=inf)
        if len(set(times_s)) > 1 and max(times_s) > repetition_s:
            warning = (
                f"The last EchoTime, {1000 * max(times_s):g} ms, is later than the {key} of "
                f"{1000 * repetition_s:g} ms. Correct the wrong one: χ and R2* scale with the "
                "echo times."
            )
            return [
                Finding("repetition-time", "before the last echo", {key: repetition_s}, warning)
            ]
    return []
