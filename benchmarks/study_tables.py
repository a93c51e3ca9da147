"""The study's scores as tables: by seed, by protocol, and for each method and inversion."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import study
from benchmarks.command import participant_run
from benchmarks.tables import table
from qsmprep.methods.table import METHODS, STEPS, steps_of

SEEDS = (1, 2, 3)
# Each is scanned as it is and with the planted changes, at seed 1.
PROTOCOLS = {
    "snr-8": ("SNR 8", {"snr": 8.0}),
    "short": ("Echoes at 4, 9 and 14 ms, SNR 30", {"echo_ms": (4.0, 9.0, 14.0), "snr": 30.0}),
    "long": ("Four echoes, 10 to 40 ms", {"echo_ms": (10.0, 20.0, 30.0, 40.0)}),
    "15t": ("1.5 T, SNR 25", {"tesla": 1.5, "snr": 25.0}),
}
CHOICES_WAYS = (*study.PAIR, "noisy")
# Each row's figures at seed 1 of QSM.rs with RTS and with iLSQR, quoted.
ROWS = {
    "XSIM / NRMSE %": ("0.33 / 87", "0.27 / 109"),
    "Share: striatum, iron": ("0.76, 0.80", "0.73, 0.80"),
    "Share: cortex": ("0.70", "0.82"),
    "Recovered: striatum": ("0.75", "0.75"),
    "Recovered: cortex": ("0.58", "0.64"),
    "Recovered: lesions": ("0.74", "0.77"),
    "Recovered: microbleeds": ("0.95", "0.72"),
    "Decoy, ppb": ("0.9", "0.9"),
    "Shift, ppb: noisy": ("1.5", "0.4"),
    "Shift, ppb: tilted": ("19.7", "12.3"),
    "Shift, ppb: 7t": ("1.5", "0.1"),
    "Shift, ppb: twoechoes": ("1.1", "0.5"),
    "Shift, ppb: thick": ("5.0", "6.4"),
    "Shift, ppb: slab": ("8.2", "11.6"),
    "Shift, ppb: oneecho": ("13.8", ""),
}


def made(heads: Path, source: Path, seed: int = 1, protocol: str | None = None) -> Path:
    """The study in a folder of datasets, made if it is not there."""
    dataset = heads / f"study-{protocol or seed}"
    if not (dataset / "dataset_description.json").exists():
        changes, ways = (PROTOCOLS[protocol][1], study.PAIR) if protocol else ({}, study.WAYS)
        study.make(source, dataset, seed, replace(study.BASE, **changes), ways)
    return dataset


def maps_of(dataset: Path, ways: Iterable[str], *options: str) -> dict[str, np.ndarray]:
    with participant_run(dataset, "--participant-label", *ways, *options) as out:
        paths = {way: next(out.glob(f"sub-{way}/anat/*_Chimap.nii.gz")) for way in ways}
        return {way: nib.load(path).get_fdata(dtype=np.float32) for way, path in paths.items()}


def largest_shifts(scores: dict) -> dict[str, str]:
    """By way, the largest of the three values' shifts, in ppb."""
    return {way: f"{max(map(abs, ppb.values())):.1f}" for way, ppb in scores["shift_ppb"].items()}


def cells(scores: dict) -> dict[str, str]:
    """The scores under the names of ``ROWS``."""
    share = scores["share"]
    return {
        "XSIM / NRMSE %": f"{scores['xsim']:.3f} / {scores['nrmse']:.1f}",
        "Share: striatum, iron": f"{share['striatum']:.2f}, {share['iron']:.2f}",
        "Share: cortex": f"{share['cortex']:.2f}",
        **{f"Recovered: {name}": f"{value:.2f}" for name, value in scores["recovered"].items()},
        "Decoy, ppb": f"{abs(scores['decoy_ppb']):.1f}",
        **{f"Shift, ppb: {way}": ppb for way, ppb in largest_shifts(scores).items()},
    }


def by_row(title: str, found: dict[str, dict[str, str]]) -> str:
    header = " | ".join([title, *next(iter(found.values()))])
    return table(header, [(name, *row.values()) for name, row in found.items()])


def seeds_table(heads: Path, source: Path) -> str:
    datasets = [made(heads, source, seed) for seed in SEEDS]
    found = [cells(study.score_study(d, maps_of(d, study.WAYS))) for d in datasets]
    seeds = " | ".join(f"Seed {seed}" for seed in SEEDS)
    return table(
        f"The study | {seeds} | QSM.rs, RTS | QSM.rs, iLSQR",
        [(name, *(each[name] for each in found), *quoted) for name, quoted in ROWS.items()],
    )


def protocols_table(heads: Path, source: Path) -> str:
    usual, found = maps_of(made(heads, source), ["base"])["base"], {}
    for protocol, (title, _) in PROTOCOLS.items():
        dataset = made(heads, source, protocol=protocol)
        maps = maps_of(dataset, study.PAIR) | {"from the base scan": usual}
        found[title] = cells(study.score_study(dataset, maps))
    return by_row("Protocol", found)


def choices() -> list[tuple[str, str]]:
    """Each method, and each other inversion of the default's local field."""
    others = [name for name in steps_of("inversion") if name not in METHODS["default"].steps]
    inversions = [("--inversion", name) for name in others if STEPS[name].takes == "local field"]
    return [*(("--method", name) for name in METHODS), *inversions]


def choices_table(heads: Path, source: Path) -> str:
    dataset, found = made(heads, source), {}
    for choice in choices():
        scores = study.score_study(dataset, maps_of(dataset, CHOICES_WAYS, *choice))
        found[f"`{' '.join(choice)}`"] = cells(scores)
    return by_row("Choice", found)
