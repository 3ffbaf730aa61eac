"""Tables and lists as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.files.table import read_list

TABLE = np.array([[0, 12.5, 3], [7, 1500.25, 0.125], [2, 40, 9.75], [1, 0, 5]])
ANGLES = [0, 22.5, 45, -67.25]


def sinogram(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    return dr.open_scan(tmp_path / "table", **options or {"angles": "0:180"})


@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Messung 3 für 180°", "# 4 x 3", "sep=;"]),
    quoted=st.booleans(),
    trailing=st.booleans(),
)
def test_any_dialect_gives_the_same_numbers(
    tmp_path, marks, encoding, end, title, quoted, trailing
):
    def written(rows):
        cells = [[f"{value:g}".replace(".", marks[1]) for value in row] for row in rows]
        lines = [
            marks[0].join(f'"{c}"' if quoted and marks[0] != " " else c for c in row)
            for row in cells
        ]
        return end.join([title, *(line + marks[0] * trailing for line in lines), ""])

    np.testing.assert_array_equal(sinogram(tmp_path, written(TABLE), encoding).counts, TABLE)
    (tmp_path / "angles").write_bytes(written(np.transpose([ANGLES])).encode(encoding))
    assert read_list(tmp_path / "angles").tolist() == ANGLES


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,0,12.5,3\n1,7,1500.25,0.125\n2,2,40,9.75\n3,1,0,5",
        "0,1,2\n0,12.5,3\n7,1500.25,0.125\n2,40,9.75\n1,0,5\n,,\n",
        "bin 1;bin 2;bin 3\n0;12,5;3\n7;1.500,25;0,125\n2;40;9,75\n1;0;5",
        '0, 12.5, 3\n7, "1,500.25", .125\n2, 4E1, 9.75\n+1, 0, 5.0D0  # the last',
        "0\t12.5\t3\n7\t1\u202f500.25\t0.125\n2\t40\t9.75\n1\t0\t5",
    ],
)
def test_what_spreadsheets_and_pandas_add_is_passed_over(tmp_path, text):
    np.testing.assert_array_equal(sinogram(tmp_path, text).counts, TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;5\n6;7", "decimals or for thousands"),
        ("1.234;5\n6;987", "decimals or for thousands"),
        ("1,5;2.5\n6;7", "decimals or for thousands"),
        ("1,2,3\n4,5\n", "3 on line 1 and 2 on line 2"),
        ("5,2,3\n4,,6\n", "column 2 of line 2"),
        ("5,n/a,3\n4,5,6\n", "column 2 of line 1"),
        ("n/a,2,3\n4,5,6\n", "column 1 of line 1"),
        ("#DIV/0!,2,3\n4,5,6\n", "column 1 of line 1"),
        (",7,3\n4,5,6\n", "column 1 of line 1"),
        ("(4),7,3\n4,5,6\n", "column 1 of line 1"),
        ("a,b,c\n4,5,\n7,1,\n", "names 3 columns"),
        ("5,2,3\n4,5,6\nsum,7,9", "column 1 of line 3"),
        ("0,7,3\n45,5,6\n90,1,1\n135,2,2", "even steps of 45"),
    ],
)
def test_an_ambiguous_table_is_named(tmp_path, text, message):
    with pytest.raises(dr.InputError, match=message):
        sinogram(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0, 22.5, 45, \u221267.25]", ANGLES),
        ("angle\n0°\n22,5°\n45°\n-67,25°", ANGLES),
        ("view,angle\n1,0\n2,45\n3,90", [0, 45, 90]),
        ("1 0\n2 45\n3 90", [0, 45, 90]),
        (f"theta (rad)\n0\n{np.pi}", [0, 180]),
    ],
)
def test_lists(tmp_path, text, expected):
    (tmp_path / "angles").write_text(text)
    assert read_list(tmp_path / "angles").tolist() == expected


def test_a_list_that_could_be_numbered_is_not_guessed_at(tmp_path):
    (tmp_path / "angles").write_text("0,0\n1,3\n2,6")
    with pytest.raises(dr.InputError, match="numbered values or have decimal commas"):
        read_list(tmp_path / "angles")
