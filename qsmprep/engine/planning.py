"""From settings to a plan for each acquisition. Nothing is written here."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from math import prod
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from qsmprep.bids.acquisition import Acquisition
from qsmprep.bids.discovery import Discovery
from qsmprep.bids.r2 import find_r2
from qsmprep.core.findings import Finding
from qsmprep.core.numerics.threads import limit_threads, thread_map
from qsmprep.derivatives.output_dataset import link_datasets
from qsmprep.derivatives.record import Record, scan_fingerprint
from qsmprep.derivatives.reuse import Derivatives, describe_unused
from qsmprep.derivatives.writing import Destination, versions
from qsmprep.engine.settings import Settings
from qsmprep.errors import InputError, SetupError
from qsmprep.files.digests import code_digest, file_digest
from qsmprep.files.prefetch import prefetched
from qsmprep.methods.declarations import Form
from qsmprep.methods.plugins import PluginError, installed, origin_of
from qsmprep.methods.recipe import ByStep, Recipe, make_recipe
from qsmprep.methods.table import METHODS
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
class Planner:
    """What all acquisitions of a run share, checked before any of them starts."""

    settings: Settings
    recipe: Recipe
    discovery: Discovery
    anatomy: Anatomy
    links: dict[str, Path]
    faults: list[str]  # of plug-ins that were named and cannot be loaded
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
        r2 = None
        if self.recipe.wants_r2:
            r2 = find_r2(acquisition, settings.bids_dir, precomputed.folders)
        recipe = self.recipe if r2 else self.recipe.without_r2()
        reports = not settings.choices.no_reports

        inputs = [file.path for file in scan.files]
        inputs += [*reused.files, *anatomy.files, *(r2.files if r2 else ())]
        given = (scan, recipe, reused, anatomy, r2, self._digests(inputs))
        code = (code_digest(), [step.digest for step in recipe.steps], versions())
        findings = list(anatomy.findings)
        if r2:
            findings.append(_describe_r2(r2))
        if precomputed.folders:
            findings.append(_describe_reuse(inputs, precomputed))
        self.serving.setdefault(acquisition.entities["sub"], set()).update(
            folder
            for folder in precomputed.folders
            if any(Path(f).is_relative_to(folder) for f in inputs)
        )
        fingerprint = _fingerprint(given, self.links, reports, code)
        return Plan(
            *given,
            Destination(settings.output_dir, acquisition.entities, self.links),
            Budget(settings.omp_nthreads, prod(geometry.shape), len(scan.echo_times_s)),
            reports,
            self.initial_record(acquisition, findings=tuple(findings), fingerprint=fingerprint),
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


def make_planner(settings: Settings, discovery: Discovery) -> Planner:
    configuration, choices = settings.configuration, settings.choices
    methods, faults = _loadable(choices.method, configuration.steps)
    recipe = make_recipe(
        methods,
        unwrap=choices.unwrap,
        background=choices.background,
        inversion=choices.inversion,
        mask=choices.mask,
        phase_sign=choices.phase_sign,
        parameters=configuration.steps,
        method_parameters=configuration.methods,
        as_published=choices.as_published,
        separate_sources=choices.separate_sources,
        input_options=asdict(InputOptions(**configuration.input)),
        as_adults=configuration.adult_lengths,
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
    links = link_datasets(settings.bids_dir, folders)
    return Planner(
        settings, recipe, discovery, anatomy, links, sorted({*faults, *configuration.faults})
    )


def _loadable(methods: Sequence[str], parameters: ByStep) -> tuple[list[str], list[str]]:
    """The methods that can run, and what is wrong with the plug-ins of the others."""
    faults = {}
    for name in (own for own in methods if own not in METHODS and own in installed()):
        try:
            make_recipe([name], parameters=parameters)
        except PluginError as error:
            faults[name] = str(error)
        except SetupError as error:
            faults[name] = f"The method '{name}' of {origin_of(name)} cannot run. {error}"
    if faults.keys() == set(methods):
        raise PluginError(" ".join(faults.values()))
    return [name for name in methods if name not in faults], list(faults.values())


def _digest(file: str) -> str:
    try:
        return prefetched(file_digest, file) or file_digest(file)
    except OSError as error:
        raise InputError(
            f"{file} cannot be read ({error.strerror}). Restore it, or fetch it with `datalad get`."
        ) from None


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe_r2(r2: R2Source) -> Finding:
    """A problem is warned of by the separation that it stops."""
    names = [Path(file).name for file in r2.files]
    if r2.problem:
        return Finding("r2-source", f"cannot be used. {r2.problem}")
    others = f" and {len(names) - 1} more" if len(names) > 1 else ""
    return Finding("r2-source", f"from {names[0]}{others}", {"files": names})


def _describe_reuse(inputs: list[str], precomputed: Derivatives) -> Finding:
    names = [Path(f).name for f in inputs if any(map(Path(f).is_relative_to, precomputed.folders))]
    outcome = f"reused {', '.join(names)}" if names else "none reused"
    return Finding("derivatives", outcome, {"files": names})
