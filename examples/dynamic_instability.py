"""Microtubules with catastrophe and rescue: the two-state model of Dogterom and Leibler.

While growth is bounded, lengths follow an exponential distribution.
"""

import math

import mesolve as ms

microtubule = ms.Model(
    start={"length": 0, "shrinking": 0},
    jumps=[
        ({"length": +1}, "growth * (1 - shrinking)"),
        ({"length": -1}, "shortening * shrinking * (length > 0)"),
        ({"shrinking": +1}, "catastrophe * (1 - shrinking)"),
        ({"shrinking": -1}, "rescue * shrinking + shortening * shrinking * (length == 0)"),
    ],
    parameters={"growth": 40, "shortening": 400, "catastrophe": 0.05, "rescue": 0.1},
)
steady = ms.steady_state(microtubule)
lengths = steady.marginal("length")
decay_length = -1 / math.log(lengths[2001] / lengths[2000])

rates = microtubule.parameters
continuum = 1 / (rates["catastrophe"] / rates["growth"] - rates["rescue"] / rates["shortening"])

print(steady)
print(f"decay length {decay_length:.2f} monomers; in the continuum limit {continuum:.2f}")
