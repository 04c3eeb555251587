"""The polymer of Swanson and Wingreen, written out as a Model: the place to start a variant."""

import mesolve as ms

rates = {"growth": 1.0, "unbinding": 0.5, "hydrolysis": 0.9}
written = ms.Model(
    start={"length": 2, "cap": 2},
    jumps=[
        ({"length": +1, "cap": +1}, "growth"),
        ({"length": -1, "cap": -1}, "unbinding"),
        ({"cap": -1}, "hydrolysis"),
    ],
    parameters=rates,
    until="cap == 0",
)
built_in = ms.Polymer(**rates)

for model in (written, built_in):
    print(ms.steady_state(model))
    print(ms.first_passage(model))
