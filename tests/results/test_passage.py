import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms

ERLANG, ORACLE = ms.Polymer(growth=0, unbinding=2, nucleus=3), stats.gamma(3, scale=0.5)


@pytest.mark.parametrize("method", ["auto", "sparse"])
def test_it_acts_as_a_frozen_scipy_law(method):
    law, times = ms.first_passage(ERLANG, method=method), [[7, -1, 0], [0.01, 7, 200]]
    for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"):
        assert_allclose(getattr(law, name)(times), getattr(ORACLE, name)(times), 1e-10, 1e-15)
        assert isinstance(getattr(law, name)(1), float)
        assert getattr(law, name)([]).shape == (0,)
    fractions = [0, 1e-30, 0.3, 0.5, 1 - 1e-12, 1]
    assert_allclose(law.ppf(fractions), ORACLE.ppf(fractions), rtol=1e-10, atol=0)
    for name in ("mean", "var", "std", "median"):
        assert_allclose(getattr(law, name)(), getattr(ORACLE, name)(), rtol=1e-10, atol=0)
    assert_allclose([law.moment(0), law.moment(4)], [1, ORACLE.moment(4)], rtol=1e-10, atol=0)
    assert_allclose(law.hazard([0, 1, 1000]), [0, 0.8, 4e6 / (1 + 2e3 + 2e6)], rtol=1e-10, atol=0)
    assert (law.pdf(math.inf), law.cdf(math.inf), law.sf(math.inf)) == (0, 1, 0)


def test_draws_follow_the_law_and_no_other():
    draws = ms.first_passage(ERLANG).rvs(20_000, random_state=1)
    assert stats.kstest(draws, ORACLE.cdf).pvalue > 0.01
    assert stats.kstest(draws * 1.03, ORACLE.cdf).pvalue < 1e-4


def test_draws_of_an_uncertain_arrival_are_sometimes_infinite():
    draws = ms.first_passage(ms.Polymer(growth=2, unbinding=1)).rvs((100, 20), random_state=1)
    assert stats.binomtest(int(np.isfinite(draws).sum()), draws.size, 0.25).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "bad"), [("pdf", math.nan), ("sf", "soon"), ("ppf", 1.5), ("moment", -1)]
)
def test_bad_arguments(name, bad):
    with pytest.raises(ms.ModelError, match=str(bad)):
        getattr(ms.first_passage(ERLANG), name)(bad)
