"""What is taken, what is left, and the reason that the table gives."""

import numpy as np
import pydicom
import pytest

from benchmarks.dicom_scanner import CORONAL, Exam, pictures
from tests.dicom.support import TIMES_MS, command, images, row, scans, signal

MPRAGE = {"ScanningSequence": ["GR", "IR"], "InversionTime": 900, "RepetitionTime": 2300}


@pytest.fixture
def exam(tmp_path):
    return Exam(tmp_path / "dicom")


def table(exam, *options, status=0):
    bids = exam.folder.with_name("bids")
    printed = command("import", exam.folder, bids, "--dry-run", *options, status=status)
    assert not bids.exists()
    return printed


def magnitude(exam, number, times_ms, **keys):
    return exam.series(number, pictures(signal(len(times_ms)), times_ms, ["mag"]), **keys)


@pytest.mark.parametrize(
    ("vendor", "keys", "reason"),
    [
        ("ge", {"SeriesDescription": "FILT_PHA: SWAN"}, "filtered SWI phase"),
        ("siemens", {"SeriesDescription": "Pha_Images"}, "filtered SWI phase"),
        ("siemens", {"SequenceName": "*swi3d1r"}, "filtered SWI phase"),
        ("siemens", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "SWI"]}, "filtered SWI phase"),
        ("philips", {"ImageType": ["ORIGINAL", "PRIMARY", "SW_P_FFE", "P"]}, "filtered SWI phase"),
        ("siemens", {"ImageType": ["DERIVED", "PRIMARY", "P", "ND"]}, "a derived image"),
        ("philips", {"ImageType": ["ORIGINAL", "PRIMARY", "B0 MAP", "R"]}, "a derived image"),
        ("siemens", {"SequenceName": "*fm2d2r"}, "a phase difference"),
        ("siemens", {"SequenceName": "*fl3d1_v150"}, "a flow measurement"),
        ("siemens", {"ScanningSequence": "SE"}, "a spin echo's phase"),
        ("siemens", {"ScanningSequence": "EP", "MRAcquisitionType": "2D"}, "echo-planar"),
        ("siemens", MPRAGE, "inversion-prepared"),
        ("philips", {"LossyImageCompression": "01"}, "compressed with loss"),
        ("siemens", {"EchoTime": None}, "no echo time"),
        ("siemens", {"ImagePositionPatient": None}, "where the slices lie"),
        ("siemens", {"SOPClassUID": pydicom.uid.CTImageStorage}, "not an MR image"),
    ],
)
def test_phase_that_holds_no_field_is_left(exam, vendor, keys, reason):
    exam.vendor = vendor
    magnitude(exam, 4, [20.0], AcquisitionTime="100400")
    exam.series(5, pictures(signal(1), [20.0], ["phase"]), AcquisitionTime="100400", **keys)
    assert reason in row(table(exam, status=1), 5)


@pytest.mark.parametrize("name", ["SWI", "localizer", "t1_mprage", "gre_field_mapping", ""])
@pytest.mark.parametrize("sequence", ["GR", "RM", ["EP", "GR"]])
def test_a_name_does_not_decide(exam, name, sequence):
    exam.gradient_echo(4, signal(1), [20.0], SeriesDescription=name, ScanningSequence=sequence)
    assert "run-1_T2starw" in row(table(exam), 5)


@pytest.mark.parametrize(
    ("sequence", "description"), [("3db0map", "x"), ("B0rf", "x"), ("", "3DB0Map")]
)
@pytest.mark.parametrize("volumes", [1, 2])
def test_a_field_map_of_ge_is_no_anatomy(exam, sequence, description, volumes):
    exam.vendor, exam.sequence_name = "ge", sequence
    keys = {"RepetitionTime": 10, "SeriesDescription": description}
    exam.series(4, pictures(signal(1), [4.5], ["mag"]) * volumes, **keys)
    assert "a field map that the scanner computed" in row(table(exam, status=1), 4)


def test_a_wrong_label_can_be_overruled(exam):
    exam.gradient_echo(4, signal(1), [20.0], SeriesDescription="Pha_Images")
    assert "run-1_T2starw" in row(table(exam, "--ignore-labels"), 5)


def test_a_phase_difference_shows_without_its_name(exam):
    magnitude(exam, 4, [5.19, 7.65], AcquisitionTime="100400")
    phase = pictures(signal(2), [5.19, 7.65], ["phase"])[1:]
    exam.series(5, phase, AcquisitionTime="100401")
    printed = table(exam, status=1)
    assert all("a phase difference" in row(printed, number) for number in (4, 5))


@pytest.mark.parametrize(
    ("lost", "reason"),
    [
        ([17], "missing slices: the phase at 4 ms has 4 of 5"),
        ([0], "missing slices: the magnitude at 4 ms has 4 of 5"),
        (range(2, 30, 5), "missing slices: 1 of 5"),
        ([n for n in range(30) if n % 5 % 2], "missing slices: 2 of 5"),
        ([*range(0, 15, 5), *range(19, 30, 5)], "missing slices, or another slab"),
        (range(20, 25), "the echo at 9.5 ms has no phase"),
        (range(10, 15), "the echo at 15 ms has no magnitude"),
        ([n for n in range(30) if n % 5 > 1], "too few slices: 2"),
    ],
)
def test_an_incomplete_scan_is_left(exam, lost, reason):
    paths = exam.gradient_echo(4, signal(shape=(6, 8, 5)), TIMES_MS)
    for index in lost:
        paths[index].unlink()
    printed = table(exam, status=1)
    assert all(reason in row(printed, number) for number in (4, 5))


def test_an_echo_that_both_parts_lack_is_noted(exam):
    paths = exam.gradient_echo(4, signal(), TIMES_MS)
    for path in paths[3:6] + paths[12:15]:
        path.unlink()
    assert "only echoes 1, 3" in row(table(exam), 5)


def test_images_that_nothing_tells_apart_are_never_mixed(exam):
    exam.vendor = "philips"
    exam.series(4, pictures(signal(), TIMES_MS, ["mag", "phase"]) * 2)
    assert "no header tells them apart" in row(table(exam, status=1), 4)


def test_damaged_headers_never_stop_the_table(exam):
    paths = exam.gradient_echo(4, signal(), TIMES_MS)
    exam.gradient_echo(8, signal(2), TIMES_MS[:2], enhanced=True)
    originals = [paths[0].read_bytes(), paths[-1].read_bytes(), exam.written[-1].read_bytes()]
    rng = np.random.default_rng(0)
    for number in range(150):
        data = np.frombuffer(originals[number % 3], np.uint8).copy()
        data[rng.integers(132, len(data), 4)] = rng.integers(0, 256, 4)
        (exam.folder / f"damaged{number}").write_bytes(data.tobytes())
    Exam(exam.folder, patient_id="sound", name="sound").gradient_echo(40, signal(), TIMES_MS)
    assert "MEGRE, 3 echoes" in row(table(exam, status=1), 41)


def test_anatomy_comes_along_and_is_no_gradient_echo(tmp_path, exam):
    exam.gradient_echo(20, signal(), TIMES_MS)
    magnitude(exam, 2, [2.3], **MPRAGE)
    magnitude(exam, 3, [3.0], RepetitionTime=8, FlipAngle=12)
    spin_echo = {"ScanningSequence": "SE", "RepetitionTime": 3000, "MRAcquisitionType": "2D"}
    exam.gradient_echo(4, signal(), (12.0, 24.0, 36.0), **spin_echo)
    others = {
        6: ([90.0], spin_echo, "neither T1-weighted nor multi-echo"),
        7: ([10.0], spin_echo | {"RepetitionTime": 500}, "the visit has a 3D one"),
        8: ([1.4], {"RepetitionTime": 3.15, "FlipAngle": 8}, "magnitude without phase"),
        9: ([3.4], {"RepetitionTime": 21, "AngioFlag": "Y"}, "magnitude without phase"),
        10: (TIMES_MS, {}, "magnitude without phase"),
        11: ([2.3], MPRAGE | {"ImageType": ["DERIVED", "PRIMARY", "MPR"]}, "a derived image"),
        12: ([2.9], MPRAGE | {"AcquisitionTime": "120000"}, "MP2RAGE"),
        13: ([2.9], MPRAGE | {"AcquisitionTime": "120001", "InversionTime": 2500}, "MP2RAGE"),
        14: (TIMES_MS, {"AcquisitionTime": "102000"}, "another magnitude"),
    }
    for number, (times_ms, keys, _) in others.items():
        magnitude(exam, number, times_ms, **keys)
    magnitude(exam, 1, [5.0], RepetitionTime=9)
    exam.orientation = CORONAL
    magnitude(exam, 1, [5.0], RepetitionTime=9)
    printed = command("import", exam.folder, tmp_path / "bids")
    assert "a localizer" in row(printed, 1)
    for number, (*_, reason) in others.items():
        assert reason in row(printed, number)
    assert [name for name in images(tmp_path / "bids") if "MEGRE" not in name] == [
        "sub-01_ses-01_run-1_T1w",
        *(f"sub-01_ses-01_run-1_echo-{echo}_MESE" for echo in (1, 2, 3)),
        "sub-01_ses-01_run-2_T1w",
    ]
    assert list(scans(tmp_path / "bids")) == ["sub-01_ses-01_run-1"]


def test_anatomy_alone_makes_no_subject_unless_it_is_asked_for(exam):
    magnitude(exam, 2, [2.3], **MPRAGE)
    assert "no usable gradient echo" in row(table(exam, status=1), 2)
    assert "run-1_T1w" in row(table(exam, "--series", "2"), 2)


@pytest.mark.parametrize(
    ("options", "taken"),
    [
        (["--series", "4"], [4, 5]),
        (["--series", "7", "*OTHER*"], [6, 7, 8, 9]),
        (["--skip-series", "5", "8"], [6, 7]),
        (["--patient", "B"], [8, 9]),
        (["--date", "2024-03-05"], [4, 5, 6, 7]),
    ],
)
def test_options_choose(exam, options, taken):
    for number in (4, 6):
        exam.gradient_echo(number, signal(1), [20.0])
    other = Exam(exam.folder, patient_id="B", name="B", date="20240401")
    other.gradient_echo(8, signal(1), [20.0], SeriesDescription="the other one")
    printed = table(exam, *options)
    assert [number for number in range(4, 10) if "T2starw" in row(printed, number)] == taken
    assert printed.count(f"left out by {options[0]}") == 6 - len(taken)
    assert "99 matches nothing" in table(exam, options[0], "99", status=2)
