"""Options written out as a whole command, or as a model file's keys, for an error to offer."""

import json
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence

from lpmdp.base.errors import InputError, OptionNeeded

Options = Mapping[str, object]

_REPEATED = ("where", "merge", "ignore", "fix")


def command_line(words: Sequence[str], options: Options) -> str:
    """Quoted for a shell, so that a header stays text whatever is in it."""
    parts = ["lpmdp", *(f"./{word}" if word.startswith("-") else word for word in words)]
    for name, given in options.items():
        flag = "--" + name.rstrip("_").replace("_", "-")
        if given is True:
            parts.append(flag)
        for value in () if isinstance(given, bool) else _values(name, given):
            parts += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return shlex.join(parts)


def as_keys(options: Options) -> str:
    return ", ".join(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in options.items())


def offering(error: OptionNeeded, given: Options, written: Callable[[Options], str]) -> InputError:
    """The fault, and a line for each reading: the given options with that reading's, as `written`."""
    lines = [error.fault]
    for reading, options in error.choices.items():
        whole = {**given, **options}
        if isinstance(earlier := given.get("ignore"), list | tuple) and isinstance(more := options.get("ignore"), list):
            whole["ignore"] = [*earlier, *more]
        lines += [f"{reading[0].upper()}{reading[1:]}:", f"  {written(whole)}"]
    return InputError("\n".join(lines))


def _values(name: str, given: object) -> Iterator[str]:
    if isinstance(given, Mapping):
        yield from (f"{key}={_joined(value)}" for key, value in given.items())
    elif isinstance(given, list | tuple) and name in _REPEATED:
        yield from map(_joined, given)
    else:
        yield _joined(given)


def _joined(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
