"""Running a command: its progress, Ctrl-C, its output, its error messages and its exit status.

The result goes to standard output, and everything else to standard error. This module imports the writers only when a
command runs, so that `--help` answers at once.
"""

import errno
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

import typer
from rich.console import Console
from rich.text import Text

from lpmdp.base import clock
from lpmdp.base.commands import read_escapes
from lpmdp.base.errors import InputError, LpmdpError, OutOfTime, SolverError
from lpmdp.base.words import significant_digits
from lpmdp.cli.help import GroupedCommands

if TYPE_CHECKING:
    from lpmdp.report.result import Result

Value = TypeVar("Value")

# The shells' convention: 128 plus the number of the signal.
INTERRUPTED = 130
# After Ctrl-C, Python has this long to stop by itself and remove its draft files.
_GRACE_SECONDS = 1.2


class Commands(GroupedCommands):
    """The group of all commands. It reads the escapes in a command that `base.commands` has printed."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with handle_errors():
            arguments = read_escapes(args)
        return super().parse_args(ctx, arguments)


def run_and_report(
    work: "Callable[[], Result]",
    as_json: bool,
    outs: Sequence[Path] | None,
    table: str | None,
    digits: int | None,
    time_limit: float | None = None,
) -> None:
    """Do the work, save its result to each path in `outs`, print it, and set the exit status.

    The time limit covers every step. A result that exists is saved and printed whole, even after the time has run out.
    """
    paths = outs or []
    with handle_errors(), significant_digits(digits), clock.limited_to(time_limit):
        from lpmdp.report import text
        from lpmdp.report.result import as_json as to_json_text

        _check_outputs(paths, table)
        # A solver may print a banner, which would spoil the JSON on standard output.
        with _show_progress(), redirect_stdout(sys.stderr):
            result, fault = _attempt(work)
            outline = _complete(result._outline)
            save_errors = _save_files(result, paths, table)
            json_text = _complete(partial(to_json_text, result)) if as_json else None
        with _until_reader_leaves(sys.stdout):
            if json_text is not None:
                print(json_text)
            elif fault is None or fault.exit_status == SolverError.exit_status:
                text.show(outline, _console(stderr=False))
        with _until_reader_leaves(sys.stderr):
            text.show_warnings(outline, _console(stderr=True))
        _exit_on_failure(result, fault, save_errors)


def _check_outputs(paths: Sequence[Path], table: str | None) -> None:
    """Refuse a bad `--out` or `--table` before any work is done."""
    from lpmdp.report.result import check_output_path

    for path in paths:
        check_output_path(path)
    if table is not None and not any(path.suffix.lower() == ".csv" for path in paths):
        raise InputError("--table chooses what a .csv file holds. Add --out FILE.csv.")


def _attempt(work: "Callable[[], Result]") -> "tuple[Result, LpmdpError | None]":
    """Return the result of the work. An error that carries a result is returned beside that result, and not raised."""
    try:
        return work(), None
    except LpmdpError as error:
        if error.result is None:
            raise
        return error.result, error


def _exit_on_failure(result: "Result", fault: LpmdpError | None, save_errors: Sequence[str]) -> None:
    if fault is not None:
        print_error("\n".join([str(fault), *save_errors]))
        raise typer.Exit(fault.exit_status)
    if save_errors:
        print_error("\n".join(save_errors))
        raise typer.Exit(InputError.exit_status)
    if not result._succeeded():
        raise typer.Exit(SolverError.exit_status)


def _complete(step: Callable[[], Value]) -> Value:
    """Run a step of reporting under the time limit, or without the limit if the step has no shorter form."""
    try:
        return step()
    except OutOfTime:
        with clock.unlimited():
            return step()


def _save_files(result: "Result", paths: Sequence[Path], table: str | None) -> list[str]:
    """Save the result to each path, and return a message for each file that could not be written."""
    messages = []
    for path in paths:
        try:
            with warnings.catch_warnings(record=True) as caught:
                _complete(partial(result.save, path, table=table))
        except InputError as error:
            messages.append(str(error))
            continue
        if any("missing from font" in str(warning.message) for warning in caught):
            print_error(f"Warning: {path}: no installed font has some of its letters. Save it as .svg or .html.")
    return messages


@contextmanager
def handle_errors() -> Iterator[None]:
    """Turn the library's faults into one message and an exit status."""
    try:
        with _until_reader_leaves(sys.stdout):
            yield
    except OSError as error:
        _discard_unwritten(sys.stdout)
        with suppress(OSError):
            print_error(f"{error.filename or 'The output'} could not be written: {error.strerror}.")
        raise typer.Exit(InputError.exit_status) from None
    except LpmdpError as error:
        print_error(str(error))
        raise typer.Exit(error.exit_status) from None
    except MemoryError:
        print_error("The memory ran out. Make the model smaller.")
        raise typer.Exit(SolverError.exit_status) from None
    except KeyboardInterrupt:
        print_error("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None


@contextmanager
def _until_reader_leaves(stream: TextIO) -> Iterator[None]:
    """End a block of printing quietly if the reader closes the pipe, as `head` does. The exit status is unchanged."""
    try:
        yield
        stream.flush()
    except OSError as error:
        closed_on_windows = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
        if not (isinstance(error, BrokenPipeError) or closed_on_windows):
            raise
        _discard_unwritten(stream)


def _discard_unwritten(stream: TextIO) -> None:
    """Discard what the stream could not write, or else Python would try again on its way out and print a traceback."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def print_error(message: str) -> None:
    from lpmdp.report.text import printable

    with _until_reader_leaves(sys.stderr):
        print(printable(message), file=sys.stderr)


class _Console(Console):
    """A console that raises an error on a closed pipe, where Rich would exit with a status of its own."""

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))


def _console(stderr: bool) -> Console:
    from lpmdp.report.text import TEXT_WIDTH

    stream = sys.stderr if stderr else sys.stdout
    return _Console(stderr=stderr, width=None if stream.isatty() else TEXT_WIDTH)


@contextmanager
def _show_progress() -> Iterator[None]:
    """Show a spinner with the current step, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    with Console(stderr=True).status("working") as status, clock.reporting_to(lambda line: status.update(Text(line))):
        yield


def exit_soon_after_interrupt() -> None:
    """Start a thread that ends the process shortly after Ctrl-C, if it has not ended by itself.

    Python handles a signal only between bytecodes, so a long factorisation would delay it. The thread learns of the
    signal at once, through a pair of sockets.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno())

    def watch() -> None:
        with sender:
            while receiver.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(_GRACE_SECONDS)
            if sys.stderr.isatty():
                Console(stderr=True).show_cursor()
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
