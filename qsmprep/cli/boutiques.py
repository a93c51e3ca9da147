"""The Boutiques descriptor: ``python -m qsmprep.cli.boutiques > boutiques.json``."""

import argparse
import json
from pathlib import Path
from typing import Any

from qsmprep import __version__
from qsmprep.cli.parser import build_parser, megabytes, positive

_WRITTEN = ("output_dir", "work_dir")  # a File input would have to exist already


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    actions = [
        action
        for action in parser._actions
        if action.help != argparse.SUPPRESS and action.dest not in ("help", "version")
    ]
    inputs = [_describe(action) for action in actions]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The qsmprep developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "dataset", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": 1, "description": "Some acquisition failed; the others are complete."},
            {"code": 2, "description": "Nothing could start."},
        ],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
    }


def _describe(action: argparse.Action) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": "String",
        "optional": not action.required,
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.type in (positive, megabytes):
        entry |= {"type": "Number", "integer": True, "minimum": 1}
    elif action.type is Path and action.dest not in _WRITTEN:
        entry["type"] = "File"
    if action.option_strings:
        entry["command-line-flag"] = action.option_strings[0]
    if action.nargs == "+":
        entry["list"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
