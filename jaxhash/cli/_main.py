"""Choose the command, and turn its failure into a message and an exit code."""

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from jaxhash import __version__
from jaxhash.base.cache import enable_compilation_cache
from jaxhash.base.errors import USER_ERRORS, Message
from jaxhash.base.memory import explaining_exhaustion
from jaxhash.cli._evaluate import EVALUATE
from jaxhash.cli._experiments import CHECK, COMPARE, JOIN, SWEEP
from jaxhash.cli._flags import Parser, aliasing, say, with_flags
from jaxhash.cli._images import FEATURES, TRAIN
from jaxhash.cli._models import ENCODE, FIT, LABELS
from jaxhash.cli._search import SEARCH
from jaxhash.cli._storing import COLLECTION, EXPORT, INDEX

COMMANDS = {
    command.name: command
    for command in (
        SWEEP,
        COMPARE,
        JOIN,
        FEATURES,
        LABELS,
        FIT,
        TRAIN,
        ENCODE,
        COLLECTION,
        INDEX,
        SEARCH,
        EVALUATE,
        EXPORT,
        CHECK,
    )
}
_SIGPIPE = 13  # which `signal` does not name on Windows


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxhash` with these arguments, and give its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = _parse(argv)
    command = COMMANDS[args.command]
    # NumPy's idle threads would otherwise spin for a while, on the cores that JAX needs next.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    with suppress(OSError):  # the commands only start more slowly
        enable_compilation_cache()
    explained = explaining_exhaustion("the command", f"{command.smaller}, or set JAX_PLATFORMS=cpu")
    try:
        with _interruptible(), warnings.catch_warnings(), explained, aliasing(command.aliases):
            warnings.showwarning = lambda message, *_, **__: say(Message("warning: ", message))
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            command.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + _SIGPIPE
    except USER_ERRORS as error:
        print(f"jaxhash {args.command}: error: {_message(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interruption:
        say("interrupted: repeat the command to go on" if command.resumes else "interrupted")
        return 128 + _signal_of(interruption)
    return 0


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(prog="jaxhash", description="Supervised learning to hash.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        described = command.summary[0].upper() + command.summary[1:] + "."
        # An abbreviation that works today would break when a later release adds a flag.
        command.add_arguments(
            commands.add_parser(
                name, help=command.summary, description=described, allow_abbrev=False
            )
        )
    args, unknown = parser.parse_known_args(argv)
    if unknown:  # argparse would repeat a URL here, password and all
        shown = ["URL" if "://" in argument else argument for argument in unknown]
        commands.choices[args.command].error(f"unrecognized arguments: {' '.join(shown)}")
    return args


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make SIGTERM act as Ctrl-C does, and see that neither is lost."""

    def interrupt(number: int, _: object) -> None:
        raise KeyboardInterrupt(number)

    def send_again(event: Any) -> None:
        """Python drops an exception in a garbage collector's callback, and JAX has one."""
        if isinstance(event.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, signal.raise_signal, [_signal_of(event.exc_value)]).start()
        else:
            hook(event)

    hook, sys.unraisablehook = sys.unraisablehook, send_again
    handler = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        sys.unraisablehook = hook


def _signal_of(interruption: KeyboardInterrupt) -> int:
    return interruption.args[0] if interruption.args else signal.SIGINT


def _message(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return with_flags(error) or "out of memory"
