from pathlib import Path

import pytest

from tests.support.public_names import public_names


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_every_argument_field_flag_and_parameter_of_a_release_is_still_there(release):
    released = (
        (Path(__file__).parent / f"fixtures/public_names_{release}.txt").read_text().splitlines()
    )
    assert len(released) > 300
    assert sorted(set(released) - set(public_names())) == []
