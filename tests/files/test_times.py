"""Tables as laboratories save them give the same times, or a message that names the cause."""

import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mesolve as ms
from mesolve._files.datasets import Layout, read_data
from mesolve._files.table import read_table
from mesolve._files.text import read_text

TIMES = [12.5, 40.0, 1335.0]
TIDY = "strain,dose,time,cut\nwt,7,12.5,no\nmut,7,3,no\nWT,7.0,40,yes\nwt,9,5,0\nwt,7,1335,0\n"


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "times.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "times.xlsx")
        return tmp_path / "times.xlsx"

    return write


NAMED = {
    "plain": "time\n12.5\n40\n1335\n",
    "case and spacing": " Ti me \n 12.5 \n40\n1335",
    "comments": '# by A, "B\n% more\ntime\n12.5\n# 99\n40\n1335\n',
    "title": "Catastrophes, day 2\n\ntime\n12.5\n40\n1335\n",
    "title directly above": "Catastrophes\ntime\n12.5\n40\n1335\n",
    "title with a number": "Experiment 3\ntime\n12.5\n40\n1335\n",
    "settings directly above": "interval,5\ntime\n12.5\n40\n1335\n",
    "settings": "operator,Kim\ninterval,5\n\nid,time\n7,12.5\n3,40\n9,1335\n",
    "settings with units": "operator,Kim\nexposure,5 s\nid,time\n7,12.5\n3,40\n9,1335\n",
    "settings like the data": "operator,Kim\nrate,5\n\ncell,time\na,12.5\nb,40\nc,1335\n",
    "title that has the name": "measure\ttime\ntime\n0\t12.5\n1\t40\n2\t1335\n",
    "R row names and notes": "time,note\n1,12.5,a\n2,40,\n3,1335,\n",
    "exponents": "time\n1,250e+01\n4,000e+01\n1,335e+03\n",
    "labels, spaces and decimal commas": "cell time\na 12,5\nb 40\nc 1335,0\n",
    "spaces and decimal commas": "id time\n7 12,5\n3 40,0\n9 1335,0\n",
    "empty rows": "\ntime,\n12.5,\n\n,\n40,\n  \n1335,\n,\n",
    "index": ",time\n0,12.5\n1,40\n2,1335\n",
    "named index": "microtubule,time\n1,12.5\n2,40\n3,1335\n",
    "R row names": '"time"\n"1" 12.5\n"2" 40\n"3" 1335\n',
    "NumPy header": "# time\n1.25e+01\n4.0e+01\n1.335e+03\n",
    "hash index": "#,time\n1,12.5\n2,40\n3,1335\n",
    "units": "time\n(s)\n12.5\n40\n1335\n",
    "labels": "cell,time\na,12.5\nb,40\nc,1335\n",
    "tabs": "note\ttime\na, b\t12.5\n\t40\nc\t1335\n",
    "spaces": "cell   time\na   12.5\nb     40\nc   1335\n",
    "semicolons": "cell;time\na;12,5\nb;40\nc;1.335,0\n",
    "declared separator": "sep=;\ncell;time\na;12.5\nb;40\nc;1335\n",
    "one column of decimal commas": "time\n12,5\n40\n1335\n",
    "quotes": 'note,time\n"two\nlines","12.5"\n5" dish,40\n"a ""b""","1,335.0"\n',
    "inches": 'time,note\n"12.5",5" dish\n"40",5" dish\n1335,\n',
    "old newlines": "time\r12.5\r40\r\r\n1335\r\n\x1a",
}


@pytest.mark.parametrize("column", ["time", None])
@pytest.mark.parametrize("text", NAMED.values(), ids=NAMED)
def test_layouts(file, text, column):
    assert ms.read_times(file(text), column).tolist() == TIMES


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("12.5\n40\n1335", {}),
        ("12.5, 40, 1335\n", {}),
        ("Sample 1\n12.5\n40\n1335", {}),
        ("date,3,12,2020\ntime,x\n12.5,1\n40,1\n1335,1", {"column": "time"}),
        (",0\n0,12.5\n1,40\n2,1335\n", {}),
        ("1 12.5\n2 40\n3 1335\n", {}),
        ("12,5\n40\n1335\n", {"decimal": ","}),
        ("5,12.5\n5,40\n6,1335\n", {"column": 1}),
        ("5,12.5\n5,40\n6,1335\n", {"column": "column 2"}),
        ("7,9\n1,12.5\n1,40\n1,1335\n", {"column": "9", "header": 1}),
        ("a,b\n12.5,1\n40,2\n1335,3\n,4\nNA,5\n", {"column": "a"}),
        ("a,b\n1,12.5\n2,40\n3,1335\n4\n5\n9\n", {"column": "b"}),
        ("a;b\n12,5;0,5\n40;1\n1.335;1\n", {"column": "a"}),
        ("wt\nstrain,wt\nwt,12.5\nwt,40\nmut,1335\n", {"column": "wt"}),
        ("measure,time\n,time\n0,12.5\n1,40\n2,1335\n", {"column": "time"}),
        ("a\n12.5\nNaN\n40\n1335\n", {"skip_missing": True}),
        ("Title\nNa\n12.5\n40\n1335\n", {}),
        ("Na,K\n12.5,NA\n40,1\n1335,2\n", {"column": "Na"}),
        ("cell,2020-03-01\na,12.5\nb,40\nc,1335\n", {}),
        ("My data,day two\nid,5 min\n7,12.5\n3,40\n9,1335\n", {}),
        ("note,NA\ncell,wt\na,12.5\nb,40\nc,1335\n", {}),
        ("Day 2\nwt,NA\nwt,12.5\nwt,40\nmut,1335\n", {"skip_missing": True}),
        ("measure,wt\nwt,2\n12.5,1\n40,1\n1335,1\n", {"column": "wt"}),
        ("temp,37\n1,5,12.5\n2,5,40\n3,5,1335\n", {"column": 2, "skip_missing": True}),
        ("a,b\ncell,5 min\na,12.5\nb,40\nc,1335\n", {"header": 2}),
        (TIDY, {"column": "time", "where": {"Strain": "wt", "dose": 7}}),
    ],
)
def test_options_and_nameless_columns(file, text, options):
    assert ms.read_times(file(text), **options).tolist() == TIMES


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_encodings(file, encoding):
    path = file("12 µM\t7 µM\r\n12.5\t1\r\n40\t2\r\n1335\t\r\n", encoding)
    assert ms.read_times(path, "12uM").tolist() == TIMES
    assert read_text(path).startswith("12 µM\t7 µM\n")


def read_observations(path, column, censored, where=None):
    (data,) = read_data(path, Layout([column] if column else [], censored=censored), where=where)
    return data.times, data.censored


def test_another_code_page(file):
    path = file("время;x\n12,5;1\n40;1\n1335;1\n", "cp1251")
    assert ms.read_times(path, "Время", encoding="cp1251").tolist() == TIMES


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time\n1\nabc\n2\n", {}, "line 3: 'abc' .* not a number"),
        ("time\nlost\n2\n", {}, "line 2: 'lost'"),
        ("wt\n>600\n2\n", {}, "line 2: '>600'"),
        ("strain,x\nwt,#DIV/0!\nmut,183\n", {}, "line 2: '#DIV/0!'"),
        ("x cell\n3,2 a\n8,05 b\n", {}, "line 2: the comma"),
        ("a,>600\nb,5\n", {}, "line 1: '>600'"),
        ("wt\n?\n2\n", {}, "line 2: '\\?'"),
        ("strain,x\nwt,lost\nwt,5\n", {}, "line 2: 'lost'"),
        ("Title\nwt\n(s)\nlost\n5\n", {}, "line 4: 'lost'"),
        ("a,b\ncell,5 min\na,3\n", {}, "line 2: '5 min' .* give header"),
        ("cell,x\na,5\nb,oops\nc,lost\nd,7\n", {}, "line 3: 'oops'"),
        ("cell,wt\na,5\n\nDay 2\ncell,mut\nb,7\n", {}, "line 4: .* missing"),
        ("interval,5\n53,50\n29,39\n", {"column": 1}, "line 1: 'interval' .* title"),
        ("track,wt\n1,30 s\n2,40 s\n", {}, "line 2: '30 s'"),
        ("cell,time,x,\n1,5,6,bent\n2,7,8,\n3,9,9,\n", {"column": "time"}, "line 1: .* a name"),
        ("time,x\n1,5,a\n2,7,b\n", {"column": "time"}, "line 1: .* a name"),
        ("1 27,4\n2 49,9\n", {}, "line 1: the comma"),
        ("time\n1,5\n2,5\n", {}, "line 2: the comma"),
        ("NaN\n1\n2\n", {}, "line 1: 'NaN' .* missing"),
        ("time\n1\n#DIV/0!\n2\n", {}, "line 3: '#DIV/0!'"),
        ("time (s)\n30 s\n2 min\n", {}, "line 2: '30 s'"),
        ("time\n1\n-2\n", {}, "line 3: '-2' .* 0 or more"),
        ("time\n1\n1e999\n", {}, "line 3: .* finite"),
        ("a,b\n1,5\n,6\n3,7\n", {"column": "a"}, "line 3: .* missing"),
        ("cell,time\na,5\nb,\n", {}, "line 3: .* missing"),
        ("cell,time\na,5\nb,oops\nc,7\n", {}, "line 3: 'oops'"),
        ("cell,time\na,5\n\ncell,time\nb,7\n", {}, "line 4: 'time'"),
        ("cell,time\na,5\nb,12,5\n", {}, "line 3: it has 3 cells"),
        ("a b\n1 5\n7\n", {"column": "a"}, "line 3: it has 1 cells"),
        ("cell,time\na,5\nb,7\nTotal,12\n", {}, "line 4: 'Total'"),
        ("12,5\n40,1\n", {}, "line 1: the comma"),
        ("time\n1,5\n2,5\n3,5\n", {}, "line 2: the comma"),
        ("time\n1,335\n40\n", {}, "line 2: '1,335' may be"),
        ("a;b\n1.335;1\n", {"column": "a"}, "line 2: '1.335' may be"),
        ("a;b\n1.234;1\n12.125;1\n0,5;1\n", {"column": "a"}, "line 2: '1.234' may be"),
        ("a\tb\n1.234\t0,5\n12.125\t1\n", {"column": "a"}, "line 2: '1.234' may be"),
        ("a;b\n1,5;1\n2.5;1\n", {"column": "a"}, "line 3: '2.5' .* decimal mark"),
        ('a,b\n"x,1\ny,2\n', {}, "line 2: a quotation mark"),
        ("a,b\n5,6\n", {}, "choose one: 'a', 'b'"),
        ("time,count\n1,5\n2,9\n3,4\n", {}, "choose one"),
        ("time,x\n5,6\n", {"column": "tme"}, "did you mean 'time'"),
        ("a,a\n5,6\n", {"column": "a"}, "2 columns 'a'"),
        ("a,b\n5,6\n", {"column": 2}, "columns 0 to 1"),
        (TIDY, {"column": "time", "where": {"dose": 8}}, "no row .* 7, 7.0, 9"),
        ("g,time\na,1\n,2\n", {"where": {"g": "a"}}, "line 3: 'g' is empty"),
        ("", {}, "no rows"),
        ("time\n", {}, "no rows"),
        ("1\n", {"encoding": "nope"}, "unknown encoding"),
        ("1\n", {"decimal": ";"}, "decimal must be"),
        ("1\n", {"sheet": "a"}, "not a workbook"),
        (b"\x1f\x8b\x08\x00\x01\x02\x03", {}, "text"),
        (b"PK\x03\x04 broken", {}, "not an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", {}, "old or encrypted"),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(ms.ModelError, match=message) as raised:
        ms.read_times(file(text), **options)
    assert "\n" not in str(raised.value)


def test_a_long_column_of_words_is_not_taken_for_titles(file):
    with pytest.raises(ms.ModelError, match="line 1: 'cut'"):
        ms.read_times(file("cut\n" + "yes\nno\n" * 600))


def test_unreadable_paths(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ms.ModelError, match="cannot read"):
            ms.read_times(path)


def test_censoring_flags(file):
    where = {"strain": "wt", "dose": "7"}
    times, flags = read_observations(file(TIDY), None, "cut", where)
    assert (times.tolist(), flags.tolist()) == (TIMES, [False, True, False])
    assert ms.read_times(file(TIDY), "cut", where=where).tolist() == [0, 1, 0]
    with pytest.raises(ms.ModelError, match="line 3: 'maybe'"):
        read_observations(file("time,cut\n5,no\n6,maybe\n"), "time", "cut")


def test_event_flags_are_not_taken_for_censoring(file):
    path = file("time,event\n5,1\n6,0\n")
    with pytest.raises(ms.ModelError, match="event=0"):
        read_observations(path, "time", "event")
    assert read_observations(path, "time", "event=0")[1].tolist() == [False, True]
    with pytest.raises(ms.ModelError, match="line 3"):
        read_observations(path, "time", "event=2")


def test_workbooks(workbook, monkeypatch):
    rows = [["Day 2"], [], [None, "time", "other"], *([None, t, 1] for t in TIMES), [None, None, 2]]
    path = workbook(notes=[["Read me"]], data=rows)
    assert ms.read_times(path, "time").tolist() == TIMES
    path = workbook(first=[["time"], [1], ["x"]], second=rows)
    assert ms.read_times(path, "time", sheet="Second").tolist() == TIMES
    with pytest.raises(ms.ModelError, match="first, second; give sheet"):
        ms.read_times(path, "time")
    with pytest.raises(ms.ModelError, match="sheet 'first', line 3"):
        ms.read_times(path, sheet="first")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ms.ModelError, match="the extra 'xlsx'"):
        ms.read_times(path)


@given(
    columns=st.lists(st.lists(st.floats(0, 1e20), min_size=1, max_size=6), min_size=2, max_size=3),
    style=st.sampled_from([",.", "\t.", ";,"]),
)
def test_ragged_tables_round_trip(tmp_path_factory, columns, style):
    separator, mark = style
    lines = [[f"c{i}" for i in range(len(columns))]]
    for row in range(max(map(len, columns))):
        lines.append([repr(c[row]).replace(".", mark) if row < len(c) else "" for c in columns])
    path = tmp_path_factory.mktemp("ragged") / "times.csv"
    path.write_text("\n".join(map(separator.join, lines)))
    assert [ms.read_times(path, name).tolist() for name in lines[0]] == columns


def test_published_catastrophe_times(data):
    (path,) = (data / "gardner2011").glob("*.csv")
    reference = np.genfromtxt(path, delimiter=",", skip_header=10)
    for name, column in zip(["12 uM", "7 uM", "9 uM", "10 uM", "14 uM"], reference.T, strict=True):
        np.testing.assert_array_equal(ms.read_times(path, name), column[~np.isnan(column)])
    assert len(ms.read_times(path, "12 uM")) == 692


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("name,time\n#1,10\n#2,20\nb,30", "time", "line 2: this may be a comment"),
        ("7,9,12\n1.5,2,3\n4,5,6", "12", "give header"),
    ],
)
def test_what_only_looks_like_a_comment_or_a_value(tmp_path, text, column, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ms.ModelError, match=message):
        ms.read_times(tmp_path / "t.csv", column)


def test_a_formula_that_was_never_calculated_is_not_dropped(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for cell in ("time", 1, 2, "=A2+A3"):
        book.active.append([cell])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ms.ModelError, match="line 4"):
        ms.read_times(tmp_path / "t.xlsx")


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbooks_numbers_stay_numbers(workbook, decimal):
    path = workbook(data=[["time"], [1.234], [12.125], ["0,5"]])
    assert ms.read_times(path, decimal=decimal).tolist() == [1.234, 12.125, 0.5]


def test_a_workbooks_numbers_say_nothing_of_its_text(workbook):
    with pytest.raises(ms.ModelError, match="line 4: '1,234' may be"):
        ms.read_times(workbook(data=[["time"], [0.5], [1335.5], ["1,234"]]))


def test_a_columns_numbers_need_not_be_times(file):
    table = read_table(file("# counts\ndose;n\n0,5;3\n1;7\n\n0,5;-2\n"))
    rows = table.where({table.find("dose"): 0.5})
    assert [row.line for row in rows] == [3, 6]
    assert table.numbers(table.find("n"), rows) == [3, -2]


def test_formatting_counts_for_nothing_and_a_far_value_for_its_whole_row(tmp_path, monkeypatch):
    monkeypatch.setattr("mesolve._files.rows.MAX_CELLS", 1000)
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for line, time in zip([1, 2, 1_000_000], TIMES, strict=True):
        book.active.cell(line, 1, time)
        book.active.cell(line, 16384).number_format = "0.0"
    book.save(path)
    assert ms.read_times(path).tolist() == TIMES
    book.active["XFD1"] = "note"
    book.save(path)
    with pytest.raises(ms.ModelError, match="over 1,000 cells"):
        ms.read_times(path)


def test_size_limits(file, workbook, monkeypatch):
    monkeypatch.setattr("mesolve._files.rows.MAX_CELLS", 1000)
    monkeypatch.setattr("mesolve._files.text.MAX_BYTES", 10_000)
    with pytest.raises(ms.ModelError, match="over 1,000 cells"):
        ms.read_times(file("1,2\n" * 501))
    with pytest.raises(ms.ModelError, match=r"is over 0\.01 MB"):
        ms.read_times(file("1" * 10_001))
    with pytest.raises(ms.ModelError, match="once unpacked, is over"):
        ms.read_times(workbook(data=[[1]]))


def test_whole_times_that_happen_to_count_the_rows_are_still_times(file):
    assert list(ms.read_times(file("time\n1\n2,5\n3\n"))) == [1, 2.5, 3]
