"""An MDP from a table of transitions and a table of costs, with one named check for each fault."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted, suggestion
from lpmdp.mdp.building import RESERVED_NAMES, ROW_SUM_TOLERANCE, Pairs, build_mdp, first_pairs, stochastic
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.typed import TypedPair, TypedPairs
from lpmdp.tables.reading import read_table
from lpmdp.tables.sheet import Sheet

TRANSITION_COLUMNS = ("state", "action", "next_state", "probability")
COST_COLUMNS = ("state", "action")
_NOTE_COLUMNS = ("note", "notes", "comment", "comments", "remark", "remarks")


def mdp_from_frames(transitions: Any, costs: Any, objective: Objective) -> MDP:
    tables = Tables(
        read_table(transitions, TRANSITION_COLUMNS, name="transitions"), read_table(costs, COST_COLUMNS, name="costs")
    )
    return build_mdp(tables.pairs(), objective)


@dataclass(frozen=True)
class Tables:
    transitions: Sheet
    costs: Sheet

    def pairs(self) -> Pairs:
        rows = self._pair_rows()
        states = {name: index for index, name in enumerate(dict.fromkeys(state for state, _ in rows))}
        actions = {name: index for index, name in enumerate(dict.fromkeys(action for _, action in rows))}
        state = np.array([states[name] for name, _ in rows])
        action = np.array([actions[name] for _, name in rows])
        cost = self._cost(state)
        kept = np.argsort(state, kind="stable")
        kept = kept[cost[kept] < np.inf]
        matrix = self._matrix(rows, states, kept)[kept]
        duration = self.costs.numbers("duration") if "duration" in self.costs else None
        if duration is not None:
            self.costs.require(duration >= 0, "duration", "It must be 0 or more.")
        return Pairs(
            first_pair=first_pairs(state[kept], len(states)),
            cost=cost[kept],
            kernel=stochastic(matrix, matrix.sum(axis=1)),
            measures={name: self.costs.numbers(name)[kept] for name in self._measure_names()},
            states=Labels({"state": list(states)}),
            actions=Labels({"action": list(actions)}),
            action=action[kept],
            duration=None if duration is None else duration[kept],
            sign=self._sign,
        )

    def typed(self) -> TypedPairs:
        """The same figures as fractions, exactly as they were typed."""
        costs, transitions = self.costs, self.transitions
        cost = costs.exact_numbers(self._cost_column)
        duration = costs.exact_numbers("duration") if "duration" in costs else [1] * len(costs)
        measures = {name: costs.exact_numbers(name) for name in self._measure_names()}
        pairs = {
            key: TypedPair(
                cost=int(self._sign) * Fraction(cost[row]),
                duration=Fraction(duration[row]),
                measures={name: Fraction(amounts[row]) for name, amounts in measures.items()},
                successors={},
            )
            for key, row in self._pair_rows().items()
            if isinstance(cost[row], Fraction | int)
        }
        moves = zip(*map(transitions.labels, TRANSITION_COLUMNS[:3]), strict=True)
        for (state, action, following), chance in zip(moves, transitions.exact_numbers("probability"), strict=True):
            if pair := pairs.get((state, action)):
                pair.successors[following] = pair.successors.get(following, 0) + Fraction(chance)
        return pairs

    @property
    def _cost_column(self) -> str:
        given = [name for name in ("cost", "reward") if name in self.costs]
        if len(given) != 1:
            found = 'both "cost" and "reward"' if given else 'no column "cost" or "reward"'
            raise InputError(f"{self.costs.name}: it has {found}. Give one: costs are minimised, rewards maximised.")
        return given[0]

    @property
    def _sign(self) -> float:
        return -1.0 if self._cost_column == "reward" else 1.0

    def _pair_rows(self) -> dict[tuple[str, str], int]:
        rows: dict[tuple[str, str], int] = {}
        for row, key in enumerate(zip(self.costs.labels("state"), self.costs.labels("action"), strict=True)):
            if rows.setdefault(key, row) != row:
                raise self.costs.fault([rows[key], row], f"{_pair(*key)} is listed twice. Keep one row.")
        return rows

    def _cost(self, state: Ints) -> Floats:
        column, barred = self._cost_column, "inf" if self._sign > 0 else "-inf"
        cost = self._sign * self.costs.numbers(column, infinite=True)
        self.costs.require(cost > -np.inf, column, f"Write a number, or {barred} to bar the action.")
        allowed = np.bincount(state, weights=cost < np.inf)
        if not allowed.all():
            rows = np.flatnonzero(state == allowed.argmin())
            name = quoted(self.costs.cells("state")[rows[0]])
            raise self.costs.fault(rows, f"every action of state {name} has a {column} of {barred}. Allow one.")
        return cost

    def _measure_names(self) -> list[str]:
        own = (*COST_COLUMNS, "cost", "reward", "duration", *_NOTE_COLUMNS)
        names = [name for name in self.costs.columns if name not in own and self.costs.is_numeric(name)]
        if taken := next((name for name in names if name in RESERVED_NAMES), None):
            cure = 'Rename it. For availability, give a column "downtime".'
            raise InputError(f"{self.costs.name}: the column {quoted(taken)} names a figure that is derived. {cure}")
        return names

    def _matrix(self, rows: dict[tuple[str, str], int], states: dict[str, int], kept: Ints) -> sparse.csr_array:
        """A row of probabilities for each row of the costs."""
        sheet = self.transitions
        keys = list(zip(sheet.labels("state"), sheet.labels("action"), strict=True))
        pair = np.array([rows.get(key, -1) for key in keys])
        if pair.min() < 0:
            state, action = keys[int(pair.argmin())]
            near = (
                suggestion(action, (a for s, a in rows if s == state)) if state in states else suggestion(state, states)
            )
            message = f"{_pair(state, action)} has no row in {self.costs.name}. Add one. {near}"
            raise sheet.fault(int(pair.argmin()), message)
        following = np.array([states.get(name, -1) for name in sheet.labels("next_state")])
        if following.min() < 0:
            name = sheet.cells("next_state")[int(following.argmin())]
            message = f"next state {quoted(name)} has no action in {self.costs.name}. Add one."
            raise sheet.fault(int(following.argmin()), f"{message} {suggestion(name, states)}")
        chance = sheet.numbers("probability")
        sheet.require((chance >= 0) & (chance <= 1 + ROW_SUM_TOLERANCE), "probability", "It must be from 0 to 1.")
        sums = np.bincount(pair, weights=chance, minlength=len(rows))
        if len(wrong := kept[np.abs(sums[kept] - 1) > ROW_SUM_TOLERANCE * (1 + 1e-9)]):
            row = int(wrong[0])
            name, entries = _pair(*list(rows)[row]), np.flatnonzero(pair == row)
            if not len(entries):
                raise self.costs.fault(row, f"{name} has no rows in {sheet.name}. Add them, or delete this row.")
            raise sheet.fault(entries, f"the probabilities of {name} add up to {figure(sums[row])}, not 1.")
        return sparse.csr_array((chance, (pair, following)), shape=(len(rows), len(states)))


def _pair(state: str, action: str) -> str:
    return f"state {quoted(state)}, action {quoted(action)}"
