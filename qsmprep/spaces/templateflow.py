"""TemplateFlow's files: which there are, and getting one whole, from its home or its server."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stderr, suppress
from functools import cache
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from qsmprep.errors import InputError, SetupError, suggest
from qsmprep.files.atomic import publish
from qsmprep.files.filenames import split_name
from qsmprep.files.images import load
from qsmprep.files.locks import locked

Query = tuple[Mapping[str, str], str]  # all of a file's entities but tpl and cohort, and its ending


def templateflow_home() -> Path:
    # Importing templateflow writes to this folder and is slow, so it waits for a download.
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def plain_value(value: str) -> str:
    return str(int(value)) if value.isdecimal() else value


def has_data(file: Path) -> bool:
    return file.exists() and file.stat().st_size > 0  # files not yet downloaded are empty


def files_of(label: str) -> list[Path]:
    """Where each file of a template belongs, whether it is here or only on the server."""
    home, (name, _, cohort) = templateflow_home(), label.partition("+")
    folder = Path(f"tpl-{name}", cohort and f"cohort-{cohort}")
    served = [home / file for file in _served() if file.parent == folder]
    files, cohorts = sorted({*(home / folder).glob("tpl-*"), *served}), _cohorts(name)
    if files and (cohort or not cohorts or any("_T1w." in file.name for file in files)):
        return files
    if cohorts:
        raise SetupError(
            f"{name} has the cohorts {', '.join(cohorts)}. Name one: {name}:cohort-{cohorts[0]}."
        )
    folders = {file.parts[0] for file in _served()} | {path.name for path in home.glob("tpl-*")}
    names = [folder.removeprefix("tpl-") for folder in folders]
    if name in names and cohort:
        raise SetupError(f"{name} has no cohorts. Leave out :cohort-{cohort}.")
    raise SetupError(
        f"Neither TemplateFlow nor {home} has a template {name}. {suggest(name, names)}"
    )


def listed(label: str, queries: Sequence[Query]) -> list[Path]:
    """Those of these files that exist, here or on the server, in the order asked for."""

    def identity(entities: Mapping[str, str], ending: str) -> tuple[str, frozenset[object]]:
        own = {(k, plain_value(v)) for k, v in entities.items() if k not in ("tpl", "cohort")}
        return ending, frozenset(own)

    files = {identity(*split_name(file)): file for file in sorted(files_of(label), key=has_data)}
    return [files[identity(*query)] for query in queries if identity(*query) in files]


def fetch(files: Sequence[Path]) -> Path:
    """The first of these files that is here, or else the first, downloaded; checked whole."""
    at_hand = next(filter(has_data, files), None)
    if at_hand and at_hand.name.endswith(".nii.gz") and _is_whole(at_hand):
        return at_hand
    with ExitStack() as turn:
        with suppress(OSError):  # a read-only home has no downloads to wait for
            turn.enter_context(locked(templateflow_home()))
        file = next(filter(has_data, files), files[0])
        if not has_data(file):
            _download(file)
        elif not _is_whole(file):
            raise SetupError(f"{file} is cut or damaged. Delete it. {_how_to_fetch(file)}")
    return file


def _is_whole(file: Path) -> bool:
    try:
        if file.name.endswith(".nii.gz"):
            load(file, bool)
    except InputError:
        return False
    return True


def _skeleton() -> Path | None:
    """The client's list of the server's files. Its images are empty, and its tables whole."""
    if not (spec := find_spec("templateflow")) or not spec.origin:
        return None
    archive = Path(spec.origin).parent / "conf/templateflow-skel.zip"
    return archive if archive.exists() else None


@cache
def _served() -> list[Path]:
    if not (archive := _skeleton()):
        return []
    with ZipFile(archive) as skeleton:
        names = [Path(name) for name in skeleton.namelist() if not name.endswith("/")]
    return [name for name in names if name.name.startswith("tpl-")]


def _cohorts(name: str) -> list[str]:
    here = (templateflow_home() / f"tpl-{name}").glob("cohort-*")
    served = (file.parent for file in _served() if file.parts[0] == f"tpl-{name}")
    folders = {folder.name for folder in (*here, *served) if folder.name.startswith("cohort-")}
    return sorted((folder.removeprefix("cohort-") for folder in folders), key=lambda c: (len(c), c))


def _download(file: Path) -> None:
    """The file appears whole or not at all, even where locks do not hold."""
    try:
        if file.is_symlink():  # DataLad's, which sees to that itself
            _get(file, templateflow_home(), datalad=True)
        else:
            publish({file: _served_content(file.relative_to(templateflow_home()))})
    except Exception as error:  # the client lets the network's and the disk's errors through
        raise SetupError(
            f"{file} is empty or missing, and the download failed ({type(error).__name__}). "
            f"{_how_to_fetch(file)}"
        ) from None


def _served_content(name: Path) -> bytes:
    if (archive := _skeleton()) and name in _served():
        with ZipFile(archive) as skeleton:
            if content := skeleton.read(name.as_posix()):
                return content
    with TemporaryDirectory() as private:
        draft = Path(private, name)
        draft.parent.mkdir(parents=True)
        draft.touch()
        _get(draft, Path(private), datalad=False)
        if not has_data(draft) or not _is_whole(draft):
            raise EOFError
        return draft.read_bytes()


def _get(file: Path, home: Path, *, datalad: bool) -> None:
    with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
        from templateflow.client import TemplateFlowClient

        name, arguments = _get_arguments(file)
        TemplateFlowClient(home, use_datalad=datalad).get(name, raise_empty=True, **arguments)


def _get_arguments(file: Path) -> tuple[str, dict[str, object]]:
    entities, ending = split_name(file)
    suffix, _, extension = ending.partition(".")
    name = entities.pop("tpl")
    arguments: dict[str, object] = {"desc": None}
    for key, value in entities.items():
        keyword = "resolution" if key == "res" else key
        arguments[keyword] = int(value) if value.isdecimal() else value
    return name, {**arguments, "suffix": suffix, "extension": f".{extension}"}


def _how_to_fetch(file: Path) -> str:
    if file.relative_to(templateflow_home()) not in _served() and has_data(file):
        return "It is not one of TemplateFlow's, so copy it again from where it came."
    name, arguments = _get_arguments(file)
    call = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in arguments.items())])
    return (
        "On a machine with a network, set TEMPLATEFLOW_HOME to a folder that this one sees, and "
        f'run: python -c "import templateflow.api as tf; tf.get({call})"\n'
        "Set it to that folder here too. Apptainer needs: "
        "--bind FOLDER:/templateflow --env TEMPLATEFLOW_HOME=/templateflow"
    )
