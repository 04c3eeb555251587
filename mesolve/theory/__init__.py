"""The closed forms of Swanson and Wingreen, to set beside the exact results."""

from mesolve.theory._fokker_planck import FokkerPlanck
from mesolve.theory._potts import Potts

__all__ = ["FokkerPlanck", "Potts"]
