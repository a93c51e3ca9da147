"""What is refused before any work, and how flags and the configuration file combine."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qsmprep.cli.boutiques import descriptor
from qsmprep.cli.config_file import read_config
from qsmprep.cli.parser import build_parser
from qsmprep.engine.settings import Configuration, make_settings
from qsmprep.errors import QsmprepError
from tests.support.datasets import small_head, write_dataset, write_scan
from tests.support.running import CHI, results, run, sidecar, values


def settings(*flags, configuration=None):
    arguments = vars(build_parser().parse_args(["in", "out", "participant", *flags]))
    return make_settings(arguments, configuration or Configuration())


def refused(bids_dir, output_dir, *options):
    existed = output_dir.exists()
    printed = run(bids_dir, output_dir, *options, status=2)
    assert printed.startswith("qsmprep: error: ")
    assert printed.count("\n") == 1
    assert output_dir.exists() == existed
    return printed


def test_a_missing_folder_and_a_dataset_without_phase(tmp_path):
    assert "nowhere does not exist" in refused(tmp_path / "nowhere", tmp_path / "out")
    dataset = write_dataset(tmp_path / "raw", parts=("mag",))
    assert "No gradient-echo phase" in refused(dataset, tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--participant-label", "04"], "no subject '04'"),
        (["--unwrap", "laplacian", "--background", "harperella"], "has no use for --unwrap"),
        (["--reference", "putamen"], "needs an --atlas"),
        (["--derivatives", "nowhere"], "is not a folder"),
        (["--config", "nowhere.toml"], "nowhere.toml"),
        (["--plugin", "LSF"], "needs the program bsub"),
        (["--plugin", "MultiProc", "--plugin-args", '{"memory_gb": "4G"}'], "without a unit"),
    ],
)
def test_choices_that_cannot_work(undisturbed, tmp_path, options, words):
    assert words in refused(undisturbed[0], tmp_path / "out", *options)


def test_the_input_and_other_tools_datasets_are_not_written_to(tmp_path):
    dataset, other = write_dataset(tmp_path / "raw"), tmp_path / "other"
    other.mkdir()
    (other / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    (tmp_path / "link").symlink_to(dataset)
    before = results(tmp_path)
    assert "fMRIPrep" in refused(dataset, other)
    assert "never written to" in refused(dataset, tmp_path / "link")
    assert "never written to" in refused(dataset, tmp_path / "out", "-w", dataset / "work")
    assert results(tmp_path) == before


def test_the_output_may_lie_in_derivatives_and_paths_may_be_odd(tmp_path):
    dataset = write_dataset(tmp_path / "Zoë's [new] data, 50%")
    out = dataset / "derivatives" / "qsm prep"
    run(dataset, out)
    assert (
        json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]["raw"] == "../.."
    )
    assert "1 acquisition in" in run(dataset, out)


def test_help_imports_no_numerical_library():
    code = "import sys, qsmprep.cli; qsmprep.cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "argparse" in loaded
    assert not {"numpy", "nipype", "bids", "numba"} & set(loaded)


def test_both_spellings_of_a_flag_mean_the_same():
    assert settings(
        "--participant_label", "sub-01", "--n_cpus", "3", "--mem_mb", "8000"
    ) == settings("--participant-label", "01", "--nprocs", "3", "--mem", "8G")
    assert settings("--phase-sign", "-1").choices.phase_sign == "-1"


def test_a_slurm_job_bounds_the_defaults(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1234")
    assert (settings().nprocs, settings().omp_nthreads, settings().mem_mb) == (1, 1, 1234)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_configuration_from_windows_reads_the_same_and_flags_win(tmp_path, encoding):
    lines = ["[run]", 'method = "super"', "phase-sign = -1", 'atlas = "é/a.nii"']
    lines += ["[steps.tkd]", "threshold = 0.2"]
    (tmp_path / "c.toml").write_bytes("\r\n".join(lines).encode(encoding))
    configuration = read_config(tmp_path / "c.toml")
    choices = settings("--method", "default", configuration=configuration).choices
    assert (choices.method, choices.phase_sign) == (("default",), "-1")
    assert choices.atlas == str(tmp_path / "é/a.nii")
    assert configuration.steps == {"tkd": {"threshold": 0.2}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[steps.tkd]\ntreshold = 0.2", "Did you mean 'threshold'"),
        ("[steps.vshrap]\nthreshold = 0.2", "Did you mean 'vsharp'"),
        ("[methods.supper.sharp]\nthreshold = 0.2", "Did you mean 'super'"),
        ("[input]\nfield_strenght_t = 3", "Did you mean 'field_strength_t'"),
        ("[run]\nmethods = ['super']", "Did you mean 'method'"),
        ("[inptu]", "Did you mean 'input'"),
        ("[tkd]\nthreshold = 0.2", r"Write \[steps.tkd\]"),
        ("[steps]\nthreshold = 0.2", "where a section belongs"),
        ("[steps.tkd]\nthreshold = 'high'", "make it a number"),
        ("[steps.tkd]\nthreshold = nan", "make it a number"),
        ("[steps.tkd]\nthreshold = 0,2", "not valid TOML"),
        ("format = 4", "Install a newer one"),
    ],
)
def test_a_faulty_configuration_names_the_file_and_the_remedy(tmp_path, text, words):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(QsmprepError, match=f"c.toml.*{words}"):
        read_config(tmp_path / "c.toml")


@pytest.mark.parametrize("content", [b"", b"\r\n", b"\xef\xbb\xbf", b"\xff\xfe", b"# later"])
def test_an_empty_configuration_gives_the_defaults(tmp_path, content):
    (tmp_path / "c.toml").write_bytes(content)
    assert read_config(tmp_path / "c.toml") == Configuration()


def test_the_written_configuration_repeats_the_run(undisturbed, tmp_path):
    dataset, plain = undisturbed
    (tmp_path / "c.toml").write_text("[steps.tkd]\nthreshold = 0.25")
    first, second = tmp_path / "first", tmp_path / "second"
    run(
        dataset,
        first,
        "--participant-label",
        "01",
        "--inversion",
        "tkd",
        "--config",
        tmp_path / "c.toml",
    )
    run(dataset, second, "--config", next(first.glob("logs/config_*.toml")))
    assert results(first) == results(second)
    assert sidecar(first / CHI)["Parameters"]["tkd"]["threshold"] == 0.25
    assert not np.allclose(values(first / CHI), values(plain / CHI))


def test_a_dry_run_lists_everything_and_writes_nothing(tmp_path):
    dataset = write_dataset(tmp_path / "raw")
    write_scan(dataset, name="sub-01_acq-plain", parts=("mag",))
    write_scan(dataset, small_head(1), "sub-02")[1].unlink()
    printed = run(dataset, tmp_path / "out", "--dry-run", status=1)
    for words in ("5, 11, 17 ms", "48 x 56 x 46", "phase scale", "phase sign", "would fail"):
        assert words in printed
    assert "acq-plain_echo-1_part-mag_MEGRE.nii: magnitude without phase" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["raw"]


def test_the_boutiques_descriptor_is_current_and_valid():
    file = Path(__file__).parents[2] / "boutiques.json"
    assert json.loads(file.read_text()) == descriptor(), (
        "python -m qsmprep.cli.boutiques > boutiques.json"
    )
    bosh = Path(sys.executable).with_name("bosh")
    assert subprocess.check_output([bosh, "validate", file], text=True).strip() == "OK"
