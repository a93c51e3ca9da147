import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmprep.files.tables import tsv_bytes


def test_missing_values_are_written_as_bids_wants():
    row = [None, float("nan"), np.float32("inf"), "", 0, np.int64(12345678), np.float32(0.1), -0.0]
    assert tsv_bytes("abcdefgh", [row]).splitlines()[1] == b"n/a\t" * 4 + b"0\t12345678\t0.1\t0"


def test_a_row_may_be_a_mapping():
    assert tsv_bytes(["a", "b"], [{"b": 1, "other": 2}]) == b"a\tb\nn/a\t1\n"


def test_a_row_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="1 cells for 2 columns"):
        tsv_bytes(["a", "b"], [[1]])


@given(st.lists(st.text('\t\n\r",\\ 0aé', min_size=1), min_size=1))
def test_any_text_reads_back_unchanged(cells):
    text = tsv_bytes(cells, [cells]).decode()
    assert list(csv.reader(io.StringIO(text, newline=""), delimiter="\t")) == [cells, cells]
