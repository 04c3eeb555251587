import pytest


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(
        'format = 1\nstart = { x = 1 }\nuntil = "x == 0"\nparameters = { k = 1 }\n'
        'jumps = [{ change = { x = -1 }, rate = "k * x" }]'
    )
