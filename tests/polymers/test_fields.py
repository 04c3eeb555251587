"""A field that a method does not know is never ignored."""

import dataclasses
from functools import cached_property

import pytest
from numpy.testing import assert_allclose

import mesolve as ms


@dataclasses.dataclass(frozen=True, kw_only=True)
class Boosted(ms.Polymer):
    """A second way to unbind, which only the list of jumps knows."""

    boost: float = 0.0

    @cached_property
    def _process(self):
        process = super()._process
        parameters = {**process.parameters, "unbinding": self.unbinding + self.boost}
        return dataclasses.replace(process, parameters=parameters)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: ms.steady_state(model).mean("length"),
        lambda model: ms.first_passage(model).mean(),
        lambda model: ms.first_passage(model, "cap == 4").probability,
        lambda model: ms.evolve(model, 1).survival,
        lambda model: ms.quasi_stationary(model).decay_rate,
    ],
)
def test_a_new_field_takes_the_general_path(ask):
    # Without the boost there would be no steady state, so the verdicts must stand aside too.
    new, same = Boosted(growth=1, unbinding=0.5, boost=3.5), ms.Polymer(growth=1, unbinding=4)
    assert_allclose(ask(new), ask(same), rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "ask",
    [
        ms.material_age,
        ms.theory.FokkerPlanck,
        lambda model: ms.Pool.tuned(model, total=100, polymerized=0.5),
    ],
)
def test_a_new_field_is_refused_where_there_is_no_general_path(ask):
    with pytest.raises(ms.ModelError, match="cannot take boost"):
        ask(Boosted(growth=1, unbinding=2, boost=1))


def test_a_new_field_matters_only_once_it_is_set():
    unset = Boosted(growth=1, unbinding=2)
    assert ms.first_passage(unset).method == "closed form"
    assert unset._process.returns
    assert not unset.replace(boost=1)._process.returns


@pytest.mark.parametrize("kind", [ms.Polymer, ms.TwoSpeciesPolymer])
def test_every_rate_is_in_the_jumps(kind):
    rates = {field.name for field in dataclasses.fields(kind)} - {"nucleus"}
    jumps = kind(**dict.fromkeys(rates, 1))._process.jumps
    assert rates <= {name for jump in jumps for name in jump.rate.names}
