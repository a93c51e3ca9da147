"""Accuracy of the real command, with its defaults, beside the targets and the peer."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

import qsmprep
from benchmarks.heads import head
from benchmarks.score import nrmse, score, score_in_vivo, xsim
from benchmarks.tables import table

SEEDS = (1, 2, 3)


class Figures(NamedTuple):
    xsim: float
    nrmse: float
    nuclei_ppb: float

    def __str__(self) -> str:
        return f"{self.xsim:.3f} / {self.nrmse:g} / {self.nuclei_ppb:g}"


TARGETS = {
    "3t": Figures(0.58, 48, 3),
    "7t": Figures(0.53, 56, 4),
    "oblique": Figures(0.52, 58, 5),
    "lesions": Figures(0.55, 35, 3),
    "single-echo": Figures(0.42, 68, 8),
}
# QSM.rs of July 2026 at seed 1, measured apart: its default (RTS) and its best here (WH-QSM).
PEER = {
    "3t": (Figures(0.383, 71, 14.9), Figures(0.478, 60, 3.6)),
    "7t": (Figures(0.280, 104, 26.3), Figures(0.442, 93, 5.6)),
    "oblique": (Figures(0.318, 98, 17.3), Figures(0.398, 105, 9.1)),
    "lesions": (Figures(0.328, 56, 12.1), Figures(0.404, 60, 5.8)),
    "single-echo": (Figures(0.197, 113, 24.8), ""),
}
OTHER_SCANS = {
    "noisy": "SNR 15",
    "15t": "1.5 T, SNR 25",
    "small": "2 mm",
    "tiny": "3 mm",
    "slab": "48 mm slab",
    "fine-slab": "48 mm slab at 0.5 mm, SNR 20",
}
QUOTED_IN_VIVO = [
    ("Target", 0.535, 59, 0.88),
    ("QSM.rs, RTS", 0.474, 71.7, 0.82),
    ("Best classical entry on the QSM-CI board (MEDI, tuned to this scan)", 0.531, 60.0, ""),
    ("Best entry on that board (LPCNN, a trained network)", 0.586, 52.1, ""),
]
QSM_FORWARD_SCANS = {
    "3 T, SNR 100": ("--B0", "3", "--peak-snr", "100"),
    "3 T, SNR 20": ("--B0", "3", "--peak-snr", "20"),
    "7 T, no noise": ("--B0", "7"),
}
_MEASURES = "XSIM | NRMSE % | Nuclei, ppb | Slope | Coverage | Spill"


def reconstruct(dataset: Path, *options: str) -> np.ndarray:
    """The map that the command makes of a dataset with one scan."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        command = [sys.executable, "-m", "qsmprep", dataset, out, "participant", "--no-reports"]
        run = subprocess.run([*command, *options], capture_output=True, text=True, check=False)
        if run.returncode:
            raise SystemExit(f"qsmprep failed on {dataset}:\n{run.stdout}{run.stderr}")
        (path,) = out.glob("sub-*/anat/*_Chimap.nii.gz")
        return nib.load(path).get_fdata()


def missed(found: dict[str, float], target: Figures) -> list[str]:
    met = {
        "XSIM": found["xsim"] >= target.xsim,
        "NRMSE": found["nrmse"] <= target.nrmse,
        "nuclei": found["nuclei_ppb"] <= target.nuclei_ppb,
        "slope": 0.95 <= found["slope"] <= 1.05,
        "coverage": found["coverage"] >= 0.97,
        "spill": found["spill"] < 0.01,
    }
    return [name for name, passed in met.items() if not passed]


def _cells(found: dict[str, float]) -> list[str]:
    digits = {"xsim": 3, "nrmse": 1, "nuclei_ppb": 1, "slope": 3, "coverage": 3, "spill": 3}
    return [f"{found[name]:.{count}f}" for name, count in digits.items()]


def _scored(heads: Path, name: str, seed: int = 1) -> dict[str, float]:
    dataset = head(heads, name, seed)
    return score(dataset, reconstruct(dataset))


def heads_table(heads: Path) -> str:
    rows = []
    for name, target in TARGETS.items():
        for seed in SEEDS:
            found = _scored(heads, name, seed)
            rows.append((f"`{name}`", seed, *_cells(found), ", ".join(missed(found, target))))
    return table(f"Head | Seed | {_MEASURES} | Targets missed", rows)


def targets_table() -> str:
    rows = [(f"`{name}`", target, *PEER[name]) for name, target in TARGETS.items()]
    return table("XSIM / NRMSE % / nuclei, ppb | Target | QSM.rs, RTS | QSM.rs, WH-QSM", rows)


def other_scans_table(heads: Path) -> str:
    rows = [(title, *_cells(_scored(heads, name))) for name, title in OTHER_SCANS.items()]
    return table(f"Scan | {_MEASURES}", rows)


def in_vivo_table(folder: Path) -> str:
    rows = []
    for title, magnitude in (("qsmprep", folder / "magn.nii.gz"), ("qsmprep, no magnitude", None)):
        chi = qsmprep.invert(
            folder / "phs_tissue.nii.gz", folder / "msk.nii.gz", magnitude=magnitude
        )
        found = score_in_vivo(folder, chi.get_fdata())
        rows.append(
            (title, f"{found['xsim']:.3f}", f"{found['nrmse']:.1f}", f"{found['iron']:.2f}")
        )
    return table("In vivo | XSIM | NRMSE % | Iron", [*rows, *QUOTED_IN_VIVO])


def qsm_forward_table(simulator: str) -> str:
    rows = []
    for title, options in QSM_FORWARD_SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            dataset = Path(folder, "bids")
            command = [simulator, "simple", dataset, "--random-seed", "1", *options]
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
            chi = reconstruct(dataset, "--mask", "signal")
            truth, mask = (
                nib.load(next(dataset.glob(f"derivatives/**/*_{suffix}.nii"))).get_fdata()
                for suffix in ("Chimap", "mask")
            )
        rows.append((title, *_score_cylinders(chi, truth, mask > 0)))
    return table("qsm-forward | XSIM | NRMSE % | Cylinders, ppb | Slope | Coverage", rows)


def _score_cylinders(chi: np.ndarray, truth: np.ndarray, mask: np.ndarray) -> list[str]:
    """Both maps are taken relative to the large cylinder that holds the others."""
    valued = mask & (chi != 0)
    truth = (truth - np.median(truth[mask])) * mask
    chi = (chi - chi[valued & (truth == 0)].mean()) * valued
    cylinders, count = ndimage.label(truth != 0)
    found, expected = (ndimage.mean(v, cylinders, range(1, count + 1)) for v in (chi, truth))
    return [
        f"{xsim(chi, truth, mask):.3f}",
        f"{nrmse(chi[mask], truth[mask]):.1f}",
        f"{1000 * np.abs(found - expected).mean():.1f}",
        f"{np.polyfit(expected, found, 1)[0]:.3f}",
        f"{valued.sum() / mask.sum():.3f}",
    ]


def tables(heads: Path, in_vivo: Path | None = None) -> Iterator[str]:
    """Each table in Markdown, as soon as it is measured."""
    yield heads_table(heads)
    yield targets_table()
    yield other_scans_table(heads)
    yield in_vivo_table(in_vivo) if in_vivo else "In vivo: skipped, since --in-vivo is not given."
    simulator = shutil.which("qsm-forward")
    yield qsm_forward_table(simulator) if simulator else "qsm-forward: skipped, not on the PATH."
