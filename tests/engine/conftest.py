import os

import pytest


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a program on the PATH, and gives the file in which it notes each call."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(program, body=""):
        (folder / program).write_text(f'#!/bin/bash\necho "$*" >> "$0.calls"\n{body}\n')
        (folder / program).chmod(0o755)
        return folder / f"{program}.calls"

    return write
