"""The errors. A message gives the cause, the offending value, and what to change."""

import inspect
import warnings


class MesolveError(Exception):
    """The base of every error that mesolve raises on purpose.

    Examples
    --------
    >>> try:
    ...     ms.Polymer(growth=-1)
    ... except ms.MesolveError as error:
    ...     print(error)
    growth must be a finite number, 0 or more, not -1
    """

    __module__ = "mesolve"


class ModelError(MesolveError, ValueError):
    """The input is invalid, or the question has no answer for this model.

    Examples
    --------
    >>> ms.steady_state(ms.Polymer(growth=2, hydrolysis=1))
    Traceback (most recent call last):
    mesolve.ModelError: no steady state: growth 2 >= unbinding 0 + hydrolysis 1...
    """

    __module__ = "mesolve"


class AccuracyError(MesolveError):
    """The answer cannot be had to the tolerance asked for.

    Examples
    --------
    >>> ms.steady_state(ms.Polymer(growth=1, hydrolysis=2), tol=1e-30)
    Traceback (most recent call last):
    mesolve.AccuracyError: tol=1e-30 is beyond double precision; use 1e-14 or more
    """

    __module__ = "mesolve"


class TooLargeError(MesolveError):
    """The work would pass a limit.

    Attributes
    ----------
    limit : str or None
        The keyword that would raise the limit: "max_memory", "max_work" or "max_events". It is
        None where no keyword would help.

    Examples
    --------
    >>> ms.steady_state(ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)).probabilities
    Traceback (most recent call last):
    mesolve.TooLargeError: the joint distribution ... over the limit max_memory=4e+09 bytes...
    """

    __module__ = "mesolve"

    def __init__(self, *args: object, limit: str | None = None) -> None:
        super().__init__(*args)
        self.limit = limit


def warn_unproven(message: str) -> None:
    """Name the assumption on which an estimate rests, at the line of the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mesolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
