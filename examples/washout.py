"""A tubulin washout: polymers grow for a while, then growth stops and their caps run out."""

import mesolve as ms

polymer = ms.Polymer(growth=1.0, hydrolysis=1.1)
delays = [0, 2, 5, 10, 20]

# As two stages...
grown = ms.evolve(polymer, [50])[0]
washed = ms.evolve(polymer.replace(growth=0), delays, start=grown)

# ...or as one model whose growth depends on the time.
protocol = ms.Model(
    start={"cap": 2},
    jumps=[({"cap": +1}, "growth * (t < 50)"), ({"cap": -1}, "hydrolysis")],
    parameters={"growth": 1.0, "hydrolysis": 1.1},
    until="cap == 0",
)
at_once = ms.evolve(protocol, [50 + delay for delay in delays])

print(f"at the washout {grown.mass:.2%} are alive, with a mean cap of {grown.mean('cap'):.2f}")
for delay, first, second in zip(delays, washed.survival, at_once.survival, strict=True):
    print(f"{delay:3} later: {first:.8f} in two stages, {second:.8f} at once")
