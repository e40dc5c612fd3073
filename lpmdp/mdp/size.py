"""The size limit, which refuses a model before its memory is taken."""

import os

from lpmdp.base.errors import InputError

VARIABLE = "LPMDP_MAX_SIZE"
DEFAULT = 100_000_000
BYTES_PER_ENTRY = 80


def size_limit() -> float:
    try:
        return float(os.environ.get(VARIABLE, DEFAULT))
    except ValueError:
        raise InputError(f"{VARIABLE} is not a number. Set it to a number of entries, such as 2e8.") from None


def check_size(entries: float) -> None:
    """`entries` counts what the model would store: transition probabilities, or pairs if its kernel is structured."""
    if entries > (limit := size_limit()):
        entries = min(entries, 1e300)
        raise InputError(
            f"the model would store {entries:.3g} entries, and need about {entries * BYTES_PER_ENTRY / 2**30:.3g} GiB. "
            f"The limit is {limit:.3g} entries. Make it smaller, or raise the limit in the environment variable "
            f"{VARIABLE}."
        )
