"""--dry-run: read each scan, and say what would be done with it."""

from pathlib import Path
from tempfile import TemporaryDirectory

from qsmprep.cli.summary import list_left_out
from qsmprep.engine.planning import Planner
from qsmprep.engine.serial import run_nodes
from qsmprep.engine.terminal import complain, say
from qsmprep.errors import InputError, QsmprepError
from qsmprep.workflows.acquisition import plan_scan
from qsmprep.workflows.plan import Plan


def dry_run(planner: Planner) -> int:
    list_left_out(planner, in_full=True)
    failed = 0
    for acquisition in planner.discovery.acquisitions:
        say(f"\n{acquisition.name}")
        try:
            job = planner.job(planner.plan(acquisition))
            _describe(job.plan)
            say(f"  memory: about {job.peak_mb:.0f} MB")
        except QsmprepError as error:
            failed += 1
            say(f"  would fail: {error}")
    for warning in planner.unused_derivatives():
        complain(f"Warning: {warning}")
    count = len(planner.discovery.acquisitions)
    say(f"\n{count - failed} would run, {failed} would fail. Nothing was written.")
    for fault in planner.faults:
        complain(fault)
    return 1 if failed or planner.faults else 0


def _describe(plan: Plan) -> None:
    for file in plan.scan.files:
        times = ", ".join(f"{1000 * time:g}" for time in file.echo_times_s)
        say(f"  {file.part:5} {times} ms  {Path(file.path).name}")
    # The run's own first nodes, in a folder that is thrown away.
    with TemporaryDirectory(prefix="qsmprep-") as folder:
        workflow, name = plan_scan(plan).graph.workflow, plan.initial_record.name
        ran = run_nodes(workflow, Path(folder), Path(folder), name, show=False)
        if ran.messages:
            raise InputError(" ".join(ran.messages))
    read = ran.results[-1]
    scan, recipe = read.scan, plan.recipe
    say(f"  echoes: {len(scan['EchoTime'])}, at {scan['ImagingFrequency']:g} MHz")
    sizes = " x ".join(f"{size:.3g}" for size in scan["VoxelSize"])
    say(f"  geometry: {' x '.join(map(str, scan['Shape']))} voxels of {sizes} mm")
    for finding in (*read.findings, *plan.initial_record.findings):
        say(f"  {finding.topic}: {finding.outcome}")
        if finding.warning:
            complain(f"    warning: {finding.warning}")
    for chain in recipe.chains:
        given = plan.reused.fields.get(chain.method)
        steps = (
            [f"supplied {given.form}", *(chain.after(given.form) or ())] if given else chain.steps
        )
        say(f"  method {chain.method}: {' > '.join(steps)}")
    say(f"  further maps: {', '.join(recipe.maps) or 'none'}")
