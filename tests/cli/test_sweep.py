import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.cli.command import facts, is_picture, rows, run


def test_a_failed_point_loses_no_other():
    result = run("sweep --growth 1 --vary hydrolysis=0.5,1.1,2 --out rows.csv --plot rows.png")
    assert result.code == 1
    assert "at hydrolysis=0.5: no steady state" in result.err
    assert [row["mean_length"][:5] for row in rows("rows.csv")] == ["", "126.9", "5.5"]
    assert is_picture("rows.png")


@pytest.mark.parametrize(
    ("line", "column", "expected"),
    [
        ("lifetime --model decay.toml --vary k=1:100:3:log", "mean", [1, 0.1, 0.01]),
        ("evolve --model decay.toml --times 0 --vary k=1", "survival", [1]),
        ("quasi-stationary --unbinding 4 --vary growth=1", "decay_rate", [1]),
        ("material-age --growth 1 --vary unbinding=1.1", "value", [210.43478]),
        (
            "reorganize --growth 1 --hydrolysis 1.1 --vary exchange=inf,1",
            "time",
            [293.7005, 319.7456],
        ),
    ],
)
def test_every_question(line, column, expected):
    assert_allclose(facts("sweep " + line)["table"][column], expected, rtol=1e-5, atol=0)


def test_jobs_change_nothing():
    line = "sweep --growth 1 --vary hydrolysis=1.5:3:4 --vary nucleus=1,2"
    assert facts(line) == facts(line + " --jobs 2")


@pytest.mark.parametrize("jobs", [[], ["--jobs", "1"]])
def test_an_interrupted_sweep_keeps_its_rows(jobs):
    # At the second point, one evolution takes many minutes.
    line = "sweep evolve --unbinding 1 --times 1e8 --max-work inf --vary growth=0,1 --out rows.csv"
    command = [sys.executable, "-m", "mesolve", *line.split(), *jobs]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not Path("rows.csv").exists() and process.poll() is None:
                time.sleep(0.05)
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, errors.strip()) == (130, "interrupted")
    assert [row["growth"] for row in rows("rows.csv")] == ["0.0"]


@pytest.mark.parametrize("failures", [1, 99])
def test_a_failed_write_loses_no_point(monkeypatch, failures):
    replace, count = os.replace, itertools.count()

    def full(source, target):
        if target.name == "rows.csv" and next(count) < failures:
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", lambda source, target: full(source, Path(target)))
    result = run("sweep lifetime --growth 1 --vary hydrolysis=2,3,5 --out rows.csv --json")
    assert json.loads(result.out)["table"]["mean"] == pytest.approx([2, 1, 0.5])
    assert result.err.count("the sweep goes on") == 1
    if failures == 1:
        assert (result.code, len(rows("rows.csv"))) == (0, 3)
    else:
        assert result.code == 2
        assert "error: cannot write rows.csv: No space" in result.err
