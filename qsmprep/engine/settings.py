"""The one frozen record of what the user asked for."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from qsmprep.core.numerics.machine import allowed_cpus, allowed_memory_mb
from qsmprep.core.numerics.threads import MOST_USEFUL_THREADS
from qsmprep.errors import SetupError
from qsmprep.files.text import read_json
from qsmprep.methods.parameters import defaults_of
from qsmprep.spaces.atlases import is_file_name

_NUMERIC_PLUGIN_ARGS = {"n_procs", "memory_gb", "max_jobs", "max_tries", "retry_timeout"}


@dataclass(frozen=True)
class Choices:
    """The flags that decide the results. They are also the configuration's [run] section."""

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    bids_filter_file: str | None = None
    skip_bids_validation: bool = False
    method: tuple[str, ...] = ("default",)
    unwrap: str | None = None
    background: str | None = None
    inversion: str | None = None
    mask: Literal["brain", "signal"] = "brain"
    derivatives: tuple[str, ...] = ()
    phase_sign: Literal["auto", "+1", "-1"] = "auto"
    reference: str = "brain"
    output_spaces: tuple[str, ...] = ()
    atlas: str | None = None
    no_reports: bool = False
    as_published: bool = False
    separate_sources: bool = False
    no_label_refinement: bool = False
    model: str | None = None
    include_do_not_use: bool = False

    def anchored(self, folder: Path) -> "Choices":
        """With labels bare, and paths absolute from a folder."""

        def absolute(text: str) -> str:
            return str(_absolute(folder / Path(text).expanduser()))

        atlas_is_file = self.atlas and is_file_name(self.atlas)
        return replace(
            self,
            participant_label=tuple(label.removeprefix("sub-") for label in self.participant_label),
            session_label=tuple(label.removeprefix("ses-") for label in self.session_label),
            bids_filter_file=self.bids_filter_file and absolute(self.bids_filter_file),
            # fMRIPrep lets a dataset be named, as in smriprep=PATH.
            derivatives=tuple(absolute(re.sub(r"^\w+=", "", text)) for text in self.derivatives),
            atlas=absolute(str(self.atlas)) if atlas_is_file else self.atlas,
        )


@dataclass(frozen=True)
class Configuration:
    choices: Choices = Choices()
    input: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    methods: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    adult_lengths: tuple[str, ...] = ()  # the keys of those lengths above that follow the brain
    faults: tuple[str, ...] = ()  # of plug-ins that it names, whose sections are left out


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    output_dir: Path
    analysis_level: str
    configuration: Configuration
    nprocs: int
    omp_nthreads: int
    mem_mb: int | None  # None: the jobs go to a cluster, whose nodes are not this machine
    work_dir: Path
    keep_work: bool
    plugin: str | None
    plugin_args: dict[str, Any]
    dry_run: bool
    verbose: int

    @property
    def choices(self) -> Choices:
        return self.configuration.choices


def make_settings(arguments: Mapping[str, Any], configuration: Configuration) -> Settings:
    """A flag on the command line wins over the configuration file."""
    flags = {name: _frozen(arguments[name]) for name in defaults_of(Choices) if name in arguments}
    choices = replace(configuration.choices, **flags).anchored(Path.cwd())
    plugin = arguments.get("plugin")
    plugin_args = _with_numbers(_plugin_args(arguments.get("plugin_args"), plugin))
    is_local = plugin in (None, "Linear", "MultiProc")
    nprocs = arguments.get("nprocs") or (allowed_cpus() if is_local else MOST_USEFUL_THREADS)
    if plugin == "MultiProc":  # Nipype's name for the default
        plugin, nprocs = None, int(plugin_args.get("n_procs", 0)) or nprocs
    threads = arguments.get("omp_nthreads") or (MOST_USEFUL_THREADS if is_local else 2)
    output_dir = _absolute(arguments["output_dir"])
    return Settings(
        bids_dir=_absolute(arguments["bids_dir"]),
        output_dir=output_dir,
        analysis_level=arguments["analysis_level"],
        configuration=replace(configuration, choices=choices),
        nprocs=nprocs,
        omp_nthreads=min(threads, nprocs),
        mem_mb=arguments.get("mem_mb") or (allowed_memory_mb() if is_local else None),
        work_dir=_absolute(arguments.get("work_dir", output_dir / ".work")),
        keep_work="work_dir" in arguments,
        plugin=plugin,
        plugin_args=plugin_args,
        dry_run=arguments.get("dry_run", False),
        verbose=arguments.get("verbose", 0),
    )


def _frozen(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(value)
    return str(value) if isinstance(value, Path) else value


def _absolute(path: Path) -> Path:
    # Folders are resolved, but not a file's own link: git-annex's leads to another name.
    return path.parent.resolve() / path.name if path.is_file() else path.resolve()


def _with_numbers(plugin_args: dict[str, Any]) -> dict[str, Any]:
    for key in plugin_args.keys() & _NUMERIC_PLUGIN_ARGS:
        if not re.fullmatch(r"\d+\.?\d*|inf", text := str(plugin_args[key])):
            raise SetupError(f'--plugin-args has "{key}": {text}. Give a number, without a unit.')
        plugin_args[key] = float(text)
    return plugin_args


def _plugin_args(text: str | None, plugin: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if plugin is None:
        raise SetupError("--plugin-args needs a --plugin to give them to.")
    if not text.lstrip().startswith("{"):
        return read_json(Path(text))
    try:
        return json.loads(text)
    except ValueError as error:
        raise SetupError(
            f"--plugin-args is not JSON ({error}). "
            """Write it like this: '{"sbatch_args": "--time=30"}'"""
        ) from None
