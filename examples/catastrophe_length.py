"""The length at catastrophe against the concentration of tubulin."""

import mesolve as ms

BINDING = 8.9  # per uM and second
microtubule = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)

results = {}
for tubulin in (8, 9, 9.5, 10):
    final = ms.first_passage(microtubule.replace(growth=BINDING * tubulin)).final
    results[tubulin] = final.mean("length"), final.probability("length > 1000")
    print("{:4} uM: mean {:6.2f} monomers, {:.1e} beyond 1000".format(tubulin, *results[tubulin]))
