import pytest

import mesolve as ms

# One file of each kind in format 1. Later releases must read these as they stand.
STEPS = """format = 1
kind = "model"
until = "step == 2"  # µ
start = { step = 0 }
parameters = { k = 0.01, "μ" = 2 }

[[jumps]]
change = { step = 1 }
rate = "k * μ"
"""
STEPS_MODEL = ms.Model(
    start={"step": 0},
    jumps=[({"step": 1}, "k * μ")],
    parameters={"k": 0.01, "μ": 2},
    until="step == 2",
)
POLYMER = ms.Polymer(growth=1, hydrolysis=1.1)
CHAIN = ms.Model.from_matrix([[0, 2], [0.5, 0]], 1, until="state == 0")
FORMAT_1 = {
    'kind = "polymer"\ngrowth = 1\nhydrolysis = 1.1': POLYMER,
    "growth = 1\nshrinkage = 2\nnucleus = 3": ms.Polymer(growth=1, shrinkage=2, nucleus=3),
    'kind = "two-species"\ngrowth=1\nunbinding=2\nhydrolysis=3\ngdp_growth=4\ngdp_unbinding=5': (
        ms.TwoSpeciesPolymer(growth=1, unbinding=2, hydrolysis=3, gdp_growth=4, gdp_unbinding=5)
    ),
    'kind = "pool"\ntotal = 9\nbinding = 1\nnucleation = 2\nunbinding = 3': (
        ms.Pool(total=9, binding=1, nucleation=2, unbinding=3)
    ),
    'kind = "pool"\ngrowth = 1\nhydrolysis = 1.1\ntotal = 400\npolymerized = 0.5': (
        ms.Pool.tuned(POLYMER, total=400, polymerized=0.5)
    ),
    'kind = "matrix"\nrates = [[0, 2], [0.5, 0]]\nstart = 1\nuntil = "state == 0"': CHAIN,
    'kind = "matrix"\nentries = [[0, 1, 2], [1, 0, 0.5]]\nstart = 1\nuntil = "state == 0"': CHAIN,
}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return ms.load(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("text", FORMAT_1)
def test_every_kind(load, text):
    assert load("format = 1\n" + text) == FORMAT_1[text]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_saved_on_any_system(load, encoding, newline):
    assert load(STEPS.replace("\n", newline), encoding) == STEPS_MODEL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "'format' is missing"),
        ("format = 1", "format = 2", "newer mesolve"),
        ('"model"', '"modle"', "did you mean 'model'"),
        ('"model"', "[1]", "unknown kind"),
        ("until", "untill", "unknown key 'untill'"),
        ("start = { step = 0 }", "", "needs 'start'"),
        ("0.01", "0,01", "line 5"),
        ("0.01", '"fast"', "parameter k"),
        ("[[jumps]]", "[jumps]", r"\[\[jumps\]\]"),
        ("rate =", "rates =", "'rates' in jump 1"),
        ("{ step = 1 }", "1", "jump 1"),
        ("k * μ", "__import__('os').getcwd()", "unknown function"),
        pytest.param('"model"', "[" * 5000, "nested", id="nested"),
    ],
)
def test_a_malformed_file_names_the_key_or_line(load, old, new, message):
    with pytest.raises(ms.ModelError, match=rf"model\.toml: .*{message}"):
        load(STEPS.replace(old, new))


@pytest.mark.parametrize("entries", ["[]", "[[0, 1]]", "[[0, -1, 1]]", "[[0, 99999999999, 1]]"])
def test_malformed_entries(load, entries):
    with pytest.raises(ms.ModelError, match="entries"):
        load(f"format = 1\nentries = {entries}")


def test_draws_events_and_observables(load):
    text = """
    format = 1
    start = { n = 0 }
    observables = { twice = "2 * n" }
    [[jumps]]
    change = { n = "k" }
    rate = 2
    draws = { k = "geometric(3)" }
    [[events]]
    when = "t >= 1"
    set = { n = "n + 10" }
    at_start = false
    """
    model = load(text)
    assert model.events == (("t >= 1", {"n": "n + 10"}, False),)
    assert ms.evolve(model, [1]).mean("twice")[0] == pytest.approx(2 * (2 * 3 + 10), rel=1e-9)
    with pytest.raises(ms.ModelError, match="event 1 needs 'set'"):
        load(text.replace("set = ", "# "))
