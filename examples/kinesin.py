"""A kinesin's run length, velocity and randomness, at saturating and at limiting ATP."""

from pathlib import Path

import mesolve as ms

STEP = 8  # nm
kinesin = ms.load(Path(__file__).with_name("kinesin.toml"))

results = {}
for atp in (1000, 100):
    run = ms.first_passage(kinesin.replace(atp=atp)).final
    motion = ms.transport(kinesin.replace(atp=atp, detach=0), "steps")
    # One rate-limiting step in each cycle gives a randomness of 1, and two equal ones give 1/2.
    randomness = 2 * motion.diffusion / motion.velocity
    results[atp] = STEP * run.mean("steps"), STEP * motion.velocity, randomness
    print(
        "{} uM ATP: run {:.0f} nm, velocity {:.0f} nm/s, randomness {:.3f}".format(
            atp, *results[atp]
        )
    )
