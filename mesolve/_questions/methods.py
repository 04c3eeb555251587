"""Which models take a polymer's shortcuts."""

from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel
from mesolve._support.checks import known


def structured(model: BaseModel, method: str, supported: tuple[str, ...]) -> Polymer | None:
    """The model, if it may take a shortcut that supports these fields of a polymer."""
    known("method", method, ("auto", "sparse"))
    if method == "auto" and isinstance(model, Polymer) and not model._beyond(supported):
        return model
    return None
