"""Reading and writing files: clear errors, and nothing half-written or written over an input."""

import errno
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from lpmdp.base.errors import InputError
from lpmdp.base.words import suggestion


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        others = sorted(other.name for other in path.parent.glob(f"*{path.suffix}") if other.is_file())
        cure = suggestion(path.name, others) if others else "Check the path."
        raise InputError(f"{path}: there is no such file. {cure}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a file that you may read.") from None


def check_destination(path: Path, inputs: Iterable[Path] = ()) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Make it first.")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file.")
    if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in inputs):  # noqa: PTH110 (any text)
        raise InputError(f"{path}: this is one of the inputs, and will not be written over. Choose another name.")


@contextmanager
def writing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Give the block a draft to write, which takes the place of `path` only if the block ends well."""
    check_destination(path, inputs)
    draft = path.with_name(f".{path.stem}.{os.getpid()}-{threading.get_ident()}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        cure = "Free some space" if error.errno == errno.ENOSPC else "Close it if it is open elsewhere"
        raise InputError(f"{path}: cannot be written ({error.strerror}). {cure}, or choose another place.") from None
    finally:
        if draft.exists():
            draft.unlink()


@contextmanager
def writing_new(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Drafts of several files, none of which may exist. They take their places only if the block ends well."""
    if taken := next((path for path in paths if os.path.lexists(path)), None):
        raise InputError(f"{taken}: this exists, and will not be written over. Choose another folder.")
    with ExitStack() as drafts:
        for path in paths:
            make_folder(path.parent)
        yield [drafts.enter_context(writing(path)) for path in paths]


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be made ({error.strerror}). Choose another place.") from None
