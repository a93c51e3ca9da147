"""Scans as patients and scanners really give them, each made from one clean simulated head.

    python -m benchmarks.head_phantom small HEAD
    python -m benchmarks.hard_cases HEAD WORK_DIR [NAME ...]

Each case is written to WORK_DIR, run through the `qsmprep` on the PATH, and judged. `error` is the
NRMSE in percent over 6 mm inside the brain, less the clean head's. The words asked of a warning
only show that it names the cause. Each case stands for a kind: sizes and places will differ.
"""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import fft, ndimage

from benchmarks.head_phantom import LABEL, MHZ_PER_TESLA, dipole_field, save
from benchmarks.score import nrmse


class Head:
    """A 2 mm head with its truth. ``signal`` is complex, with the echoes first."""

    def __init__(self, root: Path) -> None:
        magnitudes = sorted(root.glob("sub-01/anat/*part-mag*.nii.gz"))
        sidecars = [json.loads(Path(str(m)[:-7] + ".json").read_text()) for m in magnitudes]
        phases = (nib.load(str(m).replace("part-mag", "part-phase")) for m in magnitudes)
        self.signal = np.stack([nib.load(m).get_fdata() for m in magnitudes])
        self.signal = self.signal * np.exp([1j * np.pi / 4096 * p.get_fdata() for p in phases])
        self.te = np.array([sidecar["EchoTime"] for sidecar in sidecars])[:, None, None, None]
        self.tesla, self.affine = (
            sidecars[0]["MagneticFieldStrength"],
            nib.load(magnitudes[0]).affine,
        )
        self.chi, brain, self.labels, self.field = (
            nib.load(root / "derivatives/truth" / f"{name}.nii.gz").get_fdata()
            for name in ("chi", "brain", "labels", "totalfield")
        )
        self.brain = brain > 0
        self.scored = ndimage.distance_transform_edt(self.brain, 2) > 6
        self.sidecar: dict[str, str] = {}
        self.flags: list[str] = []
        self.stored_phase: np.ndarray | None = None
        self.implanted: list[np.ndarray] = []  # each source's voxel
        self.rng = np.random.default_rng(0)

    def noise(self) -> np.ndarray:
        real, imaginary = self.rng.standard_normal((2, *self.signal.shape))
        return 6.25 * (real + 1j * imaginary)

    def turn(self, field_ppm: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * MHZ_PER_TESLA * self.tesla * self.te * field_ppm)

    def offsets_mm(self, centre) -> np.ndarray:
        voxels = np.moveaxis(np.indices(self.brain.shape), 0, -1)
        return nib.affines.apply_affine(self.affine, voxels) - centre

    def ramps(self) -> tuple[np.ndarray, ...]:
        axes = (np.linspace(-1, 1, n) for n in self.brain.shape)
        return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))

    def retime(self, echo_ms) -> None:
        flat, span, first = self.signal / self.turn(self.field), np.ptp(self.te), self.te[0]
        rate = np.angle(flat[1] * flat[0].conj() + flat[2] * flat[1].conj()) / (span / 2)
        decay = np.clip(np.log((abs(flat[0]) + 1) / (abs(flat[2]) + 1)) / span, 0, 200)
        self.te = np.divide(echo_ms, 1000)[:, None, None, None]
        self.signal = flat[0] * np.exp((1j * rate - decay) * (self.te - first))
        self.signal = self.signal * self.turn(self.field) + self.noise()

    def implant(self, centres, ppm_mm3: float, void_mm: float) -> None:
        """Point sources that dephase their surroundings. The nearest 10 mm are not scored."""
        field, void = np.zeros(self.brain.shape), np.zeros(self.brain.shape, bool)
        for centre in centres:
            offset = self.offsets_mm(centre)
            r = np.linalg.norm(offset, axis=-1) + 1e-3
            lobes = 3 * (offset[..., 2] / r) ** 2 - 1
            field += ppm_mm3 / (4 * np.pi) * lobes / np.maximum(r, 2) ** 3
            void |= r < void_mm
            self.implanted.append(np.linalg.solve(self.affine, [*centre, 1])[:3])
        factor = self.turn(field) * ~void
        for slope in np.gradient(field):
            factor *= np.sinc(MHZ_PER_TESLA * self.tesla * self.te * slope)
        lost = np.sqrt(np.clip(1 - abs(factor) ** 2, 0, 1))
        self.signal = self.signal * factor + self.noise() * lost
        self.scored &= ~ndimage.binary_dilation(void, iterations=5)

    def write(self, root: Path) -> None:
        phase = np.angle(self.signal) if self.stored_phase is None else self.stored_phase
        for echo, te in enumerate(self.te.ravel()):
            for part, data in (("mag", abs(self.signal[echo])), ("phase", phase[echo])):
                path = root / f"sub-01/anat/sub-01_echo-{echo + 1}_part-{part}_MEGRE.nii"
                save(data.astype(np.float32), self.affine, path)
                sidecar = {"Manufacturer": "Siemens", "EchoTime": float(te)}
                sidecar["ImagingFrequency"] = MHZ_PER_TESLA * self.tesla
                path.with_suffix(".json").write_text(json.dumps(sidecar | self.sidecar))
        (root / "dataset_description.json").write_text('{"Name": "Case", "BIDSVersion": "1.10.0"}')


@dataclass(frozen=True)
class Result:
    error: float = np.inf  # over the voxels that have a value
    coverage: float = 0.0  # of the scored voxels
    spill: float = 0.0  # the share of the map over 5 mm outside the brain
    offset_ppb: float = 0.0  # of the scored voxels' mean, against the truth's
    messages: str = ""

    def says(self, words: str) -> bool:
        return bool(re.search(words, self.messages, re.IGNORECASE))

    def clean(self, most_error: float = 5) -> bool:
        return self.error <= most_error and self.coverage >= 0.95


Judge = Callable[[Result], bool]


def electrode(head: Head, tip=(12, -14, -6), entry=(34, 21, 60)) -> Judge:
    """A lead for deep brain stimulation."""
    head.implant(np.linspace(tip, entry, 45), 280, 1.5)
    return lambda result: result.clean(8) and result.says("metal|implant")


def metal_clip(head: Head, centre=(25, 5, 10), ppm_mm3: float = 3e4) -> Judge:
    head.implant([centre], ppm_mm3, 3)
    return lambda result: result.clean(10) and result.says("metal|implant")


def ghosts(head: Head, radians: float = 0.5, axis: int = 1) -> Judge:
    """Breathing changes the field from one line of k-space to the next, most in late echoes."""
    lines = head.signal.shape[axis]
    error = np.sin(2 * np.pi * 0.23 * np.arange(lines)) + 0.5 * head.rng.standard_normal(lines)
    error = error.reshape([-1 if a == axis else 1 for a in range(4)])
    error = error * radians * (head.te / head.te[-1]) ** 2
    head.signal = fft.ifft(fft.fft(head.signal, axis=axis) * np.exp(1j * error), axis=axis)
    return lambda result: result.says("motion|ghost")


def echoes_scaled_apart(head: Head, factors=(1, 1.25, 1.6)) -> Judge:
    head.signal *= np.reshape(factors, (-1, 1, 1, 1))
    return lambda result: result.clean() and result.says(r"R2\*")


def slice_offsets(head: Head, radians: float = 0.3, hertz: float = 0.0) -> Judge:
    """A 2D scan, each of whose slices has its own phase."""
    head.sidecar["MRAcquisitionType"] = "2D"
    phase, frequency = head.rng.standard_normal((2, head.signal.shape[3]))
    head.signal *= np.exp(1j * (radians * phase + 2 * np.pi * hertz * frequency * head.te))
    return lambda result: result.clean(8)


def one_echo_turned(head: Head, echo: int = 2, radians: float = 3.1, ramp: float = 0.0) -> Judge:
    head.retime([5, 10, 15, 20, 25])
    head.signal[echo] *= np.exp(1j * (radians + ramp * head.ramps()[1]))
    return lambda result: result.clean(8)


def craniectomy(head: Head, centre=(70, -15, 30)) -> Judge:
    """Soft tissue where a part of the skull was."""
    near = np.linalg.norm(head.offsets_mm(centre), axis=-1) < 45
    gap = ndimage.distance_transform_edt(~head.brain, 2)
    bone = near & (head.labels == LABEL["bone"]) & (gap < 14)
    coil = np.angle(ndimage.gaussian_filter((head.signal / head.turn(head.field))[0], 3))
    change = dipole_field(2 * ndimage.gaussian_filter(bone * 1.0, 0.5), head.affine, "constant")
    soft = 420 * np.exp(-30 * head.te + 1j * coil)
    soft = soft * head.turn(ndimage.gaussian_filter(head.field + change, 1.5)) + head.noise()
    filled = near & ~head.brain & ndimage.binary_dilation(bone) & (head.labels > 0)
    head.signal = np.where(filled, soft, head.signal * head.turn(change))
    return lambda result: result.clean() and result.spill < 0.01


def shifted_rim(head: Head, ppm: float = 0.2) -> Judge:
    """The voxels next to the skull hold some marrow or fat, and so are off resonance."""
    rim = ndimage.binary_dilation(head.labels == LABEL["bone"]) & ~head.brain
    head.signal *= head.turn(-ppm * rim)
    return lambda result: result.clean(8) and abs(result.offset_ppb) < 3


def specimen_in_bright_fluid(head: Head, fluid: float = 2100) -> Judge:
    x, y, z = head.ramps()
    wet = ndimage.binary_erosion(((x / 0.9) ** 2 + (y / 0.93) ** 2 < 1) & (abs(z) < 0.95), None, 2)
    wet |= head.brain
    jar = ndimage.gaussian_filter(ndimage.binary_dilation(wet, iterations=2) * 1.0, 0.6)
    tissue = abs(head.signal) * np.exp(-15 * head.te)
    magnitude = np.where(head.brain, tissue, fluid * np.exp(-2 * head.te) * wet)
    field = dipole_field(head.chi - 9.4 * jar, head.affine, "constant")
    head.signal = magnitude * head.turn(field) + head.noise()
    head.flags += ["--mask", "signal"]
    return Result.clean


def small_animal(head: Head, scale: float = 1 / 12, tesla: float = 9.4) -> Judge:
    """The same head, much smaller. Susceptibility does not depend on size."""
    head.affine[:3] *= scale
    head.te, head.tesla = head.te * head.tesla / tesla, tesla
    return lambda result: result.clean() and not result.says("slab|cuts")


def infant(head: Head) -> Judge:
    return small_animal(head, 0.65, 3.0)


def ge_interpolated_phase(head: Head) -> Judge:
    """Milliradians that were interpolated across their wraps, and overshoot."""
    head.sidecar["Manufacturer"] = "GE"
    milliradians = -1000 * np.angle(head.signal)
    head.stored_phase = np.rint(ndimage.shift(milliradians, (0, 0.3, 0.3, 0), mode="nearest"))
    return lambda result: result.says("real and imaginary")


CASES: dict[str, Callable[[Head], Judge]] = {
    case.__name__: case
    for case in (
        electrode,
        metal_clip,
        ghosts,
        echoes_scaled_apart,
        slice_offsets,
        one_echo_turned,
        craniectomy,
        shifted_rim,
        specimen_in_bright_fluid,
        small_animal,
        infant,
        ge_interpolated_phase,
    )
}


def run(head: Head, folder: Path, command: str, clean_error: float = 0.0) -> Result:
    shutil.rmtree(folder, ignore_errors=True)
    head.write(folder / "raw")
    arguments = [command, folder / "raw", folder / "out", "participant", *head.flags]
    done = subprocess.run(arguments, capture_output=True, text=True)
    lines = (done.stdout + done.stderr).replace(str(folder), "").splitlines()
    messages = "\n".join(line for line in lines if done.returncode or ": warning" in line)
    if done.returncode:
        return Result(messages=messages)
    chi = np.nan_to_num(nib.load(folder / "out/sub-01/anat/sub-01_Chimap.nii.gz").get_fdata())
    valued = chi != 0
    scored, far = head.scored & valued, ndimage.distance_transform_edt(~head.brain, 2) > 5
    truth = head.chi - head.chi[head.brain].mean()
    return Result(
        nrmse(chi[scored], truth[scored]) - clean_error,
        scored.sum() / head.scored.sum(),
        (valued & far).sum() / valued.sum(),
        1000 * (chi - truth)[scored].mean(),
        messages,
    )


def judge_all(root: Path, work: Path, cases: dict, command: str = "qsmprep") -> list[str]:
    """Prints a line a case, and gives the names of those that fail."""
    clean, failed = run(Head(root), work / "clean", command), []
    for name, case in cases.items():
        head = Head(root)
        judge = case(head)
        result = run(head, work / name, command, clean.error)
        failed += [] if judge(result) else [name]
        print(
            f"{'ok  ' if judge(result) else 'FAIL'} {name:26} error {result.error:+5.0f}  "
            f"coverage {result.coverage:.2f}  spill {result.spill:.3f}  "
            f"offset {result.offset_ppb:+.0f} ppb  {result.messages.count(': warning')} warnings",
            flush=True,
        )
    return failed


if __name__ == "__main__":
    if len(sys.argv) < 3:
        raise SystemExit(__doc__)
    chosen = {name: CASES[name] for name in sys.argv[3:] or CASES}
    sys.exit(bool(judge_all(Path(sys.argv[1]), Path(sys.argv[2]), chosen)))
