import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mesolve as ms
from tests.chains.helpers import counter


def hazard(rate):
    return ms.first_passage(counter(0, f"x * ({rate})", start=1, until="x == 0"))


def test_a_hazard_that_rises_gives_rayleigh():
    law, exact, times = hazard("t"), stats.rayleigh(), [1e-9, 1, 30]
    for name in ("logpdf", "logsf"):
        assert_allclose(getattr(law, name)(times), getattr(exact, name)(times), 1e-10, 1e-15)
    assert_allclose(law.logcdf(1e-9), math.log(5e-19), rtol=1e-10, atol=0)
    found = law.mean(), law.var(), law.moment(4), *law.ppf([0.01, 0.999])
    assert_allclose(found, [*exact.stats(), 8, *exact.ppf([0.01, 0.999])], rtol=1e-9, atol=0)
    assert law.probability == 1
    assert law.error < 1e-10


def test_many_steps_under_a_periodic_rate():
    law = ms.first_passage(counter("1 + sin(t)"), "x == 10")

    def steps(t):
        return stats.poisson(t + 1 - np.cos(t))

    times = np.array([0.01, 5, 40])
    exact = steps(times).logpmf(9) + np.log1p(np.sin(times))
    assert_allclose(law.logpdf(times), exact, rtol=1e-9, atol=0)
    mean = integrate.quad(lambda t: steps(t).cdf(9), 0, 80, epsabs=1e-12, limit=200)[0]
    assert_allclose(law.mean(), mean, rtol=1e-9, atol=0)


@pytest.mark.parametrize("total", [1, 1e-12])
def test_a_rate_that_dies_away_leaves_some_for_ever(total):
    law, chance = hazard(f"{total} * exp(-t)"), -math.expm1(-total)
    assert_allclose(law.probability, chance, rtol=1e-9, atol=0)
    assert law.mean() == math.inf
    exact = np.expm1(total * np.exp([0, -2])) * math.exp(-total) / chance
    assert_allclose(law.given_arrival().sf([0, 2]), exact, rtol=1e-9, atol=0)


def test_a_late_short_pulse_is_waited_for():
    law = hazard("(t < 1) + 100 * (1e4 <= t < 1e4 + 0.0078125)")
    assert_allclose(law.probability, -math.expm1(-1.78125), rtol=1e-10, atol=0)


def test_rates_that_fade_slowly_give_an_estimate_and_say_so():
    with pytest.warns(UserWarning, match="assumes"):
        assert_allclose(hazard("1 / (1 + t) ** 3").probability, -math.expm1(-0.5), rtol=1e-9)
    with pytest.warns(UserWarning, match="assumes"):
        assert_allclose(hazard("4 / (1 + t)").mean(), 1 / 3, rtol=1e-9)


def test_a_washout_hands_over_to_constant_rates():
    jumps = [({"length": 1, "cap": 1}, "t < 5"), ({"cap": -1}, 1.1)]
    law = ms.first_passage(ms.Model(start={"length": 2, "cap": 2}, jumps=jumps, until="cap == 0"))
    polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    grown = ms.evolve(polymer, [5])[0]
    early = integrate.quad(ms.first_passage(polymer).sf, 0, 5, epsabs=1e-12)[0]
    mean = early + grown.mass * grown.mean("cap") / 1.1
    assert_allclose([law.mean(), law.final.mean("length")], [mean, 1.1 * mean], rtol=1e-9, atol=0)
    late = grown.mass * ms.first_passage(polymer.replace(growth=0), start=grown).sf(10)
    assert_allclose([law.sf(15), law.ppf(1 - late)], [late, 15], rtol=1e-8, atol=0)


def test_repeated_doses_arrive_in_steps():
    model = counter(0, "x").replace(events=[("t % 1 < 0.5", {"x": "x + 1"})])
    law, chance = ms.first_passage(model, "x == 2"), math.exp(-1)
    assert_allclose(law.cdf([0.99, 1, 2.5]), [0, chance, 1 - (1 - chance) ** 2], 1e-12, 0)
    assert_allclose([law.mean(), law.var(), law.median()], [*stats.geom(chance).stats(), 2], 1e-9)


def test_a_lull_at_the_start_is_not_taken_for_the_end():
    late = counter(0, "x * (t > 1) * (2 + sin(t))", until="x == 0")
    assert ms.first_passage(late, start={"x": [0.4, 0.6]}).probability == 1


def test_the_final_state_follows_a_rate_that_has_no_bearing_on_the_time():
    jumps = [({"on": -1}, "on"), ({"n": 1}, "5 * on * (t < 3)")]
    final = ms.first_passage(ms.Model(start={"on": 1, "n": 0}, jumps=jumps), "on == 0").final
    assert_allclose(final.mean("n"), -5 * math.expm1(-3), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("rate", "period"), [(1, 1e6), (30, 1e4), (1e-3, 24)])
def test_pulses_that_are_rare_or_weak(rate, period):
    law, stay = hazard(f"{rate} * (t % {period} < 1)"), math.exp(-rate)
    wholes, part = stats.geom(1 - stay, loc=-1), stats.truncexpon(rate, scale=1 / rate)
    exact = [1, period * wholes.mean() + part.mean(), period * 5 + 0.5]
    late = -math.expm1(-5.5 * rate)
    found = [law.probability, law.mean(), law.ppf(late) if late < 1 else exact[2]]
    assert_allclose(found, exact, rtol=1e-9, atol=0)


def test_a_few_who_wait_very_long_decide_the_mean():
    law = hazard("30 * (t < 1) + 0.5 * (t < 20) + 1e-9 * (t > 1e9)")
    assert_allclose(law.mean(), 1 / 30.5 + 2e9 * math.exp(-40), rtol=1e-9, atol=0)


@pytest.mark.parametrize("period", [36, 100])
def test_a_dose_that_has_just_come_is_not_taken_for_the_end(period):
    model = ms.Model(
        start={"x": 0, "h": 0},
        jumps=[({"x": -1}, "x"), ({"x": -1, "h": 1}, "x")],
        events=[(f"t % {period} == 0", {"x": "1"})],
        until="h == 1",
    )
    passage = ms.first_passage(model)
    # Each dose hits with probability 1/2, so that one fails on average before the one that hits.
    assert passage.probability == 1
    assert passage.mean() == pytest.approx(period + 0.5, rel=1e-8, abs=0)


def dormant(entry, waking, hazard):
    jumps = [({"s": 1}, f"{entry} * (s == 0)"), ({"s": -1}, f"{waking} * s")]
    jumps.append(({"d": 1}, f"(s == 0) * {hazard}"))
    return ms.Model(start={"s": 0, "d": 0}, jumps=jumps, until="d == 1")


def test_rare_dormant_runs_count_in_the_mean():
    # Each unit of time awake brings entry / waking of time dormant.
    passage = ms.first_passage(dormant(1e-9, 1e-9, "(1 + exp(-t))"), tol=1e-4)
    assert_allclose(passage.mean(), 2 * (1 - math.exp(-1)), rtol=1e-6)


@pytest.mark.parametrize(("entry", "waking", "tol"), [(1e-9, 1e-9, 1e-4), (1e-18, 1e-14, 1e-10)])
def test_rare_dormant_runs_count_under_periodic_rates(entry, waking, tol):
    mean = 1 + 23 / math.expm1(1)  # of the time awake
    found = ms.first_passage(dormant(entry, waking, "(t % 24 < 1)"), tol=tol).mean()
    assert_allclose(found, mean * (1 + entry / waking), rtol=1e-7, atol=0)


def test_a_pulse_too_late_for_the_digits_of_the_time_is_refused():
    with pytest.raises(ms.AccuracyError, match="more than tol"):
        _ = hazard("max(0, 1 - abs(t - 1e7))").probability


def test_a_hazard_that_lasts_many_periods():
    model = ms.Model(start={"d": 0}, jumps=[({"d": 1}, "1e-9 * (t % 24 < 1)")], until="d == 1")
    assert_allclose(ms.first_passage(model).mean(), 24e9 - 11.5, rtol=1e-11)
