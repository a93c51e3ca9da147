"""Which files make which acquisition. Only names and sidecars matter, so the images are tiny."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from qsmprep.bids.discovery import find_acquisitions, read_filter_file
from qsmprep.bids.layout import Name
from qsmprep.errors import SetupError
from qsmprep.scans.scan import InputOptions, Scan
from tests.support.datasets import FREQUENCY_MHZ, edit_sidecar, small_head, write_scan

TIMES_S = small_head().times_s


@pytest.fixture
def add(tmp_path):
    """Add an acquisition to the dataset in ``tmp_path``."""

    def add_scan(name="sub-01", times_s=TIMES_S, **options):
        signal = small_head().signal[[0] * len(times_s), :4, :4, :4]
        head = replace(small_head(), signal=signal, times_s=times_s)
        return write_scan(tmp_path, head, name, **options)

    return add_scan


def names(found):
    return [acquisition.name for acquisition in found.acquisitions]


def only_scan(root, **arguments):
    (acquisition,) = find_acquisitions(root, **arguments).acquisitions
    assert acquisition.problem is None
    return acquisition.scan


def rename(root, old, new):
    for path in list(root.glob(f"sub-*/*/*{old}*")):
        path.rename(path.with_name(path.name.replace(old, new)))


def warnings(scan):
    return " ".join(finding.warning or "" for finding in scan.findings)


@pytest.mark.parametrize("folder", ["anat", "swi"])
@pytest.mark.parametrize("suffix", ["MEGRE", "T2starw", "GRE", "swi", "T1w"])
def test_any_suffix_is_found_and_an_invalid_name_is_a_warning(tmp_path, add, folder, suffix):
    paths = add(folder=folder, suffix=suffix)
    found = find_acquisitions(tmp_path)
    assert [Path(file.path) for file in found.acquisitions[0].scan.files] == paths
    assert bool(found.warnings) == (folder == "swi" or suffix in ("GRE", "swi"))
    assert not find_acquisitions(tmp_path, validate=False).warnings


def test_a_magnitude_needs_no_part(tmp_path, add):
    add()
    rename(tmp_path, "_part-mag", "")
    assert [file.part for file in only_scan(tmp_path).files] == ["mag", "phase"] * 3


@pytest.mark.parametrize(
    ("parts", "used"),
    [
        (("real", "imag"), {"real", "imag"}),
        (("real", "imag", "mag"), {"real", "imag"}),
        (("real", "imag", "mag", "phase"), {"real", "imag"}),
        (("real", "mag", "phase"), {"mag", "phase"}),
    ],
)
def test_an_acquisition_with_spare_parts_is_used_once(tmp_path, add, parts, used):
    add(parts=parts)
    assert {file.part for file in only_scan(tmp_path).files} == used
    assert len(find_acquisitions(tmp_path).left_out) == 3 * (len(parts) - 2)


def test_sessions_runs_and_labels_are_never_mixed(tmp_path, add):
    expected = ["sub-01_ses-a_acq-x", "sub-01_ses-a_rec-x", "sub-01_ses-a_run-01"]
    expected += ["sub-01_ses-a_run-02", "sub-01_ses-b", "sub-1"]
    written = [add(name) for name in expected]
    found = find_acquisitions(tmp_path)
    assert names(found) == expected
    assert [[Path(f.path) for f in a.scan.files] for a in found.acquisitions] == written


def test_acquisitions_never_share_a_name_whatever_is_selected(tmp_path, add):
    add(suffix="MEGRE")
    add(suffix="T2starw")
    add(suffix="MEGRE", folder="swi")
    add("sub-01_acq-T2starw")
    add("sub-01_acq-0.8mm")
    add("sub-01_acq-0p8mm")
    every = names(find_acquisitions(tmp_path))
    assert len(set(every)) == 6
    assert "." not in "".join(every)
    chosen = names(find_acquisitions(tmp_path, filters={"gre": {"datatype": "swi"}}))
    assert chosen == every[-1:]


def test_echoes_are_ordered_by_time_not_by_number(tmp_path, add):
    times_s = (0.02, 0.004, *(0.03 + 0.001 * n**2 for n in range(9)))
    add(times_s=times_s)
    rename(tmp_path, "echo-1_part-mag", "echo-01_part-mag")
    scan = only_scan(tmp_path)
    assert scan.echo_times_s == pytest.approx(sorted(times_s))
    assert [Path(f.path).name.split("_")[1] for f in scan.files[:4]] == [
        *("echo-2", "echo-2", "echo-01", "echo-1")
    ]


def test_sidecars_are_inherited_and_a_key_on_one_part_serves_both(tmp_path, add):
    paths = add(sidecar={"ImagingFrequency": None, "MagneticFieldStrength": None})
    for path in paths[1::2]:
        path.with_suffix(".json").unlink()
    edit_sidecar(paths[2], EchoTime=None)
    (tmp_path / "MEGRE.json").write_text('{"ImagingFrequency": 300, "Manufacturer": "Other"}')
    (tmp_path / "sub-01/sub-01_MEGRE.json").write_text('{"ImagingFrequency": 123.2}')
    (tmp_path / "echo-2_MEGRE.json").write_text('{"EchoTime": 0.011}')
    (tmp_path / "acq-other_MEGRE.json").write_text("{broken, but not ours")
    scan = only_scan(tmp_path)
    assert (scan.echo_times_s, scan.frequency_mhz) == (TIMES_S, 123.2)
    assert scan.metadata["Manufacturer"] == "Siemens"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_sidecars_saved_on_windows_with_numbers_as_strings(tmp_path, add, encoding):
    add(sidecar={"InstitutionName": "Zürich"})
    clean = only_scan(tmp_path)
    for path in tmp_path.rglob("*.json"):
        content = {key: f" {value}" for key, value in json.loads(path.read_text()).items()}
        text = json.dumps(content, indent=1, ensure_ascii=False)
        path.write_text(text, encoding, newline="\r\n")
    assert only_scan(tmp_path) == clean


def test_milliseconds_are_converted_with_a_warning(tmp_path, add):
    add(times_s=(5, 11, 17))
    scan = only_scan(tmp_path)
    assert scan.echo_times_s == TIMES_S
    assert "milliseconds" in warnings(scan)


def test_a_gap_in_the_echo_numbers_is_a_warning(tmp_path, add):
    for path in add()[2:4]:
        path.unlink()
    assert "Only echoes 1, 3" in warnings(only_scan(tmp_path))


@pytest.mark.parametrize(
    ("frequency", "tesla", "options", "expected_mhz", "warning"),
    [
        (FREQUENCY_MHZ, 3, {}, FREQUENCY_MHZ, ""),
        (None, 7, {}, 298.04, ""),
        (None, 3, {}, 127.73, "2.89 T"),
        (None, 15000, {}, 63.87, "gauss"),
        (123.25e6, 3, {}, FREQUENCY_MHZ, "read as Hz"),
        (None, None, {"field_strength_t": 1.5}, 63.87, ""),
        (None, None, {"imaging_frequency_mhz": 297.2}, 297.2, ""),
        (FREQUENCY_MHZ, 3, {"field_strength_t": 7}, 298.04, "overrules"),
    ],
)
def test_the_frequency(tmp_path, add, frequency, tesla, options, expected_mhz, warning):
    add(sidecar={"ImagingFrequency": frequency, "MagneticFieldStrength": tesla})
    scan = only_scan(tmp_path, options=InputOptions(**options))
    assert scan.frequency_mhz == pytest.approx(expected_mhz, abs=0.01)
    assert warning in warnings(scan)
    assert bool(warning) == bool(warnings(scan).strip())


def dangle(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/xx")


def edit_all(paths, **keys):
    for path in paths:
        edit_sidecar(path, **keys)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p[3].unlink(), "echo-2_part-mag.*no part-phase"),
        (lambda p: p[2].unlink(), "echo-2_part-phase.*no part-mag"),
        (lambda p: [path.unlink() for path in p[::2]], "echo-1_part-phase.*no part-mag"),
        (lambda p: edit_all(p[2:4], EchoTime=0.005), "echo-1.*echo-2.*both hold the echo at 5 ms"),
        (lambda p: edit_all(p[2:4], EchoTime=None), "echo-2.*has no EchoTime"),
        (lambda p: edit_sidecar(p[3], EchoTime=0.012), "echo-2.*correct its EchoTime"),
        (lambda p: edit_sidecar(p[3], EchoTime="short"), "echo-2_part-phase.*positive number"),
        (lambda p: edit_sidecar(p[3], EchoTime=0), "echo-2_part-phase.*positive number"),
        (lambda p: edit_sidecar(p[3], EchoTime=11000), "echo-2_part-phase.*in seconds"),
        (lambda p: edit_sidecar(p[3], ImagingFrequency=297), "but 297 in .*echo-2_part-phase"),
        (lambda p: edit_all(p, MagneticFieldStrength=7), "does not go with"),
        (
            lambda p: edit_all(p, MagneticFieldStrength=None, ImagingFrequency=None),
            "ImagingFrequency or MagneticFieldStrength.*--config",
        ),
        (lambda p: p[3].with_suffix(".json").write_text("{"), "echo-2_part-phase.*not valid JSON"),
        (lambda p: p[3].write_bytes(b""), "echo-2_part-phase.*is empty"),
        (lambda p: dangle(p[3]), "echo-2_part-phase.*datalad get"),
        (lambda p: p[3].with_suffix(".nii.gz").write_bytes(b"x"), "both hold"),
        (lambda p: edit_all(p, SeriesDescription="FILT_PHA: SWI SWAN"), "allow_filtered_phase"),
        (lambda p: rename(p[0].parents[2], "sub-01_", "sub-09_"), "lies in sub-01"),
    ],
)
def test_a_fault_fails_only_its_own_acquisition(tmp_path, add, spoil, message):
    add("sub-02")
    spoil(add("sub-01"))
    bad, good = find_acquisitions(tmp_path).acquisitions
    assert (bad.scan, good.problem) == (None, None)
    assert re.search(message, bad.problem)


def test_a_filter_label_can_be_overruled_and_other_labels_pass(tmp_path, add):
    paths = add(sidecar={"SeriesDescription": "FILT_PHA: SWI SWAN"})
    assert "too low" in warnings(
        only_scan(tmp_path, options=InputOptions(allow_filtered_phase=True))
    )
    for description in ("ORIG SWI_0.8x0.8x3mm", "QSM unfiltered phase"):
        edit_all(paths, SeriesDescription=description)
        assert not warnings(only_scan(tmp_path)).strip()


def test_other_images_are_left_out_with_the_reason(tmp_path, add):
    add()
    others = {
        "magnitude without phase": add("sub-01_acq-mag", parts=["mag"]),
        "anat/ or swi/": add("sub-01_task-rest", folder="func", suffix="bold", parts=["phase"])
        + add(folder="fmap", suffix="phasediff", parts=["mag"]),
        "spin echo": add(suffix="T2w", sidecar={"ScanningSequence": "SE"}),
    }
    for ignored in ("derivatives/x", "sourcedata"):
        write_scan(tmp_path / ignored, name="sub-02")
    (tmp_path / "sub-01/anat/._sub-01_echo-1_part-phase_MEGRE.nii").write_text("resource fork")
    found = find_acquisitions(tmp_path)
    assert len(found.acquisitions) == 1
    left_out = dict(found.left_out)
    assert len(left_out) == sum(map(len, others.values()))
    assert all(why in left_out[path] for why, paths in others.items() for path in paths)


@pytest.mark.parametrize("suffix", ["MESE", "R2map", "T2map"])
def test_what_gives_r2_is_no_gradient_echo_whatever_its_sidecar_lacks(tmp_path, add, suffix):
    add()
    paths = add(suffix=suffix)
    found = find_acquisitions(tmp_path)
    assert names(found) == ["sub-01"]
    assert [path for path, _ in found.left_out] == [p for p in paths if "part-phase" in p.name]


@pytest.mark.parametrize(
    "keys",
    [
        {"BodyPart": "KNEE"},
        {"BodyPartExamined": "KNEE"},
        {"BodyPartExamined": "KNEE", "BodyPart": "LEG"},
    ],
)
def test_the_body_part_is_read_under_either_name(tmp_path, add, keys):
    add(sidecar=keys)
    assert only_scan(tmp_path).metadata["BodyPartExamined"] == "KNEE"


def test_a_phase_difference_is_not_taken_for_a_lost_file(tmp_path, add):
    for path in add(sidecar={"SequenceName": "*fm2d2r"}):
        if "echo-1_part-phase" in path.name or not re.search("echo-[12]", path.name):
            path.unlink()
    assert "phase difference" in find_acquisitions(tmp_path).acquisitions[0].problem


@pytest.mark.parametrize(
    ("file_name", "labels", "suffix"),
    [
        ("sub-1_acq-0.8mm_run-02_GRE.nii.gz", {"sub": "1", "acq": "0.8mm", "run": "02"}, "GRE"),
        ("sub-1_acq-a-b_MEGRE_old.nii", {"sub": "1", "acq": "a-b"}, "MEGRE_old"),
        ("sub-1_MEGRE_echo-2.nii", {"sub": "1", "echo": "2"}, "MEGRE"),
        ("MEGRE.json", {}, "MEGRE"),
    ],
)
def test_names_keep_their_labels_as_written(file_name, labels, suffix):
    assert Name.of(file_name) == Name(labels, suffix)


@pytest.mark.parametrize("entity", ["coil-{}", "ch-{:02}"])
def test_coils_are_not_echoes_and_each_must_be_whole(tmp_path, add, entity):
    paths = [add(f"sub-01_{entity.format(coil)}") for coil in (1, 2, 10)]
    scan = only_scan(tmp_path)
    assert (scan.echo_times_s, {f.coil for f in scan.files}) == (TIMES_S, {"1", "2", "10"})
    add(parts=["mag"])
    assert only_scan(tmp_path) == scan
    for path in paths[1][4:]:
        path.unlink()
    assert "file of coil 2" in find_acquisitions(tmp_path).acquisitions[0].problem


def test_selection_lists_only_the_chosen_subjects_folders(tmp_path, add, monkeypatch):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-010_ses-a"):
        add(name)
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(str(path)) or scandir(path))
    found = find_acquisitions(tmp_path, subjects=["sub-01"], sessions=["b"])
    assert names(found) == ["sub-01_ses-b"]
    assert not any("sub-010" in path for path in listed)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"run": 1}, ["sub-01_acq-a_run-01"]),
        ({"acquisition": None}, ["sub-01_run-02"]),
        ({"acquisition": "*"}, ["sub-01_acq-a_run-01", "sub-01_acq-b"]),
        ({"acquisition": "<Query.NONE: 1>"}, ["sub-01_run-02"]),
        ({"acquisition": ["b", None], "suffix": "MEGRE"}, ["sub-01_acq-b", "sub-01_run-02"]),
    ],
)
def test_a_filter_file(tmp_path, add, query, expected):
    for name in ("sub-01_acq-a_run-01", "sub-01_acq-b", "sub-01_run-02"):
        add(name)
    (tmp_path / "filter.json").write_text(json.dumps({"megre": query}), "utf-16")
    filters = read_filter_file(tmp_path / "filter.json")
    assert names(find_acquisitions(tmp_path, filters=filters)) == expected


def test_a_filter_can_drop_echoes_and_choose_the_t1w(tmp_path, add):
    add()
    t1w = [tmp_path / f"sub-01/anat/sub-01_acq-{label}_T1w.nii.gz" for label in "ab"]
    for path in t1w:
        path.touch()
    assert find_acquisitions(tmp_path).t1w == {"01": t1w}
    found = find_acquisitions(
        tmp_path, filters={"gre": {"echo": [1, 2]}, "t1w": {"acquisition": "b"}}
    )
    assert found.acquisitions[0].scan.echo_times_s == TIMES_S[:2]
    assert found.t1w == {"01": t1w[1:]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"megr": {}}', "Did you mean 'megre'"),
        ('{"gre": {"aquisition": "a"}}', "Did you mean 'acquisition'"),
        ('{"gre": {"run": {"a": 1}}}', "Give a label"),
        ('{"gre": "a"}', "must hold entities"),
        ('{"gre": {}, "megre": {}}', "repeats"),
        ("{", "not valid JSON"),
    ],
)
def test_a_bad_filter_file(tmp_path, content, message):
    (tmp_path / "filter.json").write_text(content)
    with pytest.raises(SetupError, match=f"filter.json.*{message}"):
        read_filter_file(tmp_path / "filter.json")


def test_what_lets_nothing_start(tmp_path, add):
    def refused(message, root=tmp_path, **arguments):
        with pytest.raises(SetupError, match=message):
            find_acquisitions(root, **arguments)

    refused("does not exist", tmp_path / "absent")
    refused("no sub-<label> folder")
    add(parts=["mag"])
    refused("No gradient-echo phase.*3 × magnitude without phase")
    add()
    refused("no subject '02'.*01", subjects=["02"])
    refused("no session 'a'", sessions=["a"])
    refused("excluded by the BIDS filter", filters={"gre": {"run": 9}})
    (tmp_path / "dataset_description.json").unlink()
    refused("dataset_description.json is missing.*--skip-bids-validation")
    assert names(find_acquisitions(tmp_path, validate=False)) == ["sub-01"]


def test_a_scan_travels_as_plain_json(tmp_path, add):
    add()
    scan = only_scan(tmp_path)
    assert Scan.from_dict(json.loads(json.dumps(scan.to_dict()))) == scan


@pytest.mark.parametrize(
    "options",
    [{"phase_range": (1, 1)}, {"phase_range": (1,)}, {"field_strength_t": 128}],
)
def test_options_out_of_range(options):
    with pytest.raises(SetupError, match=next(iter(options))):
        InputOptions(**options)


@pytest.mark.parametrize(
    ("name", "suffix", "times_s", "sidecar", "reason"),
    [
        ("inv-1", "MP2RAGE", (0.003,), {"EchoTime": None}, "first inversion"),
        ("inv-01", "MP2RAGE", TIMES_S, {}, "first inversion"),
        ("inv-2", "MP2RAGE", (0.003,), {"EchoTime": None}, "after an inversion"),
        ("acq-mprage", "T1w", (0.009,), {"ScanningSequence": "GR\\IR"}, "after an inversion"),
        ("acq-bravo", "T1w", (0.009,), {"InversionTime": 0.45}, "after an inversion"),
        ("flip-1", "VFA", (0.00246,), {"EchoTime": 2.46}, "one echo under 8 ms"),
        ("acq-space", "FLAIR", (0.1,), {}, "spin echo"),
        ("acq-ciss", "T2w", TIMES_S, {"ScanningSequence": "GR", "SequenceName": "ci3d1"}, "balanc"),
        ("acq-pc", "angio", (0.009,), {"SequenceName": "*fl3d1_v50in"}, "flow"),
        ("inv-2", "MP2RAGE", TIMES_S, {"InversionTime": 3.2}, None),
        ("acq-multiecho", "T1w", TIMES_S, {"ScanningSequence": "GR\\IR"}, None),
        ("acq-short", "T2starw", (0.004,), {}, None),
        ("acq-misnamed", "T2w", (0.02,), {"ScanningSequence": "GR", "InversionTime": 0}, None),
    ],
)
def test_a_phase_that_cannot_give_a_map_is_left_out(
    tmp_path, add, name, suffix, times_s, sidecar, reason
):
    add()
    paths = add(f"sub-01_{name}", times_s, suffix=suffix, sidecar=sidecar)
    found = find_acquisitions(tmp_path)
    assert len(found.acquisitions) == (1 if reason else 2)
    assert {path for path, why in found.left_out if reason in why} == set(paths if reason else ())


@pytest.mark.parametrize(
    ("keys", "options", "warning"),
    [
        ({"ManufacturersModelName": "Prisma_fit", "RepetitionTime": 0.02}, {}, ""),
        ({"ManufacturersModelName": "Ingenia", "RepetitionTime": "fast"}, {}, ""),
        ({"ManufacturersModelName": "Avanto_fit"}, {}, "the 1.5 T of the Avanto_fit"),
        ({"ManufacturersModelName": "MAGNETOM Terra.X"}, {}, "the 7 T"),
        ({"ImagingFrequency": None}, {"field_strength_t": 1.5}, "the sidecar's 3 T"),
        ({"ImagingFrequency": None}, {"imaging_frequency_mhz": 123.2}, ""),
        ({"RepetitionTime": 0.012}, {}, "17 ms, is later than the RepetitionTime of 12 ms"),
    ],
)
def test_sidecars_that_contradict_the_field_or_the_echo_times(
    tmp_path, add, keys, options, warning
):
    add(sidecar=keys)
    found = warnings(only_scan(tmp_path, options=InputOptions(**options))).strip()
    assert warning in found
    assert bool(warning) == bool(found)
