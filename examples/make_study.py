"""A made-up study for the tutorial: python examples/make_study.py STUDY_DIR

Six copies of the example's head, each with its own noise. In each nucleus, people vary by 2 ppb in
susceptibility and by 1/s in R2*. The three patients have 15 ppb more in the putamen.
"""

import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

HERE, STUDY = Path(__file__).resolve().parent, Path(sys.argv[1])
EXAMPLE, LABELS = HERE.parent / "bids_example", HERE / "labels/sub-01/anat"
GROUPS = ["control", "patient"] * 3
PUTAMEN = 2
NOISE = 6  # as much again as the example has
COUNTS_PER_RADIAN = 4096 / np.pi

nuclei = nib.load(LABELS / "sub-01_seg-nuclei_dseg.nii.gz").get_fdata().astype(int)
kx, ky, kz = np.meshgrid(*map(np.fft.fftfreq, nuclei.shape), indexing="ij", sparse=True)
dipole = 1 / 3 - kz**2 / (kx**2 + ky**2 + kz**2 + 1e-12)
rng = np.random.default_rng(1)
# By subject and label; 0 is all other tissue.
chi_ppm, r2star_per_s = (
    np.pad(rng.normal(0, sd, (len(GROUPS), nuclei.max())), [(0, 0), (1, 0)]) for sd in (0.002, 1)
)
chi_ppm[np.equal(GROUPS, "patient"), PUTAMEN] += 0.015


def save(counts: np.ndarray, path: Path) -> None:
    image = nib.load(path)
    nib.Nifti1Image(np.rint(counts).astype(np.int16), image.affine, image.header).to_filename(path)


for number, (chi, r2star) in enumerate(zip(chi_ppm, r2star_per_s, strict=True), 1):
    subject = f"sub-{number:02}"
    anat, labels = STUDY / subject / "anat", STUDY / "derivatives/labels" / subject / "anat"
    for source, folder in ((EXAMPLE / "sub-01/anat", anat), (LABELS, labels)):
        folder.mkdir(parents=True, exist_ok=True)
        for file in source.iterdir():
            shutil.copyfile(file, folder / file.name.replace("sub-01", subject))
    field_ppm = np.fft.ifftn(np.fft.fftn(chi[nuclei]) * dipole).real
    for echo in (1, 2, 3):
        magnitude, phase = sorted(anat.glob(f"*_echo-{echo}_*.nii.gz"))
        sidecar = json.loads(phase.with_suffix("").with_suffix(".json").read_text())
        rate = 2j * np.pi * sidecar["ImagingFrequency"] * field_ppm - r2star[nuclei]
        exponent = 1j * nib.load(phase).get_fdata() / COUNTS_PER_RADIAN + rate * sidecar["EchoTime"]
        signal = nib.load(magnitude).get_fdata() * np.exp(exponent)
        signal += rng.normal(0, NOISE, signal.shape) + 1j * rng.normal(0, NOISE, signal.shape)
        save(np.abs(signal), magnitude)
        save(np.minimum(np.angle(signal) * COUNTS_PER_RADIAN, 4095), phase)

shutil.copyfile(EXAMPLE / "dataset_description.json", STUDY / "dataset_description.json")
rows = [f"sub-{number:02}\t{group}\n" for number, group in enumerate(GROUPS, 1)]
(STUDY / "participants.tsv").write_text("".join(["participant_id\tgroup\n", *rows]))
