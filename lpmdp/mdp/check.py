"""The outcome of one check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lpmdp.base.outline import Json, Section

TOLERANCE = 1e-9
"""The error that a check allows, as a share of the figure that it is about."""
CANCELLING = 1e-4
"""Where amounts of both signs add up to less than this share of their sizes, that share stands for the figure."""


@dataclass(frozen=True)
class Check:
    """`says` states what was shown, or what is wrong. `figures` are the measurements behind it."""

    passed: bool
    says: str
    figures: Json = field(default_factory=dict)
    history: Sequence[tuple[int, float, float]] = ()
    """For an iteration, its bounds on the cost rate as they closed."""


def as_dicts(checks: Mapping[str, Check]) -> dict[str, Json]:
    return {name: {"passed": bool(c.passed), **c.figures, "says": c.says} for name, c in checks.items()}


def checks_section(checks: Mapping[str, Check]) -> Section:
    lines = [f"{name.replace('_', ' ')}: {'passed' if c.passed else 'FAILED'}: {c.says}." for name, c in checks.items()]
    return Section("Checks", lines)
