"""Running a command: progress, Ctrl-C, the result on standard output, faults on standard error, and the exit status."""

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
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console
from rich.text import Text

from lpmdp.base import clock
from lpmdp.base.errors import InputError, LpmdpError, SolverError
from lpmdp.base.rounding import showing

if TYPE_CHECKING:
    from lpmdp.base.result import Result

INTERRUPTED = 130
_GRACE_SECONDS, _UNSEEN_WIDTH = 1.2, 120


def deliver(
    work: "Callable[[], Result]", as_json: bool, outs: Sequence[Path] | None, table: str | None, digits: int | None
) -> None:
    """Do the work, then save and print its result, which a fault may still carry."""
    with guarded(), showing(digits):
        from lpmdp.report import save, text

        for path in outs or []:
            save.check_form(path)
        if table is not None and not any(path.suffix.lower() == ".csv" for path in outs or []):
            raise InputError("--table chooses what a .csv file holds. Add --out FILE.csv.")
        fault = None
        with _progress(), redirect_stdout(sys.stderr):  # where a solver's banner cannot spoil the JSON
            try:
                result = work()
            except LpmdpError as error:
                if error.result is None:
                    raise
                result, fault = error.result, error
            outline = result._outline()
        unsaved = []
        for path in outs or []:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    result.save(path, table=table)
                if any("missing from font" in str(warning.message) for warning in caught):
                    complain(f"Warning: {path}: no installed font has some of its letters. Save it as .svg or .html.")
            except InputError as error:
                unsaved.append(str(error))
        if as_json:
            print(save.as_json(result))
        elif fault is None or fault.exit_status == SolverError.exit_status:
            text.show(outline, _console(stderr=False))
        text.show_warnings(outline, _console(stderr=True))
        if fault or unsaved:
            complain("\n".join([str(fault), *unsaved] if fault else unsaved))
            raise typer.Exit(fault.exit_status if fault else InputError.exit_status)
        if not result._succeeded():
            raise typer.Exit(SolverError.exit_status)


@contextmanager
def guarded() -> Iterator[None]:
    """Turn the library's faults into one message and an exit status."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        _give_up_output()
        with suppress(OSError):
            complain(f"{error.filename or 'The output'} could not be written: {error.strerror}.")
        raise typer.Exit(InputError.exit_status) from None
    except LpmdpError as error:
        complain(str(error))
        raise typer.Exit(error.exit_status) from None
    except MemoryError:
        complain("The memory ran out. Make the model smaller.")
        raise typer.Exit(SolverError.exit_status) from None
    except KeyboardInterrupt:
        complain("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None


def _give_up_output() -> None:
    """Or else Python would try the same bytes again on its way out, and print a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(message: str) -> None:
    from lpmdp.report.cells import printable

    print(printable(message), file=sys.stderr)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))


def _console(stderr: bool) -> Console:
    return _Console(stderr=stderr, width=None if (sys.stderr if stderr else sys.stdout).isatty() else _UNSEEN_WIDTH)


@contextmanager
def _progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    with Console(stderr=True).status("working") as status, clock.reporting_to(lambda line: status.update(Text(line))):
        yield


def exit_soon_after_interrupt() -> None:
    """Python sees Ctrl-C only between steps, and one factorisation can be a long step. This thread sees it at once."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())

    def watch() -> None:
        with told:
            while heard.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(_GRACE_SECONDS)
            if sys.stderr.isatty():
                Console(stderr=True).show_cursor()
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
