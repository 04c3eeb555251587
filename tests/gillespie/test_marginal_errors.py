import numpy as np

import mesolve as ms


def test_the_errors_of_a_marginal_are_the_size_of_its_deviations():
    polymer, scores = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9), []
    exact = ms.steady_state(polymer).marginal("length")[1:30]
    for seed in range(10):
        average = ms.gillespie.steady_state(polymer, events=2e5, seed=seed)
        errors = average.marginal_stderr("length")[1:30]
        scores.append((average.marginal("length")[1:30] - exact) / errors)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.35
