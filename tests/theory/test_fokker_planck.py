"""The closed forms solve their equation, agree with each other, and are the exact model's limit."""

import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mesolve as ms
from mesolve.theory import FokkerPlanck

ACTIVE = ms.Polymer(growth=1, hydrolysis=1.1)
MIXED = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9, nucleus=3)
EQUILIBRIUM = ms.Polymer(growth=1, unbinding=1.1)


def integral(function, *edges):
    pieces = integrate.tanhsinh(function, edges[:-1], edges[1:], rtol=1e-11, atol=1e-300)
    return pieces.integral.sum()


def printed(x, length, t):
    """The supplement's formula as it stands, for growth 1, unbinding 1/4 and hydrolysis 1."""
    dxx, dll, dxl, a, g = 1.125, 0.625, 1.25, -0.25, 0.75
    u, v, det = x - a * t - 2, length - g * t - 2, 4 * dxx * dll - dxl**2
    normal = mpmath.exp(-(dxx * v**2 + dll * u**2 - dxl * u * v) / (det * t))
    return normal / (2 * mpmath.pi * t * mpmath.sqrt(det)) * (1 - mpmath.exp(-2 * x / (dxx * t)))


@pytest.mark.parametrize("point", [(1, 3, 2), (0.25, -1, 0.5), (9, 40, 30)])
def test_full_form_is_the_printed_one_and_solves_the_equation(point):
    theory = FokkerPlanck(ms.Polymer(growth=1, unbinding=0.25, hydrolysis=1))
    assert_allclose(theory.density(*point), float(printed(*point)), rtol=1e-13)
    terms = {
        (2, 0, 0): theory.cap_diffusion,
        (0, 2, 0): theory.length_diffusion,
        (1, 1, 0): theory.cross_diffusion,
        (1, 0, 0): -theory.cap_drift,
        (0, 1, 0): -theory.length_drift,
    }
    change = sum(c * mpmath.diff(printed, point, orders) for orders, c in terms.items())
    assert_allclose(float(change), float(mpmath.diff(printed, point, (0, 0, 1))), rtol=1e-11)


def test_marginals_lead_from_the_full_form_to_the_survival():
    theory = FokkerPlanck(MIXED)
    over_length = integral(lambda length: theory.density(2, length, 5), -40, 5, 60)
    assert_allclose(over_length, theory.cap_density(2, 5), rtol=1e-10)
    over_cap = integral(lambda cap: theory.cap_density(cap, 5), 0, 60)
    assert_allclose(over_cap, theory.survival(5), rtol=1e-10)


def test_lifetime_is_inverse_gaussian():
    theory, times = FokkerPlanck(MIXED), np.geomspace(0.01, 5000, 20)
    shape = 9 / (2 * 1.2)
    law = stats.invgauss(7.5 / shape, scale=shape)
    assert_allclose(theory.lifetime_density(times), law.pdf(times), rtol=1e-11)
    assert_allclose(theory.survival(times), law.sf(times), rtol=1e-9)
    assert_allclose(theory.mean_lifetime, 7.5, rtol=1e-14)


@pytest.mark.parametrize("polymer", [ACTIVE, MIXED, EQUILIBRIUM])
def test_length_laws_are_normalized_and_have_their_means(polymer):
    theory, n = FokkerPlanck(polymer), polymer.nucleus
    drift = -theory.cap_drift
    cap = n / 2 + theory.cap_diffusion / drift
    exact = cap + polymer.hydrolysis * (cap - 1) / drift
    # The full form's mean is that of the discrete model.
    means = {None: theory.mean_length, "full": exact}
    for form, mean in means.items():
        edges = (-60, -n, 0, n, 100, 3e4)
        total = integral(lambda x, form=form: theory.length_law(x, form), *edges)
        first = integral(lambda x, form=form: x * theory.length_law(x, form), *edges)
        assert_allclose([total, first], [1, mean], rtol=1e-8)


@pytest.mark.parametrize(
    ("polymer", "length"),
    [
        (ACTIVE, 3.0),
        (ACTIVE, 20_000.0),
        (MIXED, -2.0),
        (ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5), 1e5),
        (ms.Polymer(growth=1, unbinding=1.2, hydrolysis=0.05), 30.0),
    ],
)
def test_full_length_law_is_the_double_integral(polymer, length):
    theory = FokkerPlanck(polymer)
    nodes, weights = np.polynomial.legendre.leggauss(800)
    widest = 30 + 15 * np.sqrt(abs(length))
    caps, weights = (nodes[:, None] + 1) * widest / 2, weights * widest / 2
    middle = abs(length) / polymer.hydrolysis
    logs = np.log(middle) + np.linspace(-1, 1, 1001) * (0.3 if length > 1e3 else 7)
    times = np.exp(logs)
    expected = np.trapezoid(weights @ theory.density(caps, length, times) * times, logs)
    assert_allclose(theory.length_law(length, "full") * theory.mean_lifetime, expected, rtol=1e-7)


def test_printed_reorganization_times_are_the_whole_material_age():
    theory = FokkerPlanck(ACTIVE)
    a, d = -0.1, 1.05
    assert_allclose(
        theory.reorganization_time(),
        4 * (a * a - 3 * a * d + 3 * d * d) / (3 * a * a * (d - a)),
        rtol=1e-13,
    )
    for polymer, speed in [(ACTIVE, 1), (MIXED, 0.5), (EQUILIBRIUM, 0.1)]:
        theory = FokkerPlanck(polymer)
        second = integral(lambda x, law=theory.length_law: x * x * law(x), 0, 100, 3e4)
        assert_allclose(theory.material_age, second / theory.mean_length / speed, rtol=1e-9)


def test_slow_exchange_estimates():
    active, passive = (
        ms.Pool.tuned(polymer, total=400_000, polymerized=0.75) for polymer in (ACTIVE, EQUILIBRIUM)
    )
    assert_allclose(FokkerPlanck(active).reorganization_time(0.01), 350_000 / 1.1 + 50, rtol=1e-13)
    # The sites hold 55,000 and 50,000 free monomers, and 150,000 must cross.
    expected = 150_000 / (0.01 * 5000)
    assert_allclose(FokkerPlanck(passive).reorganization_time(0.01), expected, rtol=1e-13)


@pytest.mark.parametrize(("rate", "age_order"), [("hydrolysis", 1), ("unbinding", 2)])
def test_exact_results_converge_at_the_expected_orders(rate, age_order):
    def errors(drift):
        polymer = ms.Polymer(growth=1, **{rate: 1 + drift})
        theory, steady = FokkerPlanck(polymer), ms.steady_state(polymer)
        length, age = round(4 * theory.mean_length), 1 / drift**2
        at_length = steady.marginal("length")[length]
        ratios = [
            theory.mean_length / steady.mean("length"),
            theory.material_age / ms.material_age(polymer),
            theory.length_law(length) / at_length,
            theory.length_law(length, "full") / at_length,
            theory.survival(age) / ms.first_passage(polymer).sf(age),
            theory.lifetime_density(age) / ms.first_passage(polymer).pdf(age),
        ]
        return abs(np.array(ratios) - 1)

    assert_allclose(np.log2(errors(0.025) / errors(0.0125)), [1, age_order, 1, 2, 2, 2], atol=0.1)


def test_limits_are_clean():
    theory, ends = FokkerPlanck(ACTIVE), [-np.inf, -1e9, 1e300, np.inf]
    assert theory.survival([-1, 0, np.inf]).tolist() == [1, 1, 0]
    assert not theory.lifetime_density([0, *ends]).any()
    assert not theory.density(np.c_[[0, *ends]], ends, np.c_[[0, 0, 1, 0, np.inf]]).any()
    assert not any(theory.length_law(ends, form).any() for form in ("delta", "full"))
    growing = FokkerPlanck(ms.Polymer(growth=2, hydrolysis=1))
    assert growing.mean_lifetime == np.inf
    assert_allclose(growing.survival(np.inf), 1 - np.exp(-2 / 1.5), rtol=1e-14)
    assert pickle.loads(pickle.dumps(theory)).mean_length == theory.mean_length


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: FokkerPlanck(ACTIVE.replace(shrinkage=2)), "shrinkage"),
        (lambda: FokkerPlanck("polymer"), "needs a Polymer"),
        (lambda: FokkerPlanck(ACTIVE.replace(growth=2)).mean_length, "no steady state"),
        (lambda: FokkerPlanck(ACTIVE.replace(unbinding=2)).mean_length, "growth - unbinding"),
        (lambda: FokkerPlanck(ACTIVE).length_law(1, "equilibrium"), "hydrolysis 0"),
        (lambda: FokkerPlanck(ACTIVE).reorganization_time(0.1), "Pool.tuned"),
        (lambda: FokkerPlanck(EQUILIBRIUM).density(1, 1, 1), "cap_density"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ms.ModelError, match=message):
        ask()
