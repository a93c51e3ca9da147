"""The scripts in examples/ run as written, and agree with the command."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from qsmprep.core.types import Grid
from qsmprep.workflows import init_qsm_wf
from tests.support.closed_forms import ball, sphere_field
from tests.support.datasets import FREQUENCY_MHZ, small_head, write_image, write_scan
from tests.support.running import CHI, values


def run_example(name, *arguments, cwd=None):
    script = Path(__file__).parents[1] / "examples" / name
    return subprocess.check_output([sys.executable, script, *arguments], text=True, cwd=cwd)


def test_functions_repeat_the_commands_map(undisturbed, tmp_path):
    dataset, out = undisturbed
    mask = out / "sub-01/anat/sub-01_desc-brain_mask.nii.gz"
    run_example("functions.py", dataset / "sub-01/anat", mask, tmp_path / "chi.nii.gz")
    chi, para, dia = (
        values(tmp_path / f"{part}chi.nii.gz") for part in ("", "paramagnetic_", "diamagnetic_")
    )
    assert np.abs(chi - values(out / CHI)).max() < 1e-4
    assert np.abs(para + dia - chi).max() < 1e-6


def test_embed_workflow(tmp_path):
    head = small_head(0, (0.005, 0.012, 0.019))
    write_scan(tmp_path / "raw", head, ending=".nii.gz")
    run_example("embed_workflow.py", tmp_path / "raw/sub-01/anat", tmp_path / "out", cwd=tmp_path)
    assert 0.09 < values(tmp_path / "out/qsm/chi.nii")[head.chi == 0.12].mean() < 0.14


def test_one_interface(tmp_path):
    shape, grid = (40, 40, 40), Grid((1.0, 1.0, 1.0))
    field = write_image(tmp_path / "field.nii", sphere_field(shape, grid, 5, 0.2), np.eye(4))
    mask = write_image(tmp_path / "mask.nii", ball(shape, grid, 18).astype(np.uint8), np.eye(4))
    chi = values(run_example("one_interface.py", field, mask, cwd=tmp_path).strip())
    assert 0.14 < chi[ball(shape, grid, 3)].mean() < 0.22


def test_read_outputs(undisturbed):
    lines = run_example("read_outputs.py", undisturbed[1]).splitlines()
    chi = values(undisturbed[1] / CHI)
    assert len(lines) == 3
    assert lines[0] == f"sub-01: spread {chi[chi != 0].std():.4f} ppm, relative to brain"


def test_the_workflow_takes_one_echo_a_mask_and_another_method(tmp_path):
    head = small_head(0, (0.012,))
    magnitude, phase = write_scan(tmp_path / "raw", head)
    mask = write_image(tmp_path / "mask.nii", head.brain.astype(np.uint8), head.affine)
    workflow = init_qsm_wf(
        method="lcu-sharp", parameters={"tkd": {"threshold": 0.2}}, reference="none"
    )
    workflow.base_dir = tmp_path
    workflow.inputs.inputnode.trait_set(
        magnitude=str(magnitude),
        phase=str(phase),
        echo_times=0.012,
        field_strength=FREQUENCY_MHZ / 42.577,
        mask=str(mask),
    )
    nodes = {node.name: node for node in workflow.run()}
    outputs = nodes["outputs"].result.outputs
    assert np.array_equal(values(nodes["brain_mask"].result.outputs.mask) > 0, head.brain)
    assert outputs.history.steps[-2].parameters["threshold"] == 0.2
    assert values(outputs.chi)[head.chi == 0.12].mean() > 0.04
