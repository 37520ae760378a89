import re

import numpy as np
import pytest

from turbompc_gym.common.tables import read_table

CLEAN = "x_m,y_m,w\n0.5,-1.25,3\n2,0.0004,1234.5\n"
VALUES = [[0.5, -1.25, 3.0], [2.0, 0.0004, 1234.5]]
NAMES = ("x_m", "y_m", "w")
ROWS = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, known=NAMES, **options)

    return read


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Nürburgring\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'x_m,y_m,w\n"0,5","-1,25",3\n2,"0,0004","1234,5"\n',
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "header in words": "X (m),Y [m], W \n" + ROWS,
    "header behind #": "# 603f\r\n# a, b, c\r\n# x_m; y_m; w\r\n" + ROWS.replace(",", ";"),
    "header with its own separator": "# x_m, y_m, w\n" + ROWS.replace(",", " "),
    "quoted header behind #": '"# x_m","y_m","w"\n' + ROWS,
    "capital header behind #": "#W,Y_M,X_M\n3,-1.25,0.5\n1234.5,0.0004,2\n",
    "title and details": "Lap 3\nRows,2\n\n" + CLEAN,
    "units": "x_m,y_m,w\nm,mm,kg\n" + ROWS,
    "comments": CLEAN.replace("3\n", "3 # apex\n#1,2,3\n#####\n"),
    "text column": 'note,x_m,y_m,w\n"a, b",0.5,-1.25,3\n,2,0.0004,1234.5\n',
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_clean_values(read, form):
    np.testing.assert_array_equal(read(SAME[form]).values(NAMES), VALUES)


def test_a_table_without_a_header_keeps_its_first_row_and_its_line_numbers(read):
    table = read("My track\n\n" + ROWS.replace("\n", "\n\n"))
    assert table.names is None
    assert table.lines.tolist() == [3, 5]
    np.testing.assert_array_equal(table.values(), VALUES)


@pytest.mark.parametrize("header", ["", "x_m,y_m,w\n"])
@pytest.mark.parametrize("cell", ["nan", "-inf", "1e999", "n/a", "#DIV/0!", "#NV", "ca. 2", "1_0"])
def test_a_bad_first_cell_is_named_and_not_taken_for_a_title(read, header, cell):
    line = 2 if header else 1
    with pytest.raises(ValueError, match=rf"table.csv, line {line}, .*{re.escape(cell)}"):
        read(f"{header}{cell},1,2\n{ROWS}").values()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("x_m,y_m\n", "no rows of numbers"),
        (b"PK\3\4\0\0", "not a text file"),
        (CLEAN + "1,2\n", "line 4: 2 columns, but the header has 3"),
        ("x_m,y_m\n" + ROWS, "line 2: 3 columns, but the header has 2"),
        ("1,2\n" + ROWS, "line 1: 2 columns, but the other rows have 3"),
        (CLEAN + "1,,2\n", "line 4, column y_m: .* an empty cell"),
        (CLEAN + '1,2,"1,234"\n', "line 4: '1,234' has a comma, but '0.5' on line 2"),
        ("x_m\ty_m\tw\n1,234\t2\t3\n", "decimals or thousands"),
        ("x_m,y_m,z\n" + ROWS, "no column w: its columns are x_m, y_m, z"),
        ("x_m,X_M,w\n" + ROWS, "2 columns named x_m"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content).values(NAMES)


def test_a_file_over_the_limit_is_refused(read):
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN, max_bytes=10)
