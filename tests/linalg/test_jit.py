"""The cache of kernels only ever saves time."""

import importlib
import io
import sys
from pathlib import Path

import numba
import pytest

import mesolve as ms
from mesolve._linalg import jit
from mesolve._linalg.fingerprint import fingerprint
from mesolve._support.progress import notice

FILES = {
    "far": "A = 1\nB = (2, 3)\nimport numpy\nC = numpy.full(2000, 4)\nD = 5\nE = 6\nUNUSED = 7",
    "near": """
from mesolve._linalg.jit import inline
from far import A, E
@inline
def inner(x, e=E): return x + A + e * 1
@inline
def outer(x): return inner(x)
""",
    "top": """
from mesolve._linalg.jit import kernel
import far, near
from far import B, C
@kernel
def total(x): return near.outer(x) + B[1] + C[1000] + far.D + LATE
LATE = far.D * 0 + 100
""",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the kernel as a new process would, after an edit of one of its files."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "stderr", sys.stderr)

    def imported(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        notice.cache_clear()
        sys.stderr = io.StringIO()
        sys.stderr.isatty = lambda: True
        return importlib.import_module("top").total

    yield imported
    for name in FILES:
        del sys.modules[name]


@pytest.mark.parametrize("old", ["A = 1", "(2, 3", "2000, 4", "D = 5", "E = 6", "e * 1", "+ 100"])
def test_a_fingerprint_follows_constants_and_parts_wherever_they_are(load, old):
    before = fingerprint(load())
    assert fingerprint(load("UNUSED = 7", "UNUSED = 8")) == before
    assert fingerprint(load(old, old + "1")) != before


def test_a_kernel_is_compiled_again_only_if_it_changed_or_its_file_is_damaged(load, tmp_path):
    def compiles(*edit, expected=119):
        assert load(*edit)(0) == expected
        return "compiling" in sys.stderr.getvalue()

    assert compiles()
    assert not compiles()
    (path,) = tmp_path.glob("__pycache__/*.nbc")
    saved = bytearray(path.read_bytes())
    saved[len(saved) // 4] ^= 1
    path.write_bytes(saved)
    assert compiles()
    assert not compiles()
    assert compiles("A = 1", "A = 2", expected=120)


def test_with_nowhere_to_write_a_kernel_still_runs(load, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # even root can make no folder at or under a file
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert load()(0) == 119
    assert "set NUMBA_CACHE_DIR" in sys.stderr.getvalue()


def test_on_a_full_disk_a_kernel_still_runs(load, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert load()(0) == 119


def test_a_first_model_waits_for_few_kernels(monkeypatch):
    """Each of them is compiled before the README's example answers."""
    used, call = set(), jit._Uninterrupted.__call__

    def noted(self, *args):
        used.add((self.py_func, *map(numba.typeof, args)))
        return call(self, *args)

    monkeypatch.setattr(jit._Uninterrupted, "__call__", noted)
    queue = ms.Model(start={"x": 0}, jumps=[({"x": +1}, "10"), ({"x": -1}, "0.1 * x")])
    ms.evolve(queue, [10, 50]).mean("x")
    ms.first_passage(queue, until="x >= 130").mean()
    assert 0 < len(used) <= 15, sorted(f.__name__ for f, *_ in used)
