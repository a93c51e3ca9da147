"""Whole runs through stand-in schedulers. scripts/check-slurm uses a real one."""

import json
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest

from qsmprep.cli import main
from qsmprep.engine import clusters
from tests.support.datasets import write_dataset
from tests.support.running import CHI, command, results, run

ONE = ("--participant-label", "01")
RUN_SCRIPT = 'sh "${@: -1}" >/dev/null 2>&1'
# The program, how it gets the script, its answer, and a part of our request.
SCHEDULERS = {
    "SLURM": ("sbatch", RUN_SCRIPT, "Submitted batch job 7", "--cpus-per-task=2 --mem="),
    "SLURMGraph": ("sbatch", RUN_SCRIPT, "7", "--cpus-per-task=2 --mem="),
    "SGE": ("qsub", RUN_SCRIPT, "Your job 7 (x) has been submitted", "-pe smp 2 -l mem_free="),
    "PBS": ("qsub", RUN_SCRIPT, "7.server", "ppn=2 -l mem="),
    "LSF": ("bsub", "sh >/dev/null 2>&1", "Job <7> is submitted", "-n 2 -R span[hosts=1] -R ru"),
}


def run_here(*arguments, **choices):
    return main(command(*arguments, **choices)[3:])


@pytest.fixture
def clock(monkeypatch):
    """The waiting engine's time, which only its own sleep advances. ``events`` go by seconds."""
    clock = SimpleNamespace(now_s=0, events={})

    def sleep(seconds):
        clock.now_s += 5
        assert clock.now_s < 1000
        clock.events.get(clock.now_s, lambda: None)()

    fake = SimpleNamespace(monotonic=lambda: clock.now_s, sleep=sleep)
    monkeypatch.setattr(clusters, "time", fake)
    return clock


def test_a_job_survives_spaces_and_quotes_and_finishes_unattended(undisturbed, tmp_path, stand_in):
    out = tmp_path / """it's a "test" $HOME"""
    calls = stand_in("sbatch", "echo 7")
    options = ("--plugin", "SLURMGraph", "--plugin-args", '{"sbatch_args": "-p x"}')
    assert "1 submitted" in run(undisturbed[0], out, *ONE, *options, reports=True)
    (request,) = calls.read_text().splitlines()
    assert "-p x" in request
    subprocess.run(["sh", *out.glob(".work/*/*.sh")], check=True, capture_output=True)
    assert (out / CHI).read_bytes() == (undisturbed[1] / CHI).read_bytes()
    assert "V-SHARP" in (out / "sub-01.html").read_text()
    assert "V-SHARP" in (out / "logs/CITATION.md").read_text()


@pytest.mark.parametrize("plugin", ["SLURM", "SGE", "PBS", "LSF"])
def test_each_engine_asks_for_threads_and_memory_and_reports_a_jobs_fault(
    tmp_path, stand_in, capsys, plugin
):
    dataset = write_dataset(tmp_path / "raw")
    broken = next(dataset.rglob("*echo-2_part-phase*.nii"))
    program, work, answer, request = SCHEDULERS[plugin]
    # The file is emptied after planning, so that only the job meets the fault.
    calls = stand_in(program, f": > '{broken}'; {work}; echo '{answer}'")
    options = ("--plugin", plugin, "--nprocs", "2", "-w", tmp_path / "it's here")
    assert run_here(dataset, tmp_path / "out", *options) == 1
    assert f"sub-01 failed: {broken}" in capsys.readouterr().err
    assert request in calls.read_text()


@pytest.mark.parametrize("plugin", SCHEDULERS)
def test_a_refusal_shows_the_schedulers_reason(undisturbed, tmp_path, stand_in, capsys, plugin):
    calls = stand_in(SCHEDULERS[plugin][0], "echo 'error: no such queue' >&2; exit 1")
    assert run_here(undisturbed[0], tmp_path / "out", *ONE, "--plugin", plugin) == 1
    assert "refused a job: error: no such queue" in capsys.readouterr().err
    assert len(calls.read_text().splitlines()) == 1


def test_files_that_show_a_minute_late_are_waited_for(undisturbed, tmp_path, stand_in, clock):
    """As on NFS, where each folder is cached for a time of its own."""
    out, server = tmp_path / "out", tmp_path / "server"
    hide = f"cp -a {out} {tmp_path}/cached; {RUN_SCRIPT}; mv {out} {server}"
    stand_in("sbatch", f"{hide}; mv {tmp_path}/cached {out}; echo 7")
    stand_in("squeue")
    cancelled = stand_in("scancel")
    for seconds, folder in {75: ".work", 100: "logs/sub-01", 125: "sub-01"}.items():
        clock.events[seconds] = lambda folder=folder: shutil.copytree(
            server / folder, out / folder, dirs_exist_ok=True
        )
    assert run_here(undisturbed[0], out, *ONE, "--plugin", "SLURM") == 0
    assert clock.now_s == 125
    assert results(out).items() >= {(CHI, results(undisturbed[1])[CHI])}
    assert not cancelled.exists()
    assert not list(out.glob(".work/batch*"))


def test_a_job_is_lost_only_when_the_scheduler_answers_without_it(
    undisturbed, tmp_path, stand_in, clock, capsys
):
    submitted = stand_in("sbatch", 'wc -l < "$0.calls"')
    asked, cancelled = stand_in("squeue"), stand_in("scancel")
    clock.events = {
        20: lambda: stand_in("squeue", "echo 'Socket timed out' >&2; exit 1"),
        200: lambda: stand_in("squeue", "echo 1; echo 2"),
        300: lambda: cancelled.exists() or stand_in("squeue", "echo 2; echo 3"),
        350: lambda: clock.events.update(at_once=len(submitted.read_text().splitlines())),
        500: lambda: stand_in("squeue"),
    }
    options = ("--plugin", "SLURM", "--plugin-args", json.dumps({"max_jobs": 2}))
    assert run_here(undisturbed[0], tmp_path / "out", *options) == 1
    printed = capsys.readouterr().err
    assert printed.count("does not list its jobs") == 1
    assert "sub-01 failed: The cluster ended job 1 early" in printed
    assert [line.split()[-1] for line in cancelled.read_text().splitlines()] == ["1", "2", "3"]
    assert clock.events["at_once"] == 2
    assert len(asked.read_text().splitlines()) == clock.now_s // 15


def test_ctrl_c_cancels_the_jobs_and_one_that_starts_anyway_does_nothing(
    undisturbed, tmp_path, stand_in
):
    # The signal comes while the second job is being submitted, before its id is known.
    second = '[ $(wc -l < "$0.calls") = 1 ] || { touch "$0.busy"; exec sleep 30; }'
    calls, cancelled = stand_in("sbatch", f"{second}; echo '41;far'"), stand_in("scancel")
    code = "import qsmprep.cli; print('The caller got', qsmprep.cli.main())"
    python, _, _, *arguments = command(undisturbed[0], tmp_path / "out", "--plugin", "SLURM")
    with subprocess.Popen([python, "-c", code, *arguments], stdout=subprocess.PIPE) as process:
        while not calls.with_suffix(".busy").exists():
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert b"The caller got 130" in process.communicate(timeout=60)[0]
    assert cancelled.read_text().endswith(" --clusters=far 41\n")
    (script,) = tmp_path.glob("out/.work/*/sub-02*.sh")
    assert b"the run was stopped" in subprocess.run(["sh", script], capture_output=True).stderr
