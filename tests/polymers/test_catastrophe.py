import math

import numpy as np
import pytest
from scipy import stats

import mesolve as ms
from mesolve._polymers.catastrophe import final_state
from mesolve._support.budget import Budget
from tests.polymers.reference import REAL_SCALE, Box, distance, polymer


@pytest.mark.parametrize(
    "values",
    [
        (1, 0, 4.5),
        (1, 2, 1.5, 0, None, 3),
        (4, 0.6, 0.4),  # most never end
        (1, 0.3, 0.6, 0.3, None, 1),
        (2, 0, 0, 0.8, None, 4),
        (0, 1, 2, 0.5, None, 5),
        (0, 1, 2, 0, None, 5),
        (0, 0, 0, 1, None, 3),  # some are stuck with a cap of 1
        (3, 1, 0),
    ],
)
def test_agrees_with_the_flux_out_of_a_box(values):
    model = polymer(*values)
    final = final_state(model, Budget())
    box = Box(model.replace(hydrolysis=model.hydrolysis or 1e-200), longest=115, top=36)
    (lengths, caps), times = box.states.T, box.occupation()
    stays = np.where(caps == 1, model.hydrolysis, model.random_hydrolysis)
    flux = np.bincount(lengths, stays * times)
    flux[:-1] += model.unbinding * np.bincount(lengths, (caps == 1) * times)[1:]
    flux /= flux.sum()
    assert distance(final.marginal("length"), flux) <= final.error
    assert final.probabilities.sum() == pytest.approx(1, abs=final.error)
    assert not final.states[:, 1].any()
    values = np.arange(len(flux))
    mean = flux @ values
    found = final.mean("length"), final.var("length"), final.mean("length**3 + cap")
    expected = mean, flux @ (values - mean) ** 2, flux @ values**3
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-20)


def test_real_scale_follows_the_ballot_theorem():
    final = final_state(REAL_SCALE, Budget())
    assert final.mean("length") == pytest.approx(182, rel=1e-12)
    assert final.var("length") == pytest.approx(final.mean("(length - 182)**2"), rel=1e-12)
    downs = np.arange(2, 30_000)
    walks = 2 / (2 * downs - 2) * stats.binom.pmf(downs, 2 * downs - 2, 89.5 / 178.5)
    for length in (0, 2, 100, 10_000):
        expected = walks @ stats.binom.pmf(length, downs, 45.5 / 89.5)
        assert final.marginal("length")[length] == pytest.approx(expected, rel=1e-8)


def test_a_critical_cap_has_no_mean_and_a_lasting_one_no_end():
    final = final_state(polymer(1, 0.5, 0.5), Budget())
    assert final.mean("length") == final.var("length") == math.inf
    with pytest.raises(ms.TooLargeError, match="infinite mean"):
        final.marginal("length")
    with pytest.raises(ms.ModelError, match="never loses"):
        final_state(polymer(1), Budget())
