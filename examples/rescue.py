"""A microtubule's plus end with rescue: it lives longer and longer, until growth is unbounded.

Rates are per second, and a micrometre holds 1625 monomers.
"""

import mesolve as ms

microtubule = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5, shrinkage=733)

lifetimes, shrinking = [], []
for rescue in (0, 2, 5, 8):
    polymer = microtubule.replace(rescue=rescue)
    steady = ms.steady_state(polymer)
    lifetimes.append(ms.first_passage(polymer).mean())
    # Each monomer that is hydrolysed is later shrunk away, so this share ignores rescue.
    shrinking.append(steady.probability("cap == 0"))
    print(
        f"rescue {rescue}: mean length {steady.mean('length') / 1625:.1f} um, "
        f"mean lifetime {lifetimes[-1]:.1f} s, {shrinking[-1]:.1%} are shrinking"
    )

# Each rescue adds 91 monomers on average, so beyond 733 / 91 there is no steady state.
unbounded = ms.first_passage(microtubule.replace(rescue=10))
print(f"rescue 10: {1 - unbounded.probability:.2%} grow for ever")
