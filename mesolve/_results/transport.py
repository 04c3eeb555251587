"""How fast a counter moves, and how fast it spreads."""

from mesolve._results.result import Accuracy, Result


class Transport(Result):
    """The long-run motion of a counter.

    ``error`` is the larger of the estimated relative errors. That of the velocity is relative to
    the speed that it would have if all steps went the same way.

    Attributes
    ----------
    velocity : float
        The mean divided by t.
    diffusion : float
        The variance divided by 2 t. It is infinite if runs settle at different velocities.

    Examples
    --------
    >>> walk = ms.Model(start={"x": 0}, jumps=[({"x": +1}, 3), ({"x": -1}, 1)])
    >>> motion = ms.transport(walk, "x")
    >>> motion.velocity, motion.diffusion
    (2.0, 2.0)
    """

    def __init__(self, velocity: float, diffusion: float, accuracy: Accuracy) -> None:
        self.velocity, self.diffusion, self._accuracy = float(velocity), float(diffusion), accuracy

    def __repr__(self) -> str:
        return self._repr(f"velocity {self.velocity:.6g}, diffusion {self.diffusion:.6g}")
