"""Find a simulated head in a folder of them, or make it there."""

from dataclasses import replace
from pathlib import Path

from benchmarks.head_phantom import PRESETS, Scan, simulate

SCANS = {
    **PRESETS,
    "noisy": replace(PRESETS["3t"], snr=15.0),
    "15t": replace(PRESETS["3t"], tesla=1.5, snr=25.0),
    "slab": replace(PRESETS["3t"], shape=(192, 224, 48)),
    "fine-slab": Scan((352, 416, 96), (0.5, 0.5, 0.5), snr=20.0, oversampling=1.25),
    # Ten times the voxels of 3t. Without oversampling, so that it can be simulated in memory.
    "fine": Scan((414, 482, 344), (0.464, 0.464, 0.464), oversampling=1.0),
}


def head(folder: Path, name: str, seed: int = 1) -> Path:
    """The BIDS dataset ``folder/<name>-<seed>``, with its truth in ``derivatives/truth``."""
    dataset = folder / f"{name}-{seed}"
    # The description is written last, so an interrupted simulation is made again.
    if not (dataset / "dataset_description.json").exists():
        simulate(SCANS[name], dataset, seed)
    return dataset
