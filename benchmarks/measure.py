"""Timing the real command, and each of its steps.

Run as a module, this is the command itself, noting each node's time and memory in a file.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

_NOTES = "QSMPREP_BENCHMARK_NOTES"


@dataclass(frozen=True)
class StepCost:
    title: str
    seconds: float
    peak_mb: float
    declared_mb: float


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float
    steps: tuple[StepCost, ...]

    def step(self, words: str) -> StepCost:
        return next(step for step in self.steps if words in step.title)


def measure(
    *arguments: object,
    by_step: bool = False,
    env: dict[str, str] | None = None,
    checkout: Path = Path(__file__).parents[1],
) -> Cost:
    """Run a checkout's ``qsmprep``. Paths must be absolute; OUT stands for a new output folder."""
    with tempfile.TemporaryDirectory() as folder:
        notes, peak = Path(folder, "notes"), Path(folder, "peak")
        words = [f"{folder}/out" if word == "OUT" else str(word) for word in arguments]
        command = [sys.executable, "-m", __name__ if by_step else "qsmprep", *words]
        # A child's peak memory starts from its parent's, so a small process stands between.
        subprocess.run(
            [sys.executable, "-S", "-c", _WATCHER, peak, *command],
            env={**os.environ, _NOTES: str(notes), **(env or {})},
            cwd=checkout,
            stdout=subprocess.DEVNULL,
            check=True,
        )
        seconds, peak_kb = map(float, peak.read_text().split())
        lines = notes.read_text().splitlines() if by_step else []
        steps = tuple(StepCost(*json.loads(line)) for line in lines)
    peak_mb = max([peak_kb / 1024, *(step.peak_mb for step in steps)])
    return Cost(seconds, peak_mb, steps)


def typical(*arguments: object, by_step: bool = False, repeats: int = 3) -> Cost:
    """The median of several runs."""
    costs = [measure(*arguments, by_step=by_step) for _ in range(repeats)]
    return sorted(costs, key=lambda cost: cost.seconds)[repeats // 2]


def cpu_seconds(*arguments: object) -> float:
    """What a run of Python with these arguments costs, which other processes hardly change."""
    before = os.times()
    subprocess.run([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, check=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def import_seconds(module: str, after: str) -> float:
    """The CPU time that a module adds to a process which has loaded the modules ``after``."""
    code = f"import time, {after}; t = time.process_time(); import {module}; "
    command = [sys.executable, "-c", code + "print(time.process_time() - t)"]
    return min(float(subprocess.check_output(command)) for _ in range(3))


_WATCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - start, usage.ru_maxrss, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def _run_with_notes() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command does before NumPy loads
    from qsmprep import cli
    from qsmprep.workflows.nodes import TitledNode

    run = TitledNode.run

    def noted(node: TitledNode, updatehash: bool = False) -> object:
        Path("/proc/self/clear_refs").write_text("5")  # resets Linux's mark of the peak
        start = time.perf_counter()
        result = run(node, updatehash)
        seconds = time.perf_counter() - start
        peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        with Path(os.environ[_NOTES]).open("a") as file:
            print(json.dumps([node.title, seconds, peak_kb / 1024, node.mem_gb * 1024]), file=file)
        return result

    TitledNode.run = noted
    cli.keep_freed_memory = lambda: None  # so that each step shows its own memory
    cli.run_and_exit()


if __name__ == "__main__":
    _run_with_notes()
