"""The command. It imports numerical code only once it has work, so that --help is quick."""

import io
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import click

import mesolve as ms
from mesolve._cli import exact, fit, measures, simulate, sweep
from mesolve._cli.report import show_warning


@click.group(
    commands=[
        exact.steady,
        exact.lifetime,
        exact.evolve,
        measures.final,
        measures.accumulate,
        measures.transport,
        exact.reorganize,
        simulate.simulate,
        fit.fit,
        sweep.sweep,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(ms.__version__)
def command() -> None:
    """Exact distributions from classical master equations, with the error stated.

    \b
    mesolve steady --growth 89 --unbinding 44 --hydrolysis 45.5 --plot length.png
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exits 0 if all went well, 1 if part of the work failed, 2 on a refusal, 130 if stopped."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    before = signal.signal(signal.SIGTERM, _as_interrupt)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # some are UserWarnings as well
            warnings.showwarning = show_warning
            sys.exit(command.main(arguments, "mesolve", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _refuse(error.format_message())
    except ms.MesolveError as error:
        _refuse(re.sub(r"\bmax_(memory|work|events)", r"--max-\1", str(error)))
    except MemoryError:
        _refuse("out of memory; lower --max-memory, so that such work is refused beforehand")
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, before)


def _as_interrupt(number: int, frame: FrameType | None) -> None:
    """A batch system's request to stop cleans up like Ctrl-C."""
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(number, frame)


def _refuse(message: str) -> NoReturn:
    click.echo("error: " + " ".join(message.split()), err=True)
    sys.exit(2)
