import io
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from mesolve._cli import main
from tests.cli.command import facts, is_picture, rows, run

ACTIVE = "--growth 1 --hydrolysis 1.1"
SHORT = "--growth 1 --unbinding 0.5 --hydrolysis 0.9"


def test_the_main_job():
    result = run("steady --growth 89 --unbinding 44 --hydrolysis 45.5 --plot length.png")
    assert (result.code, result.err) == (0, "")
    assert result.out.splitlines() == [
        "mean length    16423",
        "mean cap       179.5",
        "mean lifetime  4",
        "method         cap chain, transform, level sweep",
        "error bound    1e-11",
    ]
    assert is_picture("length.png")


def test_help_and_import_load_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "mesolve", "steady", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--growth" in result.stdout
    assert "click" in imported
    assert not imported & {"numba", "matplotlib", "scipy"}


def test_steady_tables():
    run(f"steady {SHORT} --out length.csv")
    assert_allclose(float(rows("length.csv")[2]["probability"]), 0.14931038051, rtol=1e-10, atol=0)
    run(f"steady {SHORT} --variable length --variable cap --out joint.csv --plot joint.png")
    mean = sum(int(row["cap"]) * float(row["probability"]) for row in rows("joint.csv"))
    assert_allclose(mean, 4, rtol=1e-9, atol=0)
    assert is_picture("joint.png")


def test_flags_tell_the_kind_of_model():
    two = "--growth 1 --unbinding 1.2 --hydrolysis 1 --gdp-growth 1 --gdp-unbinding 1.2"
    assert_allclose(facts(f"steady {two} --tol 1e-6")["mean_lifetime"], 27.878494271, rtol=1e-6)
    pool = facts("steady --total 800 --binding 0.01 --nucleation 0.014 --unbinding 2")
    assert_allclose([pool["free"], pool["mean_length"]], [100, 2.5], rtol=1e-9, atol=0)


def test_lifetime():
    report = facts("lifetime --model decay.toml --set k=2 --times 0:1:3 --plot lifetime.png")
    assert_allclose(report["median"], math.log(2) / 2, rtol=1e-10, atol=0)
    assert_allclose(report["table"]["survival"], [1, math.exp(-1), math.exp(-2)], rtol=1e-10)
    assert is_picture("lifetime.png")
    report = facts("lifetime --growth 2 --unbinding 1 --out lifetime.csv")
    assert (report["mean_lifetime"], report["probability"]) == ("Infinity", 0.25)
    assert_allclose(float(rows("lifetime.csv")[-1]["survival"]), 0.75, rtol=1e-3, atol=0)


def test_evolve():
    line = "evolve --growth 0 --unbinding 1 --start length=5 --start cap=1 --times 1,1e4"
    table = facts(line + " --plot evolve.png")["table"]
    assert_allclose(table["survival"], [math.exp(-1), 0], rtol=1e-10, atol=0)
    assert table["mean_length"] == [pytest.approx(5), None]
    assert is_picture("evolve.png")
    assert facts(f"evolve {SHORT} --total 100 --times 0")["table"]["free"] == [100]


def test_reorganize():
    report = facts(f"reorganize {ACTIVE} --exchange 0.1 --out sites.csv --plot sites.png")
    assert_allclose(report["reorganization_time"], 548.5928, rtol=1e-5, atol=0)
    assert_allclose(float(rows("sites.csv")[0]["mass_0"]), 300_000, rtol=1e-6, atol=0)
    assert is_picture("sites.png")
    warned = run(f"reorganize {ACTIVE} --total 500")
    assert warned.code == 0
    assert warned.err.startswith("warning: ")


def test_simulate_prints_the_comparison():
    report = facts(f"simulate {SHORT} --seed 1 --runs 2000 --out times.csv --plot times.png")
    assert abs(report["sampled_mean"] - report["exact_mean"]) < 4 * report["stderr"]
    assert report["pvalue"] > 0.001
    assert len(rows("times.csv")) == 2000
    report = facts(f"simulate steady {SHORT} --seed 1 --events 1e6 --plot steady.png")
    assert abs(report["sampled_cap"] - report["exact_cap"]) < 4 * report["stderr_cap"]
    report = facts(f"simulate {SHORT} --seed 1 --times 1,3 --out runs.csv --plot runs.png")
    assert report["pvalue_length"] > 0.001
    assert len(rows("runs.csv")) == 20_000
    report = facts(f"simulate reorganize {SHORT} --total 20000 --seed 1")
    assert abs(report["sampled_time"] - report["deterministic_time"]) < 4 * report["stderr"]
    assert all(map(is_picture, ["times.png", "steady.png", "runs.png"]))


def test_simulate_takes_a_start():
    report = facts(f"simulate {SHORT} --seed 1 --times 1 --start length=50")
    assert report["sampled_length"] == pytest.approx(report["exact_length"], abs=0.1)
    assert report["sampled_length"] > 48
    assert "--start is for lifetime or evolve" in run(f"simulate steady {SHORT} --start cap=1").err


def test_samples_stand_without_a_comparison():
    assert "10 samples or more" in facts(f"simulate {SHORT} --runs 3")["no_comparison"]


def test_simulate_has_the_flags_that_it_advises():
    line = f"simulate {SHORT} --runs 1000"
    assert "Raise --max-memory" in run(f"{line} --max-memory 100").err
    assert "beyond double precision" in facts(f"{line} --tol 1e-30")["no_comparison"]


def test_a_console_that_lacks_a_letter_shows_its_code(monkeypatch):
    text = Path("decay.toml").read_text().replace("{ x", '{ "\u03b1"')
    Path("decay.toml").write_text(text.replace("x", "\u03b1"), "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main(["evolve", "--model", "decay.toml", "--times", "0"])
    assert rb"mean_\u03b1" in sys.stdout.buffer.getvalue()


def test_fit():
    Path("times.csv").write_text("Dose;Time;Cut\na;5,0;0\na;15;0\nb;1;0\na;20;0\na;60;1\n")
    line = "fit times.csv --column time --censored cut --where dose=a --model decay.toml --free k"
    report = facts(line + " --plot fit.png")
    assert (report["times"], report["censored"]) == (4, 1)
    assert_allclose(report["table"]["value"], 0.03, rtol=1e-4, atol=0)
    assert report["table"]["low_95"] < [0.03] < report["table"]["high_95"]
    assert is_picture("fit.png")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steady", "give a model"),
        ("stedy", "No such command"),
        ("steady --hydrolysis 1", "needs 'growth'"),
        ("steady --growth -1", "not -1"),
        ("steady --growth nan", "not nan"),
        ("steady --growth fast", "'fast' is not a valid float"),
        ("steady --growth 2 --hydrolysis 1", "growth 2 >= unbinding 0 + hydrolysis 1"),
        (f"steady {ACTIVE} --variable size", "unknown variable 'size'"),
        (f"steady {ACTIVE} --method quick", "unknown method 'quick'"),
        (f"steady {ACTIVE} --tol 1e-30", "beyond double precision"),
        (f"steady {ACTIVE} --max-memory 1000 --out a.csv", "Raise --max-memory"),
        (f"steady {ACTIVE} --out nowhere/a.csv", "folder is missing"),
        (f"steady {ACTIVE} --plot a.doc", "must end in"),
        ("steady --model missing.toml", "cannot read missing.toml"),
        ("fit times.csv --model decay.toml --free k --out times.csv", "differ"),
        (f"steady {ACTIVE} --out a.xlsx", "end it in .csv"),
        ("steady --model decay.toml --growth 1", "unknown parameter 'growth'"),
        ("steady --model decay.toml --set k", "NAME=VALUE"),
        (f"evolve {ACTIVE}", "needs --times"),
        (f"evolve {ACTIVE} --times 1,-2", "not -2"),
        (f"evolve {ACTIVE} --times 0:1", "is not a list"),
        (f"lifetime {ACTIVE} --times 0:1:5:log", "above 0"),
        (f"lifetime {ACTIVE} --times=-1", "not -1"),
        (f"reorganize {ACTIVE} --exchange 0", "exchange 0"),
        (f"reorganize {ACTIVE} --polymerized 75", "such as 0.75"),
        (f"simulate {ACTIVE} --events 5", "--events is for steady"),
        ("simulate --growth 2 --unbinding 1 --max-events 1000", "--max-events"),
        (f"sweep {ACTIVE} --vary grwth=1", "did you mean 'growth'"),
        (f"sweep {ACTIVE} --vary growth=2,3", "every point failed"),
        (f"sweep {ACTIVE} --vary growth=1 --jobs 2 --scheduler x", "not both"),
        ("fit missing.csv --model decay.toml --free k", "cannot read missing.csv"),
    ],
)
def test_bad_input_exits_2_with_one_line(line, message):
    result = run(line)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert os.listdir() == ["decay.toml"]
