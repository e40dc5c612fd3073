"""Rules that forbid or force an action in given states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP


@dataclass(frozen=True)
class Rule:
    """`action` is a name, such as `minimal`, or a full label, such as `minimal/0.75`. No `states` means all."""

    action: str
    states: Iterable[str | int] | None = None
    verb: ClassVar[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "action", str(self.action))
        if self.states is not None:
            given = [self.states] if isinstance(self.states, str | int) else self.states
            object.__setattr__(self, "states", tuple(map(str, given)))

    def __str__(self) -> str:
        where = "every state" if self.states is None else f"state {listed(self.states)}"
        return f"{self.verb} {quoted(self.action)} in {where}"

    def to_keys(self) -> Json:
        """As a `[[rules]]` table."""
        return {self.verb: self.action} | ({} if self.states is None else {"states": list(self.states)})

    def bars(self, mdp: MDP) -> Bools:
        """The pairs that the rule takes away."""
        named = matching(mdp.actions, "action", [self.action])[mdp.action_of(np.arange(mdp.pair_count))]
        barred = named if self.verb == "forbid" else ~named
        if self.states is None:
            return barred
        return barred & mdp.per_pair(matching(mdp.states, "state", map(str, self.states)))


class Forbid(Rule):
    """Never take this action in these states.

    Parameters
    ----------
    action : str
        A name, such as `minimal`, or a full label, such as `minimal/0.75`.
    states : iterable, optional
        By default, all.

    Examples
    --------
    >>> print(lpmdp.Forbid("major", [5, 6]))
    forbid "major" in state 5 and 6
    """

    verb = "forbid"


class Force(Rule):
    """Always take this action in these states.

    Parameters
    ----------
    action : str
        A name, such as `minimal`, or a full label, such as `minimal/0.75`.
    states : iterable, optional
        By default, all.

    Examples
    --------
    >>> print(lpmdp.Force("major", [5, 6]))
    force "major" in state 5 and 6
    """

    verb = "force"


def apply_rules(mdp: MDP, rules: Sequence[Rule]) -> MDP:
    for rule in rules:
        try:
            mdp = mdp.restricted(~rule.bars(mdp), "would have no action left. Loosen the rule")
        except InputError as error:
            raise InputError(f"the rule to {rule}: {error}") from None
    return mdp


def matching(labels: Labels, column: str, names: Iterable[str]) -> Bools:
    """The items whose entry in the column, or whose whole label, is one of the names."""
    wanted = set(names)
    known = dict.fromkeys([*labels.columns[column], *labels.texts])
    if unknown := sorted(wanted - known.keys()):
        raise InputError(f"unknown {column} {quoted(unknown[0])}. {suggestion(unknown[0], known)}")
    return np.array([a in wanted or b in wanted for a, b in zip(labels.columns[column], labels.texts, strict=True)])
