"""Full disks, bad copies and a failing converter never pass for success, and a rerun mends them."""

import errno
import gzip
import io
import resource
import shlex
import tarfile
import tempfile
from contextlib import contextmanager

import dcm2niix
import nibabel as nib
import pytest

from benchmarks.dicom_scanner import Exam
from tests.dicom.support import command, images, signal, snapshot, unpack_old_import, zipped


@pytest.fixture
def exam(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.gradient_echo(4, signal(1, shape=(32, 32, 4)), [20.0])
    return exam


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@contextmanager
def files_limited_to(size_bytes):
    """As `ulimit -f` does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("form", ["files", "zip", "nested zip"])
def test_a_limit_on_files_is_a_failure_that_a_rerun_mends(tmp_path, exam, bids, form, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # Python would keep cut bytecode
    source = exam.folder
    if form != "files":
        data = zipped(path.read_bytes() for path in exam.written)
        (source := tmp_path / "all.zip").write_bytes(data if form == "zip" else zipped([data]))
    with files_limited_to(6000 if form == "files" else 2000):
        printed = command("import", source, bids, status=1)
    assert "no room in the temporary folder" in printed
    assert "damaged" not in printed
    assert images(bids) == []
    command("import", source, bids)
    command("import", exam.folder, tmp_path / "whole")
    assert snapshot(bids) == snapshot(tmp_path / "whole")


def test_a_disk_that_fills_with_the_last_bytes_is_no_damaged_zip(exam, bids, monkeypatch):
    class Full(io.BytesIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

        def seek(self, *_):
            self.flush()

    (exam.folder / "more.zip").write_bytes(zipped([zipped([b"somebody"])]))
    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    assert "(No space left on device)" in command("import", exam.folder, bids, status=1)


@pytest.mark.parametrize(
    "afterwards",
    [
        "exit 8",
        "kill -KILL $$",
        "truncate -s -2 *.nii",
        "truncate -s 100 *.nii",
        "truncate -s -9 *.json",
        "rm *.json",
    ],
)
def test_the_converter_is_not_trusted(tmp_path, exam, bids, monkeypatch, afterwards):
    script = tmp_path / "dcm2niix"
    script.write_text(f'#!/bin/sh\n{shlex.quote(str(dcm2niix.bin))} "$@"\n{afterwards}\n')
    script.chmod(0o755)
    monkeypatch.setattr(dcm2niix, "bin", script)
    assert "was not imported: dcm2niix" in command("import", exam.folder, bids, status=1)
    assert images(bids) == []


@pytest.mark.parametrize(
    ("pattern", "cut"),
    [
        ("*.nii.gz", lambda data: data[:-1]),
        ("*.nii.gz", lambda data: data[:40]),
        ("*.nii.gz", lambda data: b""),
        ("*.nii.gz", lambda data: bytes(len(data))),
        ("*.nii.gz", lambda data: gzip.compress(gzip.decompress(data)[:-2])),
        ("*.json", lambda data: data[:-9]),
    ],
)
def test_a_rerun_mends_what_is_cut(exam, bids, pattern, cut):
    command("import", exam.folder, bids)
    before, path = snapshot(bids), next(bids.glob(f"sub-01/*/*/{pattern}"))
    path.write_bytes(cut(path.read_bytes()))
    command("import", exam.folder, bids)
    assert snapshot(bids) == before


def test_a_rerun_keeps_what_others_put_in_place_of_an_image(exam, bids):
    exam.gradient_echo(6, signal(1), [20.0])
    command("import", exam.folder, bids)
    cropped, in_two_parts, pointer, link = sorted(bids.rglob("*.nii.gz"))
    nib.save(nib.load(cropped).slicer[2:9], cropped)
    data = gzip.decompress(in_two_parts.read_bytes())
    in_two_parts.write_bytes(gzip.compress(data[:500]) + gzip.compress(data[500:]))
    pointer.write_text("/annex/objects/MD5E-s1--0.nii.gz")
    link.unlink()
    link.symlink_to("not fetched")
    before = snapshot(bids)
    assert command("import", exam.folder, bids).count("there already") == 4
    assert snapshot(bids) == before


def test_images_that_the_last_release_cut_are_pointed_out_and_mended(tmp_path):
    bids = unpack_old_import(tmp_path)
    told = "sub-01_ses-01_run-1 has images that are cut short"
    assert told in command("import", tmp_path / "sound", bids)
    assert "replaces images that were cut" in command("import", tmp_path / "cut", bids)
    assert told not in command("import", tmp_path / "sound", bids)
    command("import", tmp_path / "cut", tmp_path / "anew")
    for path in (bids / "sub-01").rglob("*.nii.gz"):
        assert path.read_bytes() == (tmp_path / "anew" / path.relative_to(bids)).read_bytes()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("images"), io.BytesIO(b"".join(files)))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("copy", "reason"),
    [
        (lambda files: [zipped(files)[:-30]], "a damaged zip"),
        (lambda files: [zipped([zipped([zipped([zipped([zipped(files)])])])])], "deep inside"),
        (lambda files: [tarred(files)], "packed, but not as a zip"),
        (lambda files: [gzip.compress(file)[:-30] for file in files], "damaged"),
        (lambda files: [file[:-30] for file in files], "cut short"),
        (lambda files: [file[:400] for file in files], "cut short"),
        (lambda files: [b"/annex/objects/MD5E-s1--0.dcm"], "only a placeholder"),
        (lambda files: files[1:], "series 5 was not imported: missing slices"),
        (lambda files: [None], "a link to a file that is not there"),
    ],
)
def test_a_person_lost_to_a_bad_copy_is_a_failure(tmp_path, exam, bids, copy, reason):
    paths = Exam(tmp_path / "lost", patient_id="B2").gradient_echo(4, signal(1), [20.0])
    for number, content in enumerate(copy([path.read_bytes() for path in paths])):
        path = exam.folder / f"lost{number}"
        path.write_bytes(content) if content else path.symlink_to("nowhere")
    assert reason in command("import", exam.folder, bids, status=1)
    assert len(images(bids)) == 2


def test_a_person_with_nothing_to_give_is_named_unless_left_out(exam, bids):
    Exam(exam.folder, patient_id="B2").gradient_echo(4, signal(1), [20.0], ["mag"])
    Exam(exam.folder, patient_id="C3").gradient_echo(4, signal(1), [20.0])[0].unlink()
    chosen = "--patient", exam.patient_id
    assert "warning" not in command("import", exam.folder, bids, *chosen)
    printed = command("import", exam.folder, bids, *chosen, "B2")
    assert "warning: Patient B2, 2024-03-05: no series can be used" in printed
