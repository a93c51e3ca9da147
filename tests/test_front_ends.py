"""The functions, the workflow and a dry run all agree with the command."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import qsmprep
from qsmprep import interfaces
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.derivatives.records import find_record
from qsmprep.methods.rows import full_parameters
from qsmprep.workflows import init_qsm_wf
from tests.support.datasets import FREQUENCY_MHZ, small_head
from tests.support.running import CHI, run, values

TESLA = FREQUENCY_MHZ / MHZ_PER_TESLA


def parts(dataset):
    return [sorted(map(str, dataset.glob(f"sub-01/anat/*{p}*.nii"))) for p in ("mag", "phase")]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_functions_give_the_commands_map(undisturbed):
    dataset, out = undisturbed
    magnitudes, phases = parts(dataset)
    brain = out / "sub-01/anat/sub-01_desc-brain_mask.nii.gz"
    field, weights = qsmprep.map_field(magnitudes, phases, small_head().times_s, TESLA, brain)
    local, mask = qsmprep.remove_background(field, brain, weights=weights)
    r2star = qsmprep.map_r2star(magnitudes, phases, small_head().times_s, TESLA, brain)
    commands = values(out / "sub-01/anat/sub-01_R2starmap.nii.gz")
    assert np.abs(r2star.get_fdata() - commands).max() < 1e-3
    chi = qsmprep.invert(local, mask, magnitude=magnitudes, weights=weights, r2star=r2star)
    assert isinstance(chi, nib.Nifti1Image)
    assert np.abs(chi.get_fdata() - values(out / CHI)).max() < 1e-4


@pytest.mark.parametrize(
    "overruling",
    [{"imaging_frequency_mhz": FREQUENCY_MHZ}, {"field_strength_t": np.float64(TESLA)}],
)
def test_the_workflow_gives_the_commands_map_and_heeds_its_options(
    undisturbed, tmp_path, overruling
):
    dataset, out = undisturbed
    workflow = init_qsm_wf(input_options=overruling)
    workflow.base_dir = str(tmp_path)
    inputs = workflow.inputs.inputnode
    inputs.magnitude, inputs.phase = parts(dataset)
    inputs.echo_times, inputs.field_strength = list(small_head().times_s), 7.0
    nodes = {node.name: node.result.outputs for node in workflow.run().nodes}
    assert np.abs(values(nodes["outputs"].chi) - values(out / CHI)).max() < 1e-4
    assert ("phase sign", "phase-sign") in {
        (d["topic"], d["code"]) for d in nodes["outputs"].decisions
    }


def test_the_interfaces_one_by_one_give_the_commands_maps(undisturbed, tmp_path):
    """With only the ports, and the names of files, that the first releases had."""

    def outputs(interface, **inputs):
        folder = tmp_path / interface.__name__
        folder.mkdir()
        return interface(**inputs).run(cwd=str(folder)).outputs

    dataset, out = undisturbed
    files = dict(zip(("magnitude_files", "phase_files"), parts(dataset), strict=True))
    times_s = list(small_head().times_s)
    read = outputs(interfaces.ReadScan, **files, echo_times=times_s, field_strength=TESLA)
    echoes = {
        port: getattr(read, port)
        for port in ("magnitude", "phase", "echo_times", "imaging_frequency")
    }
    brain = outputs(interfaces.MakeMask, **echoes)
    echoes["mask"] = brain.mask
    earlier = {"scan_decisions": read.decisions, "mask_decisions": brain.decisions}
    sign = outputs(interfaces.CheckSign, **echoes, **earlier, requested="-1")
    assert (sign.phase_sign, sign.decisions[:-1]) == (-1, read.decisions + brain.decisions)
    fitted = outputs(interfaces.FitR2star, **echoes, metadata=read.metadata)
    swi = outputs(interfaces.MakeSwi, **echoes)
    total = outputs(interfaces.MapField, **echoes, phase_sign=sign.phase_sign)
    inputs = {"field": total.out_file, "mask": total.out_mask, "weights": total.weights}
    local = outputs(interfaces.RemoveBackground, **inputs, history=total.history)
    inputs = {"field": local.out_file, "mask": local.out_mask, "weights": local.weights}
    guides = {"combined_magnitude": read.combined_magnitude, "r2star": fitted.r2star}
    chi = outputs(interfaces.Invert, **inputs, **guides)

    inside, negated = values(chi.out_mask) > 0, values(chi.out_file)
    assert np.abs(negated - negated[inside].mean() + values(out / CHI))[inside].max() < 2e-3
    for file, name in ((fitted.t2star, "T2starmap"), (swi.minip, "desc-minIP_T2starw")):
        assert np.allclose(values(file), values(out / f"sub-01/anat/sub-01_{name}.nii.gz"), 1e-3)
    made = (read.magnitude, read.phase, brain.mask, total.out_file, local.out_mask, chi.out_mask)
    names = ["magnitude", "phase", "mask", "total_field", "local_mask", "chi_mask"]
    assert [Path(file).stem for file in made] == names


def test_a_dry_run_makes_the_commands_decisions(undisturbed, tmp_path):
    dataset, out = undisturbed
    printed = run(dataset, tmp_path / "out", "--dry-run", "--participant-label", "01")
    decisions = find_record(out, "sub-01").findings
    assert len(decisions) > 3
    assert all(f"{decision.topic}: {decision.outcome}" in printed for decision in decisions)


def test_numpys_numbers_are_parameters_like_any_other():
    given = {"smoothing": np.float32(0.5), "iterations": np.int64(3), "r2star_edges": np.False_}
    taken = full_parameters("weak-harmonic", given)
    assert [(taken[key], type(taken[key])) for key in given] == [
        (0.5, float),
        (3, int),
        (False, bool),
    ]
    assert full_parameters("vsharp", {"radii_mm": np.array([9, 4])})["radii_mm"] == (9.0, 4.0)
