"""Each vendor's way of laying a scan out gives the same voxels in the same places."""

import gzip
import shutil
import subprocess
import tempfile
import zipfile

import numpy as np
import pydicom
import pytest
from pydicom import uid

from benchmarks.dicom_scanner import CORONAL, OBLIQUE, SAGITTAL, Exam, pictures
from qsmprep.dicom import completeness, inventory
from qsmprep.scans import sources
from tests.dicom.support import (
    TIMES_MS,
    assert_holds,
    at_positions,
    command,
    images,
    require_tool,
    row,
    scans,
    signal,
    snapshot,
    unpack_old_import,
    zipped,
)

FIRST = "sub-01_ses-01_run-1"
POLAR, ALL_PARTS = ("mag", "phase"), ("mag", "phase", "real", "imag")


@pytest.fixture
def exam(tmp_path):
    return Exam(tmp_path / "dicom")


@pytest.fixture
def imported(tmp_path):
    def run(*options):
        command("import", tmp_path / "dicom", tmp_path / "bids", *options)
        return scans(tmp_path / "bids")

    return run


@pytest.mark.parametrize("orientation", [SAGITTAL, CORONAL, OBLIQUE])  # all other tests are axial
@pytest.mark.parametrize(
    ("vendor", "parts", "enhanced"),
    [
        ("siemens", POLAR, False),
        ("siemens", POLAR, True),
        ("philips", POLAR, False),
        ("philips", POLAR, True),
        ("ge", ("real", "imag"), False),
    ],
)
def test_every_voxel_keeps_its_place(exam, imported, vendor, parts, enhanced, orientation):
    exam.vendor, exam.orientation = vendor, orientation
    exam.gradient_echo(4, signal(2), TIMES_MS[:2], parts, enhanced=enhanced)
    assert_holds(imported()[FIRST], exam, signal(2), TIMES_MS[:2])


@pytest.mark.parametrize(
    ("vendor", "enhanced"), [("siemens", False), ("ge", False), ("philips", True)]
)
def test_twelve_echoes_are_numbered_by_time(exam, imported, vendor, enhanced):
    exam.vendor, times_ms = vendor, 2.5 + 3.1 * np.arange(12)
    exam.gradient_echo(4, signal(12), times_ms.round(2).tolist(), enhanced=enhanced)
    assert_holds(imported()[FIRST], exam, signal(12), times_ms)


@pytest.mark.parametrize(
    ("vendor", "enhanced"), [("ge", False), ("philips", False), ("philips", True)]
)
def test_of_four_parts_the_real_and_imaginary_are_used(tmp_path, exam, imported, vendor, enhanced):
    exam.vendor = vendor
    exam.gradient_echo(4, signal(1), [20.0], ALL_PARTS, enhanced=enhanced)
    scan = imported()[FIRST]
    assert {file.part for file in scan.files} == {"real", "imag"}
    assert_holds(scan, exam, signal(1), [20.0])
    assert images(tmp_path / "bids") == [f"{FIRST}_part-{p}_T2starw" for p in sorted(ALL_PARTS)]


@pytest.mark.parametrize("times", ["own", "equal", "absent"])
@pytest.mark.parametrize("parts", [POLAR, POLAR[::-1]])
def test_repeats_keep_their_own_magnitudes(exam, imported, times, parts):
    keys = {"own": {}, "equal": {"AcquisitionTime": "000000"}, "absent": {"AcquisitionTime": None}}
    for run in (1, 2, 3):
        exam.gradient_echo(
            2 * run, signal(2, run), TIMES_MS[:2], parts, SeriesDescription="x", **keys[times]
        )
    found = imported()
    for run in (1, 2, 3):
        assert_holds(found[f"sub-01_ses-01_run-{run}"], exam, signal(2, run), TIMES_MS[:2])


def test_a_phase_never_takes_the_magnitude_of_another_repeat(tmp_path, exam):
    exam.gradient_echo(4, signal(), TIMES_MS, ["mag"], AcquisitionTime="100000")
    exam.gradient_echo(5, signal(seed=1), TIMES_MS, ["phase"], AcquisitionTime="100600")
    printed = command("import", exam.folder, tmp_path / "bids", status=1)
    assert "phase without its magnitude" in row(printed, 5)
    assert not (tmp_path / "bids").exists()


@pytest.mark.parametrize("enhanced", [False, True])
def test_repeats_within_a_series(exam, imported, enhanced):
    exam.vendor = "philips"
    each = [pictures(signal(seed=run), TIMES_MS, POLAR, repeat=run) for run in (1, 2)]
    exam.series(301, each[0] + each[1], enhanced=enhanced)
    found = imported()
    for run in (1, 2):
        assert_holds(found[f"sub-01_ses-01_run-{run}"], exam, signal(seed=run))


def test_reconstructions_pair_with_their_own_kind(exam, imported):
    layout = [("mag", "ND", 0), ("mag", "DIS3D", 1), ("phase", "ND", 0), ("phase", "DIS3D", 1)]
    for number, (part, correction, seed) in enumerate(layout, 4):
        exam.series(
            number,
            pictures(signal(seed=seed), TIMES_MS, [part]),
            ImageType=["ORIGINAL", "PRIMARY", part[0].upper(), correction],
            AcquisitionTime="100400",
        )
    found = imported()
    assert_holds(found["sub-01_ses-01_rec-plain_run-1"], exam, signal(seed=0))
    assert_holds(found["sub-01_ses-01_rec-dis3d_run-1"], exam, signal(seed=1))


def test_protocols_are_named_by_their_numbers(exam, imported):
    exam.gradient_echo(4, signal(), TIMES_MS)
    exam.voxel_mm = (0.5, 0.5, 0.8)
    exam.gradient_echo(6, signal(2), TIMES_MS[:2])
    assert list(imported()) == [
        "sub-01_ses-01_acq-2echo0p8mm_run-2",
        "sub-01_ses-01_acq-3echo2mm_run-1",
    ]


@pytest.mark.parametrize("layout", ["one series", "a series each", "enhanced"])
def test_uncombined_coils_are_one_acquisition(exam, imported, layout):
    coils, times_ms = {"H1": 1, "H2": 2, "H10": 3}, TIMES_MS[:2]
    for first, part in ((10, "mag"), (20, "phase")):
        each = [pictures(signal(2, n), times_ms, [part], coil=name) for name, n in coils.items()]
        if layout != "a series each":
            each = [[volume for coil in each for volume in coil]]
        for number, volumes in enumerate(each, first):
            exam.series(number, volumes, layout == "enhanced", AcquisitionTime="101000")
    (scan,) = imported().values()
    for number in coils.values():
        assert_holds(scan, exam, signal(2, number), times_ms, coil=str(number))


def test_combined_and_uncombined_coils_stay_apart(exam, imported):
    for number, part in enumerate(POLAR, 4):
        names = enumerate(["C:HEA;HEP", "H1", "H2"])
        each = [pictures(signal(seed=n), TIMES_MS, [part], coil=name) for n, name in names]
        exam.series(number, [v for coil in each for v in coil], AcquisitionTime="101000")
    found = imported()
    assert_holds(found["sub-01_ses-01_rec-plain_run-1"], exam, signal(seed=0))
    assert_holds(found["sub-01_ses-01_rec-uncombined_run-1"], exam, signal(seed=2), coil="2")


@pytest.mark.parametrize(
    ("ice_dims", "layout"), [("csa", "one"), ("csa", "each"), ("xa", "one"), ("xa", "enhanced")]
)
def test_coils_of_one_name_are_told_apart_by_their_channels(exam, imported, ice_dims, layout):
    exam.ice_dims, seeds = ice_dims, {"X": 0, "2": 1, "10": 2}
    for first, part in ((10, "mag"), (20, "phase")):
        each = [pictures(signal(1, n), [20.0], [part], channel=c) for c, n in seeds.items()]
        if layout != "each":
            each = [[volume for coil in each for volume in coil]]
        for number, volumes in enumerate(each, first):
            exam.series(number, volumes, layout == "enhanced", AcquisitionTime="101000")
    found = imported()
    assert_holds(found["sub-01_ses-01_rec-plain_run-1"], exam, signal(1, 0), [20.0])
    for n in (1, 2):
        uncombined = found["sub-01_ses-01_rec-uncombined_run-1"]
        assert_holds(uncombined, exam, signal(1, n), [20.0], coil=str(n))


@pytest.mark.parametrize(
    ("ice_dims", "keys"),
    [
        ("", {"AcquisitionTime": None}),
        ("xa", {"EchoNumbers": None, "AcquisitionTime": None}),
        ("", {"EchoNumbers": None}),
        ("", {"enhanced": True}),
    ],
)
def test_a_series_for_each_echo(exam, imported, ice_dims, keys):
    exam.ice_dims = ice_dims
    for number, volume in enumerate(pictures(signal(), TIMES_MS, POLAR), 4):
        stamp = {} if "enhanced" in keys else {"AcquisitionTime": f"101000.0{volume.echo}"}
        exam.series(number, [volume], **stamp | keys)
    assert_holds(imported()[FIRST], exam, signal())


@pytest.mark.parametrize("numbers", [{}, {"EchoNumbers": None}])
@pytest.mark.parametrize(
    ("times", "in_doubt"),
    [((None, None), True), (("000000", "000000"), True), (("100400", "100900"), False)],
)
def test_scans_of_one_echo_each_are_not_joined(tmp_path, exam, numbers, times, in_doubt):
    for number, time_ms, start in zip((4, 6), (10.0, 20.0), times, strict=True):
        exam.gradient_echo(number, signal(1), [time_ms], AcquisitionTime=start, **numbers)
    printed = command("import", exam.folder, tmp_path / "bids", "--dry-run")
    assert "run-2_T2starw" in row(printed, 7)
    assert ("may hold more of its echoes" in printed) == in_doubt


def test_echoes_that_the_last_release_took_for_runs_are_pointed_out(tmp_path):
    bids = unpack_old_import(tmp_path)
    printed = command("import", tmp_path / "echoes", bids, status=1)
    assert ", ".join(f"sub-05_ses-01_run-{run}" for run in (1, 2, 3)) in printed
    shutil.rmtree(bids / "sub-05")
    command("import", tmp_path / "echoes", bids)
    assert "there already" in command("import", tmp_path / "echoes", bids)
    assert_holds(scans(bids)["sub-05_ses-01_run-1"], Exam(tmp_path), signal())


@pytest.mark.parametrize("classic_is_whole", [True, False])
def test_a_scan_in_both_forms_is_taken_once(exam, imported, classic_is_whole):
    exam.vendor = "philips"
    classic = exam.gradient_echo(301, signal(), TIMES_MS)
    exam.gradient_echo(301, signal(), TIMES_MS, enhanced=True)
    if not classic_is_whole:
        classic[7].unlink()
    (scan,) = imported().values()
    assert_holds(scan, exam, signal())


@pytest.mark.parametrize("enhanced", [False, True])
@pytest.mark.parametrize("form", ["deflated", "gzipped"])
def test_files_that_are_packed_as_a_whole(exam, imported, form, enhanced):
    if form == "deflated":
        exam.syntax = uid.DeflatedExplicitVRLittleEndian
    # Longer than the part that is read for the header, even when packed.
    filler = np.random.default_rng(0).bytes(200_000)
    for path in exam.gradient_echo(4, signal(1), [20.0], enhanced=enhanced, ICCProfile=filler):
        if form == "gzipped":
            path.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert_holds(imported()[FIRST], exam, signal(1), [20.0])


@pytest.mark.parametrize("form", ["implicit", "compressed", "long header"])
def test_encodings(exam, imported, form):
    exam.vendor = "ge"
    if form == "implicit":
        exam.syntax = uid.ImplicitVRLittleEndian
    for path in exam.gradient_echo(4, signal(1), [20.0]):
        dataset = pydicom.dcmread(path)
        if form == "compressed":
            dataset.compress(uid.RLELossless, encoding_plugin="pydicom")
        if form == "long header":
            dataset.private_block(0x0025, "FILLER", create=True).add_new(1, "OB", bytes(200_000))
        dataset.save_as(path)
    assert_holds(imported()[FIRST], exam, signal(1), [20.0])


@pytest.mark.parametrize("compressor", ["dcmcjpeg", "dcmcjpls"])
def test_the_lossless_jpeg_of_archives(exam, imported, compressor):
    require_tool(compressor, "dcmtk")
    for path in exam.gradient_echo(4, signal(1), [20.0]):
        subprocess.run([compressor, path, path], check=True)
    assert pydicom.dcmread(path).file_meta.TransferSyntaxUID.is_compressed
    assert_holds(imported()[FIRST], exam, signal(1), [20.0])


def test_a_download_of_zipped_series(tmp_path, exam):
    files = [path.read_bytes() for path in exam.gradient_echo(4, signal(1), [20.0])]
    download = tmp_path / "download.zip"
    download.write_bytes(
        zipped([zipped(files[:3]), zipped([zipped(map(gzip.compress, files[3:]))])])
    )
    command("import", download, tmp_path / "bids")
    assert_holds(scans(tmp_path / "bids")[FIRST], exam, signal(1), [20.0])


@pytest.mark.parametrize("has_room", [True, False])
def test_each_nested_zip_is_unpacked_once_if_there_is_room(tmp_path, exam, monkeypatch, has_room):
    truth = signal(1, shape=(6, 8, 20))
    files = [path.read_bytes() for path in exam.gradient_echo(4, truth, [20.0])]
    (tmp_path / "all.zip").write_bytes(zipped(zipped(files[n::20]) for n in range(20)))
    copies, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: copies.append(make()) or copies[-1])
    if not has_room:
        usage = shutil.disk_usage(tmp_path)._replace(free=10_000)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    command("import", tmp_path / "all.zip", tmp_path / "bids")
    assert len(copies) == 20 if has_room else sum(not copy.closed for copy in copies) < 10
    (path,) = (tmp_path / "bids").rglob("*part-mag*.nii.gz")
    assert np.abs(at_positions(path, exam.affine, truth.shape[1:]) - abs(truth[0])).max() < 1


def test_zips_copies_strays_and_workers_change_nothing(tmp_path, exam, monkeypatch):
    exam.gradient_echo(4, signal(), TIMES_MS)
    command("import", exam.folder, tmp_path / "plain")
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number, path in enumerate(exam.written[::-1]):
            archive.writestr(f"../up/{number} $x;.txt", path.read_bytes())
    command("import", tmp_path / "all.zip", tmp_path / "zipped")
    assert not (tmp_path.parent / "up").exists()

    shutil.copy(tmp_path / "all.zip", exam.folder / "copy")
    shutil.copy(exam.written[3], exam.folder / "again\n")
    (exam.folder / "loop").symlink_to(exam.folder)
    (exam.folder / "cut").write_bytes(exam.written[0].read_bytes()[:-40])
    strays = {"empty": b"", "notes.txt": b"hello", "b.nii.gz": gzip.compress(b"image")}
    index = pydicom.Dataset()
    index.file_meta = pydicom.FileMetaDataset()
    index.file_meta.MediaStorageSOPClassUID = uid.MediaStorageDirectoryStorage
    index.FileSetID, index.preamble = "DISC", bytes(128)
    index.save_as(exam.folder / "DICOMDIR", implicit_vr=False, little_endian=True)
    for name, content in strays.items():
        (exam.folder / name).write_bytes(content)
    printed = command("import", exam.folder, tmp_path / "messy")
    for words in ("3 file(s), not DICOM", "cut short", "such as an index"):
        assert words in printed
    assert "Sorting: 100%" in printed
    assert snapshot(tmp_path / "zipped") == snapshot(tmp_path / "plain")
    assert snapshot(tmp_path / "messy") == snapshot(tmp_path / "plain")

    monkeypatch.setattr(inventory, "_FILES_WORTH_A_WORKER", 16)
    monkeypatch.setattr(inventory, "_FILES_IN_A_BATCH", 7)
    assert inventory.take_inventory(exam.folder, 2) == inventory.take_inventory(exam.folder, 1)


def test_the_import_asks_for_as_many_slices_as_the_participant_level():
    assert completeness.FEWEST_SLICES == sources.FEWEST_SLICES
