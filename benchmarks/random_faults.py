"""Scans drawn at random for the benchmark of verdicts: sound protocols, and faults to add to them.

Strengths run from harmless to ruinous. Each kind has the codes of the findings that name its cause.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from benchmarks import hard_cases
from benchmarks.hard_cases import Head

# Of a head's six echoes. One echo alone always gets a warning, so it is no clean scan.
PROTOCOLS = ((0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4), (0, 1, 2, 3), (1, 2, 3), (0, 1, 3), (1, 3))


def choose_protocol(head: Head) -> None:
    """Echoes, noise, a readout and a vendor's habits, none of which is a fault."""
    rng = head.rng
    echoes = list(PROTOCOLS[rng.integers(len(PROTOCOLS))])
    head.signal, head.te = head.signal[echoes], head.te[echoes]
    head.signal = head.signal + rng.uniform(0, 2.5) * head.noise()
    if rng.random() < 0.25:
        readout = head.ramps()[rng.integers(2)]
        head.signal *= np.exp(1j * rng.uniform(-1, 1) * readout * _by_echo((-1) ** np.r_[echoes]))
    if rng.random() < 0.25:
        head.sidecar["MRAcquisitionType"] = "2D"
    if head.tesla == 3 and rng.random() < 0.3:
        head.te, head.tesla = 2 * head.te, 1.5  # the same phase, and half the R2*


def blank_background(head: Head) -> None:
    """As Philips's reconstruction does, from a reference scan and so whatever the ghosts."""
    near = ndimage.binary_dilation(ndimage.binary_fill_holes(head.labels > 0), iterations=4)
    head.signal = head.signal * near


def _by_echo(values) -> np.ndarray:
    return np.reshape(values, (-1, 1, 1, 1))


def _strength(head: Head, low: float, high: float) -> float:
    return float(np.exp(head.rng.uniform(np.log(low), np.log(high))))


def _signed(head: Head, low: float, high: float) -> float:
    return _strength(head, low, high) * head.rng.choice([-1, 1])


def _place(head: Head, where: np.ndarray) -> np.ndarray:
    return head.affine[:3] @ [*head.rng.choice(np.argwhere(where)), 1]


def _along(head: Head, axis: int, values: np.ndarray) -> np.ndarray:
    return values.reshape([-1 if other == axis else 1 for other in range(4)])


def electrode(head: Head) -> None:
    side = [head.rng.choice([-1, 1]), 1, 1]
    tip, entry = side * (np.array([(12, -14, -6), (34, 21, 60)]) + head.rng.uniform(-5, 5, (2, 3)))
    head.implant(np.linspace(tip, entry, 45), _strength(head, 100, 600), 1.5)


def metal_clip(head: Head) -> None:
    head.implant([_place(head, head.scored)], _strength(head, 3e3, 1e5), head.rng.uniform(2, 4))


def dental_work(head: Head) -> None:
    centre = np.array([0, 55, -70]) + head.rng.uniform(-1, 1, 3) * (25, 10, 8)
    head.implant([centre], _strength(head, 1e5, 5e6), 8)


def air_after_surgery(head: Head) -> None:
    radius = head.rng.uniform(4, 12)
    head.implant([_place(head, head.brain)], 9.4 * 4 / 3 * np.pi * radius**3, radius)


def breathing(head: Head) -> None:
    """The field changes from line to line of k-space, at the rate of breathing and by chance."""
    rng, axis = head.rng, head.rng.integers(1, 4)
    lines = head.signal.shape[axis]
    error = np.sin(2 * np.pi * (rng.uniform(0.08, 0.45) * np.arange(lines) + rng.random()))
    error = _along(head, axis, error + 0.5 * rng.standard_normal(lines))
    error = error * _strength(head, 0.1, 1.5) * (head.te / head.te[-1]) ** rng.choice([1, 2])
    head.signal = fft.ifft(fft.fft(head.signal, axis=axis) * np.exp(1j * error), axis=axis)


def nodding(head: Head) -> None:
    """The head jumps between places while k-space is filled, alike for all echoes."""
    rng, axis = head.rng, head.rng.integers(1, 3)
    lines = head.signal.shape[axis]
    stays = np.cumsum(rng.random(lines) < rng.uniform(0.1, 0.6))
    moves = _strength(head, 0.2, 2.5) * rng.standard_normal((3, stays[-1] + 1))[:, stays]
    moves = fft.ifftshift(moves - moves[:, [lines // 2]], axes=1)
    turns = sum(
        _along(head, axis, move) * _along(head, way, fft.fftfreq(head.signal.shape[way]))
        for way, move in enumerate(moves, 1)
    )
    spectrum = fft.fftn(head.signal, axes=(1, 2, 3)) * np.exp(2j * np.pi * turns)
    head.signal = fft.ifftn(spectrum, axes=(1, 2, 3))


def one_echo_ghosted(head: Head) -> None:
    echo, before = head.rng.integers(len(head.te)), head.signal
    hard_cases.ghosts(head, _strength(head, 0.2, 1.2) * (head.te[-1] / head.te[echo]).item() ** 2)
    head.signal = np.where(_by_echo(np.arange(len(head.te)) == echo), head.signal, before)


def echoes_scaled_apart(head: Head) -> None:
    steps = _signed(head, 0.05, 0.3) * head.rng.uniform(0, 2, len(head.te))
    head.signal *= _by_echo(np.exp(np.cumsum(steps) - steps[0]))


def slice_offsets(head: Head) -> None:
    hard_cases.slice_offsets(head, _strength(head, 0.05, 3), 0)


def slice_frequencies(head: Head) -> None:
    hard_cases.slice_offsets(head, head.rng.uniform(0, 1), _strength(head, 0.3, 15))


def one_echo_turned(head: Head) -> None:
    ramp = head.rng.uniform(-3, 3) * head.ramps()[head.rng.integers(3)] * head.rng.integers(2)
    head.signal[head.rng.integers(len(head.te))] *= np.exp(1j * (_signed(head, 0.3, 3.1) + ramp))


def interpolated_phase(head: Head) -> None:
    shift, order = (0, *head.rng.uniform(0.15, 0.5, 2), 0), head.rng.choice([1, 3])
    milliradians = 1000 * np.angle(head.signal)
    head.stored_phase = np.rint(ndimage.shift(milliradians, shift, order=order, mode="nearest"))


def filtered_phase(head: Head) -> None:
    low = ndimage.gaussian_filter(head.signal, _strength(head, 1.5, 6), axes=(1, 2, 3))
    head.signal *= np.exp(-1j * np.angle(low))


def heavy_noise(head: Head) -> None:
    head.signal += _strength(head, 4, 20) * head.noise()


def echo_moved(head: Head) -> None:
    echo, axis = head.rng.integers(len(head.te)), head.rng.integers(3)
    head.signal[echo] = np.roll(head.signal[echo], head.rng.choice([-2, -1, 1, 2]), axis)


def header_turned(head: Head) -> None:
    """The images were reoriented, so that the header no longer tells where B0 was."""
    turn = Rotation.from_euler("xy"[head.rng.integers(2)], _signed(head, 5, 40), degrees=True)
    head.affine = np.vstack([turn.as_matrix() @ head.affine[:3], head.affine[3]])


def craniectomy(head: Head) -> None:
    side = head.rng.choice([-1, 1])
    hard_cases.craniectomy(head, (70 * side, head.rng.uniform(-50, 20), head.rng.uniform(10, 45)))


def shifted_rim(head: Head) -> None:
    hard_cases.shifted_rim(head, head.rng.uniform(0.05, 0.4))


def small_head(head: Head) -> None:
    hard_cases.small_animal(head, _strength(head, 1 / 12, 0.8), head.tesla)


class Kind(NamedTuple):
    spoil: Callable[[Head], None]
    codes: tuple[str, ...]


_SOURCE, _MOTION, _SLICES = ("strong-sources",), ("ghosts",), ("slice-offsets",)
KINDS = {
    "electrode": Kind(electrode, _SOURCE),
    "metal clip": Kind(metal_clip, _SOURCE),
    "dental work": Kind(dental_work, _SOURCE),
    "air after surgery": Kind(air_after_surgery, _SOURCE),
    "breathing": Kind(breathing, _MOTION),
    "nodding": Kind(nodding, _MOTION),
    "one echo ghosted": Kind(one_echo_ghosted, _MOTION),
    "echo moved": Kind(echo_moved, ("echo-shift",)),
    "echoes scaled apart": Kind(echoes_scaled_apart, ("echo-scaling",)),
    "slice offsets": Kind(slice_offsets, _SLICES),
    "slice frequencies": Kind(slice_frequencies, _SLICES),
    "one echo turned": Kind(one_echo_turned, ("echo-offsets", "echo-misfit")),
    "interpolated phase": Kind(interpolated_phase, ("phase-interpolation",)),
    "filtered phase": Kind(filtered_phase, ("phase-filter",)),
    "heavy noise": Kind(heavy_noise, ("low-snr",)),
    "header turned": Kind(header_turned, ("b0-direction", "b0-mismatch")),
    "craniectomy": Kind(craniectomy, ("scalp-in-mask",)),
    "shifted rim": Kind(shifted_rim, ()),  # it is left out, and no finding names it
    "small head": Kind(small_head, ("mask-size",)),
}
