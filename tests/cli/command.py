import csv
import io
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import pytest

from mesolve._cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


def run(line):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as exit:
        main(shlex.split(line))
    return Run(exit.value.code, out.getvalue(), err.getvalue())


def facts(line):
    result = run(line + " --json")
    assert (result.code, result.err) == (0, "")
    return json.loads(result.out, parse_constant=pytest.fail)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def is_picture(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")
