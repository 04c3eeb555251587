"""Check your own simulator against the exact distribution.

Here it is a polymer whose GTP cap is eaten from the rear, simulated in fixed steps of time. That
is only right for short steps, and `compare` shows which are short enough.
"""

import numpy as np

import mesolve as ms

GROWTH, HYDROLYSIS, NUCLEUS = 1.0, 1.5, 2


def my_lifetimes(step, runs, rng):
    """In each step, a cap grows or shrinks with probability rate * step."""
    lifetimes, alive, caps, steps = np.empty(runs), np.arange(runs), np.full(runs, NUCLEUS), 0
    while len(alive):
        draws = rng.random(len(alive)) / step
        caps += draws < GROWTH
        caps -= draws > 1 / step - HYDROLYSIS
        dead = caps == 0
        lifetimes[alive[dead]] = (steps + rng.random(dead.sum())) * step
        alive, caps, steps = alive[~dead], caps[~dead], steps + 1
    return lifetimes


def main():
    polymer = ms.Polymer(growth=GROWTH, hydrolysis=HYDROLYSIS, nucleus=NUCLEUS)
    exact, rng, results = ms.first_passage(polymer), np.random.default_rng(1), {}
    for step in (0.4, 0.2, 0.01):
        lifetimes = my_lifetimes(step, 20_000, rng)
        results[step] = result = ms.compare(exact, lifetimes)
        print(
            f"step {step:<4}  mean {lifetimes.mean():.2f} (exact {exact.mean():.2f})  "
            f"distance {result.distance:.3f}  p = {result.pvalue:.2g}"
        )
    return results


if __name__ == "__main__":
    main()
