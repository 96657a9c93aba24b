import numpy as np
import pytest

from registration.core.errors import InputError
from registration.io.text.table import read_table, read_text


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "a.txt").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "a.txt")

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_text_is_decoded_however_it_was_saved(tmp_path, codec, newline):
    (tmp_path / "a.json").write_bytes(f'{{"site":{newline}"Cité €"}}'.encode(codec))
    assert read_text(tmp_path / "a.json") == '{"site":\n"Cité €"}'


def test_a_matrix_has_no_names(table):
    found = table("# pose\n1 0 0  10.5\n0 1 0 -2e3\n\n0 0 1     0\n0 0 0 1")
    assert found.names is None
    assert found.numbers().tolist() == [
        [1, 0, 0, 10.5],
        [0, 1, 0, -2e3],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
    ]


def test_labels_are_text_and_the_rest_numbers(table):
    found = table('name,x,y\n"gate, north",1,2\n"two\nlines",3,\n')
    assert (found.names, found.numeric_columns) == (["name", "x", "y"], [1, 2])
    assert found.texts(0) == ["gate, north", "two\nlines"]
    np.testing.assert_array_equal(found.numbers([1, 2]), [[1, 2], [3, np.nan]])
    with pytest.raises(InputError, match="line 2: 'gate, north' is not a number"):
        found.numbers()


@pytest.mark.parametrize(
    "row",
    [
        "1234,5;-2,25;3",
        "1.234,5;\u22122,25;3",
        "1 234,5;-2,25;3",
        "1234,5 -2,25 3",
        '"1,234.5",-2.25,3',
        '"1234,5","-2,25",3',
        "1'234.5|-2.25|+3",
    ],
)
def test_numbers_in_other_spellings(table, row):
    assert table(row).numbers().tolist() == [[1234.5, -2.25, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234\t5,678\t9\n", "line 1: the comma in '1,234' may mark decimals or thousands"),
        ("1,5;2,5;3,5\n1,5;2.5;3,5\n", "line 2: '2.5' differs from the other numbers"),
        ("1 2 3\n4 5 6\n7 8\n", "line 3: '7 8' has 2 values where 3 are expected"),
        ("1,2,3\n4,5,6\n7,8,9,10\n", "line 3: '7,8,9,10' has 4 values"),
        ("1,2O,3\n4,5,6\n7,8,9\n", "line 1: '2O' is not a number"),
        ("3\n1 2 3\n4 5 6\n", "line 1 announces 3 rows and the file holds 2"),
        ("x,y,z\n", "no rows of numbers"),
    ],
)
def test_doubtful_tables_are_refused_with_the_line_and_the_value(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).numbers()
