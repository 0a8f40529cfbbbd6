"""The `jaxbeta` command. A command's module is imported when it is named, and JAX only when it runs."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from cyclopts import App, ArgumentCollection, CycloptsError, Parameter, UnknownCommandError, UnknownOptionError

from jaxbeta.cli.process import own_process
from jaxbeta.errors import ConvergenceWarning, InputError, unknown
from jaxbeta.identity import release

COMMANDS = {
    "fit": "Fit a model to a file of rates, and write forecasts and a report.",
    "forecast": "Forecast from a saved fit.",
    "read": "Show what is understood of a data file.",
    "backtest": "Score a model's forecasts from rolling origins.",
    "simulate": "Simulate data from a config's model.",
    "study": "Run a simulation study.",
}


def _require_whole(_app: App, _commands: tuple[str, ...], arguments: ArgumentCollection) -> None:
    """The parser would round a fraction that is given for a count."""
    for argument in (argument for argument in arguments if argument.hint in (int, int | None)):
        for token in argument.tokens:
            with contextlib.suppress(ArithmeticError):  # What is no number at all, the parser refuses.
                if Decimal(token.value) % 1:
                    raise InputError(f"{argument.name} must be a whole number, not {token.value}.")


app = App(
    name="jaxbeta",
    help="Bayesian inference for time series of rates and proportions.",
    version=release,
    config=_require_whole,
    default_parameter=Parameter(negative_iterable=(), negative_none=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
    help_format="plaintext",
)
for order, (name, summary) in enumerate(COMMANDS.items()):
    app.command(f"jaxbeta.cli.{name}:{name}", name=name, help=summary, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `arguments` it takes the process's own, and sets it up."""
    if arguments is None:
        own_process()
    try:
        with _plain_warnings():
            app(sys.argv[1:] if arguments is None else arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except UnknownCommandError as error:  # Its own message would import every command.
        print(f"Error: {unknown('command', (error.unused_tokens or [''])[0], COMMANDS)}", file=sys.stderr)
        return 2
    except UnknownOptionError as error:
        print(f"Error: {_misplaced(error) or error}", file=sys.stderr)
        return 2
    except (InputError, CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if arguments is None:  # Python would wait for a compilation in another thread, which cannot be stopped.
            sys.stdout.flush()
            os._exit(130)
        return 130
    except BrokenPipeError:  # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _misplaced(error: UnknownOptionError) -> str:
    """Which commands have the flag that this one lacks, if any do."""
    flag = (error.token.keyword or error.token.value).partition("=")[0]
    homes = [f"`jaxbeta {name}`" for name in COMMANDS if flag in app[name].assemble_argument_collection()]
    return f"This command has no {flag}. Give it to {' or '.join(homes)}." * bool(homes)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        if entry := re.match(r"Error \w+ persistent compilation cache entry for '([^']+)'", str(message)):
            from jaxbeta.inference.sampling.cache import heal

            heal(entry[1])  # JAX goes on to compile the program, and keeps it if no file is in the way.
        else:
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = show
        yield
