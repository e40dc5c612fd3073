"""Rules that forbid or force an action in given states."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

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

    action: Hashable
    states: Iterable[Hashable] | Callable[[Any], bool] | None = None

    verb: ClassVar[str]

    def __post_init__(self) -> None:
        if isinstance(self.action, int | float | np.number):
            object.__setattr__(self, "action", str(self.action))
        if self.states is not None and not callable(self.states):
            is_one = (
                isinstance(self.states, str) or hasattr(self.states, "_fields") or not isinstance(self.states, Iterable)
            )
            given = [self.states] if is_one else self.states
            object.__setattr__(
                self,
                "states",
                tuple(str(each) if isinstance(each, int | float | np.number) else each for each in given),
            )

    @property
    def is_text(self) -> bool:
        return not callable(self.states) and all(isinstance(each, str) for each in (self.action, *(self.states or ())))

    def in_text(self, mdp: MDP) -> "Rule":
        """The same rule on this MDP, as a file can hold it."""
        action = self.action
        if not isinstance(action, str):
            action = mdp.actions.texts[int(matching(mdp.actions, "action", [action]).argmax())]
        names = (
            None
            if self.states is None
            else dict.fromkeys(itertools.compress(mdp.states.columns["state"], self._where(mdp)))
        )
        return type(self)(action, names)

    def _where(self, mdp: MDP) -> Bools:
        if not callable(self.states):
            return matching(mdp.states, "state", self.states or ())
        holds = []
        for state in mdp.states.originals("state", range(mdp.state_count)):
            try:
                holds.append(bool(self.states(state)))
            except Exception as error:
                raise InputError(f"its test of the state {state!r} raised {error!r}.") from error
        return np.array(holds)

    def __str__(self) -> str:
        where = (
            "every state"
            if self.states is None
            else "the states that pass its test"
            if callable(self.states)
            else f"state {listed(self.states)}"
        )
        return f"{self.verb} {quoted(self.action)} in {where}"

    def to_keys(self) -> Json:
        """As a `[[rules]]` table."""
        return {self.verb: self.action} | ({"states": list(self.states)} if isinstance(self.states, Iterable) else {})

    def bars(self, mdp: MDP) -> Bools:
        """The pairs that the rule takes away."""
        named = matching(mdp.actions, "action", [self.action])[mdp.action_of(np.arange(mdp.pair_count))]
        barred = named if self.verb == "forbid" else ~named
        if self.states is None:
            return barred
        return barred & mdp.per_pair(self._where(mdp))


class Forbid(Rule):
    """Never take this action in these states.

    Parameters
    ----------
    action : hashable
        A name, such as `minimal`; a full label, such as `minimal/0.75`; or an action of your own function.
    states : iterable or callable, optional
        The states, or a test of a state. By default, all.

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
    action : hashable
        A name, such as `minimal`; a full label, such as `minimal/0.75`; or an action of your own function.
    states : iterable or callable, optional
        The states, or a test of a state. By default, all.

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
            raise InputError(f"the rule to {rule}: {error}") from error.__cause__
    return mdp


def matching(labels: Labels, column: str, names: Iterable[Hashable]) -> Bools:
    """The items whose entry in the column, whose whole label, or whose object is one of the names."""
    places = {each: at for at, each in enumerate(labels.objects or ())}
    wanted = {labels.columns[column][places[name]] if name in places else str(name) for name in names}
    known = dict.fromkeys([*labels.columns[column], *labels.texts])
    if unknown := sorted(wanted - known.keys()):
        raise InputError(f"unknown {column} {quoted(unknown[0])}. {suggestion(unknown[0], known)}")
    return np.array([a in wanted or b in wanted for a, b in zip(labels.columns[column], labels.texts, strict=True)])
