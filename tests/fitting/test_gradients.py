"""Values and gradients on a kept truncation, against closed forms in high precision."""

import math

import mpmath
import numpy as np
import pytest
from mpmath import binomial, exp, factorial, log, mpf, rf
from numpy.testing import assert_allclose

import mesolve as ms
from mesolve._chains.response.kept import Unsuited
from mesolve._fitting.fit import _parts
from mesolve._linalg.expm import reverse
from mesolve._support.budget import Budget

LOSS = ({"x": -1}, "d * x")
SEEN = [0, 1, 1, 3, 4, 9, 17]


def model(*jumps, until=None, start=None, **parameters):
    return ms.Model(start=start or {"x": 0}, jumps=jumps, parameters=parameters, until=until)


def check(system, data, exact, names=None):
    """At the model's values, after a visit to others that leaves another truncation behind."""
    values = {n: system._process.parameters[n] for n in names or system.parameters}
    (part,) = _parts(system, data if isinstance(data, list) else [data], None, Budget())
    part.prepare(values)
    with np.errstate(all="ignore"):
        part.exact({name: 0.8**i * x for i, (name, x) in enumerate(values.items(), 1)}, 1e9)
        value, gradient = part.exact(values, 1e9)
        found = gradient()
    with mpmath.workdps(40):
        point, step = np.array(list(map(mpf, values.values()))), mpf(10) ** -12
        moves = step * np.eye(len(point), dtype=int)
        slopes = [float((exact(*point + m) - exact(*point - m)) / 2 / step) for m in moves]
        assert_allclose(value, float(exact(*point)), rtol=1e-11, atol=0)
    assert_allclose(found, slopes, rtol=1e-8, atol=1e-9)


def poisson(mean, counts):
    return sum(n * log(mean) - mean - log(factorial(n)) for n in counts)


def bursts(a, b, counts):
    return sum(log(rf(a, n) / factorial(n) * b**n / (1 + b) ** (n + a)) for n in counts)


@pytest.mark.parametrize(("time", "far"), [(math.inf, 0), (math.inf, 2000), (0.7, 0), (0.7, 250)])
def test_poisson_counts_with_an_outlier_beyond_the_range_of_floats(time, far):
    check(
        model(({"x": 1}, "k"), LOSS, k=4, d=0.8),
        ms.Counts({"x": [*SEEN, far]}, time),
        lambda k, d: poisson(k / d * (1 - exp(-d * time)), [*SEEN, far]),
    )


def test_a_run_that_is_too_long_to_store(monkeypatch):
    monkeypatch.setattr(reverse, "_STORED", 1)
    check(
        model(({"x": 1}, "k"), LOSS, k=4, d=0.8),
        [ms.Counts({"x": SEEN}, time) for time in (2, 0.5)],
        lambda k, d: sum(poisson(k / d * (1 - exp(-d * time)), SEEN) for time in (2, 0.5)),
    )


@pytest.mark.parametrize("far", [0, 4000])
def test_geometric_bursts(far):
    check(
        model(({"x": "k"}, "a", {"k": "geometric(b)"}), LOSS, a=1.5, b=3, d=0.7),
        ms.Counts({"x": [*SEEN, far]}),
        lambda a, b, d: bursts(a / d, b, [*SEEN, far]),
    )


@pytest.mark.parametrize(
    ("draw", "generating"),
    [
        ("geometric(b)", lambda b, z: 1 / (1 + b - b * z)),
        ("poisson(b**2)", lambda b, z: exp(b**2 * (z - 1))),
        ("binomial(4, b / 2)", lambda b, z: (1 - b / 2 + b / 2 * z) ** 4),
    ],
)
def test_each_kind_of_draw_at_a_time(draw, generating):
    def exact(a, b):
        chances = mpmath.taylor(lambda z: exp(2 * a * (generating(b, z) - 1)), 0, 6)
        return sum(log(chances[n]) for n in (0, 2, 2, 6))

    check(
        model(({"x": "k"}, "a", {"k": draw}), a=0.9, b=1.2),
        ms.Counts({"x": [0, 2, 2, 6]}, 2),
        exact,
    )


def test_a_gene_whose_state_is_not_seen():
    jumps = (
        ({"s": 1}, "on * (1 - s)"),
        ({"s": -1}, "off * s"),
        ({"x": 1}, "k * s"),
        ({"x": -1}, "x"),
    )
    tally = ({"made": 1}, "x")  # which has no steady state, and no bearing on the counts

    def exact(on, off, k):
        return sum(
            log(k**n / factorial(n) * rf(on, n) / rf(on + off, n))
            + log(mpmath.hyp1f1(on + n, on + off + n, -k))
            for n in SEEN
        )

    gene = model(*jumps, tally, start={"s": 0, "x": 0, "made": 0}, on=0.6, off=2, k=15)
    check(gene, ms.Counts({"x": SEEN}), exact)


def test_two_variables_jointly_under_conditions():
    jumps = ({"x": 1}, "k"), ({"x": -1, "y": 1}, "c * x"), ({"y": -1}, "y")
    check(
        model(*jumps, start={"x": 0, "y": 0}, k=2, c=0.5),
        ms.Counts({"y": SEEN, "x": SEEN[::-1]}, conditions={"k": "3 * k * c"}),
        lambda k, c: poisson(3 * k, SEEN) + poisson(3 * k * c, SEEN),
    )


def test_a_snapshot_is_of_the_survivors():
    def exact(d):
        p = exp(-3 * d)
        return sum(
            log(binomial(5, n) * p**n * (1 - p) ** (5 - n) / (1 - (1 - p) ** 5)) for n in (1, 3)
        )

    dying = model(LOSS, start={"x": 5}, until="x == 0", d=0.4)
    check(dying, ms.Counts({"x": [1, 3]}, 3), exact)
    # In the long run, each count has the share of the lifetime that is spent there.
    slowed = model(({"x": -1}, "x**d"), start={"x": 3}, until="x == 0", d=0.4)
    check(slowed, ms.Counts({"x": [1, 3]}), lambda d: log(3**-d / (1 + 2**-d + 3**-d) ** 2))


@pytest.mark.parametrize("resolution", [0, 1e-6, 0.5])
@pytest.mark.parametrize("last", [9, 1200])
def test_lifetimes_censored_and_entered_late(resolution, last):
    times, cut, ages = [0.2, 1, 1, 2.5, 4, last], [0, 0, 0, 0, 1, 0], [0, 0, 0.75, 1, 2, 0]

    def exact(a, b):
        def sf(t):
            return (b * exp(-a * mpf(t)) - a * exp(-b * mpf(t))) / (b - a)

        def end(t, age):
            if resolution:
                return sf(max(mpf(t) - resolution, age)) - sf(t)
            return a * b * (exp(-a * t) - exp(-b * t)) / (b - a)

        return sum(
            log((sf(t) if c else end(t, age)) / sf(age))
            for t, c, age in zip(times, cut, ages, strict=True)
        )

    steps = model(({"x": 1}, "a * (x == 0) + b * (x == 1)"), until="x == 2", a=0.9, b=1.7)
    check(steps, ms.Lifetimes(times, cut, resolution, ages), exact)


def test_a_lifetime_that_ends_in_a_jump_of_random_size():
    def exact(a, b):  # each jump either stays at 0, or ends it
        return sum(log(a * b / (1 + b)) - a * b / (1 + b) * t for t in (0.5, 2))

    leap = model(({"x": "k"}, "a", {"k": "geometric(b)"}), until="x > 0", a=1.5, b=0.6)
    check(leap, ms.Lifetimes([0.5, 2]), exact)


def test_a_polymer_has_the_gradient_of_its_cap():
    def exact(p, q):
        return sum(
            log(2 / t * q / p * exp(-(p + q) * t) * mpmath.besseli(2, 2 * t * mpmath.sqrt(p * q)))
            + log(1e-9)
            for t in np.array([0.1, 3, 40]) - mpf(1e-9) / 2
        )

    polymer = ms.Polymer(growth=1, hydrolysis=1.3)
    check(polymer, ms.Lifetimes([0.1, 3, 40], resolution=1e-9), exact, ["growth", "hydrolysis"])


def test_a_target_far_from_the_start():
    times = (150, 210)
    check(
        model(({"x": 1}, "k"), until="x == 200", k=1.1),
        ms.Lifetimes(times),
        lambda k: sum(log(k * (k * t) ** 199 / factorial(199)) - k * t for t in times),
    )


def test_a_threshold_has_no_gradient():
    stepped = model(({"x": 1}, "1 + (x < edge)"), ({"x": -1}, "x"), edge=2.5)
    with pytest.raises(Unsuited):
        check(stepped, ms.Counts({"x": SEEN}), None)
