"""Exact distributions from classical master equations, with the error stated.

Describe a model, ask a question, and get a result that says how accurate it is.

Examples
--------
>>> import mesolve as ms
>>> round(ms.steady_state(ms.Polymer(growth=1.0, hydrolysis=1.1)).mean("length"), 6)
127.0
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

if _TYPE_CHECKING:
    from mesolve import gillespie as gillespie
    from mesolve import theory as theory
    from mesolve._chains.generator import Generator as Generator
    from mesolve._files.models import load as load
    from mesolve._files.times import read_times as read_times
    from mesolve._fitting.fit import fit as fit
    from mesolve._fitting.result import Fit as Fit
    from mesolve._models.model import Model as Model
    from mesolve._models.polymer import Polymer as Polymer
    from mesolve._models.polymer import TwoSpeciesPolymer as TwoSpeciesPolymer
    from mesolve._pools.pool import Pool as Pool
    from mesolve._questions.compare import Comparison as Comparison
    from mesolve._questions.compare import compare as compare
    from mesolve._questions.exact import evolve as evolve
    from mesolve._questions.exact import first_passage as first_passage
    from mesolve._questions.exact import generator as generator
    from mesolve._questions.exact import material_age as material_age
    from mesolve._questions.exact import quasi_stationary as quasi_stationary
    from mesolve._questions.exact import steady_state as steady_state
    from mesolve._questions.pools import assemble as assemble
    from mesolve._questions.pools import reorganize as reorganize
    from mesolve._questions.rewards import accumulate as accumulate
    from mesolve._questions.rewards import transport as transport
    from mesolve._results.distribution import Distribution as Distribution
    from mesolve._results.evolution import Evolution as Evolution
    from mesolve._results.kinetics import Kinetics as Kinetics
    from mesolve._results.passage import PassageTime as PassageTime
    from mesolve._results.sensitivity import Sensitivity as Sensitivity
    from mesolve._results.transport import Transport as Transport
    from mesolve._support.errors import AccuracyError as AccuracyError
    from mesolve._support.errors import MesolveError as MesolveError
    from mesolve._support.errors import ModelError as ModelError
    from mesolve._support.errors import TooLargeError as TooLargeError
    from mesolve._sweeps.sweep import Sweep as Sweep
    from mesolve._sweeps.sweep import sweep as sweep

# Each name is imported when first used, so that importing mesolve loads no heavy library.
_HOMES = {
    "_chains.generator": "Generator",
    "_files.models": "load",
    "_files.times": "read_times",
    "_fitting.fit": "fit",
    "_fitting.result": "Fit",
    "_models.model": "Model",
    "_models.polymer": "Polymer TwoSpeciesPolymer",
    "_pools.pool": "Pool",
    "_questions.compare": "Comparison compare",
    "_questions.exact": "evolve first_passage generator material_age quasi_stationary steady_state",
    "_questions.pools": "assemble reorganize",
    "_questions.rewards": "accumulate transport",
    "_results.distribution": "Distribution",
    "_results.evolution": "Evolution",
    "_results.kinetics": "Kinetics",
    "_results.passage": "PassageTime",
    "_results.sensitivity": "Sensitivity",
    "_results.transport": "Transport",
    "_support.errors": "AccuracyError MesolveError ModelError TooLargeError",
    "_sweeps.sweep": "Sweep sweep",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = ("gillespie", "theory")

if not _TYPE_CHECKING:
    __all__ = sorted([*_HOME_OF, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"mesolve.{name}")
        if name in _HOME_OF:
            return getattr(_import_module(f"mesolve.{_HOME_OF[name]}"), name)
        raise AttributeError(f"module 'mesolve' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
