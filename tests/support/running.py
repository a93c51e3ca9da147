"""Running the real command, and reading what it wrote."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import nibabel as nib

from qsmprep.files.digests import file_digest

CHI = "sub-01/anat/sub-01_Chimap.nii.gz"


def command(bids_dir, output_dir, *options, level="participant", reports=False):
    """One thread unless the options say otherwise, so that tests can run side by side."""
    fixed = ["--nprocs", "1", *([] if reports else ["--no-reports"])]
    return [
        sys.executable,
        "-m",
        "qsmprep",
        *map(str, (bids_dir, output_dir, level, *fixed, *options)),
    ]


def run(*arguments, status=0, env=None, cwd=None, preexec_fn=None, **choices):
    """Everything that the command printed, once its exit status is as expected."""
    done = subprocess.run(
        command(*arguments, **choices),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        preexec_fn=preexec_fn,
        timeout=600,
    )
    assert done.returncode == status, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    assert "nanobind: leaked" not in done.stdout, done.stdout
    return done.stdout


def values(path):
    return nib.load(path).get_fdata()


def sidecar(path):
    return json.loads(Path(path).with_name(Path(path).name.partition(".")[0] + ".json").read_text())


def results(output_dir):
    """The digest of every file but the runs' own logs and configurations."""
    return {
        str(file.relative_to(output_dir)): file_digest(file)
        for file in output_dir.rglob("*")
        if file.is_file() and not file.name.startswith(("run_", "config_"))
    }


def resolve(uri, output_dir):
    scheme, dataset, path = uri.split(":", 2)
    assert scheme == "bids"
    links = json.loads((output_dir / "dataset_description.json").read_text())["DatasetLinks"]
    return output_dir / (links[dataset] if dataset else "") / unquote(path)


def assert_valid(dataset):
    """The BIDS validator finds no error, and every source is there with the recorded digest."""
    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = {**os.environ, "DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run(
        [validator, "--format", "json", dataset], capture_output=True, env=environment
    )
    report = json.loads(done.stdout)
    assert report["summary"]["totalFiles"] > 5
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    for file in dataset.glob("sub-*/**/*.json"):
        content = json.loads(file.read_text())
        for uri in content.get("Sources", []):
            assert resolve(uri, dataset).is_file(), (file, uri)
        for uri, digest in content.get("SourcesSHA256", {}).items():
            assert file_digest(resolve(uri, dataset)) == digest
