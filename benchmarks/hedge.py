"""How long an analyst waits for a hedge of the bundled van, whose records are made up."""

import subprocess
import sys
from functools import partial

from benchmarks.measuring import Work, header, measure, row

_DRAWS = 200


def _command(*options: str) -> Work:
    """The time is that of the whole command, with its start-up, its fits and as many fresh draws."""
    arguments = [sys.executable, "-m", "lpmdp", "hedge", "van-from-records", "--draws", str(_DRAWS), *options]
    return lambda: subprocess.run(arguments, check=True, capture_output=True).returncode


def hedges() -> None:
    header(f"A hedge of the van, with {_DRAWS} draws", ["Options", "Seconds"])
    for options in ((), ("--criterion", "regret"), ("--limit", "failures<=0.05", "--confidence", "0.9")):
        row(f"`{' '.join(options)}`" if options else "none", measure(partial(_command, *options)))
