"""Run the real command for its maps."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

THIS_CHECKOUT = Path(__file__).parents[1]


def run(dataset: Path, out: Path, *options: object, checkout: Path = THIS_CHECKOUT) -> None:
    """A checkout's participant level, without reports."""
    # -P keeps the current folder's package from being imported in place of the checkout's.
    command = [sys.executable, "-P", "-m", "qsmprep", dataset, out, "participant", "--no-reports"]
    done = subprocess.run(
        list(map(str, (*command, *options))),
        env={**os.environ, "PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"qsmprep failed on {dataset}:\n{done.stdout}{done.stderr}")


@contextmanager
def participant_run(dataset: Path, *options: str) -> Iterator[Path]:
    """The output folder of such a run. It is removed afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        run(dataset, Path(folder, "out"), *options)
        yield Path(folder, "out")
