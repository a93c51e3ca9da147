"""From settings to a plan for each acquisition. Nothing is written here."""

import hashlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from math import prod
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from qsmprep.bids.acquisition import Acquisition
from qsmprep.bids.discovery import Discovery
from qsmprep.bids.r2 import find_r2
from qsmprep.core.numerics.threads import limit_threads, thread_map
from qsmprep.core.types import Decision
from qsmprep.derivatives.output_dataset import link_datasets
from qsmprep.derivatives.record import Record, scan_fingerprint
from qsmprep.derivatives.reuse import Derivatives, describe_unused
from qsmprep.derivatives.writing import Destination, versions
from qsmprep.engine.settings import Settings
from qsmprep.errors import InputError, SetupError
from qsmprep.files.digests import code_digest, file_digest
from qsmprep.files.prefetch import prefetched
from qsmprep.methods.recipe import Recipe, make_recipe
from qsmprep.methods.table import Form
from qsmprep.scans.r2 import R2Source
from qsmprep.scans.reading import inspect_scan
from qsmprep.scans.scan import InputOptions
from qsmprep.spaces.anatomy import Anatomy, for_acquisition, request_anatomy
from qsmprep.spaces.templateflow import templateflow_home
from qsmprep.workflows.acquisition import DATASET_WF, init_acquisition_wf
from qsmprep.workflows.nodes import Budget
from qsmprep.workflows.plan import Plan


@dataclass(frozen=True)
class Job:
    """One acquisition, ready for an engine."""

    plan: Plan
    workflow: Workflow
    work_dir: Path
    keep_work: bool

    @property
    def name(self) -> str:
        return self.plan.initial_record.name

    @property
    def output_dir(self) -> Path:
        return self.plan.destination.output_dir

    @property
    def folder(self) -> Path:
        """Where its nodes work."""
        return self.work_dir / DATASET_WF / self.workflow.name

    @property
    def peak_mb(self) -> float:
        nodes = map(self.workflow.get_node, self.workflow.list_node_names())
        return 1024 * max(node.mem_gb for node in nodes)


@dataclass(frozen=True)
class Study:
    """What all acquisitions of a run share, checked before any of them starts."""

    settings: Settings
    recipe: Recipe
    discovery: Discovery
    anatomy: Anatomy
    links: dict[str, Path]
    # By path. All acquisitions share the template and the atlas, which are read once.
    known_digests: dict[str, str] = field(default_factory=dict)
    # For each subject that has been planned, the --derivatives folders that gave it something.
    serving: dict[str, set[Path]] = field(default_factory=dict)

    def initial_record(self, acquisition: Acquisition, **known: Any) -> Record:
        """What is known before the run. It tells whether earlier maps are still this scan's."""
        if scan := acquisition.scan:
            with suppress(InputError):
                digests = self._digests([file.path for file in scan.files]).values()
                known["scan_fingerprint"] = scan_fingerprint(
                    digests, scan.echo_times_s, scan.frequency_mhz
                )
        methods = tuple(chain.method for chain in self.recipe.chains)
        return Record(acquisition.name, acquisition.entities, "submitted", methods=methods, **known)

    def plan(self, acquisition: Acquisition) -> Plan:
        """Raises ``InputError`` for what the headers already show to be wrong."""
        settings, scan = self.settings, acquisition.scan
        if scan is None:
            raise InputError(acquisition.problem)
        geometry = inspect_scan(scan)
        precomputed = Derivatives(
            tuple(map(Path, settings.choices.derivatives)), acquisition.entities
        )
        reused = precomputed.reused(self.recipe.chains, self.recipe.mask, self._reusable_forms())
        t1w = self.discovery.t1w.get(acquisition.entities["sub"], [])
        anatomy = for_acquisition(self.anatomy, precomputed, t1w, geometry)
        separates, r2 = settings.choices.separate_sources, None
        if separates and self.recipe.auxiliary["separation"]["use_r2"]:
            r2 = find_r2(acquisition, settings.bids_dir, precomputed.folders)

        scan_files = tuple(file.path for file in scan.files)
        inputs = [*scan_files, *reused.files, *anatomy.files, *(r2.files if r2 else ())]
        digests = self._digests(inputs)
        options = asdict(InputOptions(**settings.configuration.input))
        reports = not settings.choices.no_reports
        everything = (digests, self.recipe, reused, anatomy, self.links, reports, separates, r2)
        decisions = list(anatomy.decisions)
        if r2:
            decisions.append(_describe_r2(r2))
        if precomputed.folders:
            decisions.append(_describe_reuse(inputs, precomputed))
        self.serving.setdefault(acquisition.entities["sub"], set()).update(
            folder
            for folder in precomputed.folders
            if any(Path(f).is_relative_to(folder) for f in inputs)
        )
        return Plan(
            scan,
            options,
            self.recipe,
            reused,
            anatomy,
            Destination(settings.output_dir, acquisition.entities, self.links, scan_files, digests),
            Budget(
                settings.omp_nthreads,
                voxels=prod(geometry.shape),
                echoes=len(scan.echo_times_s),
            ),
            reports,
            self.initial_record(
                acquisition,
                decisions=tuple(decisions),
                fingerprint=_fingerprint(scan, options, everything, code_digest(), versions()),
            ),
            separates,
            r2,
        )

    def job(self, plan: Plan) -> Job:
        """Raises ``InputError`` if it needs more memory than is allowed."""
        settings = self.settings
        job = Job(plan, init_acquisition_wf(plan), settings.work_dir, settings.keep_work)
        if settings.mem_mb and job.peak_mb > settings.mem_mb:
            raise InputError(
                f"{plan.scan.files[0].path} has {plan.budget.voxels:,} voxels, which need "
                f"about {job.peak_mb:.0f} MB of memory; {settings.mem_mb} MB are allowed. "
                "Raise --mem-mb, or the memory of the job or the container."
            )
        return job

    def unused_derivatives(self) -> list[str]:
        """Once all is planned. A subject who is not in a folder, as a control, is no concern."""
        folders, bids_dir = map(Path, self.settings.choices.derivatives), self.settings.bids_dir
        return list(filter(None, (describe_unused(f, bids_dir, self.serving) for f in folders)))

    def _digests(self, files: list[str]) -> dict[str, str]:
        new = [file for file in files if file not in self.known_digests]
        with limit_threads(self.settings.omp_nthreads):
            self.known_digests.update(zip(new, thread_map(_digest, new), strict=True))
        return {file: self.known_digests[file] for file in files}

    def _reusable_forms(self) -> list[Form]:
        """A step that the user names is run, even if its result is at hand."""
        choices = self.settings.choices
        if choices.unwrap:
            return []
        return ["total field"] if choices.background else ["total field", "local field"]


def prepare_study(settings: Settings, discovery: Discovery) -> Study:
    configuration, choices = settings.configuration, settings.choices
    recipe = make_recipe(
        choices.method,
        unwrap=choices.unwrap,
        background=choices.background,
        inversion=choices.inversion,
        mask=choices.mask,
        phase_sign=choices.phase_sign,
        parameters=configuration.steps,
        method_parameters=configuration.methods,
        as_published=choices.as_published,
    )
    folders = [Path(text) for text in choices.derivatives]
    anatomy = request_anatomy(
        choices.output_spaces,
        choices.atlas,
        choices.reference,
        folders,
        refine_labels=not choices.no_label_refinement,
    )
    if choices.mask == "signal" and anatomy.targets:
        raise SetupError(
            "Registration needs the brain alone, and --mask signal keeps the scalp. "
            "Use --mask brain, or give a segmentation of the scan with --derivatives."
        )
    if anatomy.templates:
        folders.append(templateflow_home())
    if anatomy.atlas and not any(map(Path(anatomy.atlas.image).is_relative_to, folders)):
        folders.append(Path(anatomy.atlas.image).parent)
    return Study(settings, recipe, discovery, anatomy, link_datasets(settings.bids_dir, folders))


def _digest(file: str) -> str:
    try:
        return prefetched(file_digest, file) or file_digest(file)
    except OSError as error:
        raise InputError(
            f"{file} cannot be read ({error.strerror}). Restore it, or fetch it with `datalad get`."
        ) from None


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe_r2(r2: R2Source) -> Decision:
    """A problem is warned of by the separation that it stops."""
    names = [Path(file).name for file in r2.files]
    if r2.problem:
        return Decision("R2", f"cannot be used. {r2.problem}")
    others = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return Decision("R2", f"from {names[0]}{others}", {"files": names})


def _describe_reuse(inputs: list[str], precomputed: Derivatives) -> Decision:
    names = [Path(f).name for f in inputs if any(map(Path(f).is_relative_to, precomputed.folders))]
    outcome = f"reused {', '.join(names)}" if names else "none reused"
    return Decision("derivatives", outcome, {"files": names})
