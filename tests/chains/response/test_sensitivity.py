import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

import mesolve as ms
from tests.chains.helpers import counter, descent


def check(found, **exact):
    """Within the errors that it states, which are within the promise."""
    for name, value in exact.items():
        assert abs(found[name] - value) <= found.errors[name] + 1e-13 * abs(value), name
    assert found.error <= 1e-6
    assert not found.certified


def precise(function, **values):
    with mpmath.workdps(60):
        return {
            name: float(mpmath.diff(lambda v, name=name: function(**values | {name: v}), value))
            for name, value in values.items()
        }


def bursts(*draws, **parameters):
    jumps = [({"x": "k"}, "a", dict(draws)), ({"x": -1}, "x")]
    return ms.Model(start={"x": 0}, jumps=jumps, parameters=parameters)


def test_steady_means_rare_probabilities_and_parameters_in_the_quantity():
    steady = ms.steady_state(counter("b", "d * x", b=10, d=0.1, unused=1))
    check(steady.sensitivity("x"), b=10, d=-1000, unused=0)
    check(steady.sensitivity("d * x * x"), b=201, d=-10000)
    check(steady.sensitivity("x == 0"), b=-10 * math.exp(-100), d=1000 * math.exp(-100))
    assert pickle.loads(pickle.dumps(steady)).sensitivity("x") == steady.sensitivity("x")


def test_a_bistable_switch_whose_wells_last_for_1e10_jumps():
    up, down = "a + b * x**n / (40**n + x**n)", "x"
    values = {"a": 8, "b": 82, "n": 9}

    def mean(a, b, n):
        weights = [mpmath.mpf(1)]
        for x in map(mpmath.mpf, range(300)):
            weights.append(weights[-1] * (a + b * (x and x**n / (40**n + x**n))) / (x + 1))
        return mpmath.fdot(weights, range(301)) / mpmath.fsum(weights)

    check(ms.steady_state(counter(up, down, **values)).sensitivity("x"), **precise(mean, **values))


def test_three_variables_by_iteration():
    jumps = [({"a": 1}, "k"), ({"a": -1, "b": 1}, "u * a"), ({"b": -1, "c": 1}, "v * b")]
    model = ms.Model(
        start={"a": 0, "b": 0, "c": 0},
        jumps=[*jumps, ({"c": -1}, "w * c")],
        parameters={"k": 4, "u": 1, "v": 2, "w": 0.5},
    )
    found = ms.steady_state(model).sensitivity("a * c")
    assert "BiCGSTAB" in found.method
    check(found, k=16, u=-32, v=0, w=-64)


def test_the_class_that_is_entered_and_a_population_under_constant_birth():
    fork = counter("u * (x == 1)", "d * (x == 1)", start=1, u=1, d=3)
    check(ms.steady_state(fork).sensitivity("x"), u=2 * 3 / 16, d=-2 / 16)
    lives = counter("u * x", "d * x", start=1, until="x == 0", u=1, d=2)
    exact = precise(lambda u, d: u / (d - u) / -mpmath.log(1 - u / d), u=mpmath.mpf(1), d=2)
    check(ms.steady_state(lives).sensitivity("x"), **exact)


def test_parameters_of_draws():
    geometric = bursts(("k", "geometric(b)"), a=2, b=5)
    exact = precise(lambda a, b: (1 + b) ** -a, a=2, b=5)
    check(ms.steady_state(geometric).sensitivity("x == 0"), **exact)
    exact = precise(lambda a, b: ((1 + b / mpmath.e) / (1 + b)) ** a, a=2, b=5)
    check(ms.evolve(geometric, [1])[0].sensitivity("x == 0"), **exact)
    thinned = bursts(("j", "poisson(b)"), ("k", "binomial(j, p)"), a=2, b=1.5, p=0.4)
    check(ms.steady_state(thinned).sensitivity("x"), a=0.6, b=0.8, p=3)


def test_a_rate_of_zero_leads_beyond_the_truncation():
    jumps = [({"x": 1}, 3), ({"x": -1}, "x"), ({"x": 2500}, "far"), ({"y": 1}, "away * (y == 0)")]
    model = ms.Model(start={"x": 0, "y": 0}, jumps=jumps, parameters={"far": 0, "away": 0})
    found = ms.steady_state(model).sensitivity("x")
    check(found, far=2500)
    assert "does not come back" in found.undefined["away"]


def test_what_has_no_derivative_says_why():
    model = ms.Model(
        start={"x": 0},
        jumps=[({"x": "size"}, "k * (x < room)"), ({"x": -1}, "min(x, servers)"), ({"x": -1}, "z")],
        parameters={"k": 1, "size": 1, "room": 5, "servers": 2, "z": 0, "level": 3},
    )
    for law in (ms.steady_state(model), ms.evolve(model, [1])[0]):
        found = law.sensitivity("x > level")
        assert [name for name in found if found[name] is not None] == ["k"]
        assert "threshold" in found.undefined["room"] + found.undefined["level"]
        assert "count" in found.undefined["size"]
        assert "kink" in found.undefined["servers"]
        assert "room is in a threshold" in repr(found)
    with pytest.raises(ms.ModelError, match="steady_state and evolve"):
        ms.quasi_stationary(counter(0, "x", start=2, until="x == 0")).sensitivity("x")


def test_in_time_under_rates_that_vary_and_over_survivors():
    driven = counter("b * (1 + a * sin(w * t))", "d * x", b=10, a=0.5, w=2, d=0.3)
    for t, law in zip([0, 0.01, 3], ms.evolve(driven, [0, 0.01, 3]), strict=True):

        def mean(b, a, w, d, t=t):
            wave = d * mpmath.sin(w * t) - w * mpmath.cos(w * t) + w * mpmath.exp(-d * t)
            return b * (-mpmath.expm1(-d * t) / d + a * wave / (d * d + w * w))

        check(law.sensitivity("x"), **precise(mean, **driven.parameters) if t else {"b": 0})
    dying = counter(0, "d * x", start=5, until="x == 0", d=2)
    exact = precise(lambda d: 5 * mpmath.exp(-d) / (1 - (1 - mpmath.exp(-d)) ** 5), d=2)
    check(ms.evolve(dying, [1])[0].sensitivity("x"), **exact)


def test_mean_passage_times_also_out_of_a_deep_well():
    rare = counter("u", "d * (x > 0)", u=1, d=10)
    exact = precise(lambda u, d: sum((20 - k) * (d / u) ** k for k in range(20)) / u, u=1, d=10)
    check(ms.first_passage(rare, "x == 20").sensitivity(), **exact)
    logistic = counter("r * x", "x * (1 + x / K)", start=5, until="x == 0", r=2, K=60)
    exact = precise(
        lambda r, K: descent(lambda x: r * x, lambda x: x * (1 + x / mpmath.mpf(K)), 5, 400),
        r=2,
        K=60,
    )
    check(ms.first_passage(logistic).sensitivity(), **exact)


def test_passages_given_arrival_from_a_distribution_and_in_time():
    growing = ms.first_passage(counter("b * x", "d * x", start=1, until="x == 0", b=2, d=1))
    with pytest.raises(ms.ModelError, match="given_arrival"):
        growing.sensitivity()
    exact = precise(lambda b, d: -mpmath.log(1 - d / mpmath.mpf(b)) / d, b=2, d=1)
    check(growing.given_arrival().sensitivity(), **exact)
    race = counter("u * (x == 1)", "d * (x == 1)", u=1, d=3)
    mixed = ms.first_passage(race, "x == 0", {"x": [0.5, 0.5]}).given_arrival()
    exact = precise(lambda u, d: d / (u + d) ** 2 / (1 + d / (u + d)), u=mpmath.mpf(1), d=3)
    check(mixed.sensitivity(), **exact)
    ageing = ms.first_passage(counter(0, "k * t * x", start=1, until="x == 0", k=2))
    check(ageing.sensitivity(), k=-math.sqrt(math.pi) / 8)


def test_a_polymer_at_real_scale_and_nearly_critical():
    def length(growth, unbinding, hydrolysis):
        drift = unbinding + hydrolysis - growth
        cap = 1 + (growth + unbinding + hydrolysis) / 2 / drift
        return cap + hydrolysis * (cap - 1) / drift

    rates = {"growth": 89, "unbinding": 44, "hydrolysis": 45.5}
    for quantity in ("length", "length + 0"):  # in closed form, and on the cap chain
        check(
            ms.steady_state(ms.Polymer(**rates)).sensitivity(quantity), **precise(length, **rates)
        )
    found = ms.first_passage(ms.Polymer(growth=1, hydrolysis=1 + 2**-30)).sensitivity()
    check(found, growth=2.0**61)
    assert "abruptly" in found.undefined["random_hydrolysis"]


@pytest.mark.parametrize("fields", [{}, {"random_hydrolysis": 0.5, "rescue": 0.2}])
def test_a_polymer_by_both_methods(fields):
    polymer = ms.Polymer(growth=0.3, hydrolysis=3, shrinkage=2, **fields)
    life = [ms.first_passage(polymer, method=m).sensitivity() for m in ("auto", "sparse")]
    laws = [ms.steady_state(polymer, method=m) for m in ("auto", "sparse")]
    means = ([law.sensitivity(q) for law in laws] for q in ("growth * length**2", "cap / length"))
    for fast, general in (life, *means):
        assert fast.undefined == general.undefined == {"nucleus": fast.undefined["nucleus"]}
        for name, error in general.errors.items():
            assert abs(fast[name] - general[name]) <= error + fast.errors[name]
    assert len(general.plot().patches) == 6


@pytest.mark.parametrize("fields", [{}, {"shrinkage": 2, "rescue": 0.5}])
def test_a_polymer_in_time(fields):
    polymer = ms.Polymer(growth=1, hydrolysis=1.5, **fields)
    found = ms.evolve(polymer, [2])[0].sensitivity("length")
    for name in found.errors:  # to second order from one side, since some rates are 0
        near = (polymer.replace(**{name: getattr(polymer, name) + h}) for h in (0, 1e-4, 2e-4))
        means = [ms.evolve(other, [2], tol=1e-13)[0].mean("length") for other in near]
        assert_allclose(found[name], np.dot(means, [-3, 4, -1]) / 2e-4, rtol=0, atol=1e-6)


def test_a_passage_of_a_billion_periods_whose_period_is_a_parameter():
    def mean(k, a, w):
        turn = 2 * mpmath.pi / w
        one = mpmath.quad(
            lambda t: mpmath.exp(-k * (t + a * (1 - mpmath.cos(w * t)) / w)),
            [0, turn],
            method="gauss-legendre",
        )
        return one / -mpmath.expm1(-k * turn)

    model = counter(0, "k * x * (1 + a * sin(w * t))", 1, "x == 0", k=1e-9, a=0.5, w=2)
    found = ms.first_passage(model).sensitivity()
    assert found.method == "forward equations"
    check(found, **precise(mean, **{n: mpmath.mpf(v) for n, v in model.parameters.items()}))


def test_a_passage_given_arrival_whose_rates_settle():
    def mean(a, b, d):
        early, late, left = a + d, b + d, mpmath.exp(-(a + d))
        total = a * ((1 - left) / early - left) / early + left * b / late * (1 + 1 / late)
        return total / (a * (1 - left) / early + left * b / late)

    down = "(x == 1) * (a * (t < 1) + b * (t >= 1)) / x"  # which has no value at the target
    model = counter("d * (x == 1)", down, start=1, a=0.5, b=1e-3, d=2e-3)
    found = ms.first_passage(model, "x == 0").given_arrival().sensitivity()
    assert found.method == "forward equations"
    check(found, **precise(mean, **{n: mpmath.mpf(v) for n, v in model.parameters.items()}))


def test_a_rate_of_zero_that_would_strand_some_runs_under_rates_that_vary():
    model = counter("r * (x == 1)", "(x == 1) * (1 + (t > 1))", start=1, r=0)
    assert ms.first_passage(model, "x == 0").sensitivity()["r"] is None


def test_a_capped_burst_with_a_reset_leaves_some_states_out_of_reach():
    jumps = [({"x": "min(j, 8 - x)"}, "k", {"j": "geometric(1)"}), ({"x": -1}, "x")]
    model = ms.Model(
        start={"x": 0}, jumps=jumps, parameters={"k": 6}, events=[("x == 6", {"x": 0})]
    )
    means = [ms.steady_state(model.replace(k=6 + h)).mean("x") for h in (1e-4, -1e-4)]
    found = ms.steady_state(model).sensitivity("x")["k"]
    assert_allclose(found, (means[0] - means[1]) / 2e-4, rtol=1e-7, atol=0)


def test_a_rate_of_zero_that_saves_doomed_runs_or_joins_the_classes():
    jumps = [
        ({"x": -1}, "x == 1"),
        ({"x": 1}, "x == 1"),
        ({"x": -2}, "r * (x == 2)"),
        ({"x": 1}, "x == 2"),
    ]
    model = ms.Model(start={"x": 1}, jumps=jumps, parameters={"r": 0})
    found = ms.first_passage(model, "x == 0").given_arrival().sensitivity()
    assert_allclose(found["r"], 1, rtol=1e-6, atol=0)  # a share r waits for a time 1 more
    fork = counter("(x == 1) + r * (x == 0)", "x == 1", start=1, r=0)
    assert ms.steady_state(fork).sensitivity("x == 1")["r"] is None


def test_a_kink_under_rates_that_vary():
    model = counter(0, "x * min(a * (t > 0.5), 2)", start=2, until="x == 0", a=2)
    assert ms.evolve(model, [1])[0].sensitivity("x")["a"] is None
    assert ms.first_passage(model).sensitivity()["a"] is None


def test_the_stated_error_holds_where_a_passage_is_solved_by_iteration():
    jumps = [({"a": 1}, "k"), ({"a": -1, "b": 1}, "a"), ({"b": -1, "c": 1}, "b"), ({"c": -1}, "c")]
    model = ms.Model(
        start=dict.fromkeys("abc", 0), jumps=jumps, parameters={"k": 4}, until="c >= 10"
    )
    found = ms.first_passage(model).sensitivity()
    assert "BiCGSTAB" in found.method
    boxes = (ms.generator(model.replace(k=k), a=29, b=29) for k in (4, 5))
    here, further = (box.matrix.tocsc() for box in boxes)
    factors, size = splu(-here, "MMD_AT_PLUS_A"), here.shape[0]
    spent, times = factors.solve(np.eye(1, size)[0]), factors.solve(np.ones(size), "T")
    exact = times @ ((further - here) @ spent)
    assert abs(found["k"] - exact) <= found.errors["k"] < 1e-7 * abs(exact)


def dormancy(kill, sleep, **parameters):
    jumps = [({"dead": 1}, f"{kill} * (s == 0)"), ({"s": 1}, f"{sleep} * (s == 0)")]
    return ms.Model(
        start={"s": 0, "dead": 0},
        jumps=[*jumps, ({"s": -1}, "off * s")],
        parameters=parameters,
        until="dead == 1",
    )


@pytest.mark.parametrize("rare", [1e-11, 1e-16])
def test_a_start_with_a_tiny_share_in_a_state_that_holds_most_of_the_time(rare):
    model = dormancy("k", "on", k=2, on=rare, off=rare)
    found = ms.first_passage(model, start={"s": [1 - 1.3 * rare, 1.3 * rare]}).sensitivity()
    check(found, k=-0.5, on=0.5 / rare, off=-1.8 / rare)


# The share is the mean time for which a run is alive after t = 10.
@pytest.mark.parametrize(
    ("kill", "share"),
    [("k", math.exp(-20) / 2), ("k * (t % 2 < 1)", math.exp(-10) * (0.5 + 1 / math.expm1(2)))],
)
def test_a_late_rate_of_zero_that_opens_a_slow_state(kill, share):
    found = ms.first_passage(dormancy(kill, "on * (t > 10)", k=2, on=0, off=1e-9)).sensitivity()
    assert found.method == "forward equations"
    assert_allclose(found["on"], share / 1e-9, rtol=1e-6, atol=0)  # all else is of order 1e-9


@pytest.mark.parametrize("rate", ["1 - f * (t > 3)", "1 - f * (x == 2)"])
def test_complete_inhibition_has_no_derivative_given_arrival(rate):
    model = counter("x == 1", f"(x > 0) * ({rate})", start=1, f=1)
    assert ms.first_passage(model, "x == 0").given_arrival().sensitivity()["f"] is None


def test_a_tie_that_only_a_smaller_value_breaks():
    model = counter("max(a, t > 1)", "x", a=1)
    assert ms.first_passage(model, "x >= 2").sensitivity()["a"] is None


def test_a_polymers_quantity_that_is_zero_or_has_no_value():
    polymer = ms.Polymer(growth=1, hydrolysis=2, shrinkage=1)
    assert ms.evolve(polymer, [0])[0].sensitivity("length - cap")["growth"] == 0
    with pytest.raises(ms.ModelError, match="cap = 0"):
        ms.steady_state(polymer).sensitivity("length / cap")


def test_the_last_survivors_of_a_washout():
    washed = ms.Polymer(growth=0, unbinding=44, hydrolysis=45.5)
    found, general = (
        ms.evolve(washed, [0.5], method=method)[0].sensitivity("length")
        for method in ("auto", "sparse")
    )
    assert_allclose(found["growth"], general["growth"], rtol=1e-6, atol=0)


def test_two_wells_that_are_too_deep_for_poissons_equation():
    jumps = [({"x": 5}, "(0.3 + k * s) * (x < 100)"), ({"x": -1}, "x")]
    jumps += [({"s": 1}, "on * (s == 0)"), ({"s": -1}, "off * s")]
    values = {"k": 0.4, "on": 1e-20, "off": 3e-20}
    model = ms.Model(start={"x": 0, "s": 0}, jumps=jumps, parameters=values)
    exact = precise(lambda k, on, off: 5 * (0.3 + k * on / (on + off)), **values)
    found = ms.steady_state(model).sensitivity("x")
    assert_allclose([found[name] for name in exact], list(exact.values()), rtol=1e-7, atol=0)


def test_a_rate_that_vanishes_has_a_derivative_unless_it_would_join_the_classes():
    jumps = [({"s": 1}, "s == 0"), ({"s": 2}, "s == 0"), ({"x": -1}, "x")]
    jumps.append(({"x": 1}, "3 * (s > 0) * (1 - f * (s == 2))"))
    apart = ms.Model(start={"x": 0, "s": 0}, jumps=jumps, parameters={"f": 1})
    check(ms.steady_state(apart).sensitivity("x"), f=-1.5)
    joined = counter("(x > 0) * (x < 20)", "2 * (x > 0) * (1 - f * (x / 4 >= 5))", start=18, f=1)
    assert ms.steady_state(joined).sensitivity("x")["f"] is None
