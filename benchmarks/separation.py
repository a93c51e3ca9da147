"""Source separation against the truth: python -m benchmarks.separation WORK_DIR --studies DIR...

The studies are datasets that ``benchmarks.study`` made, with different seeds. All are scored, and
the first gets the lesions, the errors and the timing. The phantom needs the package qsm-forward.
"""

import argparse
import contextlib
import io
import shutil
from collections import defaultdict
from functools import lru_cache
from itertools import product
from pathlib import Path
from statistics import median

import nibabel as nib
import numpy as np
from scipy import ndimage

import qsmprep
from benchmarks.command import run as participant
from benchmarks.head_phantom import MHZ_PER_TESLA, dipole_field, save
from benchmarks.measure import measure
from benchmarks.score import xsim
from benchmarks.study import BASE, RELAXIVITY, read_truth, score_separation, write_scan
from benchmarks.tables import table
from qsmprep.methods.rows import full_parameters

DEFAULTS = full_parameters("separation", {})
R2_MAP = "derivatives/r2/sub-base/anat/sub-base_R2map.nii.gz"
TESLA = {"base": 3.0, "noisy": 3.0, "twoechoes": 3.0, "7t": 7.0}  # of the study's scans
REGIONS = {"iron": "Iron-rich nuclei", "striatum": "Striatum", "white": "White matter"}
LESION_PPM = 0.02
# The change of the sources' amount, in ppm, and of R2. That of susceptibility is the same in all.
LESIONS = {"iron": (LESION_PPM, 0.0), "myelin": (-LESION_PPM, 0.0), "oedema": (-LESION_PPM, -3.0)}


def run(dataset: Path, out: Path, *options: object) -> None:
    participant(dataset, out, "--separate-sources", "--nprocs", 1, *options)


@lru_cache(maxsize=4)
def read_output(out: Path, subject: str, name: str) -> nib.Nifti1Image:
    image = nib.load(out / f"sub-{subject}/anat/sub-{subject}_{name}.nii.gz")
    return nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)


def separated(out: Path, subject: str, has_r2: bool, r2_factor: float = 1, **parameters: float):
    """Para and dia from a run's own χ, R2* and R2, as the command makes them."""
    names = ("Chimap", "R2starmap", "desc-qsm_mask", "R2map")
    chi, r2star, mask, r2 = (read_output(out, subject, name) for name in names)
    r2 = nib.Nifti1Image(r2.get_fdata() * r2_factor, r2.affine) if has_r2 else None
    parts = qsmprep.separate_sources(chi, r2star, mask, TESLA.get(subject, 3.0), r2, **parameters)
    return [part.get_fdata() for part in parts]


def split_by_sign(out: Path, subject: str) -> list[np.ndarray]:
    """What χ gives without the decay, which a separation must beat."""
    chi = read_output(out, subject, "Chimap").get_fdata()
    return [np.maximum(chi, 0), np.minimum(chi, 0)]


def run_study(study: Path, work: Path) -> Path:
    """Some of its scans, and the base scan with lesions' field and decay added to its signal."""
    raw, anat = work / "lesions", study / "sub-base/anat"
    for way in TESLA:
        shutil.copytree(study / f"sub-{way}", raw / f"sub-{way}", dirs_exist_ok=True)
        shutil.copy(study / R2_MAP, raw / f"sub-{way}/anat/sub-{way}_R2map.nii.gz")
    shutil.copy(study / "dataset_description.json", raw)
    r2, where = nib.load(study / R2_MAP), read_truth(study, "planted-lesions")
    field = dipole_field(np.float32(LESION_PPM * where), r2.affine, "constant")
    magnitudes, phases = (sorted(anat.glob(f"*part-{part}*.nii.gz")) for part in ("mag", "phase"))
    for name, (amount_ppm, r2_change) in LESIONS.items():
        rate = 2j * np.pi * MHZ_PER_TESLA * BASE.tesla * field
        rate -= (RELAXIVITY * amount_ppm + r2_change) * where
        signals = [
            nib.load(magnitude).get_fdata() / 500
            * np.exp(1j * np.pi / 4096 * (nib.load(phase).get_fdata()) + rate * ms / 1000)
            for magnitude, phase, ms in zip(magnitudes, phases, BASE.echo_ms, strict=True)
        ]  # fmt: skip
        own = raw / f"sub-{name}/anat"
        write_scan(signals, BASE, r2.affine, own)
        changed = np.float32(r2.get_fdata() + r2_change * where)
        save(changed, r2.affine, own / f"sub-{name}_R2map.nii.gz")
    run(raw, work / "lesions-out")
    return work / "lesions-out"


def run_base(study: Path, out: Path) -> Path:
    run(study, out, "--participant-label", "base", "--derivatives", study / "derivatives/r2")
    return out


def accuracy_table(outs: dict[Path, Path]) -> str:
    """Each score's range over the studies."""
    ways = {
        "With R2": (True, {}),
        "With R2, constant 137": (True, {"r2prime_relaxivity": 137}),
        "Without R2": (False, {}),
        "Without R2, as R2* / 274": (False, {"r2star_relaxivity": 274, "baseline_r2star_per_s": 0}),
    }
    scores = defaultdict(list)
    for study, out in outs.items():
        for name, (has_r2, own) in ways.items():
            scores[name].append(score_separation(study, *separated(out, "base", has_r2, **own)))
        scores["χ split by its sign"].append(score_separation(study, *split_by_sign(out, "base")))

    def spread(found: list[dict[str, float]], key: str) -> str:
        ordered = sorted(one[key] for one in found)
        return "–".join(dict.fromkeys(f"{value:.3f}" for value in (ordered[0], ordered[-1])))

    rows = [[name, *(spread(found, key) for key in found[0])] for name, found in scores.items()]
    return table(" | XSIM, para | XSIM, dia | Para's share, striatum | iron-rich nuclei", rows)


def lesion_table(study: Path, out: Path) -> str:
    """A lesion is told rightly if the part that truly changed has changed more than the other."""
    lesions, count = ndimage.label(read_truth(study, "planted-lesions"))
    means_ppb = {
        (name, has_r2): 1000
        * np.array(
            [
                ndimage.mean(part, lesions, range(1, count + 1))
                for part in separated(out, name, has_r2)
            ]
        )
        for name in ("base", *LESIONS)
        for has_r2 in (True, False)
    }
    rows = []
    for name, (amount_ppm, _) in LESIONS.items():
        truth = 500 * np.array([LESION_PPM + amount_ppm, LESION_PPM - amount_ppm])
        rows.append([name, "{:+.0f}, {:+.0f}".format(*truth)])
        for has_r2 in (True, False):
            change = means_ppb[name, has_r2] - means_ppb["base", has_r2]
            right = np.count_nonzero(np.abs(change).argmax(axis=0) == truth.argmax())
            rows[-1] += ["{:+.1f}, {:+.1f}".format(*change.mean(axis=1)), f"{right} of {count}"]
    return table("Change of para, dia, ppb | Truth | With R2 | Told | Without | Told", rows)


def regional_tables(study: Path, out: Path) -> str:
    """What another scan of the same brain does, and what an error of 25% does."""
    regions = [read_truth(study, name) for name in REGIONS]

    def means_ppb(parts: list[np.ndarray]) -> np.ndarray:
        return np.array([[1000 * part[region].mean() for part in parts] for region in regions])

    def row(title: str, pairs: np.ndarray, sign: str = "") -> list[str]:
        return [title, *(f"{para:{sign}.0f}, {dia:{sign}.0f}" for para, dia in pairs)]

    scans = [row("Truth", means_ppb([read_truth(study, name) for name in ("para", "dia")]))]
    errors = []
    for has_r2, model, names in (
        (True, "With R2", ("r2_factor", "r2prime_relaxivity")),
        (False, "Without R2", ("r2star_relaxivity", "baseline_r2star_per_s")),
    ):
        found = {way: means_ppb(separated(out, way, has_r2)) for way in TESLA}
        scans += [row(f"{model}: {way}", pairs) for way, pairs in found.items()]
        for name, factor in product(names, (0.75, 1.25)):
            parts = separated(out, "base", has_r2, **{name: factor * DEFAULTS.get(name, 1)})
            title = f"`{name}`" if name in DEFAULTS else "R2"
            errors.append(row(f"{title} × {factor}", means_ppb(parts) - found["base"], "+"))
    header = " | ".join(["ppb", *REGIONS.values()])
    return f"{table(f'Para, dia, {header}', scans)}\n\n{table(f'Change, {header}', errors)}"


def phantom_table(work: Path) -> str:
    """qsm-forward simulates the gradient and the spin echoes; R2 is 13/s throughout."""
    import qsm_forward

    para, dia, inside = qsm_forward.generate_chisep_phantom([96, 96, 96])
    maps = {"chi": para + dia, "chi_pos": para, "chi_neg": dia, "R2": 13 * inside}
    maps |= dict.fromkeys(("mask", "seg", "M0", "R1", "R2star"), inside)
    for name, values in maps.items():
        save(np.float32(values), np.eye(4), work / f"phantom-maps/{name}.nii")
    tissue = qsm_forward.TissueParams(
        work / "phantom-maps", **{name: f"{name}.nii" for name in maps}
    )
    scan = qsm_forward.ReconParams(B0=3, peak_snr=100, random_seed=1)
    with contextlib.redirect_stdout(io.StringIO()):
        qsm_forward.generate_bids(tissue, scan, work / "phantom", chisep_signal=True, save_se=True)
    run(work / "phantom", work / "phantom-out", "--mask", "signal", "--phase-sign", "+1")

    out, rows = work / "phantom-out", []
    for name, found in {
        "With R2, the simulator's constant of 137": separated(
            out, "1", True, r2prime_relaxivity=137
        ),
        "With R2, the default of 114": separated(out, "1", True),
        "Without R2": separated(out, "1", False),
        "χ split by its sign": split_by_sign(out, "1"),
    }.items():
        pairs = list(zip(found, (para, dia), strict=True))
        rows.append([
            name,
            *(f"{xsim(part * inside, truth, inside > 0):.2f}" for part, truth in pairs),
            *(f"{part[truth != 0].mean() / truth[truth != 0].mean():.2f}" for part, truth in pairs),
            f"{1000 * found[0][(inside > 0) & (para + dia == 0)].mean():.1f}",
        ])  # fmt: skip
    header = " | XSIM, para | XSIM, dia | Share, para | Share, dia | Para where none is, ppb"
    return table(header, rows)


def cost_table(study: Path) -> str:
    """Runs with and without the flag take turns, so that a drift of the machine cancels."""
    command = (study, "OUT", "participant", "--participant-label", "base")
    ways = {"Without R2": (), "With an R2 map": ("--derivatives", study / "derivatives/r2")}
    measure(*command, "--separate-sources")  # compiles
    ratios: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(3):
        plain_s = measure(*command).seconds
        for name, options in ways.items():
            ratios[name].append(measure(*command, "--separate-sources", *options).seconds / plain_s)
    rows = [[name, f"{median(own) - 1:.0%}"] for name, own in ratios.items()]
    return table("--separate-sources | Added time", rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.separation", description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--studies", nargs="+", type=Path)
    parts = ("study", "phantom", "cost")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    if not options.studies and set(options.parts) != {"phantom"}:
        parser.error("only --parts phantom does without --studies")
    if "study" in options.parts:
        first, *others = options.studies
        outs = {first: run_study(first, options.work)}
        outs |= {one: run_base(one, options.work / f"out-{n}") for n, one in enumerate(others, 2)}
        print(accuracy_table(outs), end="\n\n", flush=True)
        for make in (lesion_table, regional_tables):
            print(make(first, outs[first]), end="\n\n", flush=True)
    if "phantom" in options.parts:
        print(phantom_table(options.work), end="\n\n", flush=True)
    if "cost" in options.parts:
        print(cost_table(options.studies[0].absolute()))


if __name__ == "__main__":
    main()
