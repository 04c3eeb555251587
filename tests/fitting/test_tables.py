"""The command reads counts and conditions from long and wide tables."""

import math
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.cli.command import facts, is_picture, run

BURSTS = Path(__file__).parents[2] / "examples" / "bursts.toml"
GENE = "fit data.csv --model gene.toml --free k "


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gene.toml").write_text(
        "format = 1\nstart = { x = 0, y = 0 }\nparameters = { k = 1, dose = 1 }\njumps = ["
        '{ change = { x = 1 }, rate = "k * dose" }, { change = { x = -1 }, rate = "x" },'
        '{ change = { y = 1 }, rate = "k" }, { change = { y = -1 }, rate = "y" }]'
    )


LATE = 1 - math.exp(-2)


@pytest.mark.parametrize(
    ("table", "flags", "k"),
    [
        ("3\n5\n", "--counts x", 4),
        ("cell,X,y\n7,3,9\n8,5,1\n", "--counts x --counts y", 4.5),
        ("a,b\n3,9\n5,\n", "--counts x=b --time 2", 9 / LATE),
        ("dose;n\n0,5;3\n2;5\n0,5;1\n", "--counts x --condition dose", 3),
        ("t,c,n\n2,1,3\ninf,2,5\n", "--counts x --time t --condition dose=c", 8 / (LATE + 2)),
        ("dose,x\n2,3\n,9\n", "--counts x --condition dose --skip-missing", 1.5),
        ("0.5 uM,2 uM\n3,5\n1,\n", "--counts x --wide dose", 3),
        (
            "0.5 uM,2 uM,3 uM\n3,5,4\n1,,2\n",
            "--counts x --wide k --proportional k --column 2uM",
            2.5,
        ),
        ("t=2,t=40\n3,5\n", "--counts x --wide time", 8 / (LATE + 1)),
        ("2 min,40 min\n3,5\n", "--counts x --wide time", 8 / (LATE + 1)),
        ("conc.1,conc.2\n1,8\n2,8\n3,8\n4,8\n", "--counts x --wide dose", 3.5),
        ("2,40\n3,5\n", "--counts x --wide time --header 1", 8 / (LATE + 1)),
        ("1 uM,4 uM\n3,0.5\n1,\n", "--until x==1 --wide dose", 3 / 6),
        ("dose,time,seen\n1,3,1\n4,2,1.5\n", "--until x==1 --condition dose --entered seen", 2 / 4),
    ],
)
def test_layouts(table, flags, k):
    Path("data.csv").write_text(table)
    assert_allclose(facts(GENE + flags)["table"]["value"], k, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("x\n3\n-1\n", "--counts x", "line 3: '-1' in 'x' is not a count"),
        ("x\n3\n\n2.5\n", "--counts x", "line 4: '2.5' in 'x' is not a count"),
        ("dose,x\n1,3\n,4\n", "--counts x --condition dose", "line 3: '' in 'dose' is missing"),
        ("x,y\n1,3\n4,\n", "--counts x --counts y", "line 3: '' in 'y' is missing"),
        (
            "time,seen\n3,1\n2,2\n",
            "--until x==1 --entered seen",
            "line 3: '2' in 'time' is not after",
        ),
        ("y\n3\n", "--counts x", "unknown column 'x'"),
        ("n\n3\n0\n", "", "--counts"),
        ("500 nM,2 uM\n3,5\n", "--counts x --wide dose", "one unit"),
        ("1 uM,2 uM\n>600,80\n>600,70\n", "--until x==1 --wide dose", "'>600' in '1 uM'"),
        ("wild,mutant\n3,5\n", "--counts x --wide dose", "one clear number"),
        ("1,000 nM;2,000 nM\n3;5\n", "--counts x --wide dose", "give --decimal"),
        ("1\t2\n3\t5\n", "--counts x --wide dose", "--header"),
        ("x\n3\n", "--counts x --resolution 5", "for lifetimes"),
        ("x\n3\n", "--counts x --proportional k", "unknown condition 'k'"),
    ],
)
def test_refusals(table, flags, message):
    Path("data.csv").write_text(table)
    result = run(GENE + flags)
    assert result.code == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--counts x", "give it as --time"), ("--column x --until x==1", "--counts")],
)
def test_likely_mistakes_are_warned_of(flags, message):
    Path("data.csv").write_text("time,x\n1,3\n2,4\n")
    result = run(GENE + flags)
    assert result.code == 0
    assert message in result.err


def test_published_bursts(data):
    (path,) = (data / "singer2014").glob("*.csv")
    report = facts(
        f"fit {path} --model {BURSTS} --counts mrna=Rest --free frequency,size --plot a.png"
    )
    assert_allclose(report["table"]["value"], [4.529541, 16.54293], rtol=1e-6)
    assert_allclose(report["loglik"], -1376.748377, rtol=0, atol=1e-6)
    assert report["counts"] == 279
    assert is_picture("a.png")
