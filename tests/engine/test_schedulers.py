"""Each scheduler's commands, against stand-ins that answer as their manuals say."""

import pytest

from qsmprep.engine.schedulers import DIALECTS, JobId, Scheduler

ANSWERS = {
    "SLURM": "Submitted batch job 11",
    "SGE": 'Your job 11 ("x") has been submitted',
    "PBS": "11.far.example",
    "LSF": "Job <11> is submitted to queue <q>.",
}
# Job 11 runs, 12 waits, and 13 has ended or is stuck. Job 12 is not ours.
LISTINGS = {
    "SLURM": "CLUSTER: far\n11\n12\n",
    "SGE": "job-ID prior name user state submit/start at\n-----\n"
    "  11 0.5 {name} jo r 01/01/2026 10:00:00 q 1\n  12 0.5 b jo qw 01/01/2026 10:00:00 1\n"
    "  13 0.5 {name} jo Eqw 01/01/2026 10:00:00 1\n",
    "PBS": "Job id Name User Time Use S Queue\n-----\n11.far.ex* {name} jo 00:00:01 R batch \n"
    "12.far b jo 0 Q batch\n13.far {name} jo 00:00:09 C batch \n",
    "LSF": "JOBID USER STAT QUEUE FROM_HOST EXEC_HOST JOB_NAME\n"
    "11 jo RUN q a b {name}\n12 jo PEND q a - b\n13 jo EXIT q a b {name}\n",
}
JOBS = [JobId(str(number)) for number in (11, 12, 13, 14)]


def program(plugin, command):
    return getattr(DIALECTS[plugin], command).split()[0]


@pytest.fixture
def script(tmp_path):
    (tmp_path / "a.sh").write_text("#BSUB -W 30\n")
    return tmp_path / "a.sh"


@pytest.fixture(autouse=True)
def submitters(stand_in):
    for name in ("sbatch", "qsub", "bsub"):
        stand_in(name)


@pytest.mark.parametrize("plugin", LISTINGS)
def test_one_listing_tells_which_jobs_live_and_silence_tells_nothing(stand_in, plugin):
    calls = stand_in(program(plugin, "listing"), f"printf '{LISTINGS[plugin]}'")
    assert list(Scheduler(plugin, {}).are_live(JOBS).values()) == [True, True, False, False]
    assert len(calls.read_text().splitlines()) == 1
    stand_in(program(plugin, "listing"), "echo 'Socket timed out' >&2; exit 1")
    assert Scheduler(plugin, {}).are_live(JOBS) == {}


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        ("LSF", "No unfinished job found"),
        ("PBS", "qstat: Unknown Job Id 11.far"),
        ("PBS", "qstat: 11.far Job has finished, use -x or -H"),
    ],
)
def test_no_such_job_is_an_answer(stand_in, plugin, words):
    stand_in(program(plugin, "listing"), f"echo '{words}' >&2; exit 153")
    assert Scheduler(plugin, {}).are_live(JOBS[:1]) == {JOBS[0]: False}


@pytest.mark.parametrize("answer", ["Submitted batch job 11 on cluster far", "11;far"])
def test_slurms_cluster_reaches_each_query_and_cancellation(stand_in, script, monkeypatch, answer):
    """Arguments, a template or the environment may choose it; sbatch's answer always names it."""
    stand_in("sbatch", f"echo '2026 brings new nodes'; echo '{answer}'")
    stand_in("squeue", '[[ -z $SQUEUE_STATES && "$*" = *--clusters=far* ]] && echo 11; true')
    cancelled = stand_in("scancel")
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    scheduler = Scheduler("SLURM", {})
    jobs = [scheduler.submit(script, 1, 1), JobId("11", "near"), JobId("11")]
    assert list(scheduler.are_live(jobs).values()) == [True, False, False]
    scheduler.cancel(jobs)
    assert cancelled.read_text().splitlines() == [
        f"--name={scheduler.job_name} {rest}"
        for rest in ("--clusters=far 11", "--clusters=near 11", "11")
    ]


def test_pbs_is_asked_by_the_whole_id_which_names_the_server(stand_in, script):
    stand_in("qsub", f"echo {ANSWERS['PBS']}")
    scheduler = Scheduler("PBS", {"qsub_args": "-q batch@far"})
    asked = stand_in("qstat", f"printf '{LISTINGS['PBS'].format(name=scheduler.job_name)}'")
    cancelled = stand_in("qdel")
    scheduler.cancel([scheduler.submit(script, 1, 1)])
    assert asked.read_text() == cancelled.read_text() == "11.far.example\n"


@pytest.mark.parametrize("plugin", ["SGE", "PBS", "LSF"])
def test_only_jobs_that_are_listed_under_our_name_are_cancelled(stand_in, plugin):
    scheduler, cancelled = Scheduler(plugin, {}), stand_in(program(plugin, "cancel"))
    other_run = LISTINGS[plugin].format(name=Scheduler(plugin, {}).job_name)
    for listing in ("exit 1", f"printf '{other_run}'"):
        stand_in(program(plugin, "listing"), listing)
        scheduler.cancel(JOBS)
        assert not cancelled.exists()
    ours = LISTINGS[plugin].format(name=scheduler.job_name)
    stand_in(program(plugin, "listing"), f"printf '{ours}'")
    scheduler.cancel(JOBS)
    assert cancelled.read_text() == "11 13\n"


@pytest.mark.parametrize(
    ("plugin", "words"),
    [("SLURM", "--job-name=mine"), ("SLURM", "-J mine"), ("SGE", "-N mine"), ("LSF", "-J mine")],
)
def test_the_users_name_for_the_jobs_is_kept(plugin, words):
    assert Scheduler(plugin, {DIALECTS[plugin].arguments_key: words}).job_name == "mine"


def test_lsf_gets_the_templates_directives(stand_in, script):
    calls = stand_in("bsub", f"cat > stdin; echo '{ANSWERS['LSF']}'")
    template = "#BSUB -W 30 # it's enough\n#BSUB -R 'select[avx2] rusage[mem=9GB]'"
    Scheduler("LSF", {"template": template}).submit(script, 1, 1234)
    assert script.with_name("stdin").read_text() == script.read_text()
    assert "a.sh" not in calls.read_text()
    assert "-R span[hosts=1] -R select[avx2] rusage[mem=9GB]" in calls.read_text()


@pytest.mark.parametrize(
    ("plugin", "arguments"),
    [
        ("SLURM", {"sbatch_args": "--mem=9G"}),
        ("SLURM", {"sbatch_args": "--mem-per-cpu 9G"}),
        ("SLURM", {"template": "#!/bin/sh\n#SBATCH --mem=9G"}),
        ("SGE", {"qsub_args": "-l mem_free=9G"}),
        ("PBS", {"qsub_args": "-l mem=9gb"}),
        ("LSF", {"bsub_args": "-R 'rusage[mem=9GB]'"}),
    ],
)
def test_the_users_memory_stands_in_place_of_ours(stand_in, script, plugin, arguments):
    calls = stand_in(program(plugin, "submit"), f"echo '{ANSWERS[plugin]}'")
    for own in ({}, arguments):
        assert Scheduler(plugin, own).submit(script, 1, 123456789).text.startswith("11")
    ours, users = calls.read_text().splitlines()
    assert "123456789" in ours
    assert "123456789" not in users
    assert "template" in arguments or "9g" in users.lower()
