"""The participant level: plan each acquisition, run those not yet done, and sum up."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from qsmprep import __version__
from qsmprep.bids.discovery import Discovery
from qsmprep.cli.config_file import write_config
from qsmprep.cli.summary import Summary, list_left_out
from qsmprep.derivatives.citation_files import write_citations
from qsmprep.derivatives.output_dataset import describe_dataset
from qsmprep.derivatives.record import Record
from qsmprep.derivatives.records import find_record, is_up_to_date
from qsmprep.engine.failures import explain, record_failure
from qsmprep.engine.planning import Job, Planner, make_planner
from qsmprep.engine.scratch import usable_temp_dir
from qsmprep.engine.serial import run_job
from qsmprep.engine.settings import Settings
from qsmprep.engine.terminal import complain, new_log_file, say, start_logging
from qsmprep.workflows.acquisition import DATASET_WF

Engine = Callable[[Iterator[Job], Path], Iterator[Record]]  # the path is the log file's


def run_participants(settings: Settings, discovery: Discovery) -> int:
    start_logging(None, settings.verbose)
    planner = make_planner(settings, discovery)
    if settings.dry_run:
        from qsmprep.cli.dry_run import dry_run

        return dry_run(planner)
    engine = _choose_engine(planner)
    describe_dataset(settings.output_dir, planner.links)
    log_file = new_log_file(settings.output_dir)
    start_logging(log_file, settings.verbose)
    config_file = write_config(settings.output_dir, settings.configuration, planner.recipe)
    count = len(planner.discovery.acquisitions)
    say(f"qsmprep {__version__}: {count} acquisition{'s' * (count != 1)} in {settings.bids_dir}")
    list_left_out(planner, in_full=settings.verbose > 0)

    summary = Summary(settings, planner.faults)

    # A subject's page is written once, after the last of its acquisitions.
    awaited = Counter(acquisition.entities["sub"] for acquisition in planner.discovery.acquisitions)

    def conclude(record: Record) -> None:
        summary.add(record)
        awaited[record.entities["sub"]] -= 1
        if not settings.choices.no_reports and not awaited[record.entities["sub"]]:
            _write_report(settings.output_dir, record, summary)

    def jobs() -> Iterator[Job]:
        output_dir = settings.output_dir
        for acquisition in planner.discovery.acquisitions:
            try:
                plan = planner.plan(acquisition)
                job = None if is_up_to_date(output_dir, plan.initial_record) else planner.job(plan)
            except Exception as error:
                message = explain(error, "planning", output_dir, acquisition.name)
                conclude(record_failure(output_dir, planner.initial_record(acquisition), [message]))
                continue
            if job:
                yield job
            else:
                say(f"{acquisition.name}: up to date")
                conclude(find_record(output_dir, acquisition.name) or plan.initial_record)

    with usable_temp_dir(settings.work_dir):
        for record in engine(jobs(), log_file):
            conclude(record)
    for warning in planner.unused_derivatives():
        complain(f"Warning: {warning}")
    try:
        write_citations(settings.output_dir)
    except OSError as error:
        summary.add_fault(explain(error, "the citations", settings.output_dir, "run"))
    if not settings.keep_work:
        for folder in (settings.work_dir / DATASET_WF, settings.work_dir):
            with suppress(OSError):  # a parallel job is still at work in it
                folder.rmdir()
    return summary.show(config_file, log_file)


def _choose_engine(planner: Planner) -> Engine:
    """Where ``run_job`` is called: in a scheduler's jobs, in this process, or in local workers."""
    settings = planner.settings
    if settings.plugin and settings.plugin != "Linear":
        from qsmprep.engine.clusters import Cluster

        cluster = Cluster(settings.plugin, settings)
        return lambda jobs, log_file: cluster.run(jobs)
    if settings.plugin or len(planner.discovery.acquisitions) == 1:
        return lambda jobs, log_file: map(run_job, jobs)
    from qsmprep.engine.workers import Workers

    return lambda jobs, log_file: Workers(settings, log_file).run(jobs)


def _write_report(output_dir: Path, record: Record, summary: Summary) -> None:
    from qsmprep.reports.subject import write_subject_report

    try:
        write_subject_report(output_dir, record.entities["sub"])
    except Exception as error:
        summary.add_fault(explain(error, "the report", output_dir, record.name))
