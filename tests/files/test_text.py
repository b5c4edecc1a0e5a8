import numpy as np
import pandas
import pytest

import jaxconv as jc
from jaxconv.files import read, write

X, Y = [10, 10.5, 11, 11.5, 12, 12.5], [1234.5, 3, -0.25, 1e-7, 8, 2.125]


def table(separator, point=".", quote=""):
    cells = [
        [quote + str(v).replace(".", point) + quote for v in row] for row in zip(X, Y, strict=True)
    ]
    return "".join(separator.join(row) + "\n" for row in cells)


def parse(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    return read(tmp_path / "a.CSV", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        table(","),
        table(", "),
        table("\t", ","),
        table("   ", ","),
        table(",", ",", '"'),
        table(";", ",").replace("1234", "1.234"),
        table(";").replace("\n", ";\r\n;;\r\n"),
        "Run 7, µm\n\nx,y\n" + table(",").replace("\n", "\r") + "points 6\n[Info]\n",
    ],
)
def test_resaved_signals_read_alike(text, encoding, tmp_path):
    found = parse(tmp_path, text, encoding)
    assert found.data.tolist() == Y and found.spacing == {"X": 0.5}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_titles_keep_their_signs_in_each_encoding(encoding, tmp_path):
    rows = "".join(f"{i},1,{i + 2}\r\n" for i in range(9))
    found = parse(tmp_path, f"x (µm),T (°C),Å\r\n{rows}", encoding)
    assert found.x_unit == "µm" and [c.name for c in found.channels] == ["T (°C)", "Å"]
    assert found.data[:2].tolist() == [[1, 2], [1, 3]]


@pytest.mark.parametrize("count", [9, 3000])
@pytest.mark.parametrize(
    "title, encoding",
    [
        ("Длина волны (нм),Интенсивность", "cp1251"),
        ("Время,Сигнал", "koi8-r"),
        ("波長 (nm),強度", "cp932"),
        ("波长,强度", "gbk"),
        ("Wellenlänge,Intensität", "cp1252"),
        ("x (µm),y", "cp1252"),
        ("Wavelength (Å),Flux", "cp1252"),
        ("q (1/Å),I", "cp1252"),
    ],
)
def test_titles_come_back_right_in_each_code_page(title, encoding, count, tmp_path):
    rows = "".join(f"{i},{i % 3}\n" for i in range(count))
    found = parse(tmp_path, f"{title}\n{rows}", encoding)
    assert found.native["text"]["header"] == [title] and len(found.data) == count


@pytest.mark.parametrize(
    "text, expected",
    [
        ("1 2 1\n", [1, 2, 1]),
        ("1,2,1\n", [1, 2, 1]),
        ("0,5\n1\n0,5\n", [0.5, 1, 0.5]),
        ("0,05\n0,90\n0,05\n", [0.05, 0.9, 0.05]),
        ("1.500\n2.250\n", [1.5, 2.25]),
        ("0,1,0\n1,4,1\n0,1,0\n", [[0, 1, 0], [1, 4, 1], [0, 1, 0]]),
        ("0,5\n1,7\n2,6\n3,9\n4,1\n", [5, 7, 6, 9, 1]),
        ("#DIV/0!\n2\n3\n", [np.nan, 2, 3]),
        ("y;x\n-;-\n5;0\n7;1\n6;2\n9;3\n", [5, 7, 6, 9]),
        ("1\nNaN\n3\n", [1, np.nan, 3]),
        ("0,1.5\n1,\n2,3.5\n3,4.5\n", [1.5, np.nan, 3.5, 4.5]),
    ],
)
def test_layouts(text, expected, tmp_path):
    np.testing.assert_array_equal(parse(tmp_path, text).data, expected)


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,5\n7,25\n3,5\n", "Line 1.*ambiguous.*--decimal"),
        ("1\t1,500\n2\t2,250\n3\t1,125\n", "ambiguous"),
        ("0 1\n1 2\n2 1\n4 2\n5 1\n", "not evenly spaced, worst at line 4"),
        ("1\n2\noops\n3\n", "Line 3"),
        ("1\n2\n3\0\0\0\0\n6\n", "Line 3"),
        ("0 1\n1 2\n2 3\n3 1.2.3\n", "Line 4"),
        ("1 2 3\n4 5\n6 7 8\n", "Line 2"),
        ("about 1,2,1\n2,4,2\n1,2,1\n", "Line 1"),
        ("words\n", "no line of numbers"),
        ("", "empty"),
        ("0,1\nn/a,2\n2,1\n3,2\n4,1\n5,3\n6,1\n", "x column has no number at line 2"),
    ],
)
def test_doubt_is_an_error(text, message, tmp_path):
    with pytest.raises(jc.InputError, match=message):
        parse(tmp_path, text)


def test_the_option_settles_a_comma(tmp_path):
    assert parse(tmp_path, "1,5\n7,25\n", decimal=",").data.tolist() == [1.5, 7.25]
    assert parse(tmp_path, "1,5\n7,25\n", decimal=".").data.tolist() == [[1, 5], [7, 25]]


def test_output_keeps_x_and_makes_no_formula(tmp_path):
    write(tmp_path / "b.csv", parse(tmp_path, "=1+1,=2+2\n" + table(",")))
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "b.csv", delimiter=",").T, [X, Y])
    assert (tmp_path / "b.csv").read_text().startswith("# =1+1,'=2+2\n")


@pytest.mark.parametrize(
    "text, expected",
    [
        ('I\n""\n2\n""\n4\n""\n', [np.nan, 2, np.nan, 4, np.nan]),
        ("0\n0.5\n1.0\n0.5\n0\n", [0, 0.5, 1, 0.5, 0]),
        ("0,1\n0.1,0.9\n0.2,0.8\n0.3,0.7\n0.4,0.6\n", [1, 0.9, 0.8, 0.7, 0.6]),
        ("1\n\n2\n\n3\n\n", [1, 2, 3]),
        ("0,\n1,\n2,7.5\n3,\n4,\n", [np.nan, np.nan, 7.5, np.nan, np.nan]),
        ("0,nan\n1,nan\n2,nan\n", [np.nan] * 3),
        ("1,,2\n3,,4\n1,,2\n", [[1, np.nan, 2], [3, np.nan, 4], [1, np.nan, 2]]),
        (";0;;5\n;1;;7\n;;;\n;2;;6\n", [5, 7, 6]),
    ],
)
def test_samples_keep_their_place(text, expected, tmp_path):
    np.testing.assert_array_equal(parse(tmp_path, text).data, expected)


@pytest.mark.parametrize(
    "text, message",
    [
        ("1\n2\n\n4\n5\n", "Line 3 is empty.*shift"),
        ("1,2,1\n,,\n2,4,2\n1,2,1\n", "Line 2 is empty"),
        ("x,y\n0,\n1,\n2,\n", "column 'y' is empty"),
        ("400;\n401;\n402;\n403;\n", "x column and then an empty one"),
        ("I\n< 0.01\n2\n3\n", "Line 2"),
        ("I\n-\n2\n3\n", "Line 2.*unit or a missing value"),
        ("x,a,b\n0,,1\n1,,5\n2,,2\n", "column 'a' is empty"),
        ("0\n0.25\n0.75\n0.5\n0.25\n", "Line 1 counts from 0"),
    ],
)
def test_doubtful_cells_are_refused(text, message, tmp_path):
    with pytest.raises(jc.InputError, match=message):
        parse(tmp_path, text)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("names", [["x", "y"], None])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_what_pandas_writes(separator, names, index, tmp_path):
    signal = pandas.DataFrame(np.c_[X, Y], columns=names).to_csv(sep=separator, index=index)
    found = parse(tmp_path, signal)
    assert (found.data.tolist(), found.positions.tolist()) == (Y, X)
    if names or index:  # Otherwise its header, a lone 0, is refused as doubtful.
        alone = pandas.Series(Y, name=names and "y").to_csv(sep=separator, index=index)
        assert parse(tmp_path, alone).data.tolist() == Y
    matrix = np.outer([1, 2, 1.5], [1, 4, 1])
    text = pandas.DataFrame(matrix).to_csv(sep=separator, index=index)
    np.testing.assert_array_equal(parse(tmp_path, text).data, matrix)


@pytest.mark.parametrize("direction", [1, -1])
def test_an_uneven_x_is_resampled_on_request(direction, tmp_path):
    x = np.delete(np.linspace(1, 3, 200) ** 2, range(100, 110))[::direction]
    text = "".join(f"{a} {np.sin(3 * a)}\n" for a in x)
    with pytest.raises(jc.InputError, match="--resample"):
        parse(tmp_path, text)
    found = parse(tmp_path, text, resample=True)
    grid, known = found.positions, np.isfinite(found.data)
    np.testing.assert_allclose(grid, np.linspace(x[0], x[-1], len(grid)))
    np.testing.assert_allclose(found.data[known], np.sin(3 * grid[known]), atol=1e-4)
    np.testing.assert_array_equal(~known, (grid > 3.98) & (grid < 4.433))
    with pytest.raises(jc.InputError, match="repeats a value at line 191"):
        parse(tmp_path, text + f"{x[-1]} 0\n", resample=True)
