"""The examples run, and their numbers are right."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms


def run(name):
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_dynamic_instability_has_exponential_lengths():
    example = run("dynamic_instability")
    # No net flux along the length gives growth p(L) = shortening q(L + 1), and so this ratio.
    ratio = 40 * (400 + 0.1) / (400 * (40 + 0.05))
    assert_allclose(example.lengths[2:9000] / example.lengths[1:8999], ratio, rtol=1e-11)
    assert_allclose(example.decay_length, -1 / math.log(ratio), rtol=1e-8)
    assert_allclose([example.continuum, example.steady.mean("length")], 1000, rtol=2e-3)


def test_rescue_lengthens_life_until_growth_is_unbounded():
    example = run("rescue")
    shrinking = 182 / (733 - 91 * np.array([0, 2, 5, 8]))
    lifetimes = 4 + shrinking * (1 + 2 * np.array([0, 2, 5, 8]))
    assert_allclose(example.lifetimes, lifetimes, rtol=1e-13, atol=0)
    assert_allclose(example.shrinking, shrinking / lifetimes, rtol=1e-12, atol=0)
    # The chance that a polymer of nucleus 1 ends, which is a root of a quadratic other than 1.
    ends = min(np.roots([89 * 10, -(89 * 743 + 89.5 * 10), 44 * 10 + 89.5 * 733]))
    assert_allclose(example.unbounded.probability, ends**2, rtol=1e-12, atol=0)


def test_washout_leaves_each_cap_an_erlang_time():
    example = run("washout")
    caps = example.grown.marginal("cap")
    exact = [caps @ stats.poisson(1.1 * t).cdf(np.arange(len(caps)) - 1) for t in example.delays]
    assert_allclose(exact[0], ms.first_passage(example.polymer).sf(50), rtol=1e-9)
    assert_allclose([example.washed.survival, example.at_once.survival], [exact] * 2, rtol=1e-8)
    assert example.at_once.certified


def test_two_state_gene_has_the_beta_poisson_law():
    example = run("two_state_gene")
    exact = [
        float(60**n / mpmath.factorial(n) * mpmath.rf(0.5, n) / mpmath.rf(2, n))
        * float(mpmath.hyp1f1(0.5 + n, 2 + n, -60))
        for n in range(120)
    ]
    assert_allclose(example.steady.marginal("mrna")[:120], exact, rtol=1e-10)
    assert_allclose(example.fano, 1 + 60 * 1.5 / (2 * 3), rtol=1e-10)
    assert_allclose(example.first_transcript.mean(), (60 + 2) / (60 * 0.5), rtol=1e-12)


def test_the_written_polymer_agrees_with_the_built_in_one():
    example = run("polymer_as_model")
    models, times = (example.written, example.built_in), [0.1, 5, 200]
    steady = [ms.steady_state(model) for model in models]
    assert_allclose([law.mean("length") for law in steady], 10.75, rtol=1e-9)
    assert_allclose(*(law.marginal("length")[:150] for law in steady), rtol=0, atol=1e-11)
    assert_allclose(*(ms.first_passage(model).logpdf(times) for model in models), rtol=1e-9)
    assert_allclose(*(ms.evolve(model, times).std("length") for model in models), rtol=1e-8)


def test_bursts_are_negative_binomial_and_stay_so_as_they_decay():
    example = run("bursts")
    assert_allclose([example.steady.mean("mrna"), example.fano], [60, 41], rtol=1e-9)
    empty = [cells.probability("mrna == 0") for cells in example.treated]
    assert_allclose(empty, (1 + 40 * np.exp([-1, -3])) ** -1.5, rtol=1e-8)


def test_severing_gives_a_peaked_length():
    example = run("severing")
    longer = np.cumprod(np.append(1, 100 / (100 + 0.01 * np.arange(1, 500))))
    assert_allclose(example.steady.marginal("length")[1:500], -np.diff(longer), rtol=1e-9)
    assert_allclose(example.steady.mean("length"), 125.66579446, rtol=1e-10)
    assert example.commonest in (100, 101)
    assert_allclose(example.slower.mean("length"), math.sqrt(math.pi / 2 * 1e6), rtol=1e-3)


def test_kinesin_has_a_geometric_run_and_the_randomness_of_its_cycle():
    for atp, found in run("kinesin").results.items():
        on = 2 * atp
        total = on + 100 + 110
        exact = 8 * 110, 8 * on * 110 / total, 1 - 2 * on * 110 / total**2
        assert_allclose(found, exact, rtol=1e-8, atol=0)


def test_the_length_at_catastrophe_is_what_was_hydrolysed():
    results = run("catastrophe_length").results
    for tubulin, (mean, _) in results.items():
        assert_allclose(mean, 45.5 * 2 / (89.5 - 8.9 * tubulin), rtol=1e-8, atol=0)
    # A length of 1000 takes about 1000 / 45.5 s of hydrolysis.
    lifetime = ms.first_passage(ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5))
    assert_allclose(results[10][1], lifetime.sf(1000 / 45.5), rtol=0.01, atol=0)
