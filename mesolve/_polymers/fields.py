"""The fields of `Polymer` that each shortcut supports.

A polymer that sets any other takes the general path, or is refused where there is none. So a new
field is listed here only once the shortcut allows for it.
"""

_PAPER = ("growth", "unbinding", "hydrolysis", "random_hydrolysis", "shrinkage", "nucleus")

STEADY = (*_PAPER, "rescue")
LIFETIME = (*_PAPER, "rescue")
TRANSIENT = (*_PAPER, "rescue")
SURVIVORS = _PAPER
MATERIAL_AGE = _PAPER
