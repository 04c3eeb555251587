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
