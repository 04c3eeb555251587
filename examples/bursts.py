"""A gene that makes its mRNA in bursts, and is then shut off by a drug."""

import mesolve as ms

gene = ms.Model(
    start={"mrna": 0},
    jumps=[
        ({"mrna": "k"}, "frequency", {"k": "geometric(size)"}),
        ({"mrna": -1}, "decay * mrna"),
    ],
    parameters={"frequency": 1.5, "size": 40, "decay": 1},
)
steady = ms.steady_state(gene)
fano = steady.var("mrna") / steady.mean("mrna")
treated = ms.evolve(gene.replace(frequency=0), [1, 3], start=steady)

print(f"mean mRNA {steady.mean('mrna'):.4f}, Fano factor {fano:.4f}")
for time, cells in zip(treated.times, treated, strict=True):
    print(f"cells with no mRNA at t = {time:g}: {cells.probability('mrna == 0'):.2%}")
