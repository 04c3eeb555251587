"""One progress bar for long work, on a terminal's stderr or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY = 1.0  # seconds: quick work shows nothing
_showing = ContextVar("showing", default=False)


@contextmanager
def progress(what: str, total: float | None = None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances the bar by an amount. Only the outermost bar is drawn."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _showing.get() or not watched:
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {n:.3g} [{elapsed}]"
    token = _showing.set(True)
    try:
        with tqdm(desc=what, total=total, delay=_DELAY, leave=False, bar_format=layout) as bar:
            # A total may be an estimate, and tqdm warns when it is passed.
            yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)
    finally:
        _showing.reset(token)
