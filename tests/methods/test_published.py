"""The papers' own forms: what runs, what is refused, and what the outputs say."""

from typing import Annotated, get_args, get_origin, get_type_hints

import numpy as np
import pytest

from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.errors import SetupError
from qsmprep.methods.parameters import defaults_of
from qsmprep.methods.published import PUBLISHED
from qsmprep.methods.recipe import make_recipe
from qsmprep.methods.rows import function_of
from qsmprep.methods.table import METHODS, STEPS
from qsmprep.workflows import init_qsm_wf
from tests.support.datasets import FREQUENCY_MHZ, small_head
from tests.support.running import run, sidecar, values

SETTINGS = [
    (method, step, name)
    for method, steps in PUBLISHED.items()
    for step, settings in steps.items()
    for name in settings
]


def chain(method, **choices):
    return make_recipe([method], **choices).chains[0]


def test_every_method_but_the_default_has_a_published_form():
    assert set(PUBLISHED) == set(METHODS) - {"default"}
    for method in PUBLISHED:
        published, ours = chain(method, as_published=True), chain(method)
        assert (published.as_published, published.departures) == (True, ())
        assert not ours.as_published
        assert ours.departures
        assert published.steps != ours.steps


@pytest.mark.parametrize(("method", "step", "name"), SETTINGS)
def test_each_departure_is_named_or_refused(method, step, name):
    paper = chain(method, as_published=True).steps
    value = paper[step][name]
    if isinstance(value, bool):
        other = not value
    elif isinstance(value, str):
        other = "wrapped-steps"
    else:
        other = value + 2 if isinstance(value, int) else 0.45 * value or 1.0
    changed = paper | {step: paper[step] | {name: other}}
    (phrase,) = chain(method, parameters=changed).departures
    assert "{" not in phrase
    with pytest.raises(SetupError, match=f"rules out {name} = "):
        chain(method, parameters=changed, as_published=True)


def test_a_departure_is_named_only_for_scans_that_it_changes():
    one, several = (" ".join(chain("harperella").departures_with(count)) for count in (1, 5))
    assert ("coil phase" in one, "pooled" in one) == (True, False)
    assert ("coil phase" in several, "pooled" in several) == (False, True)


def test_the_papers_inversion_cannot_be_replaced_and_the_default_is_left_alone():
    with pytest.raises(SetupError, match="replacing the step tgv"):
        chain("super", inversion="tkd", as_published=True)
    with pytest.raises(SetupError, match="the default has none"):
        chain("default", as_published=True)
    assert make_recipe(["default", "super"], as_published=True).chains[0] == chain("default")


@pytest.mark.parametrize(
    "step",
    [
        s.name
        for s in STEPS.values()
        if s.name not in METHODS["default"].steps and s.stage != "mask"
    ],
)
def test_every_number_declares_its_range(step):
    def unbounded(annotation):
        parts = () if get_origin(annotation) is Annotated else get_args(annotation)
        return annotation in (int, float) or any(map(unbounded, parts))

    annotations = get_type_hints(function_of(step), include_extras=True)
    assert [name for name in defaults_of(function_of(step)) if unbounded(annotations[name])] == []


def test_the_outputs_say_which_form_ran_and_the_workflow_runs_the_same(undisturbed, tmp_path):
    dataset, out = undisturbed[0], tmp_path / "out"
    config = tmp_path / "config.toml"
    config.write_text("[run]\nas_published = true\n")

    def mapped(*options):
        run(dataset, out, "--participant-label", "01", "--method", "lcu-sharp", *options)
        (path,) = out.glob("sub-01/anat/*Chimap.nii.gz")
        return values(path), sidecar(path), (out / "logs" / "CITATION.md").read_text()

    ours, keys, text = mapped()
    assert keys["AsPublished"] is False
    assert len(keys["Departures"]) >= 3
    assert all(phrase in text for phrase in keys["Departures"])

    published, keys, text = mapped("--config", config)
    assert (keys["AsPublished"], keys["Departures"]) == (True, [])
    assert "was run as published" in text
    assert "departed" not in text
    assert np.abs(published - ours).max() > 0.01

    workflow = init_qsm_wf(method="lcu-sharp", as_published=True)
    workflow.base_dir, inputs = str(tmp_path), workflow.inputs.inputnode
    inputs.magnitude, inputs.phase = (
        sorted(map(str, dataset.glob(f"sub-01/anat/*{part}*.nii"))) for part in ("mag", "phase")
    )
    inputs.echo_times = list(small_head().times_s)
    inputs.field_strength = FREQUENCY_MHZ / MHZ_PER_TESLA
    (last,) = (node for node in workflow.run().nodes if node.name == "outputs")
    assert np.abs(values(last.result.outputs.chi) - published).max() < 1e-4
