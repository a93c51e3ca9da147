"""Every stage can be set and switched, counts in the recipe, and knows the user's own lengths."""

import numpy as np
import pytest

from qsmprep.cli.config_file import read_config, write_config
from qsmprep.engine.settings import Configuration
from qsmprep.errors import SetupError
from qsmprep.methods.recipe import make_recipe
from qsmprep.methods.table import STEPS
from tests.support.datasets import write_dataset
from tests.support.running import CHI, run, sidecar, values

SWITCHED = [step for step in STEPS.values() if step.has_switch]


def of_map(**options):
    recipe = make_recipe(**options)
    return recipe.of_map(recipe.chains[0], "brain", None, 3)


def recipe_from(path):
    own = read_config(path)
    given = {"parameters": own.steps, "method_parameters": own.methods, "input_options": own.input}
    return make_recipe(["super"], as_adults=own.adult_lengths, **given)


def test_each_switch_gives_a_label_of_its_own():
    recipes = {s.name: of_map(parameters={s.name: {"enabled": not s.enabled}}) for s in SWITCHED}
    assert len({own.label for own in (of_map(), *recipes.values())}) == len(SWITCHED) + 1
    same_chi = {name for name, own in recipes.items() if own.chi_label == of_map().chi_label}
    assert same_chi == {"swi", "minip", "r2", "separation"}


@pytest.mark.parametrize(
    "step", [step for step in SWITCHED if step.input_key], ids=lambda s: s.name
)
def test_an_input_key_is_its_steps_switch(step):
    by_key = of_map(input_options={step.input_key: False})
    assert by_key == of_map(parameters={step.name: {"enabled": False}})


def test_the_other_input_keys_count_too():
    assert of_map(input_options={"phase_range": (0.0, 4096.0)}).chi_label != of_map().chi_label


def test_what_cannot_be_switched_off_is_refused():
    with pytest.raises(SetupError, match="no switch, since --inversion"):
        make_recipe(parameters={"tkd": {"enabled": False}})
    with pytest.raises(SetupError, match="'separation' needs the step 'r2star'"):
        make_recipe(parameters={"r2star": {"enabled": False}}, separate_sources=True)


def test_maps_that_are_off_are_not_made_and_every_voxel_can_get_a_value(undisturbed, tmp_path):
    off = "".join(f"[steps.{name}]\nenabled = false\n" for name in ("exclusions", "swi", "r2star"))
    (tmp_path / "c.toml").write_text(off)
    run(write_dataset(tmp_path / "raw"), out := tmp_path / "out", "--config", tmp_path / "c.toml")
    made = {file.name.removeprefix("sub-01_") for file in out.glob("sub-01/anat/*.nii.gz")}
    assert made == {"Chimap.nii.gz", "desc-brain_mask.nii.gz", "desc-qsm_mask.nii.gz"}
    brain, has_value = (
        values(out / f"sub-01/anat/sub-01_desc-{d}_mask.nii.gz") for d in ("brain", "qsm")
    )
    assert np.array_equal(has_value, brain)
    assert values(undisturbed[1] / "sub-01/anat/sub-01_desc-qsm_mask.nii.gz").sum() < brain.sum()
    assert sidecar(out / CHI)["Parameters"]["exclusions"]["enabled"] is False


@pytest.mark.parametrize("section", ["steps", "methods.super"])
@pytest.mark.parametrize("radius_mm", [3.3, 3.31, 6])
def test_a_length_that_the_user_set_is_theirs_also_when_the_run_is_repeated(
    tmp_path, section, radius_mm
):
    (tmp_path / "c.toml").write_text(f"[{section}.sharp]\nradius_mm = {radius_mm}")
    recipe = recipe_from(tmp_path / "c.toml")
    assert recipe.chains[0].true_lengths == ("sharp.radius_mm",)
    assert recipe_from(write_config(tmp_path, Configuration(), recipe)) == recipe


def test_our_lengths_follow_the_brain_in_a_written_config_until_they_are_edited(tmp_path):
    written = write_config(tmp_path, Configuration(), recipe := make_recipe(["super"]))
    assert recipe_from(written) == recipe
    assert recipe.chains[0].true_lengths == recipe.true_lengths == ()
    written.write_text(written.read_text().replace("\nradius_mm = 3.3", "\nradius_mm = 6.0"))
    assert recipe_from(written).chains[0].true_lengths == ("sharp.radius_mm",)
