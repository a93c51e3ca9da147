"""From a study's stacks to its scans: the parts paired, and each taken or left with a reason."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from qsmprep.dicom import kinds
from qsmprep.dicom.completeness import PART_NAMES, find_gap
from qsmprep.dicom.headers import Header, Slice
from qsmprep.dicom.stacks import SAME_START_S, Stack, build_stacks, is_another_echo_or_coil
from qsmprep.lists import grouped

Kind = Literal["gre", "T1w", "MESE"]


@dataclass(eq=False)
class SortedScan:
    """One reconstruction of one scan. Its first stack holds the phase, if it has any."""

    stacks: list[Stack]
    kind: Kind | None = None
    left_because: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def lead(self) -> Stack:
        return self.stacks[0]

    @property
    def header(self) -> Header:
        return self.lead.header

    @property
    def headers(self) -> list[Header]:
        return [header for stack in self.stacks for header in stack.headers]

    @property
    def series_uids(self) -> list[str]:
        return sorted({header.series_uid for header in self.headers})

    @property
    def variant(self) -> str:
        """What tells it from other scans in the same series, in classic and enhanced form alike."""
        header = self.header
        coils = "uncombined" if self.lead.coils else "combined"
        matrix = "x".join(map(str, header.matrix))
        return " ".join(
            [str(self.kind), f"#{self.lead.repeat}", matrix, coils, *sorted(header.marks)]
        )


def sort_scans(slices: Sequence[Slice], trust_labels: bool = True) -> list[SortedScan]:
    """Every slice belongs to a scan. Studies come by date, and their scans by series."""
    studies = grouped(slices, lambda one: one.header.study)
    by_date = sorted(studies, key=lambda s: (s.date, studies[s][0].header.study_time, s))
    return [scan for study in by_date for scan in _sort_study(studies[study], trust_labels)]


def _sort_study(slices: list[Slice], trust_labels: bool) -> list[SortedScan]:
    stacks = build_stacks(slices)
    reasons = {stack: kinds.reason_to_leave(stack, trust_labels) for stack in stacks}
    for series in grouped(stacks, lambda s: (s.header.series_uid, s.header.part)).values():
        if len({tuple(round(x, 1) for x in s.header.orientation) for s in series}) > 1:
            reasons |= {s: reasons[s] or "a localizer: slices in several planes" for s in series}
    usable = [stack for stack in stacks if not reasons[stack]]
    scans = _gradient_echoes(usable)
    taken = {stack for scan in scans for stack in scan.stacks}
    scans += [_without_phase(stack, stacks, scans) for stack in usable if stack not in taken]
    scans += [SortedScan([stack], None, reason) for stack, reason in reasons.items() if reason]
    scans.sort(key=lambda scan: stacks.index(scan.lead))
    _leave_second_forms(scans)
    _note_echoes_in_doubt([scan for scan in scans if scan.kind == "gre" and not scan.left_because])
    if any(scan.kind == "T1w" and scan.header.is_3d and not scan.left_because for scan in scans):
        for scan in scans:
            if scan.kind == "T1w" and not scan.header.is_3d:
                scan.left_because = "a 2D T1-weighted image, where the visit has a 3D one"
    return scans


def _gradient_echoes(stacks: list[Stack]) -> list[SortedScan]:
    by_part = grouped(stacks, lambda stack: stack.header.part)
    used: set[Stack] = set()

    def partner(stack: Stack, candidates: Sequence[Stack]) -> Stack | None:
        def remoteness(other: Stack) -> tuple[object, ...]:
            own, others = stack.header, other.header
            ahead = others.series_number - own.series_number
            elsewhere = others.series_uid != own.series_uid, not stack.lies_like(other)
            later = round(stack.seconds_from(other) / 2), stack.echoes_ms != other.echoes_ms
            # Without times, Siemens's order decides: the magnitude, then its phase.
            return *elsewhere, *later, other in used, abs(ahead), ahead

        fitting = [
            other
            for other in candidates
            if stack.could_go_with(other)
            and bool(stack.coils) == bool(other.coils)
            and set(stack.echoes_ms) & set(other.echoes_ms)
            and "SE" not in other.header.sequence
        ]
        if best := min(fitting, key=remoteness, default=None):
            used.add(best)
        return best

    scans = []
    for imaginary in by_part.get("imag", []):
        if real := partner(imaginary, by_part.get("real", [])):
            scans.append(_checked([imaginary, real]))
    cartesian = {scan.lead: scan for scan in scans if not scan.left_because}
    for phase in by_part.get("phase", []):
        magnitude = partner(phase, by_part.get("mag", []))
        pair = [phase, magnitude] if magnitude else [phase]
        whole = partner(phase, [stack for stack in cartesian if stack not in used])
        if whole and not find_gap([*cartesian[whole].stacks, *pair]):
            cartesian[whole].stacks += pair
        elif kinds.is_phase_difference(phase, magnitude):
            reason = "a phase difference (a field map), not the phase of each echo"
            scans.append(SortedScan(pair, None, reason))
        elif magnitude:
            scans.append(_checked(pair))
    for scan in cartesian.values():
        if len(scan.stacks) == 2:
            magnitude = partner(scan.lead, [s for s in by_part.get("mag", []) if s not in used])
            if magnitude and not find_gap([*scan.stacks, magnitude]):
                scan.stacks.append(magnitude)
        elif len(scan.stacks) == 3:
            del scan.stacks[2]  # a phase without its magnitude adds nothing
    return scans


def _checked(stacks: list[Stack], kind: Kind = "gre") -> SortedScan:
    scan = SortedScan(stacks, kind, find_gap(stacks))
    numbers = sorted({header.echo_number for header in scan.lead.headers})
    if kind != "T1w" and numbers[-1] > len(numbers) > 1:
        listing = ", ".join(map(str, numbers))
        scan.notes.append(f"only echoes {listing} are there: check that all were copied")
    return scan


def _without_phase(stack: Stack, stacks: list[Stack], paired: list[SortedScan]) -> SortedScan:
    header = stack.header

    def left(reason: str) -> SortedScan:
        return SortedScan([stack], None, reason)

    if header.part != "mag":
        missing = PART_NAMES[{"phase": "mag", "real": "imag", "imag": "real"}[header.part]]
        return left(f"{PART_NAMES[header.part]} without its {missing}: export both")
    if kinds.FIELD_MAP_NAME.search(header.description):
        return left(kinds.FIELD_MAP)
    if kinds.is_multi_echo_spin_echo(stack):
        return left("uncombined coils of a spin echo") if stack.coils else _checked([stack], "MESE")
    if any(_is_same_scan(stack, scan.lead) and not scan.left_because for scan in paired):
        return left("another magnitude of a scan that has one")
    if kinds.is_t1_weighted(stack):
        inversions = {s.header.inversion_ms for s in stacks if _is_same_scan(stack, s)} - {0}
        if len(inversions) > 1:
            return left("one of several inversion times, as in MP2RAGE")
        return _checked([stack], "T1w")
    if "SE" in header.sequence:
        return left("a spin echo that is neither T1-weighted nor multi-echo")
    if any(s.header.part != "mag" and _is_same_scan(stack, s) for s in stacks):
        return left("a magnitude whose phase cannot be used")
    return left("magnitude without phase")


def _is_same_scan(stack: Stack, other: Stack) -> bool:
    return (
        stack.echoes_ms == other.echoes_ms
        and stack.repeat == other.repeat
        and stack.seconds_from(other) <= SAME_START_S
        and stack.lies_like(other)
    )


def _note_echoes_in_doubt(scans: list[SortedScan]) -> None:
    for scan in scans:
        numbers = {header.echo_number for header in scan.lead.headers}
        if numbers == {0} and len(scan.lead.echoes_ms) > 1 and len(scan.lead.series_uids) > 1:
            scan.notes.append("its echoes have no numbers, and were joined by their common start")
        if others := [s for s in scans if is_another_echo_or_coil(scan.lead, s.lead)]:
            scan.notes.append(
                f"series {others[0].header.series_number} may hold more of its echoes, but the "
                "headers do not prove it: export them with their echo numbers and start times"
            )


def _leave_second_forms(scans: list[SortedScan]) -> None:
    """An archive may hold one scan twice, as classic and as enhanced files."""
    whole = [scan for scan in scans if not scan.left_because]
    classic = {(s.header.series_number, s.variant): s for s in whole if not s.header.is_enhanced}
    for scan in whole:
        twin = classic.get((scan.header.series_number, scan.variant))
        if scan.header.is_enhanced and twin and twin.lead.lies_like(scan.lead):
            if len(scan.lead.echoes_ms) > len(twin.lead.echoes_ms):
                twin.left_because = "the same scan is taken from its enhanced file"
            else:
                scan.left_because = "the same scan is taken from its classic files"
