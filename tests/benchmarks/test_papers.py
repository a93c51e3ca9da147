"""The quick form of each paper's experiment reaches its claims."""

import pytest
from PIL import Image

from benchmarks.papers.__main__ import main

# docs/papers.md says why these are not reached.
MISSED = ("Error of the tissue's phase", "Pallidum at 16 × 16 with the geometry alone")


@pytest.mark.usefixtures("simulated_head")
@pytest.mark.parametrize("method", ["super", "lcu-sharp", "forward-fit", "harperella"])
def test_claims_are_reached(method, tmp_path, capsys):
    main(["--quick", "--method", method, "--pictures", str(tmp_path)])
    rows = capsys.readouterr().out.splitlines()[2:]
    expected = [row for row in rows if not any(quantity in row for quantity in MISSED)]
    assert len(expected) >= 2
    assert [row for row in expected if not row.endswith("| yes |")] == []
    with Image.open(tmp_path / f"paper-{method}.png") as picture:
        assert len(picture.getcolors()) > 100
