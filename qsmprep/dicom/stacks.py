"""From loose slices to stacks: one part of one scan, with all its echoes and coils."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qsmprep.dicom.headers import Header, Slice
from qsmprep.lists import grouped

# The parts of one scan are stamped up to a few seconds apart; a repeat starts a scan time later.
SAME_START_S = 10.0
_SAME_EXCITATION_S = 1.0  # the echoes of one scan are stamped an echo spacing apart
_SAME_DIRECTION = 1e-3
_COMBINED_COIL = re.compile(r"^$|[;,-]|^[a-z]:", re.IGNORECASE)  # HEA;HEP, HC1-6, t:HEA


class Slot(NamedTuple):
    coil: str  # empty for a combination of coils
    echo_ms: float


@dataclass(eq=False)
class Stack:
    volumes: dict[Slot, list[Slice]]  # each in the order of position
    repeat: int = 0  # within its series

    @property
    def header(self) -> Header:
        return self.volumes[min(self.volumes)][0].header

    @property
    def headers(self) -> list[Header]:
        """One for each volume."""
        return [volume[0].header for volume in self.volumes.values()]

    @property
    def slices(self) -> list[Slice]:
        return [one for volume in self.volumes.values() for one in volume]

    @property
    def series_uids(self) -> set[str]:
        return {header.series_uid for header in self.headers}

    @property
    def echoes_ms(self) -> list[float]:
        return sorted({slot.echo_ms for slot in self.volumes})

    @property
    def coils(self) -> list[str]:
        """In natural order, H2 before H10; none unless they are uncombined."""
        names = {slot.coil for slot in self.volumes}
        padded = {name: re.sub(r"\d+", lambda n: n[0].zfill(6), name) for name in names}
        return sorted(names, key=lambda name: (padded[name], name)) if len(names) > 1 else []

    @cached_property
    def start_s(self) -> float | None:
        return min((one.time_s for one in self.slices if one.time_s is not None), default=None)

    @cached_property
    def positions_mm(self) -> NDArray[np.float64]:
        """Of the fullest volume."""
        return np.array([one.position_mm for one in max(self.volumes.values(), key=len)])

    def seconds_from(self, other: "Stack") -> float:
        if self.start_s is None or other.start_s is None:
            return 0.0
        return abs(self.start_s - other.start_s)

    def lies_like(self, other: "Stack") -> bool:
        own, others = self.positions_mm, other.positions_mm
        return own.shape == others.shape and np.allclose(own, others, atol=0.02, rtol=0)

    def could_go_with(self, other: "Stack") -> bool:
        """Whether the headers allow that both come from one reconstruction of one scan."""
        own, others = self.header, other.header
        return (
            (self.repeat, own.is_enhanced) == (other.repeat, others.is_enhanced)
            and self.seconds_from(other) <= SAME_START_S
            and own.marks - {"norm"} == others.marks - {"norm"}
            and _same_plane(own, others)
            and all(
                abs(a - b) <= 0.01 * max(a, b) or not (a and b)
                for a, b in (
                    (own.repetition_ms, others.repetition_ms),
                    (own.inversion_ms, others.inversion_ms),
                    (own.flip_degrees, others.flip_degrees),
                )
            )
        )


def _has_geometry(one: Slice) -> bool:
    header = one.header
    if (len(one.position_mm), len(header.orientation), len(header.pixel_mm)) != (3, 6, 2):
        return False
    return min(header.pixel_mm) > 0 and abs(sum(x * x for x in header.orientation) - 2) < 0.1


def build_stacks(slices: Sequence[Slice]) -> list[Stack]:
    """The stacks of one study, in the order of their series."""
    pictures: list[list[Slice]] = []
    for alike in grouped(slices, lambda one: _picture(one.header)).values():
        planes: list[list[Slice]] = []
        for same in grouped(alike, lambda s: (s.header.orientation, s.header.pixel_mm)).values():
            plane = next((p for p in planes if _same_plane(p[0].header, same[0].header)), None)
            if plane is None:
                planes.append(same)
            else:
                plane += same
        pictures += planes
    stacks = [stack for picture in pictures for stack in _split(picture)]
    return _join_across_series(sorted(stacks, key=_order))


def _picture(header: Header) -> Hashable:
    series = header.series_uid, header.series_number, header.is_enhanced, header.is_mr_image
    return *series, header.part, header.marks, header.matrix, header.inversion_ms


def _order(stack: Stack) -> tuple[object, ...]:
    """Independent of the order in which the files were found."""
    header = stack.header
    series = header.series_number, stack.start_s or 0, header.series_uid, header.is_enhanced
    picture = sorted(header.marks), header.part, header.matrix, header.orientation
    return *series, stack.repeat, *picture, min(stack.volumes)


def _same_plane(first: Header, second: Header) -> bool:
    own, others = ((*h.orientation, *h.pixel_mm) for h in (first, second))
    return (first.matrix, len(own)) == (second.matrix, len(others)) and all(
        abs(a - b) < _SAME_DIRECTION for a, b in zip(own, others, strict=True)
    )


def _place(one: Slice) -> Hashable:
    return one.header.echo_ms, one.position_mm


def _split(picture: list[Slice]) -> list[Stack]:
    """Part the coils and the repeats of one series."""
    if not all(map(_has_geometry, picture)):
        return [Stack({Slot("", 0.0): [one._replace(position_mm=()) for one in picture]})]
    coil = _uncombined_coils(picture)
    orientation = picture[0].header.orientation
    x, y, z = np.cross(orientation[:3], orientation[3:]).tolist()
    picture.sort(key=lambda s: x * s.position_mm[0] + y * s.position_mm[1] + z * s.position_mm[2])
    stacks = []
    for combined_or_not in grouped(picture, lambda s: not coil(s)).values():
        repeats = _repeats(combined_or_not, lambda s: (_place(s), coil(s)))
        for number, repeat in enumerate(repeats):
            volumes = grouped(repeat, lambda s: Slot(coil(s), s.header.echo_ms))
            stacks.append(Stack(volumes, number))
    return stacks


def _uncombined_coils(picture: list[Slice]) -> Callable[[Slice], str]:
    """A function that names a slice's coil, or gives nothing for a combination of coils."""
    coils = {(one.header.coil, one.header.channel) for one in picture}
    placed = {(_place(one), one.header.coil, one.header.channel) for one in picture}
    # A scanner may choose other elements for each slice; uncombined coils share their places.
    if len(coils) > 1 and len(placed) == len(set(map(_place, picture))):
        return lambda one: ""
    named = {(name, own): name for name, own in coils if not _COMBINED_COIL.search(name)}
    # Some sequences give all coils one name, or the name of their combination.
    numbered = {(name, own): f"{name} {own}" for name, own in named or coils if own.isdecimal()}
    return lambda one: (numbered or named).get((one.header.coil, one.header.channel), "")


def _repeats(slices: list[Slice], place: Callable[[Slice], Hashable]) -> list[list[Slice]]:
    """By the first counter that leaves one slice in each place. If none does, all stay as one."""
    counters: tuple[Callable[[Slice], int], ...] = (
        lambda s: 0,
        lambda s: s.header.temporal_position,
        lambda s: s.header.acquisition_number,
    )
    for counter in counters:
        if len({(place(one), counter(one)) for one in slices}) == len(slices):
            return [group for _, group in sorted(grouped(slices, counter).items())]
    times = {
        key: sorted({one.time_s or 0 for one in group})
        for key, group in grouped(slices, place).items()
    }
    counts = [len(own) for own in times.values()]
    if len(set(counts)) > 1 or sum(counts) < len(slices):
        return [slices]
    ranked = grouped(slices, lambda s: times[place(s)].index(s.time_s or 0))
    return [group for _, group in sorted(ranked.items())]


def _join_across_series(stacks: list[Stack]) -> list[Stack]:
    """Some scanners write a series for each echo or for each coil."""
    joined: list[Stack] = []
    for stack in stacks:
        earlier = next((other for other in reversed(joined) if _continues(stack, other)), None)
        if earlier is None:
            joined.append(stack)
        else:
            earlier.volumes |= stack.volumes
    return joined


def is_another_echo_or_coil(stack: Stack, other: Stack) -> bool:
    """Whether it could be, by all but the echoes' numbers."""
    own, others = stack.header, other.header
    return (
        (own.part, own.marks, own.sequence) == (others.part, others.marks, others.sequence)
        and bool(min(stack.volumes).coil) == bool(min(other.volumes).coil)
        and stack.could_go_with(other)
        and not stack.volumes.keys() & other.volumes.keys()
        and bool(stack.positions_mm.size)
        and (stack.lies_like(other) or stack.start_s is not None)
    )


def _continues(stack: Stack, earlier: Stack) -> bool:
    def numbered(of: Stack) -> set[tuple[str, int]]:
        return {(slot.coil, volume[0].header.echo_number) for slot, volume in of.volumes.items()}

    if not is_another_echo_or_coil(stack, earlier):
        return False
    # Separate scans of one echo each all call it the first. Without numbers, only a common start
    # shows one scan; anonymisers set all times to midnight.
    repeated = {number for _, number in numbered(stack) & numbered(earlier)}
    is_timed = bool(stack.start_s and earlier.start_s)
    return not repeated or (
        repeated == {0} and is_timed and stack.seconds_from(earlier) <= _SAME_EXCITATION_S
    )
