"""The same questions, answered by Gillespie's stochastic simulation.

It shares the models with the exact solvers, and so checks them; see `mesolve.compare`. For a
pool it shows the effects of a finite number of monomers.

Examples
--------
>>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
>>> ms.gillespie.first_passage(polymer, runs=1000, seed=1).samples.shape
(1000,)
"""

from mesolve.gillespie._averages import TimeAverage
from mesolve.gillespie._calls import evolve, first_passage, reorganize, steady_state
from mesolve.gillespie._samples import EvolutionSamples, PassageSamples, ReorganizationSamples

__all__ = [
    "EvolutionSamples",
    "PassageSamples",
    "ReorganizationSamples",
    "TimeAverage",
    "evolve",
    "first_passage",
    "reorganize",
    "steady_state",
]
