"""From parsed arguments to an exit status."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qsmprep.bids.discovery import Discovery, find_acquisitions, read_filter_file
from qsmprep.bids.filters import Filters
from qsmprep.cli.config_file import read_config
from qsmprep.derivatives.output_dataset import check_folders
from qsmprep.engine.settings import Configuration, Settings, make_settings
from qsmprep.engine.terminal import complain, say
from qsmprep.errors import SetupError
from qsmprep.files.digests import file_digest
from qsmprep.files.images import inflate_if_small
from qsmprep.files.prefetch import Task, prefetching
from qsmprep.scans.scan import InputOptions

_MOST_PREFETCHED_FILES = 12  # about what there is time for


def run(arguments: Mapping[str, Any]) -> int:
    configuration = read_config(arguments["config"]) if "config" in arguments else Configuration()
    settings = make_settings(arguments, configuration)
    if not settings.bids_dir.is_dir():
        raise SetupError(
            f"The BIDS folder {settings.bids_dir} does not exist. Check the path; in a container, "
            "check that the folder is mounted."
        )
    derivatives = [Path(text) for text in settings.choices.derivatives]
    check_folders(settings.bids_dir, settings.output_dir, settings.work_dir, derivatives)
    if settings.analysis_level == "group":
        return _run_group(settings)
    if "model" in arguments:
        raise SetupError("--model is for the group level. Run participant without it, then group.")
    discovery = _discover(settings)
    with prefetching(_first_reads(settings, discovery)):
        from qsmprep.cli.participants import run_participants

        return run_participants(settings, discovery)


def _first_reads(settings: Settings, discovery: Discovery) -> list[Task]:
    """A lone scan runs in this process, which has a CPU to spare while Nipype loads, and later."""
    scans = [acquisition.scan for acquisition in discovery.acquisitions]
    if settings.omp_nthreads < 2 or settings.plugin or len(scans) != 1 or scans[0] is None:
        return []
    paths = [file.path for file in scans[0].files[:_MOST_PREFETCHED_FILES]]
    return [(read, path) for read in (file_digest, inflate_if_small) for path in paths]


def _filters(settings: Settings) -> Filters:
    filter_file = settings.choices.bids_filter_file
    return read_filter_file(Path(filter_file)) if filter_file else {}


def _discover(settings: Settings) -> Discovery:
    choices = settings.choices
    return find_acquisitions(
        settings.bids_dir,
        subjects=choices.participant_label,
        sessions=choices.session_label,
        filters=_filters(settings),
        options=InputOptions(**settings.configuration.input),
        validate=not choices.skip_bids_validation,
    )


def _run_group(settings: Settings) -> int:
    from qsmprep.group.level import run_group

    if settings.dry_run:
        raise SetupError("--dry-run lists scans, so it is for the participant level. Leave it out.")
    choices = settings.choices
    result = run_group(
        settings.bids_dir,
        settings.output_dir,
        subjects=choices.participant_label,
        sessions=choices.session_label,
        filters=_filters(settings),
        reports=not choices.no_reports,
        model=choices.model,
        include_do_not_use=choices.include_do_not_use,
    )
    for warning in result.warnings:
        complain(f"Warning: {warning}")
    say(f"Wrote, in {settings.output_dir}:")
    for path in result.written:
        say(f"  {path.relative_to(settings.output_dir)}")
    return 0
