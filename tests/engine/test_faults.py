"""Real processes, real signals and real write failures."""

import gzip
import os
import resource
import signal
import struct
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from tests.support.datasets import write_dataset
from tests.support.running import CHI, command, results, run, sidecar

ONE = ("--participant-label", "01")

# Runs the command, and sends it a signal just before it renames or opens a certain file.
SIGNAL_AT_FILE = """
import os, sys
from qsmprep.cli import main
number, kind, ending = int(sys.argv[1]), sys.argv[2], sys.argv[3]
def hook(event, arguments):
    if event == kind and any(str(argument).endswith(ending) for argument in arguments):
        os.kill(os.getpid(), number)
sys.addaudithook(hook)
sys.exit(main(sys.argv[4:]))
"""


def of_first_subject(output_dir):
    return {
        path: digest
        for path, digest in results(output_dir).items()
        if "sub-0" not in path or "sub-01" in path
    }


def assert_whole(out, undisturbed_out):
    """Each image that is there is complete, and stands beside its own sidecar."""
    for image in out.glob("sub-*/*/sub-*.nii.gz"):
        expected = undisturbed_out / image.relative_to(out)
        assert image.read_bytes() == expected.read_bytes()
        # The findings are added when the run ends.
        assert {"QualityFindings": None} | sidecar(image) in (
            sidecar(expected),
            sidecar(expected) | {"QualityFindings": None},
        )


def start(*arguments):
    return subprocess.Popen(
        command(*arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def wait_for_line(process, words):
    assert any(words in line for line in process.stdout)


@pytest.mark.parametrize(
    ("number", "event", "ending"),
    [
        (signal.SIGKILL, "os.rename", "dataset_description.json"),
        (signal.SIGKILL, "open", "local_mask.nii"),
        (signal.SIGKILL, "os.rename", "_unfinished.json"),
        (signal.SIGKILL, "os.rename", "Chimap.nii.gz"),
        (signal.SIGKILL, "os.rename", "CITATION.bib"),
        (signal.SIGTERM, "os.rename", "R2starmap.json"),
        (signal.SIGINT, "open", "chi_mask.nii"),
    ],
)
def test_the_same_command_finishes_the_job_after_a_signal(
    undisturbed, tmp_path, number, event, ending
):
    dataset, expected = undisturbed
    arguments = command(dataset, tmp_path, *ONE)[3:]
    launcher = [sys.executable, "-c", SIGNAL_AT_FILE, str(int(number)), event, ending]
    stopped = subprocess.run([*launcher, *arguments], capture_output=True, text=True)
    assert stopped.returncode == (-9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in stopped.stderr
    assert_whole(tmp_path, expected)
    run(dataset, tmp_path, *ONE)
    assert results(tmp_path) == of_first_subject(expected)


@pytest.mark.parametrize(
    ("number", "two_cpus"),
    [
        (signal.SIGKILL, ["--nprocs", "2"]),
        (signal.SIGINT, ["--plugin", "MultiProc", "--plugin-args", '{"n_procs": 2}']),
    ],
)
def test_no_worker_is_left_behind(undisturbed, tmp_path, number, two_cpus):
    dataset, expected = undisturbed
    options = ("--omp-nthreads", "1", *two_cpus)
    with start(dataset, tmp_path, *options) as process:
        wait_for_line(process, "sub-01: phase sign")
        workers = psutil.Process(process.pid).children(recursive=True)
        assert sum("spawn_main" in " ".join(own.cmdline()) for own in workers) == 2
        # Ctrl-C reaches the whole group; the system's killer picks one process.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert "Traceback" not in process.communicate(timeout=60)[0]
    for worker in psutil.wait_procs(workers, timeout=3)[1]:
        assert worker.status() == psutil.STATUS_ZOMBIE
    run(dataset, tmp_path, *options)
    assert results(tmp_path) == results(expected)


def test_ctrl_c_while_a_worker_loads_prints_no_traceback(undisturbed, tmp_path):
    def is_loading(child):
        with suppress(psutil.Error):
            is_worker = "spawn_main" in " ".join(child.cmdline())
            return is_worker and any("numpy" in part.path for part in child.memory_maps())

    with start(undisturbed[0], tmp_path) as process:
        while not (loading := list(filter(is_loading, psutil.Process(process.pid).children()))):
            assert process.poll() is None
            time.sleep(0.01)
        # The worker alone, so that the main process cannot end it before it would print.
        loading[0].send_signal(signal.SIGINT)
        wait_for_line(process, "sub-01: phase sign")
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[0]
    assert process.returncode == 130
    assert not any('"failed"' in file.read_text() for file in tmp_path.glob("logs/*/*_record.json"))


def test_a_killed_worker_costs_only_its_acquisition(undisturbed, tmp_path):
    dataset, expected = undisturbed
    # There is memory for no second worker.
    options = ("--plugin", "MultiProc", "--plugin-args", '{"n_procs": 2, "memory_gb": 0.1}')
    with start(dataset, tmp_path, "--omp-nthreads", "1", *options) as process:
        wait_for_line(process, "sub-01: reading")
        children = psutil.Process(process.pid).children()
        (worker,) = (child for child in children if "spawn_main" in " ".join(child.cmdline()))
        worker.kill()
        printed = process.communicate(timeout=300)[0]
    assert process.returncode == 1
    assert "failed: The process was killed" in printed
    assert "2 done" in printed
    assert_whole(tmp_path, expected)


@pytest.mark.parametrize("most_bytes", [3_000, 1_000_000])
def test_a_disk_that_fills_gives_a_message_and_spoils_nothing(undisturbed, tmp_path, most_bytes):
    dataset, expected = undisturbed

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    assert "Free some space" in run(dataset, tmp_path, *ONE, status=1, preexec_fn=limit)
    assert not list(tmp_path.rglob("crash*"))
    run(dataset, tmp_path, *ONE)
    assert results(tmp_path) == of_first_subject(expected)


def test_bad_acquisitions_do_not_stop_the_others(undisturbed, tmp_path):
    dataset = write_dataset(tmp_path / "raw", ["sub-01", "sub-02", "sub-03"], ending=".nii.gz")
    cut = next(dataset.glob("sub-01/anat/*echo-2_part-phase*.nii.gz"))
    cut.write_bytes(cut.read_bytes()[:-5000])
    next(dataset.glob("sub-03/anat/*echo-3_part-mag*.nii.gz")).unlink()
    out = tmp_path / "out"
    printed = run(dataset, out, status=1, reports=True)
    assert "1 done" in printed
    assert f"sub-01 failed: {cut}" in printed
    assert "sub-03 failed: " in printed
    assert cut.name in (out / "sub-01.html").read_text()
    assert not list(out.rglob("crash*"))
    second = CHI.replace("01", "02")
    assert (out / second).read_bytes() == (undisturbed[1] / second).read_bytes()


def test_a_bug_leaves_its_traceback_in_a_text_file_only(undisturbed, tmp_path):
    code = (
        "import sys, qsmprep.cli, qsmprep.core.contrasts.relaxometry as contrasts;"
        "contrasts.t2star_s = lambda r2star: 1 / 0; sys.exit(qsmprep.cli.main())"
    )
    arguments = command(undisturbed[0], tmp_path, *ONE)[3:]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    (crash_file,) = tmp_path.rglob("crash*.txt")
    assert done.returncode == 1
    assert str(crash_file) in done.stderr
    assert "Traceback" not in done.stdout + done.stderr
    assert "ZeroDivisionError" in crash_file.read_text()


def test_a_job_array_shares_one_output_and_one_work_folder(undisturbed, tmp_path):
    dataset, expected = undisturbed
    out, work = tmp_path / "out", tmp_path / "work"
    tasks = [
        start(dataset, out, "-w", work, "--participant-label", n) for n in ("01", "02", "03", "01")
    ]
    printed = [task.communicate(timeout=300)[0] for task in tasks]
    assert [task.returncode for task in tasks] == [0] * 4, printed
    assert results(out) == results(expected)


@pytest.mark.parametrize(("side", "words"), [(30_000, "voxels"), (600, "--mem-mb")])
def test_an_absurd_size_is_refused_from_the_header_under_a_memory_cap(tmp_path, side, words):
    dataset = write_dataset(tmp_path / "raw", ending=".nii.gz")
    for file in dataset.rglob("*.nii.gz"):
        content = bytearray(gzip.decompress(file.read_bytes()))
        struct.pack_into("<3h", content, 42, side, side, side)
        # Long enough that the file could really hold the smaller claim.
        file.write_bytes(gzip.compress(content + bytes(2**20), compresslevel=0))

    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))

    printed = run(dataset, tmp_path / "out", "--mem-mb", "4000", status=1, preexec_fn=limit)
    assert words in printed
    assert "sub-01: reading" not in printed
