"""The tutorial's commands run as written, and give what it says."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]


def test_the_tutorial_finds_the_planted_difference(tmp_path):
    for name in ("bids_example", "examples"):
        (tmp_path / name).symlink_to(REPOSITORY / name)
    blocks = re.findall(
        r"```sh\n(.*?)```", (REPOSITORY / "docs/tutorial.md").read_text(), re.DOTALL
    )
    (tmp_path / ".venv").symlink_to(sys.prefix)
    printed = subprocess.check_output(
        ["bash", "-e", "-o", "pipefail", "-c", "".join(blocks)],
        cwd=tmp_path,
        env=os.environ | {"PATH": os.defpath},
        text=True,
    )
    assert "No problem was found" in (tmp_path / "out/sub-01.html").read_text()
    assert "name\tvolume_mm3\tchi_mean_ppm" in printed
    rows = [line.split("\t") for line in printed.splitlines() if "group[patient]" in line]
    effects = {name: tuple(map(float, numbers)) for name, _, *numbers in rows}
    _, low, high, p_fdr = effects.pop("putamen")
    assert 0 < low < 0.015 < high
    assert p_fdr < 0.05 < min(p for *_, p in effects.values())
    with (tmp_path / "results/group/effects.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if "r2star" in row["measure"]]
    assert min(float(row["se"]) for row in rows) > 0.1  # people differ by 1/s
    assert min(float(row["p_fdr"]) for row in rows) > 0.05
