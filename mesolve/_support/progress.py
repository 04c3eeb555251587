"""Word of long work, and one progress bar, on a terminal's stderr or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

_DELAY = 1.0  # seconds: quick work shows nothing
_showing = ContextVar("showing", default=False)


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def notice(text: str) -> None:
    """Say something once, above any bar."""
    if _watched():
        from tqdm import tqdm

        tqdm.write(text, file=sys.stderr, nolock=True)


@contextmanager
def progress(what: str, total: float | None = None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances the bar by an amount. Only the outermost bar is drawn."""
    if _showing.get() or not _watched():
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
