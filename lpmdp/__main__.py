"""`python -m lpmdp`."""

from lpmdp.cli.main import run

run()
