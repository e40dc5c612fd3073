"""Reading a model from a table of transitions and a table of costs. Each error names the rows at fault.

A cost, a reward or a measure may also be given for each transition. Its expectation is then added to the pair's amount,
and each row of the transitions is kept as an outcome. A transition may have its own duration too.
The transitions may also have intervals or counts, which `uncertain_columns` reads.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted, suggestion
from lpmdp.mdp.builders.listing import Listing, OutcomeAmounts, RowLabels, unusable_rows
from lpmdp.mdp.builders.table_columns import DURATION_DEVIATION, measure_names, read_tables
from lpmdp.mdp.builders.uncertain_columns import HIGH, LOW, has_uncertainty, read_listing, require_matching_shares
from lpmdp.mdp.exact_pairs import ExactPair, ExactPairs
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Outcomes, StoredOutcomes, store_outcomes, varies
from lpmdp.mdp.pairs import ROW_SUM_TOLERANCE, Definition, Pairs, first_pairs, rows_of_pairs, stochastic
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.numbers import Number
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

# A duration and its deviation may cancel to this share of the duration, below 0, by rounding alone.
_ROUNDING = 1e-12
# A sum that misses 1 by exactly the tolerance, as typed, must not be refused because of rounding.
_SUM_TOLERANCE = ROW_SUM_TOLERANCE * (1 + 1e-9)


def read_frames(transitions: object, costs: Source | None, objective: Objective) -> Definition:
    """Read the arguments of `MDP.from_frames`."""
    return Definition(Tables(*read_tables(transitions, costs, Path(), Wanted())).pairs(), objective)


@dataclass(frozen=True)
class Tables:
    """The two tables of a model. If `costs` is None, the pairs are those that the transitions name."""

    transitions: Sheet
    costs: Sheet | None

    def pairs(self) -> Pairs:
        """Return the pairs, sorted by state, without those that an infinite cost bars."""
        return self._pairs

    @cached_property
    def _pairs(self) -> Pairs:
        actions = {name: index for index, name in enumerate(dict.fromkeys(action for _, action in self._rows))}
        state = np.array([self._states[name] for name, _ in self._rows])
        action = np.array([actions[name] for _, name in self._rows])
        cost = self._cost(state)
        duration = self._durations
        kept = np.argsort(state, kind="stable")
        kept = kept[cost[kept] < np.inf]
        matrix = self._matrix(kept)[kept]
        pairs = Pairs(
            first_pair=first_pairs(state[kept], len(self._states)),
            cost=cost[kept],
            kernel=stochastic(matrix, matrix.sum(axis=1)),
            measures={name: self._amounts(name)[kept] for name in self._measure_names},
            states=Labels({"state": list(self._states)}),
            actions=Labels({"action": list(actions)}),
            action=action[kept],
            duration=None if duration is None else self._mean(duration)[kept],
            sign=self._sign,
            by_outcome=self._outcomes(kept),
        )
        return replace(pairs, uncertain=self._uncertain_rows(pairs, kept))

    def _uncertain_rows(self, pairs: Pairs, kept: Ints) -> UncertainRows | None:
        """Read the intervals or counts of the `kept` pairs. Beside a probability, an error is kept for later."""
        moves = self.transitions
        if not has_uncertainty(moves):
            return None
        cost = None
        if "cost" in moves:
            cost = moves.numbers("cost", infinite=True)
        elif "reward" in moves:
            cost = -moves.numbers("reward", infinite=True)
        measures = {name: moves.numbers(name) for name in self._measure_names if name in moves}
        amounts = OutcomeAmounts(cost, measures, self._durations)
        try:
            require_matching_shares(self._listing, kept)
            return self._listing.uncertain_rows(RowLabels.of(pairs), kept, amounts)
        except InputError as error:
            if "probability" not in moves:
                raise
            return unusable_rows(pairs, str(error))

    @cached_property
    def _listing(self) -> Listing:
        keys = list(self._rows)
        given = self._probabilities if "probability" in self.transitions else None
        describe = partial(_describe_pair_at, keys)
        return read_listing(self.transitions, self._pair, len(keys), self._next_state, describe, given)

    def typed(self) -> ExactPairs:
        """Return the same pairs with their figures as fractions, exactly as they were typed."""
        costs_and_rewards = zip(self._exact_amounts("cost"), self._exact_amounts("reward"), strict=True)
        cost = [paid - earned for paid, earned in costs_and_rewards]
        timed = any("duration" in sheet for sheet in self._sheets)
        duration = self._exact_amounts("duration") if timed else [1] * len(cost)
        deviation = self._exact_amounts(DURATION_DEVIATION)
        measures = {name: self._exact_amounts(name) for name in self._measure_names}
        successors: list[dict[str, Fraction]] = [{} for _ in cost]
        for pair, next_state, probability in zip(
            self._pair, self._next_state_names, self._exact_probabilities, strict=True
        ):
            successors[pair][next_state] = successors[pair].get(next_state, 0) + probability
        return {
            key: ExactPair(
                cost=Fraction(cost[pair]),
                duration=Fraction(duration[pair] + deviation[pair]),
                measures={name: Fraction(amounts[pair]) for name, amounts in measures.items()},
                successors=successors[pair],
            )
            for pair, key in enumerate(self._rows)
            if isinstance(cost[pair], Fraction | int)
        }

    @property
    def has_random_durations(self) -> bool:
        """Whether the duration of some pair depends on its outcome."""
        if self._durations is None:
            return False
        return bool(np.any((self._durations != self._mean(self._durations)[self._pair]) & (self._probabilities > 0)))

    def doubts(self) -> list[str]:
        """Return warnings about the two tables."""
        return self._unusable_uncertainty() + self._doubled_amounts()

    def _unusable_uncertainty(self) -> list[str]:
        """Warn of columns that seem meant as intervals or counts, and are not valid as such.

        A lone column in a table that holds everything is an ordinary measure, and draws no warning.
        """
        moves = self.transitions
        if not has_uncertainty(moves) or (self.costs is None and not (LOW.name in moves and HIGH.name in moves)):
            return []
        uncertain = self._pairs.uncertain
        if uncertain is None or uncertain.stated.fault is None:
            return []
        return [f"The uncertainty of the probabilities was not read. {uncertain.stated.fault}"]

    def _doubled_amounts(self) -> list[str]:
        """Warn of each amount that seems to be written in both tables, and so counts twice."""
        if self.costs is None:
            return []
        warnings = []
        for name in ("cost", "reward", *self._measure_names):
            if name not in self.costs.cast or name not in self.transitions.cast:
                continue
            by_pair = self.costs.numbers(name, infinite=True)
            if by_pair.any() and np.allclose(by_pair, self._expected(name), atol=0):
                warnings.append(
                    f"{quoted(name)} is the same in {self.costs.name} and in {self.transitions.name}, and the two add "
                    "up. If it is one figure written twice, delete one column."
                )
        return warnings

    @property
    def _sheets(self) -> list[Sheet]:
        """The tables, with the one that lists the pairs first."""
        return [self.transitions] if self.costs is None else [self.costs, self.transitions]

    @cached_property
    def _rows(self) -> dict[tuple[str, str], int]:
        """Each pair's first row in the sheet that lists them."""
        rows: dict[tuple[str, str], int] = {}
        sheet = self._sheets[0]
        for row, key in enumerate(zip(sheet.labels("state"), sheet.labels("action"), strict=True)):
            if rows.setdefault(key, row) != row and sheet is self.costs:
                raise sheet.fault([rows[key], row], f"{_describe_pair(*key)} is listed twice. Keep one row.")
        return rows

    @cached_property
    def _states(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(dict.fromkeys(state for state, _ in self._rows))}

    @cached_property
    def _pair(self) -> Ints:
        """The pair of each row of the transitions."""
        sheet = self.transitions
        states = self._states
        places = {key: position for position, key in enumerate(self._rows)}
        known_actions = (action for _, action in places)
        keys = list(zip(sheet.labels("state", states), sheet.labels("action", known_actions), strict=True))
        pair = np.array([places.get(key, -1) for key in keys])
        if pair.min() < 0:
            state, action = keys[int(pair.argmin())]
            if state in states:
                hint = suggestion(action, (name for owner, name in places if owner == state))
            else:
                hint = suggestion(state, states)
            message = f"{_describe_pair(state, action)} has no row in {self._sheets[0].name}. Add one."
            raise sheet.fault(int(pair.argmin()), f"{message} {hint}")
        return pair

    @cached_property
    def _next_state_names(self) -> list[str]:
        names = self.transitions.labels("next_state", self._states)
        unknown = next((name for name in names if name not in self._states), None)
        if unknown:
            message = f"next state {quoted(unknown)} has no action in {self._sheets[0].name}. Add one."
            raise self.transitions.fault(names.index(unknown), f"{message} {suggestion(unknown, self._states)}")
        return names

    @cached_property
    def _next_state(self) -> Ints:
        return np.array([self._states[name] for name in self._next_state_names])

    @cached_property
    def _probabilities(self) -> Floats:
        if "probability" not in self.transitions:
            return self._listing.probability
        probability = self.transitions.numbers("probability")
        within = (probability >= 0) & (probability <= 1 + ROW_SUM_TOLERANCE)
        self.transitions.require(within, "probability", "It must be from 0 to 1.")
        return probability

    @cached_property
    def _exact_probabilities(self) -> list[Fraction]:
        if "probability" in self.transitions:
            return [Fraction(probability) for probability in self.transitions.exact_numbers("probability")]
        counts = self._listing.counts
        if counts is None:
            return [Fraction(probability) for probability in self._probabilities]
        totals = np.bincount(self._pair, counts.round())[self._pair]
        return [
            Fraction(round(count), round(total)) if total else Fraction(share)
            for count, total, share in zip(counts.tolist(), totals.tolist(), self._probabilities.tolist(), strict=True)
        ]

    @cached_property
    def _measure_names(self) -> list[str]:
        return list(dict.fromkeys(name for sheet in self._sheets for name in measure_names(sheet)))

    @cached_property
    def _sign(self) -> float:
        """1 if the tables give costs, and −1 if they give rewards."""
        for sheet in self._sheets:
            if "cost" in sheet and "reward" in sheet:
                cure = "Give one: costs are minimised, rewards maximised."
                raise InputError(
                    f"{sheet.name}: it has both {sheet.column('cost')} and {sheet.column('reward')}. {cure}"
                )
        given = [name for sheet in self._sheets for name in ("cost", "reward") if name in sheet]
        if not given:
            cure = "Give one, or a table of costs: costs are minimised, rewards maximised."
            raise InputError(f'{self._sheets[0].name}: it has no column "cost" or "reward". {cure}')
        return -1.0 if given[0] == "reward" else 1.0

    def _cost(self, state: Ints) -> Floats:
        """Return each pair's cost to minimise, and check that every state keeps an action. `state` is by pair."""
        word = "cost" if self._sign > 0 else "reward"
        barred = "inf" if self._sign > 0 else "-inf"
        for sheet in self._sheets:
            for name, sign in (("cost", 1), ("reward", -1)):
                if name in sheet:
                    rule = f"Write a number, or {sign * np.inf} to bar the action."
                    sheet.require(sign * sheet.numbers(name, infinite=True) > -np.inf, name, rule)
        cost = self._amounts("cost") - self._amounts("reward")
        allowed = np.bincount(state, weights=cost < np.inf)
        if not allowed.all():
            name = list(self._states)[int(allowed.argmin())]
            rows = [row for (owner, _), row in self._rows.items() if owner == name]
            raise self._sheets[0].fault(
                rows, f"every action of state {quoted(name)} has a {word} of {barred}. Allow one."
            )
        return cost

    @cached_property
    def _durations(self) -> Floats | None:
        """The duration of each transition, or None in a model that runs in periods."""
        timed = [sheet for sheet in self._sheets if "duration" in sheet]
        if not timed:
            return None
        for sheet in timed:
            sheet.require(sheet.numbers("duration") >= 0, "duration", "It must be 0 or more.")
        if self.costs is None or "duration" not in self.costs:
            return self.transitions.numbers("duration")
        durations = self.costs.numbers("duration")[self._pair]
        if "duration" in self.transitions:
            rule = (
                f"It differs from the one in {self.costs.name}. To let it depend on what follows, delete that column."
            )
            self.transitions.require(self.transitions.numbers("duration") == durations, "duration", rule)
        if DURATION_DEVIATION not in self.transitions:
            return durations
        adjusted = durations + self.transitions.numbers(DURATION_DEVIATION)
        self.transitions.require(
            adjusted >= -_ROUNDING * durations, DURATION_DEVIATION, "It takes the duration under 0."
        )
        return np.maximum(adjusted, 0)

    def _mean(self, amounts: Floats) -> Floats:
        """Return each pair's expectation of an amount by transition. It is exact where the amounts are all equal."""
        possible = np.flatnonzero(self._probabilities > 0)
        common = np.zeros(len(self._rows))
        common[self._pair[possible]] = amounts[possible]
        sums = np.bincount(self._pair, self._probabilities, len(common))
        excess = np.bincount(self._pair, self._probabilities * (amounts - common[self._pair]), len(common))
        return common + excess / np.where(sums > 0, sums, 1)

    def _outcomes(self, kept: Ints) -> StoredOutcomes | None:
        """Store each possible transition of the `kept` pairs, with its own amounts added to its pair's."""
        moves = self.transitions
        if not any(name in moves for name in ("cost", "reward", "duration", DURATION_DEVIATION, *self._measure_names)):
            return None
        possible = np.flatnonzero(self._probabilities > 0)
        origin, rows = rows_of_pairs(self._pair[possible], len(self._rows), kept)
        rows = possible[rows]

        def total(name: str) -> Floats:
            amounts = np.zeros(len(rows))
            infinite = name in ("cost", "reward")
            if self.costs is not None and name in self.costs:
                amounts += self.costs.numbers(name, infinite=infinite)[self._pair[rows]]
            if name in moves:
                amounts += moves.numbers(name, infinite=infinite)[rows]
            return amounts

        duration = None if self._durations is None else self._durations[rows]
        table = Outcomes(
            origin=origin,
            probability=self._probabilities[rows],
            next_state=self._next_state[rows],
            cost=total("cost") - total("reward"),
            measures={name: total(name) for name in self._measure_names if name in moves},
            duration=duration if duration is not None and varies(origin, duration) else None,
        )
        return store_outcomes(table)

    def _amounts(self, name: str) -> Floats:
        """Return each pair's amount in a column: its entry in the costs, plus the expectation over its transitions."""
        infinite = name in ("cost", "reward")
        by_pair = self.costs.numbers(name, infinite=infinite) if self.costs and name in self.costs.cast else 0.0
        return by_pair + self._expected(name)

    def _expected(self, name: str) -> Floats:
        """Return each pair's expectation of a column of the transitions, or zeros if there is no such column."""
        if name not in self.transitions.cast:
            return np.zeros(len(self._rows))
        amounts = self.transitions.numbers(name, infinite=name in ("cost", "reward"))
        probability = self._probabilities
        sums = np.bincount(self._pair, probability, len(self._rows))
        totals = np.bincount(self._pair, probability * np.where(probability > 0, amounts, 0), len(self._rows))
        return totals / np.where(sums > 0, sums, 1)

    def _exact_amounts(self, name: str) -> list[Number]:
        """Compute `_amounts` in fractions."""
        count = len(self._rows)
        listed = self.costs is not None and name in self.costs.cast
        amounts: list[Number] = self.costs.exact_numbers(name) if self.costs and listed else [Fraction(0)] * count
        if name not in self.transitions.cast or (listed and name == "duration"):
            return amounts
        totals: list[Number] = [Fraction(0)] * count
        sums = [Fraction(0)] * count
        for pair, probability, amount in zip(
            self._pair, self._exact_probabilities, self.transitions.exact_numbers(name), strict=True
        ):
            if probability:  # An infinite amount on an impossible transition does not count.
                totals[pair] += probability * amount
            sums[pair] += probability
        return [by_pair + total / (weight or 1) for by_pair, total, weight in zip(amounts, totals, sums, strict=True)]

    def _matrix(self, kept: Ints) -> sparse.csr_array:
        """Return a row of probabilities for each pair, and check that those of the `kept` pairs sum to 1."""
        pair = self._pair
        next_state = self._next_state
        sums = np.bincount(pair, weights=self._probabilities, minlength=len(self._rows))
        wrong = kept[np.abs(sums[kept] - 1) > _SUM_TOLERANCE]
        if len(wrong):
            key, row = list(self._rows.items())[wrong[0]]
            entries = np.flatnonzero(pair == wrong[0])
            if not len(entries):
                message = (
                    f"{_describe_pair(*key)} has no rows in {self.transitions.name}. Add them, or delete this row."
                )
                raise self._sheets[0].fault(row, message)
            message = f"the probabilities of {_describe_pair(*key)} add up to {figure(sums[wrong[0]])}, not 1."
            raise self.transitions.fault(entries, message)
        return sparse.csr_array((self._probabilities, (pair, next_state)), shape=(len(self._rows), len(self._states)))


def _describe_pair_at(keys: list[tuple[str, str]], pair: int) -> str:
    return _describe_pair(*keys[pair])


def _describe_pair(state: str, action: str) -> str:
    return f"state {quoted(state)}, action {quoted(action)}"
