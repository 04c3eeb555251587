import numpy as np
import pytest
from scipy import stats

import mesolve as ms
from tests.chains.brute import DECAY, model

# One structure, and so one compilation, has every kind of jump; each case turns one of them on.
MIXED = ms.Model(
    start={"x": 5},
    jumps=[
        ({"x": "k"}, "geometric", {"k": "geometric(size)"}),
        ({"x": "k"}, "poisson", {"k": "poisson(size)"}),
        ({"x": "-k"}, "uniform * x", {"k": "uniform(1, x)"}),
        ({"x": "-k"}, "binomial", {"k": "binomial(x, 1 / size)"}),
        ({"x": "-x"}, "collapse"),
        ({"x": "j"}, "nested", {"k": "poisson(size)", "j": "binomial(k, 0.5)"}),
        ({"x": 1}, 9),
        DECAY,
    ],
    parameters={"size": 4, "top": 1e9, "dose": 1e9}
    | dict.fromkeys(["geometric", "poisson", "uniform", "binomial", "collapse", "nested"], 0),
    events=[("x >= top", {"x": "x // 2"}), ("t >= dose", {"x": "x + 7"})],
)
CASES = {name: 1 for name, value in MIXED.parameters.items() if not value} | {"top": 9, "dose": 1}


@pytest.mark.parametrize("name", CASES)
def test_the_sampler_agrees_with_the_solver_and_not_with_another_model(name):
    system = MIXED.replace(**{name: CASES[name]})
    runs = ms.gillespie.evolve(system, [1.5], runs=40_000, seed=1)
    assert ms.compare(ms.evolve(system, [1.5])[0], runs, "x").pvalue > 1e-3
    other = MIXED.replace(**{name: 1.2 * CASES[name]})
    assert ms.compare(ms.evolve(other, [1.5])[0], runs, "x").pvalue < 1e-6


def test_large_draws():
    once = ({"x": "k", "y": "j"}, "50 * (x == 0)", {"k": "poisson(1e6)", "j": "binomial(k, 0.3)"})
    runs = ms.gillespie.evolve(model(once, x=0, y=0), [1], runs=4000, seed=2)
    for name, mean in (("x", 1e6), ("y", 3e5)):
        assert stats.kstest(runs.samples[name][:, 0], stats.poisson(mean).cdf).pvalue > 1e-3


def test_averages_and_passages_with_events():
    system = MIXED.replace(events=MIXED.events[:1], top=12, geometric=0.3)
    with pytest.warns(UserWarning, match="estimate"):
        exact = ms.steady_state(system).mean("x")
    assert np.isclose(ms.gillespie.steady_state(system, events=1e6, seed=3).mean("x"), exact, 0.02)
    dosed = MIXED.replace(dose=0.01)
    assert np.median(ms.gillespie.first_passage(dosed, "x >= 10", runs=99).samples) == 0.01
