"""Length control by severing: a longer filament has more bonds to cut, so its length peaks."""

import mesolve as ms

filament = ms.Model(
    start={"length": 1},
    jumps=[
        ({"length": +1}, "growth"),
        ({"length": "-lost"}, "cut * (length - 1)", {"lost": "uniform(1, length - 1)"}),
    ],
    parameters={"growth": 100, "cut": 0.01},
)
steady = ms.steady_state(filament)
commonest = int(steady.marginal("length").argmax())
slower = ms.steady_state(filament.replace(cut=0.0001))

print(f"mean length {steady.mean('length'):.4f}, commonest {commonest}")
print(f"with a hundredth of the severing: {slower.mean('length'):.4f}")
