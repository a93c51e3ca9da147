"""Source separation as users meet it: the command, the function, the interface, the workflow."""

import csv
import json
from dataclasses import replace
from importlib.util import find_spec

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import qsmprep
from qsmprep.errors import InputError, SetupError
from qsmprep.interfaces import SeparateSources
from qsmprep.workflows import init_qsm_wf
from tests.support.datasets import FREQUENCY_MHZ, small_head, smooth_noise, write_image, write_scan
from tests.support.running import assert_valid, run, sidecar, values
from tests.support.spin_echoes import slice_train

TESLA = FREQUENCY_MHZ / 42.577478
CANCELLED_PPM = 0.03  # of each kind, in every voxel
CONSTANTS = {"r2prime_relaxivity": 150.0}  # not the default, so that each front end must pass it on
PARTS = ("paramagnetic", "diamagnetic")


def head_with_sources():
    """The small head with a decay that follows the model, its R2, and its paramagnetic part."""
    head = small_head(snr=300.0, background=False)
    chi = (head.chi - head.chi[head.brain].mean()) * head.brain
    r2 = 14 + 2 * smooth_noise(np.random.default_rng(5), chi.shape, 1.5)
    r2star = r2 + 150 * TESLA / 3 * (np.abs(chi) + 2 * CANCELLED_PPM)
    times_s = np.reshape(head.times_s, (-1, 1, 1, 1))
    decay = np.abs(head.signal[0]) * np.exp(-r2star * (times_s - times_s[0]))
    head = head.times(np.where(head.brain, decay / np.abs(head.signal), 1))
    return head, np.float32(r2 * head.brain), np.maximum(chi, 0) + CANCELLED_PPM


HEAD, R2, PARA = head_with_sources()
NUCLEI = HEAD.chi == 0.12
MOVED = np.eye(4)
MOVED[:3] = np.c_[Rotation.from_euler("x", 5, degrees=True).as_matrix(), [4, -3, 5]]


def output(out, subject, ending):
    return out / f"sub-{subject}/anat/sub-{subject}_{ending}"


def parts(out, subject):
    return [output(out, subject, f"desc-{part}_Chimap.nii.gz") for part in PARTS]


def options_for(maps):
    config = maps.with_name("config.toml")
    return ("--separate-sources", "--derivatives", maps, "--phase-sign", "+1", "--config", config)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One subject for each way to R2, and for each fault. Never write to it."""
    root = tmp_path_factory.mktemp("separation")
    raw, maps, out = root / "raw", root / "maps", root / "out"
    for subject in ("map", "mese", "slab", "none", "units", "high"):
        two_d = {"MRAcquisitionType": "2D"} if subject == "none" else {}
        write_scan(raw, HEAD, f"sub-{subject}", sidecar=two_d)
    write_scan(raw, replace(HEAD, signal=HEAD.signal[2:], times_s=HEAD.times_s[2:]), "sub-one")
    share = 0.002 / (HEAD.times_s[1] - HEAD.times_s[0])
    first, ratio = HEAD.signal[0], HEAD.signal[1] / HEAD.signal[0]
    close = np.stack([first, first * ratio**share]), (HEAD.times_s[0], HEAD.times_s[0] + 0.002)
    write_scan(raw, replace(HEAD, signal=close[0], times_s=close[1]), "sub-close")
    for subject, r2 in {"map": R2, "high": 3 * R2}.items():
        write_image(output(maps, subject, "R2map.nii"), r2, HEAD.affine)
    t2_ms = np.divide(1000, R2, out=np.full_like(R2, np.nan), where=R2 > 0)[..., :26]
    path = write_image(output(raw, "slab", "T2map.nii"), t2_ms, HEAD.affine)
    path.with_suffix(".json").write_text('{"Units": "ms"}')
    write_image(output(raw, "units", "T2map.nii"), np.float32(70 * HEAD.brain), HEAD.affine)
    rates = np.linspace(4, 24, 21)
    for echo, train in enumerate(slice_train(rates, 0.012, 6, transmit=0.9), 1):
        signal = np.float32(np.interp(R2, rates, train) * HEAD.brain)
        path = write_image(
            output(raw, "mese", f"echo-{echo}_MESE.nii"), signal, MOVED @ HEAD.affine
        )
        path.with_suffix(".json").write_text(json.dumps({"EchoTime": 0.012 * echo}))
    for subject in ("map", "slab"):
        labels = np.uint8(NUCLEI + 2 * (HEAD.brain & ~NUCLEI))
        path = write_image(output(maps, subject, "seg-own_dseg.nii"), labels, HEAD.affine)
        path.with_suffix(".tsv").write_text("index\tname\n1\tnuclei\n2\trest\n")
    write_image(output(raw, "map", "T1w.nii"), np.abs(HEAD.signal[0]), HEAD.affine)
    for way in ("from-GRE_to-T1w", "from-T1w_to-GRE"):
        nitransforms.Affine().to_filename(output(maps, "map", f"{way}_mode-image_xfm.txt"), "itk")
    (maps / "dataset_description.json").write_text('{"Name": "R2", "BIDSVersion": "1.10.0"}')
    (root / "config.toml").write_text("[steps.separation]\nr2prime_relaxivity = 150\n")
    return raw, maps, out, run(raw, out, *options_for(maps))


@pytest.mark.parametrize("subject", ["map", "mese"])
def test_with_r2_the_maps_are_right_and_add_up(study, subject):
    out = study[2]
    para, dia = map(values, parts(out, subject))
    valued = values(output(out, subject, "desc-separation_mask.nii.gz")) > 0
    chi = values(output(out, subject, "Chimap.nii.gz"))
    assert valued[HEAD.brain & (chi != 0)].mean() > 0.98
    np.testing.assert_allclose((para + dia)[valued], chi[valued], atol=5e-4)
    for region in (NUCLEI, HEAD.brain):
        assert para[region & valued].mean() == pytest.approx(PARA[region].mean(), rel=0.12)
    both = valued & HEAD.brain
    assert np.abs(values(output(out, subject, "R2map.nii.gz")) - R2)[both].mean() < 0.4
    assert sidecar(parts(out, subject)[0])["Warnings"] == []


def test_the_sidecars_say_what_was_done(study):
    out = study[2]
    fitted, assumed = (sidecar(parts(out, subject)[0]) for subject in ("mese", "none"))
    assert "stimulated echoes, and rigidly registered" in fitted["EstimationAlgorithm"]
    assert fitted["Findings"]["separation"]["relaxivity_per_s_per_ppm"] == round(50 * TESLA, 1)
    assert "R2 was not measured" in assumed["EstimationAlgorithm"]
    assert "separation" not in sidecar(output(out, "mese", "Chimap.nii.gz"))["Findings"]
    for subject, kind in (("map", "3D"), ("none", "2D")):
        found = sidecar(output(out, subject, "R2starmap.nii.gz"))["Findings"]["r2star"]
        assert found["dephasing_correction"] == kind
    assert_valid(out)


@pytest.mark.parametrize(
    ("subject", "message"),
    [("one", "two or more echoes"), ("units", "units must be others"), ("high", "R2 is above R2*")],
)
def test_a_fault_is_named_and_chi_is_still_written(study, subject, message):
    _, _, out, printed = study
    assert any(f"sub-{subject}" in line and message in line for line in printed.splitlines())
    assert output(out, subject, "Chimap.nii.gz").exists()
    assert not any(path.exists() for path in parts(out, subject))


def test_close_echoes_are_warned_of_for_the_parts_alone(study):
    out = study[2]
    assert "span only 2 ms" in " ".join(sidecar(parts(out, "close")[1])["Warnings"])
    assert "span only" not in json.dumps(sidecar(output(out, "close", "Chimap.nii.gz")))


def test_beyond_a_slab_there_is_no_value(study):
    _, _, out, printed = study
    assert "R2 covers only" in printed
    for part, whole in zip(parts(out, "slab"), parts(out, "map"), strict=True):
        assert not values(part)[..., 26:].any()
        np.testing.assert_allclose(values(part)[..., :24], values(whole)[..., :24], atol=1e-6)


def test_the_region_table_holds_both_parts(study):
    out = study[2]
    with output(out, "slab", "seg-own_stats.tsv").open() as file:
        nuclei = next(csv.DictReader(file, delimiter="\t"))
    valued = NUCLEI & (values(output(out, "slab", "desc-separation_mask.nii.gz")) > 0)
    for name, path in zip(("para", "dia"), parts(out, "slab"), strict=True):
        expected = values(path)[valued].mean()
        assert float(nuclei[f"{name}_mean_ppm"]) == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module")
def referenced(study, tmp_path_factory):
    """One subject again: with another reference, a report, and a T1w that lies on the scan."""
    raw, maps, _, _ = study
    out = tmp_path_factory.mktemp("referenced")
    options = ["--reference", "nuclei", "--participant-label", "map", *options_for(maps)]
    if find_spec("ants"):
        options += ["--output-spaces", "T1w"]
    run(raw, out, *options, reports=True)
    return out


def test_the_reference_moves_chi_and_not_its_parts(study, referenced):
    assert abs(sidecar(output(referenced, "map", "Chimap.nii.gz"))["ReferenceValue"]) > 0.05
    for moved, plain in zip(parts(referenced, "map"), parts(study[2], "map"), strict=True):
        np.testing.assert_allclose(values(moved), values(plain), atol=1e-6)
        assert sidecar(moved)["ReferenceRegion"] == "brain"


def test_the_report_shows_both_parts_and_their_model(referenced):
    page = (referenced / "sub-map.html").read_text()
    assert all(f'alt="{part.capitalize()} part of χ"' in page for part in PARTS)
    assert "with a measured R2" in page


@pytest.mark.skipif(not find_spec("ants"), reason="needs the extra 'registration'")
def test_both_parts_go_into_other_spaces(referenced):
    for part, native in zip(PARTS, parts(referenced, "map"), strict=True):
        carried = values(output(referenced, "map", f"space-T1w_desc-{part}_Chimap.nii.gz"))
        np.testing.assert_allclose(carried[NUCLEI], values(native)[NUCLEI], atol=1e-4)


def inputs_of(out, subject):
    endings = {"chi": "Chimap", "r2star": "R2starmap", "mask": "desc-qsm_mask"}
    return {key: str(output(out, subject, f"{end}.nii.gz")) for key, end in endings.items()}


@pytest.mark.parametrize("subject", ["mese", "none"])
def test_the_function_and_the_interface_give_the_commands_maps(study, subject, tmp_path):
    out = study[2]
    inputs = inputs_of(out, subject) | {"field_strength": TESLA}
    if subject == "mese":
        inputs["r2"] = str(output(out, subject, "R2map.nii.gz"))
    outputs = SeparateSources(**inputs, parameters=CONSTANTS).run(cwd=tmp_path).outputs
    images = qsmprep.separate_sources(**inputs, **CONSTANTS)
    for image, part, path in zip(images, PARTS, parts(out, subject), strict=True):
        np.testing.assert_allclose(image.get_fdata(), values(path), atol=1e-6)
        np.testing.assert_allclose(values(getattr(outputs, part)), values(path), atol=1e-6)


def test_the_function_registers_an_r2_on_another_grid(study):
    r2 = nib.Nifti1Image(
        R2[::-1], MOVED @ HEAD.affine @ np.diag([-1, 1, 1, 1]) @ _shift(1 - len(R2))
    )
    inputs = inputs_of(study[2], "map") | CONSTANTS
    para, _ = qsmprep.separate_sources(**inputs, field_strength=TESLA, r2=r2)
    assert np.abs(para.get_fdata() - values(parts(study[2], "map")[0]))[HEAD.brain].mean() < 1e-3


def _shift(voxels):
    return nib.affines.from_matvec(np.eye(3), [voxels, 0, 0])


def test_the_function_refuses_wrong_units(study):
    inputs = inputs_of(study[2], "none") | {"field_strength": 3}
    for key, factor, message in (("chi", 1000, "ppb"), ("r2star", 1e-3, "has a median of")):
        scaled = nib.Nifti1Image(values(inputs[key]) * factor, HEAD.affine)
        with pytest.raises(InputError, match=message):
            qsmprep.separate_sources(**inputs | {key: scaled})
    with pytest.raises(InputError, match="tesla"):
        qsmprep.separate_sources(**inputs | {"field_strength": 123.2})
    with pytest.raises(SetupError, match="r2prime_relaxivity"):
        qsmprep.separate_sources(**inputs, r2prime_relaxivity=0)


def test_the_workflow_gives_the_commands_maps(study, tmp_path):
    raw, maps, out, _ = study
    workflow = init_qsm_wf(
        separate_sources=True, phase_sign="+1", parameters={"separation": CONSTANTS}
    )
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.trait_set(
        magnitude=sorted(map(str, raw.glob("sub-map/anat/*mag*.nii"))),
        phase=sorted(map(str, raw.glob("sub-map/anat/*phase*.nii"))),
        echo_times=list(HEAD.times_s),
        field_strength=TESLA,
        r2=str(output(maps, "map", "R2map.nii")),
    )
    node = next(node for node in workflow.run() if node.name == "outputs")
    made = values(node.result.outputs.diamagnetic)
    np.testing.assert_allclose(made, values(parts(out, "map")[1]), atol=1e-5)
