import os
from pathlib import Path

import numpy as np
import pytest

from mesolve._files.output import write_table


def test_numbers_keep_their_digits_and_text_is_never_a_formula(tmp_path):
    columns = {"=name": ["=1+1", " @a", None], "x": np.array([0.1, -1 / 3, np.inf])}
    write_table(tmp_path / "t.csv", columns)
    lines = ["'=name,x", "'=1+1,0.1", f"' @a,{-1 / 3!r}", ",inf"]
    assert (tmp_path / "t.csv").read_text().splitlines() == lines


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(ValueError, match="zip"):
        write_table(tmp_path / "t.csv", {"a": [1, 2], "b": [1]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "t.csv"
    path.write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    write_table(path, {"a": [1]})
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("a\n1\n", mode)
    assert path.stat().st_mtime > 0


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_log_behind_a_descriptor_is_added_to(tmp_path, mode):
    stdout = os.dup(1)
    with (tmp_path / "job.log").open(mode) as log:
        print("before", file=log, flush=True)
        os.dup2(log.fileno(), 1)
        try:
            write_table(Path("/dev/stdout"), {"a": [1]})
        finally:
            os.dup2(stdout, 1)
            os.close(stdout)
        write_table(Path(f"/dev/fd/{log.fileno()}"), {"b": [2]})
        print("after", file=log)
    assert (tmp_path / "job.log").read_text() == "before\na\n1\nb\n2\nafter\n"
