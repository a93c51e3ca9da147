"""The quick form of each paper's experiment, held to the claims of the full one."""

import fcntl
import os
import pickle
from itertools import product

import pytest
from PIL import Image

from benchmarks.papers import METHODS, experiment
from benchmarks.papers.claims import FORMS, claims_table
from benchmarks.papers.picture import save_picture
from qsmprep.core.numerics.threads import limit_threads

# By the claim's first figure. docs/validation/papers.md says why these are not reached.
MISSED = {
    "super": {
        "published": {"plain rise 1", "left 1", "phase error"},
        "ours": {"rise 1", "plain rise 1", "left 1", "phase error"},
    },
    "lcu-sharp": {"published": {"whole"}, "ours": set()},
    "forward-fit": {"published": {"left 0", "air"}, "ours": {"left 0", "pallidum 0 16"}},
    "differential": {"published": {"rim"}, "ours": {"slice", "rim"}},
    "harperella": {
        "published": {"slope 6", "error", "whole", "ideal whole", "coil"},
        "ours": {"slope V-SHARP", "slope PDF", "error"},
    },
}


def cases():
    not_reached = pytest.mark.xfail(strict=True, raises=AssertionError, reason="not reached")
    for method, form in product(METHODS, FORMS):
        claims = {claim.figures[0]: claim for claim in experiment(method).CLAIMS}
        assert MISSED[method][form] <= claims.keys()
        for name, claim in claims.items():
            marks = [not_reached] * (name in MISSED[method][form])
            yield pytest.param(method, form, claim, id=f"{method}-{form}-{name}", marks=marks)


@pytest.fixture(scope="module")
def trial_of(simulated_head, tmp_path_factory):
    """Each paper's experiment runs once, in whichever of the run's processes first needs it."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def trial(method):
        with (folder / f"trial-{method}.pickle").open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (stored := file.read()):
                with limit_threads(1):
                    found = experiment(method).trial(simulated_head("small"), seed=1, quick=True)
                file.write(stored := pickle.dumps(found))
        return pickle.loads(stored)

    return trial


@pytest.mark.parametrize(("method", "form", "claim"), list(cases()))
def test_a_claim_is_reached(trial_of, method, form, claim):
    figures = trial_of(method).figures[form]
    assert claim.reached(figures), f"{claim.quantity}: {claim.cell([figures])}; {claim.criterion}"


@pytest.mark.parametrize("method", METHODS)
def test_the_table_marks_each_miss_and_the_picture_shows_something(trial_of, method, tmp_path):
    trial = trial_of(method)
    table = claims_table(experiment(method).CLAIMS, [trial])
    assert table.count("**no**") == sum(map(len, MISSED[method].values()))
    save_picture(trial.picture, tmp_path / "picture.png")
    with Image.open(tmp_path / "picture.png") as picture:
        assert len(picture.getcolors()) > 100
