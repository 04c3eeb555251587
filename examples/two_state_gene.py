"""A gene that switches on and off, and its mRNA: bursts make the noise more than Poisson."""

import mesolve as ms

gene = ms.Model(
    start={"active": 0, "mrna": 0},
    jumps=[
        ({"active": +1}, "on * (1 - active)"),
        ({"active": -1}, "off * active"),
        ({"mrna": +1}, "transcription * active"),
        ({"mrna": -1}, "decay * mrna"),
    ],
    parameters={"on": 0.5, "off": 1.5, "transcription": 60, "decay": 1},
)
steady = ms.steady_state(gene)
fano = steady.var("mrna") / steady.mean("mrna")
first_transcript = ms.first_passage(gene, until="mrna == 1")

print(f"mean mRNA {steady.mean('mrna'):.4f}, Fano factor {fano:.4f}")
print(f"cells with no mRNA: {steady.probability('mrna == 0'):.4%}")
print(f"mean wait for the first transcript: {first_transcript.mean():.4f}")
