"""Accuracy of the real command, with its defaults, beside the peer's.

python -m benchmarks.accuracy [--tables ...] --heads DIR --in-vivo CHALLENGE_2016
"""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

import qsmprep
from benchmarks import study_tables
from benchmarks.command import participant_run
from benchmarks.heads import head
from benchmarks.score import LESIONS, nrmse, regions_in_vivo, score, score_in_vivo, xsim
from benchmarks.study import IN_VIVO_HELP
from benchmarks.tables import table


class Figures(NamedTuple):
    xsim: float
    nrmse: float
    nuclei_ppb: float

    def __str__(self) -> str:
        return f"{self.xsim:g} / {self.nrmse:g} / {self.nuclei_ppb:g}"


FLOORS = {
    "3t": Figures(0.65, 44, 4),
    "7t": Figures(0.65, 45, 4),
    "oblique": Figures(0.58, 56, 4),
    "lesions": Figures(0.62, 32, 4),
    "single-echo": Figures(0.52, 56, 8),
}
OTHER_SCANS = {"small": "2 mm", "tiny": "3 mm", "slab": "48 mm slab"}
ADDED_NOISE_PPM = 0.003
QUOTED_IN_VIVO = [
    ("QSM.rs, RTS", 0.474, 72, 0.82, 15.5, 0.91, 1.3),
    ("QSM.rs, iLSQR", 0.383, 87, 0.85, 17.7, 1.12, 0.5),
    ("A plain Wiener filter", 0.557, 57, 0.63, 27.2, 0.67, 0.5),
]
QSM_FORWARD_SCANS = {
    "3 T, SNR 100": ("--B0", "3", "--peak-snr", "100"),
    "3 T, SNR 20": ("--B0", "3", "--peak-snr", "20"),
    "7 T, no noise": ("--B0", "7"),
}
_MEASURES = "XSIM | NRMSE % | Nuclei, ppb | Slope | Coverage | Spill"


def reconstruct(dataset: Path, *options: str) -> np.ndarray:
    """The map that the command makes of a dataset with one scan."""
    with participant_run(dataset, *options) as out:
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


def heads_table(heads: Path, seed: int = 1) -> str:
    rows = []
    for name, floor in FLOORS.items():
        found = _scored(heads, name, seed)
        lesions = ", ".join(f"{found[lesion]:.2f}" for lesion in LESIONS if lesion in found)
        rows.append((f"`{name}`", *_cells(found), lesions, floor, ", ".join(missed(found, floor))))
    return table(f"Head | {_MEASURES} | Bleed, calcification | Floor | Missed", rows)


def other_scans_table(heads: Path) -> str:
    rows = [(title, *_cells(_scored(heads, name))) for name, title in OTHER_SCANS.items()]
    return table(f"Scan | {_MEASURES}", rows)


def in_vivo_table(folder: Path) -> str:
    field, mask = nib.load(folder / "phs_tissue.nii.gz"), folder / "msk.nii.gz"
    noise = np.random.default_rng(0).normal(0, ADDED_NOISE_PPM, field.shape)
    noisy = nib.Nifti1Image(field.get_fdata() + noise, field.affine, field.header)
    rows = []
    for title, magnitude in (("qsmprep", folder / "magn.nii.gz"), ("qsmprep, no magnitude", None)):
        maps = [qsmprep.invert(f, mask, magnitude=magnitude).get_fdata() for f in (field, noisy)]
        found = score_in_vivo(folder, maps[0])
        clean, moved = (regions_in_vivo(folder, chi)[:6] for chi in maps)
        found["noise"] = 1000 * np.abs(moved - clean).mean()
        digits = {"xsim": 3, "nrmse": 1, "iron": 2, "regions_ppb": 1, "white": 2, "noise": 1}
        rows.append((title, *(f"{found[name]:.{count}f}" for name, count in digits.items())))
    header = "In vivo | XSIM | NRMSE % | Iron | Regions, ppb | White matter | Noise, ppb"
    return table(header, [*rows, *QUOTED_IN_VIVO])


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


OF_THE_CHALLENGE = {
    "study": study_tables.seeds_table,
    "protocols": study_tables.protocols_table,
    "in-vivo": lambda _, folder: in_vivo_table(folder),
    "choices": study_tables.choices_table,
}
SIMULATED = {"heads": heads_table, "other-scans": other_scans_table}
TABLES = (*OF_THE_CHALLENGE, *SIMULATED, "qsm-forward")


def tables(heads: Path, in_vivo: Path | None, names: Iterable[str] = TABLES) -> Iterator[str]:
    """Each table in Markdown, as soon as it is measured."""
    for name in names:
        if name in SIMULATED:
            yield SIMULATED[name](heads)
        elif name in OF_THE_CHALLENGE:
            make = OF_THE_CHALLENGE[name]
            yield make(heads, in_vivo) if in_vivo else f"{name}: skipped without --in-vivo."
        else:
            simulator = shutil.which("qsm-forward")
            yield qsm_forward_table(simulator) if simulator else f"{name}: not on the PATH."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--heads", type=Path, default=Path(".benchmarks"), help="for the datasets")
    parser.add_argument("--in-vivo", type=Path, help=IN_VIVO_HELP)
    options = parser.parse_args()
    for markdown in tables(options.heads, options.in_vivo, options.tables):
        print(markdown, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
