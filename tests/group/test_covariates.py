import pytest

from qsmprep.group.cells import with_decimal_points
from qsmprep.group.covariates import read_covariates
from qsmprep.group.visits import Visit

ONE, TWO = Visit("sub-01", None), Visit("sub-02", None)
A1, A2, B1, B2 = [Visit(sub, ses) for sub in ("sub-01", "sub-02") for ses in ("ses-1", "ses-2")]


@pytest.fixture
def read(tmp_path):
    def read(visits, files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        warnings = []
        return read_covariates(tmp_path, visits, warnings), "\n".join(warnings)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "participant_id\tage\tgroup\nsub-01\t61.5\tcontrôle\nsub-02\tn/a\tPD\n",
        "Participant_ID\tage\tgroup\n01\t61.5\tcontrôle\n02\tNA\tPD\n",
        "age;Participant Id;group\r\n61,5;SUB-01;contrôle \r\n;sub_02;PD\r\n".encode("cp1252"),
        'participant.id,age,group\n1,"61,5",contrôle\n2,#N/A,PD\n',
    ],
)
def test_tables_as_people_save_them_read_the_same(read, content):
    covariates, _ = read([ONE, TWO], {"participants.tsv": content})
    assert covariates.cells == {ONE: {"age": "61.5", "group": "contrôle"}, TWO: {"group": "PD"}}
    assert not covariates.unreadable + covariates.without_results


@pytest.mark.parametrize(
    ("cells", "plain"),
    [
        (["1,5", "-2", "−0,25", "3.5"], ["1.5", "-2", "-0.25", "3.5"]),
        (["1,234", "1,25"], ["1.234", "1.25"]),
        (["1,234", "0,125"], ["1.234", "0.125"]),
        (["1.234", "987"], ["1.234", "987"]),
        (["1,234", "1,234,567", "2,000.5"], ["1234", "1234567", "2000.5"]),
        (["1.234", "1.234,5", "1 234,5"], ["1234", "1234.5", "1234.5"]),
        (["a", "b", "1,5"], ["a", "b", "1,5"]),
        (["007", "1e3"], ["007", "1e3"]),
    ],
)
def test_a_column_settles_its_decimal_mark(cells, plain):
    spelt, doubtful = with_decimal_points(cells)
    assert ([spelt.get(cell, cell) for cell in cells], doubtful) == (plain, None)


@pytest.mark.parametrize("cells", [("1,234", "987"), ("1.234", "1,5"), ("1,234", "1.5")])
def test_a_number_that_could_be_two_is_named_and_left_alone(read, cells):
    table = "participant_id\ticv\n01\t{}\n02\t{}\n".format(*cells)
    covariates, warnings = read([ONE, TWO], {"participants.tsv": table})
    assert f'"{cells[0]}", the icv of sub-01, could be 1.234 or 1234' in warnings
    assert list(covariates.ambiguous) == ["icv"]
    assert covariates.cells[ONE]["icv"] == cells[0]


@pytest.mark.parametrize(
    "files",
    [
        {
            "sub-01/sub-01_sessions.tsv": "session_id\tage\nses-1\t60\nses-2\t62.5\n",
            "sub-02/sub-02_sessions.tsv": "Session ID;Age\n1;70\n2;\n",
        },
        {"sessions.tsv": "participant_id,session_id,age\n01,1,60\n01,2,62.5\n02,1,70\n02,2,n/a\n"},
    ],
)
def test_each_session_has_its_own_age(read, files):
    participants = "participant_id\tage\tsex\nsub-01\t60\tF\nsub-02\t70\tM\n"
    covariates, warnings = read([A1, A2, B1, B2], {"participants.tsv": participants, **files})
    assert [cells.get("age") for cells in covariates.cells.values()] == ["60", "62.5", "70", None]
    assert [cells["sex"] for cells in covariates.cells.values()] == list("FFMM")
    assert (list(covariates.columns), warnings) == (["age", "sex"], "")


def test_participants_may_have_a_row_for_each_session(read):
    table = "participant_id\tsession_id\tage\n01\t1\t60\n01\t2\t62\n01\t3\t64\n03\t1\t5\n"
    covariates, warnings = read([A1, A2, B1], {"participants.tsv": table})
    assert covariates.cells == {A1: {"age": "60"}, A2: {"age": "62"}, B1: {}}
    assert covariates.gaps == {B1: "participants.tsv has no row"}
    assert covariates.without_results == [("sub-01", "ses-3"), ("sub-03", "ses-1")]
    assert "no row for 1 subject(s), such as sub-02" in warnings


def test_one_age_for_two_sessions_is_pointed_out(read):
    files = {
        "participants.tsv": "participant_id\tage\n01\t60\n02\t70\n",
        "sub-01/sub-01_sessions.tsv": "session_id\tage\n1\t60\n2\t62\n",
    }
    covariates, warnings = read([A1, A2, B1, B2], files)
    assert covariates.cells[B2] == {"age": "70"}
    assert '"age" is given by session, but not for 1 subject(s), such as sub-02' in warnings


def test_an_id_is_not_guessed_between_two_subjects(read):
    visits = [ONE, Visit("sub-001", None), TWO]
    covariates, warnings = read(visits, {"participants.tsv": "participant_id\tx\n1\ta\n2\tb\n"})
    assert list(covariates.cells.values()) == [{}, {}, {"x": "b"}]
    assert "such as sub-2 for sub-02" in warnings


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("participants.tsv", "id\tage\n01\t3\n", 'no participant_id column, only "id", "age"'),
        ("participants.tsv", "participant_id\tParticipant ID\n1\t2\n", "Keep one"),
        ("participants.tsv", "participant_id\tage\n", "no rows"),
        ("participants.tsv", "participant_id\tx\n01\tлюди\n".encode("cp1251"), "code page"),
        ("sub-01/sub-01_sessions.tsv", "visit\tage\n1\t3\n", "no session_id column"),
    ],
)
def test_a_table_that_cannot_be_read_is_named(read, tmp_path, name, content, cause):
    covariates, warnings = read([A1], {name: content})
    (error,) = covariates.unreadable
    assert error.startswith(str(tmp_path / name))
    assert cause in error
    assert error in warnings


def test_levels_that_look_alike_are_pointed_out_but_kept(read):
    table = "participant_id\tgroup\n01\tEarly PD\n02\tearlyPD\n"
    covariates, warnings = read([ONE, TWO], {"participants.tsv": table})
    assert 'differ only in case or spaces: "Early PD", "earlyPD"' in warnings
    assert covariates.cells[TWO] == {"group": "earlyPD"}
