"""One clean scan, rewritten into each form that people have, must read the same."""

import json
from dataclasses import asdict, replace
from itertools import permutations

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qsmprep.errors import InputError
from qsmprep.scans.masks import find_mask
from qsmprep.scans.reading import inspect_scan, read_images, read_scan, scan_from_files
from tests.support.datasets import (
    FREQUENCY_MHZ,
    edit_sidecar,
    high_passed,
    small_head,
    write_image,
    write_scan,
)
from tests.support.reading import finding, images, local_field_error, read, read_head

HEAD = small_head()
STEP_RAD = np.pi / 2048


def assert_reads_as(reading, head=HEAD, where=...):
    echoes, truth = reading.echoes, head.echoes()
    assert echoes.times_s == truth.times_s
    assert np.abs(echoes.phase).max() <= np.pi + 1e-5
    np.testing.assert_allclose(echoes.magnitude[:, where], truth.magnitude[:, where], rtol=1e-5)
    error = np.angle(np.exp(1j * (echoes.phase - truth.phase)))[:, where]
    assert np.abs(error).max() < STEP_RAD


def rewrite(paths, change):
    for path in paths:
        image = nib.load(path, mmap=False)
        write_image(path, change(np.asarray(image.dataobj)), image.affine)


def test_a_clean_read_only_dataset_in_an_awkward_folder(tmp_path):
    root = tmp_path / "sub-9_run-3 données [1]"
    write_scan(root, ending=".nii.gz")
    before = {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]}
    for path in before:
        path.chmod(0o555)
    reading = read(root)
    assert_reads_as(reading)
    assert {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]} == before
    assert [d.topic for d in reading.findings if d.warning] == []
    assert str(tmp_path) not in json.dumps([asdict(d) for d in reading.findings], allow_nan=False)


@pytest.mark.parametrize("parts", [("real", "imag"), ("real", "imag", "mag", "phase")])
def test_real_and_imaginary_parts(tmp_path, parts):
    write_scan(tmp_path, parts=parts)
    assert_reads_as(read(tmp_path))


@pytest.mark.parametrize("echo", ["_echo-1", ""])
def test_one_echo(tmp_path, echo):
    head = small_head(times_s=(0.02,))
    write_scan(tmp_path, head, suffix="T2starw")
    for path in list(tmp_path.glob("sub-01/anat/*")):
        path.rename(path.with_name(path.name.replace("_echo-1", echo)))
    assert_reads_as(read(tmp_path), head)


def test_a_4d_file_with_its_echoes_out_of_order(tmp_path):
    shuffled = replace(HEAD, signal=HEAD.signal[[2, 0, 1]], times_s=(0.017, 0.005, 0.011))
    for path in write_scan(tmp_path):
        path.unlink()
    for image, part in zip(images(shuffled), ("mag", "phase"), strict=True):
        image.to_filename(tmp_path / f"sub-01/anat/sub-01_part-{part}_MEGRE.nii")
    sidecar = {"EchoTime": shuffled.times_s, "ImagingFrequency": FREQUENCY_MHZ}
    (tmp_path / "MEGRE.json").write_text(json.dumps(sidecar))
    assert_reads_as(read(tmp_path))
    (tmp_path / "MEGRE.json").write_text(json.dumps({**sidecar, "EchoTime": 0.005}))
    with pytest.raises(InputError, match=r"part-mag.* holds 3 volume.* but has 1 echo time"):
        read(tmp_path)


def test_one_list_of_times_shared_by_the_files_of_all_echoes(tmp_path):
    write_scan(tmp_path, sidecar={"EchoTime": HEAD.times_s})
    assert_reads_as(read(tmp_path))


def test_paths_and_images_go_the_same_way_as_a_dataset(tmp_path):
    paths = write_scan(tmp_path)
    arguments = paths[::2], paths[1::2], np.array(HEAD.times_s), FREQUENCY_MHZ
    scan = scan_from_files(*arguments)
    assert inspect_scan(scan).shape == HEAD.brain.shape
    for reading in (read_scan(scan), read_images(*arguments), read_head(HEAD)):
        assert_reads_as(reading)
    assert read_images(paths[0], str(paths[1]), 5, FREQUENCY_MHZ).echoes.times_s == (0.005,)
    with pytest.raises(InputError, match=r"3 echo time.* but 2 phase volume"):
        read_images(paths[::2], paths[1:4:2], *arguments[2:])
    with pytest.raises(InputError, match="not on disk"):
        scan_from_files(*images(HEAD), *arguments[2:])


def test_the_callers_images_are_left_unchanged():
    given_images = images(HEAD.times((-1) ** np.arange(HEAD.brain.shape[2])))
    before = [np.array(image.dataobj) for image in given_images]
    read_images(*given_images, HEAD.times_s, FREQUENCY_MHZ)
    np.testing.assert_array_equal([image.dataobj for image in given_images], before)


@pytest.mark.parametrize(
    ("encode", "slope", "intercept", "warns"),
    [
        (lambda rad: np.rint(rad / STEP_RAD + 2048) % 4096, 2, -4096, False),
        (lambda rad: np.rint(rad / STEP_RAD + 2048) % 4096, STEP_RAD, -np.pi, False),
        (lambda rad: np.rint(2048 - rad / STEP_RAD) % 4096, -2, 4096, False),
        (lambda rad: -rad, -1, 0, False),
        (lambda rad: rad, 0.00117, 0, True),
        (lambda rad: -rad, -0.00117, 0, True),
        (lambda rad: rad, 0.5, 0, True),
        (lambda rad: np.rint(rad / STEP_RAD + 2048) % 4096, 4201.9, 0, True),
        (lambda rad: np.rint(2048 - rad / STEP_RAD) % 4096, -1, 0, True),
    ],
)
def test_scaling_in_the_header(tmp_path, encode, slope, intercept, warns):
    for path, signal in zip(write_scan(tmp_path)[1::2], HEAD.signal, strict=True):
        write_image(path, encode(np.angle(signal)), HEAD.affine, slope=slope, intercept=intercept)
    reading = read(tmp_path)
    assert_reads_as(reading)
    assert bool(finding(reading, "phase scale").warning) == warns


def test_an_ambiguous_range_is_refused_until_it_is_stated(tmp_path):
    head = small_head(times_s=(0.002, 0.004), background=False)
    head = head.times(np.where(head.brain, 1, np.exp(-1j * np.angle(head.signal))))
    write_scan(tmp_path, head, encode=lambda rad: np.rint(rad / STEP_RAD).astype(np.int16))
    with pytest.raises(InputError, match=r"part-phase.* runs from -\d+ to \d+.*phase_range"):
        read(tmp_path)
    assert_reads_as(read(tmp_path, phase_range=(-2048, 2048)), head)


def test_voxels_that_mean_nothing_get_no_weight(tmp_path):
    paths = write_scan(tmp_path, encode=lambda rad: rad)
    air = np.abs(HEAD.signal[0]) < 100
    air &= np.roll(air, 1, 0) & np.roll(air, -1, 0)
    air |= np.roll(air, 1, 0) & np.roll(air, -1, 0)
    rewrite(paths[1::2], lambda phase: np.where(air, np.float32(-np.pi), phase))
    spoilt = np.zeros(HEAD.signal.shape, bool)
    for index, (file, value) in enumerate(
        [(0, -32768), (0, np.nan), (2, np.inf), (3, np.nan), (5, np.inf)]
    ):
        spot = np.zeros(air.shape, bool)
        spot[20 + index, 25, 22] = True
        spoilt[file // 2] |= spot
        rewrite([paths[file]], lambda values, s=spot, v=value: np.where(s, np.float32(v), values))
    reading = read(tmp_path)
    weightless = reading.echoes.magnitude.transpose(0, 3, 2, 1) == 0
    assert np.isfinite(reading.echoes.phase).all()
    assert weightless[:, air].mean() > 0.99
    np.testing.assert_array_equal(weightless[:, ~air], spoilt[:, ~air])
    assert_reads_as(reading, where=~(air | spoilt.any(axis=0)).T)
    evidence = finding(reading, "voxels without weight").evidence
    assert (evidence["bad_magnitude"], evidence["not_finite"]) == (3, 2)
    assert read(tmp_path, ignore_filled_background=False).echoes.magnitude[:, air.T].all()


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_magnitudes_in_extreme_units(factor):
    assert local_field_error(read_head(HEAD.times(factor)).echoes, HEAD) < 1e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: rewrite(p[3:4], lambda v: v[:-1]), "echo-2_part-phase.* is 47 × 56 × 46, not"),
        (lambda p: rewrite(p[:1], lambda v: v[:-1]), "echo-1_part-mag.* is 47 × 56 × 46, not"),
        (lambda p: write_image(p[4], HEAD.chi, HEAD.affine + np.eye(4, k=3)), "echo-3.*affine"),
        (lambda p: p[3].write_bytes(p[3].read_bytes()[:9999]), "echo-2_part-phase.*cut short"),
        (lambda p: rewrite(p, lambda v: v[:, :, 20:21]), "at least 3 slices"),
        (lambda p: rewrite(p[2:3], np.zeros_like), "echo-2_part-mag.*no signal"),
        (lambda p: rewrite(p[1::2], np.zeros_like), "echo-1_part-phase.*one value"),
        (lambda p: rewrite(p[3:4], np.zeros_like), "echo-2_part-phase.*one value"),
        (lambda p: rewrite(p[3:4], lambda v: v * np.nan), "echo-2_part-phase.*no finite"),
        (lambda p: rewrite(p[3:4], lambda v: v / 4096 * np.pi), "echo-2_part-phase.*same way"),
        (lambda p: p[0].write_bytes(p[1].read_bytes()), "echo-1_part-mag.*no magnitude"),
        (lambda p: p[3].write_bytes(p[2].read_bytes()), "echo-2_part-phase.*magnitude"),
    ],
)
def test_files_that_do_not_fit_are_named(tmp_path, spoil, message):
    spoil(write_scan(tmp_path))
    with pytest.raises(InputError, match=message):
        read(tmp_path)


@given(st.sampled_from(list(permutations(range(3)))), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_storage_order_changes_nothing(order, flips):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xy", [22, 6], degrees=True).as_matrix() * [2, 2.5, 4]
    head = replace(HEAD, affine=affine, signal=HEAD.signal[:, 1:, :, 1:])
    head = head.times((-1) ** np.arange(56)[:, None])
    turned = [image.as_reoriented(np.column_stack([order, flips])) for image in images(head)]
    reading, plain = read_images(*turned, head.times_s, FREQUENCY_MHZ), read_head(head)
    np.testing.assert_array_equal(reading.echoes.phase, plain.echoes.phase)
    np.testing.assert_array_equal(reading.echoes.magnitude, plain.echoes.magnitude)
    assert finding(reading, "slice alternation").evidence["voxel_axes"] == [order[1]]
    tilt, roll = np.radians([22, 6])
    b0 = np.cos(roll) * np.cos(tilt), np.cos(roll) * np.sin(tilt), -np.sin(roll)
    assert reading.geometry.grid.b0 == pytest.approx(b0, abs=1e-5)
    assert reading.geometry.grid.voxel_mm == pytest.approx((4, 2.5, 2))


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("length", "parity"), [(None, 0), (-1, 1)])
def test_slice_alternation_on_any_axis_and_count(axis, length, parity):
    cut = (slice(length),) * 3
    head = replace(HEAD, signal=HEAD.signal[:, *cut], brain=HEAD.brain[cut])
    alternating = head.times((-1) ** (np.indices(head.brain.shape)[axis] + parity))
    assert local_field_error(read_head(alternating).echoes, head) < 1e-3
    left_in = read_head(alternating, correct_slice_alternation=False)
    assert_reads_as(left_in, alternating)
    assert finding(left_in, "slice alternation").warning


def test_alternation_in_only_some_echoes_is_refused():
    with pytest.raises(InputError, match="only one has π added"):
        read_head(HEAD.times((-1) ** (np.arange(46) * np.reshape([0, 1, 1], (3, 1, 1, 1)))))


def test_a_bipolar_ramp_is_removed_unless_switched_off():
    ramp = np.linspace(-0.5, 0.9, 56)[:, None] * np.reshape([1, -1, 1], (3, 1, 1, 1))
    bipolar = HEAD.times(np.exp(1j * ramp))
    reading = read_head(bipolar)
    assert finding(reading, "bipolar ramp").evidence["voxel_axis"] == 1
    assert local_field_error(reading.echoes, HEAD) < 0.01
    left_in = read_head(bipolar, correct_bipolar_ramp=False)
    assert_reads_as(left_in, bipolar)
    assert finding(left_in, "bipolar ramp").warning


def test_filtered_phase_is_refused_unless_allowed(tmp_path):
    write_scan(tmp_path, high_passed(HEAD, sigma_mm=5))
    with pytest.raises(InputError, match=r"part-phase.*high-pass.*allow_filtered_phase"):
        read(tmp_path)
    assert "too low" in finding(read(tmp_path, allow_filtered_phase=True), "phase filter").warning


def write_coils(root, head, count=4):
    """Coils round the head, whose phases cancel in a plain sum."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in head.brain.shape), indexing="ij")
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    coils = np.array([1 / (x + 1j * y - 1.6 * turn) for turn in turns])
    coils /= np.linalg.norm(coils, axis=0)
    return [write_scan(root, head.times(c), f"sub-01_coil-{n + 1}") for n, c in enumerate(coils)]


@pytest.mark.parametrize("times_s", [(0.005, 0.011, 0.017), (0.009, 0.02)])
@pytest.mark.parametrize("step", [1, -1])
def test_uncombined_coils_give_the_same_field(tmp_path, times_s, step):
    head = small_head(times_s=times_s)
    write_coils(tmp_path, head.times(step ** np.arange(46)))
    echoes = read(tmp_path).echoes
    np.testing.assert_allclose(echoes.magnitude, head.echoes().magnitude, rtol=1e-4)
    assert local_field_error(echoes, head) < 0.1


def test_a_lone_coil_is_a_warning(tmp_path):
    write_coils(tmp_path, HEAD, 1)
    assert "Only one coil" in finding(read(tmp_path), "coils").warning


def test_coils_that_cannot_be_combined(tmp_path):
    write_coils(tmp_path / "one", small_head(times_s=(0.02,)), 2)
    with pytest.raises(InputError, match=r"coil-1.*2 uncombined coils with a single echo"):
        read(tmp_path / "one")
    rewrite(write_coils(tmp_path / "mixed", HEAD, 2)[1][1::2], lambda counts: counts // 2)
    with pytest.raises(InputError, match=r"coil-2.*other coils are stored as"):
        read(tmp_path / "mixed")


def test_a_slab_with_gaps_works_and_warns(tmp_path):
    slab = replace(HEAD, signal=HEAD.signal[..., 18:27])
    paths = write_scan(tmp_path, slab)
    edit_sidecar(paths[0], SliceThickness=3, SpacingBetweenSlices="3.5")
    reading = read(tmp_path)
    assert_reads_as(reading, slab)
    _, _, of_mask = find_mask(reading.echoes, reading.geometry, "brain", {}, None)
    warned = {d.topic: d for d in (*reading.findings, *of_mask) if d.warning}
    assert set(warned) == {"voxel size", "slice gaps", "coverage"}
    assert warned["coverage"].evidence["cut_at"] == ["bottom", "top"]


@pytest.mark.parametrize(
    ("code", "degrees", "warning"), [(2, 0, None), (2, 15, "15° apart"), (4, 0, "template")]
)
def test_an_affine_that_may_not_be_the_scanners_is_a_warning(code, degrees, warning):
    moved = np.eye(4)
    moved[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    parts = images(HEAD)
    for image in parts:
        image.set_qform(HEAD.affine, 1)
        image.set_sform(moved @ HEAD.affine, code)
    found = finding(read_images(*parts, HEAD.times_s, FREQUENCY_MHZ), "B0 direction")
    assert found.evidence["tilt_degrees"] == degrees
    assert warning in found.warning if warning else found.warning is None


@pytest.mark.parametrize("axes", [(3, 4), (4, 3), (1, 4), (12,)])
def test_coils_along_an_axis_get_the_advice_to_split_them(tmp_path, axes):
    write_scan(tmp_path, parts=())
    for part in ("mag", "phase"):
        path = tmp_path / f"sub-01/anat/sub-01_part-{part}_MEGRE.nii"
        write_image(path, np.ones((4, 4, 4, *axes), np.float32), np.eye(4))
        keys = '{"EchoTime": [0.005, 0.01, 0.015], "MagneticFieldStrength": 3}'
        path.with_suffix(".json").write_text(keys)
    with pytest.raises(InputError, match=r"MEGRE\.nii .*coil-N"):
        read(tmp_path)
