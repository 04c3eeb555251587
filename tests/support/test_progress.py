import io
import sys

import pytest

from mesolve._support import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_sees_only_the_outer_bar(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    with progress.progress("outer", 2) as advance, progress.progress("inner", 2) as inner:
        advance(5)
        inner(1)
    assert ("outer" in stream.getvalue()) == terminal
    assert "inner" not in stream.getvalue()
