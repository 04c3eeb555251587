"""The cap without random hydrolysis: a random walk, which ends after `nucleus` falls by one."""

from typing import Any

import numpy as np

from mesolve._models.polymer import Polymer


def fall_by_one(polymer: Polymer, s: Any, z: Any, gap: Any) -> tuple[Any, Any]:
    """E[exp(-s T) z**(body gained)] over one fall, and the root of its quadratic's discriminant.

    It is the smaller f with growth f**2 + unbinding + hydrolysis z = (growth + unbinding +
    hydrolysis + s) f. ``gap`` is 1 - z, without cancellation. Real arguments at which the mean
    diverges give NaN.
    """
    growth, hydrolysis = polymer.growth, polymer.hydrolysis
    total = growth + polymer._cap_loss + s
    # Over total**2, the discriminant stays within range and has a positive real part.
    delay = (s + hydrolysis * gap) / total
    root = total * np.sqrt(((polymer._drift + s) / total) ** 2 + 4 * growth / total * delay)
    return 2 * (polymer.unbinding + hydrolysis * z) / (total + root), root
