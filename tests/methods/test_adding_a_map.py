"""The manual's file and row are all that a new map needs."""

import csv
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from benchmarks.dicom_scanner import Exam
from tests.dicom.support import command
from tests.support.datasets import small_head, write_image
from tests.support.running import assert_valid, run, sidecar, values

ROOT = Path(__file__).parents[2]


def test_the_manuals_map_reaches_the_outputs_spaces_tables_report_and_export(tmp_path):
    pytest.importorskip("ants")
    nitransforms = pytest.importorskip("nitransforms")
    page = (ROOT / "docs/architecture.md").read_text()
    source, row = re.findall(r"```python\n(.*?)```", page, re.S)
    uncached = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "qsmprep", tmp_path / "qsmprep", ignore=uncached)
    kernels = "core/numerics/__pycache__"  # shared, to save compiling them again
    (package / kernels).symlink_to(ROOT / "qsmprep" / kernels)
    (tmp_path / source.split()[1]).write_text(source)
    table = package / "methods/table.py"
    table.write_text(table.read_text().replace("_MAP_STEPS = (\n", f"_MAP_STEPS = (\n{row},\n", 1))
    (tmp_path / "c.toml").write_text("[steps.absolute]\nfloor_ppm = 0.02")

    head, raw, mine, out = small_head(), *(tmp_path / name for name in ("raw", "mine", "out"))
    exam = Exam(tmp_path / "dicom", voxel_mm=(3.5,) * 3)
    exam.gradient_echo(4, head.signal, [1000 * time for time in head.times_s], enhanced=True)
    command("import", exam.folder, raw)
    scan, stem = nib.load(next(raw.rglob("*part-mag*.nii.gz"))), "sub-01/ses-01/anat/sub-01_ses-01"
    middle = np.zeros(scan.shape, np.uint8)
    middle[tuple(slice(size // 3, -size // 3) for size in scan.shape)] = 1
    write_image(raw / f"{stem}_T1w.nii", scan.get_fdata(dtype=np.float32), scan.affine)
    write_image(mine / f"{stem}_run-1_seg-middle_dseg.nii", middle, scan.affine)
    (mine / "seg-middle_dseg.tsv").write_text("index\tname\n1\tmiddle\n")
    for way in ("from-GRE_to-T1w", "from-T1w_to-GRE"):
        nitransforms.Affine().to_filename(mine / f"{stem}_run-1_{way}_mode-image_xfm.txt", "itk")
    options = ("--config", "c.toml", "--inversion", "tkd", "--output-spaces", "T1w", "-d", mine)
    run(raw, out, *options, reports=True, cwd=tmp_path)

    name = f"{out / stem}_run-1"
    chi, size = (values(f"{name}{desc}_Chimap.nii.gz") for desc in ("", "_desc-absolute"))
    assert (size > 0).any()
    assert np.array_equal(size, np.where(abs(chi) > np.float32(0.02), abs(chi), 0))
    described = sidecar(f"{name}_desc-absolute_Chimap.json")
    assert described["Parameters"]["absolute"] == {"floor_ppm": 0.02}
    assert described["EstimationAlgorithm"].endswith("was taken above 0.02 ppm.")
    assert np.allclose(values(f"{name}_space-T1w_desc-absolute_Chimap.nii.gz"), size, atol=1e-4)
    assert "<h4>Absolute χ</h4>" in (out / "sub-01.html").read_text()
    assert_valid(out)

    # The installed package has never heard of the map, and serves it from the records.
    run(raw, out, level="group")
    with (out / "group/regions.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    inside = (middle > 0) & (values(f"{name}_desc-qsm_mask.nii.gz") > 0)
    assert float(row["size_mean_ppm"]) == pytest.approx(size[inside].mean(), abs=1e-6)
    command("export", out, exam.folder, tmp_path / "export")
    slices = [pydicom.dcmread(file) for file in tmp_path.glob("export/*absolute_Chimap/*")]
    assert "Absolute" in slices[0].SeriesDescription
    most_ppb = max(
        own.pixel_array.max() * own.RescaleSlope + own.RescaleIntercept for own in slices
    )
    assert most_ppb == pytest.approx(1000 * size.max(), abs=0.51)


def test_the_manual_shows_todays_tree():
    tree = (ROOT / "docs/architecture.md").read_text().split("```")[1]
    folders = [file.parent.name for file in (ROOT / "qsmprep").rglob("__init__.py")]
    assert sorted(re.findall(r"^ *(\w+)/", tree, re.M)) == sorted(folders)
