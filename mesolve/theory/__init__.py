"""The closed forms of Swanson and Wingreen, to set beside the exact results.

Examples
--------
>>> ms.theory.FokkerPlanck(ms.Polymer(growth=1, hydrolysis=1.5)).mean_lifetime
4.0
"""

from mesolve.theory._fokker_planck import FokkerPlanck
from mesolve.theory._potts import Potts

__all__ = ["FokkerPlanck", "Potts"]
