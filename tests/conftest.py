import fcntl
import os
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks import head_phantom
from qsmprep.files.digests import file_digest
from tests.support.datasets import write_dataset
from tests.support.running import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def example():
    """The bundled 2 mm head. Never write to it."""
    return Path(__file__).parents[1] / "bids_example"


@pytest.fixture(scope="session")
def simulated_head(pytestconfig):
    """A function from a preset to a dataset with its truth, simulated once and then cached."""
    if not (head_phantom.TEMPLATES / "ch2.nii.gz").exists():
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing("the simulator's anatomy is missing: apt-get install mricron-data")
    cache = pytestconfig.cache.mkdir(f"heads-{file_digest(head_phantom.__file__)[:12]}")

    def simulate(preset="small"):
        with (cache / f"{preset}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (cache / preset / "dataset_description.json").exists():
                head_phantom.simulate(head_phantom.PRESETS[preset], cache / preset, seed=1)
        return cache / preset

    return simulate


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A dataset of three small heads, and the output of one plain run. Never write to them."""
    folder = tmp_path_factory.mktemp("undisturbed")
    dataset = write_dataset(folder / "raw", ["sub-01", "sub-02", "sub-03"])
    run(dataset, folder / "out")
    return dataset, folder / "out"
