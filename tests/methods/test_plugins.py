"""Steps from outside the package: as functions, and as plug-ins that the command finds."""

import csv
import os
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import nibabel as nib
import numpy as np
import pytest

import qsmprep
from qsmprep.core.types import Grid
from qsmprep.derivatives.records import find_record
from qsmprep.errors import SetupError
from qsmprep.plugins import Estimate, Finding
from tests.support.closed_forms import ball, sphere_field
from tests.support.datasets import FREQUENCY_MHZ, small_head, write_dataset, write_image
from tests.support.reading import images
from tests.support.running import CHI, assert_valid, run, sidecar, values

ROOT = Path(__file__).parents[2]
ANAT = "sub-01/anat/sub-01_"

OTHERS = """
from qsmprep.plugins import Estimate, Finding, Method, Product, Step

def crash(field, mask):
    return 1 / 0

def double(r2star, mask, *, factor: float = 2.0):
    misspelt = ("twise",)
    finding = Finding("doubled", "done", {"most": r2star.max()}, "It is too high.", True, misspelt)
    return Estimate(factor * r2star, mask, findings=(finding,))

CRASH = Step("crash", crash, "inversion"), Method("crash", ("best-path", "vsharp", "crash"))
TWICE = Product("twice", "Twice R2*", "R2starmap", "1/s", "R2* doubled.", desc="twice")
DOUBLE = Step("double", double, "map", citations=("A paper, 2020.",), products=(TWICE,))
def masking(label):
    product = Product("x", "X", "R2map", "1/s", "X.", "x", mask=label)
    return Step(label, double, "map", products=(product,))

BRAIN, QSM = masking("brain"), masking("qsm")
TOTAL = Method("paramagnetic", ("best-path", "vsharp", "tkd"))
GAP = Method("gap", ("best-path", "tkd"))
MISNAMED = Step("other", crash, "inversion")
"""
POINTS = {
    "crash": "others:CRASH",
    "double": "others:DOUBLE",
    "brain": "others:BRAIN",
    "qsm": "others:QSM",
    "paramagnetic": "others:TOTAL",
    "gap": "others:GAP",
    "misnamed": "others:MISNAMED",
    "absent": "no_such_module:STEP",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with examples/plugin as pip installs it, and a package of odd and broken ones."""
    folder = tmp_path_factory.mktemp("site")
    options = ["--quiet", "--no-index", "--no-build-isolation", "--target", folder]
    pip = [sys.executable, "-m", "pip", "install", *options, ROOT / "examples/plugin"]
    subprocess.run(pip, check=True)
    (folder / "others.py").write_text(OTHERS)
    (about := folder / "others-0.5.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: others\nVersion: 0.5\n")
    lines = [f"{name} = {target}" for name, target in POINTS.items()]
    (about / "entry_points.txt").write_text("\n".join(["[qsmprep.steps]", *lines]))
    return folder


def with_plugins(site):
    return {"PYTHONPATH": os.pathsep.join([str(site), os.environ.get("PYTHONPATH", "")])}


def test_the_example_runs_with_its_provenance_and_again_when_it_is_edited(site, tmp_path):
    raw, out, env = write_dataset(tmp_path / "raw"), tmp_path / "out", with_plugins(site)
    (tmp_path / "c.toml").write_text("[steps.tikhonov]\ndamping = 0.002")
    options = ("--inversion", "tikhonov", "--config", tmp_path / "c.toml", "-w", tmp_path / "work")
    run(raw, out, *options, env=env)
    assert 0.07 < values(out / CHI)[small_head().chi == 0.12].mean() < 0.13
    described = sidecar(out / CHI)
    assert described["Parameters"]["tikhonov"] == {"damping": 0.002}
    assert described["Versions"]["qsmprep-tikhonov"] == "1.0"
    assert described["Recipe"].startswith("best-path+vsharp+tikhonov@")
    assert (
        "(damping 0.002) (plug-in qsmprep-tikhonov 1.0)" in (out / "logs/CITATION.md").read_text()
    )

    with (site / "qsmprep_tikhonov.py").open("a") as file:
        file.write("# edited\n")
    printed = run(raw, out, *options, env=env)
    assert "(vsharp) (done before)\nsub-01: susceptibility (tikhonov)\n" in printed
    assert sidecar(out / CHI)["Recipe"] != described["Recipe"]


def test_broken_plugins_are_named_and_stop_nothing_else(site, tmp_path):
    raw, mine, out = write_dataset(tmp_path / "raw"), tmp_path / "mine", tmp_path / "out"
    head = small_head()
    write_image(mine / f"{ANAT}seg-deep_dseg.nii", np.uint8(head.chi == 0.12), head.affine)
    (mine / "seg-deep_dseg.tsv").write_text("index\tname\n1\tiron\n")
    (tmp_path / "c.toml").write_text("[steps.double]\nenabled = true\n[steps.absent]\ngain = 2")
    options = (
        "--method",
        "crash",
        "gap",
        "absent",
        "tikhonov",
        "-d",
        mine,
        "--config",
        tmp_path / "c.toml",
    )
    printed = run(raw, out, *options, env=with_plugins(site), status=1, reports=True)
    assert "The step 'crash' of others 0.5 failed at" in printed
    assert "others.py, line 5: ZeroDivisionError" in printed
    assert printed.count("'absent' of others 0.5 cannot be loaded: ModuleNotFoundError") == 1
    assert "The method 'gap' of others 0.5 cannot run" in printed
    assert printed.count("Voxel size") == 1
    assert "bug in qsmprep" not in printed

    (made,) = find_record(out, "sub-01").maps.values()
    assert (made.method, made.level) == ("tikhonov", "take note")
    assert made.measures["snr"] > 10
    assert "A paper, 2020." in made.references
    assert "DO NOT USE twice R2*. Doubled. It is too high." in printed
    twice = out / f"{ANAT}desc-twice_R2starmap.nii.gz"
    assert np.array_equal(values(twice), 2 * values(out / f"{ANAT}R2starmap.nii.gz"))
    assert "doubled" in [own["code"] for own in sidecar(twice)["QualityFindings"]]
    with (out / f"{ANAT}seg-deep_desc-tikhonov_stats.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert float(row["twice_mean_per_s"]) == pytest.approx(
        2 * float(row["r2star_mean_per_s"]), 1e-3
    )
    assert "<h4>Twice R2*</h4>" in (out / "sub-01.html").read_text()
    assert_valid(out)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--inversion", "absent"), "cannot be loaded"),
        (("--inversion", "misnamed"), "must be a Step or a Method named 'misnamed'"),
        (("--method", "paramagnetic"), "would share a Chimap's name"),
        (("--config", "brain"), "would share a mask's name"),
        (("--config", "qsm"), "would share a mask's name"),
        (("--background", "tikhonov"), "no background step 'tikhonov'"),
    ],
)
def test_a_plugin_that_cannot_serve_is_refused_before_any_work(
    site, example, tmp_path, options, words
):
    (tmp_path / options[1]).write_text(f"[steps.{options[1]}]")
    env = with_plugins(site)
    assert words in run(example, tmp_path / "out", *options, env=env, cwd=tmp_path, status=2)
    assert not (tmp_path / "out").exists()


SHAPE, GRID = (24, 28, 32), Grid((1.0, 1.0, 1.0))


@pytest.fixture
def sphere():
    """A field and its mask, stored with B0 along the first axis."""
    affine = np.eye(4)[[2, 1, 0, 3]]
    volumes = (sphere_field(SHAPE, GRID, 4, 0.2), ball(SHAPE, GRID, 10))
    return [nib.Nifti1Image(volume.astype(np.float32), affine) for volume in volumes]


def test_a_function_gets_its_data_and_parameters_and_may_work_in_place(sphere):
    seen = {}

    def mine(field, grid, weights=None, gain=1):
        seen.update(b0=grid.b0, weights=weights)
        field *= gain
        return field.astype(np.float64)

    field, inside = (image.get_fdata() for image in sphere)
    chi = qsmprep.invert(*sphere, method=mine, gain=3).get_fdata()
    assert seen == {"b0": (1.0, 0.0, 0.0), "weights": None}
    assert np.allclose(chi, 3 * (field - field[inside > 0].mean()) * inside, atol=1e-6)
    assert np.array_equal(sphere[0].get_fdata(), field)


def annotated(field: "any prose", gain: Annotated[float, "a note"] = 1.0):  # noqa: F722
    return field * gain


@pytest.mark.parametrize(
    ("function", "gain"),
    [
        (annotated, 3),
        (lambda field, /, *, mask=None, gain=None: field * mask * gain.mean(), np.full(2, 3.0)),
        (lambda field, gain=(1, 1): field * gain[0], (3, 3)),
        (lambda field, **options: field * options["gain"], 3),
    ],
)
def test_a_function_may_be_written_in_any_usual_way(sphere, function, gain):
    plain = qsmprep.invert(*sphere, method=lambda field: field).get_fdata()
    assert np.allclose(qsmprep.invert(*sphere, method=function, gain=gain).get_fdata(), 3 * plain)


def test_a_function_can_narrow_the_mask_and_warn(sphere):
    def mine(field, mask):
        warned = Finding("mine", "done", warning="Half is gone.")
        return Estimate(np.where(mask, field, np.nan), mask & (field > 0), findings=(warned,))

    with pytest.warns(UserWarning, match="Half is gone"):
        local, mask = qsmprep.remove_background(*sphere, mine)
    assert np.array_equal(local.get_fdata() > 0, mask.get_fdata() > 0)
    assert local.get_fdata().min() == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_function_maps_the_field_and_is_given_weights():
    def first_difference(echoes):
        turned = np.angle(np.exp(1j * (echoes.phase[1] - echoes.phase[0])))
        return turned / np.diff(echoes.radians_per_ppm)[0]

    head = small_head()
    brain = nib.Nifti1Image(np.uint8(head.brain), head.affine)
    arguments = (*images(head), head.times_s, FREQUENCY_MHZ / 42.577478, brain)
    field, weights = qsmprep.map_field(*arguments, method=first_difference)
    assert np.median(abs(field.get_fdata() - head.field)[head.brain]) < 0.01
    assert np.mean(weights.get_fdata()[head.brain] > 0) > 0.99


@pytest.mark.parametrize(
    ("function", "parameters", "error", "words"),
    [
        (lambda feild: feild, {}, SetupError, "Did you mean 'field'"),
        (lambda field: field, {"gain": 2}, SetupError, "no parameter 'gain'"),
        (lambda field, *, gain: field, {}, SetupError, "no default for 'gain'"),
        (lambda field: field.T, {}, SetupError, "shape of its mask"),
        (lambda field: field * 1j, {}, SetupError, "real numbers"),
        (lambda field: (field,) * 3, {}, SetupError, "real numbers"),
        (lambda field: None, {}, SetupError, "real numbers"),
        (lambda field: 0 * field, {}, SetupError, "no value other than 0"),
        (lambda field: np.nan * field, {}, SetupError, "not finite"),
        (lambda field: 1 / 0, {}, ZeroDivisionError, "division"),
    ],
)
def test_a_function_that_misbehaves_is_told_how(sphere, function, parameters, error, words):
    with pytest.raises(error, match=words):
        qsmprep.invert(*sphere, method=function, **parameters)
