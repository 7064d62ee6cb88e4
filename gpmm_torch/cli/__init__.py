"""The `gpmm` command. Nothing here imports torch or pandas until a command runs."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpmm_torch import __version__
from gpmm_torch.cli import demo, image, predict, recover
from gpmm_torch.cli.arguments import Parser
from gpmm_torch.cli.config import with_config
from gpmm_torch.cli.console import say
from gpmm_torch.errors import GPMMError

_COMMANDS = (recover, predict, image, demo)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A usage error, or --help, raises SystemExit."""
    atexit.register(gc.freeze)  # or Python ends by looking for cycles among all of torch's objects
    parser = Parser(
        prog="gpmm",
        description="Recover a signal, with error bars, from blurred, averaged or noisy observations of it.",
        epilog="Start with `gpmm demo`, or `gpmm recover FILE --window 7`. `gpmm COMMAND --help` says more.",
    )
    parser.add_argument("--version", action="version", version=f"gpmm {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words and words[0] in subparsers.choices:
            command_parser = subparsers.choices[words[0]]
            arguments = command_parser.parse_args(with_config(command_parser, words[1:]))
        else:
            arguments = parser.parse_args(words)
        with _plain_warnings(), _stopping_cleanly(), _collecting_seldom():
            status = arguments.run(arguments)
            sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        say("gpmm: interrupted")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("GPMM_TRACEBACK"):
            raise
        say(f"gpmm: error: {' '.join(_explain(error).split())}")
        return 1


def _explain(error: Exception) -> str:
    if isinstance(error, GPMMError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer rows, a shorter window or a longer --step."
    return f"unexpected {type(error).__name__}: {str(error)[:300]} (set GPMM_TRACEBACK=1 to see where)"


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"gpmm: warning: {message}")
        yield


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """A command imports torch and more as it goes, and Python would keep searching all that for cycles."""
    before = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat `kill` like Ctrl-C, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
