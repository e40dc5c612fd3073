"""The reduction for limits on probabilities.

The MDP's states also hold the period and whether each event has happened, and each such limit is then one row of the
linear program. The policy may depend on both, so it is reported on those states and not in the kind's own terms.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Section, Series
from lpmdp.base.words import listed, quoted
from lpmdp.mdp.chance import Chance
from lpmdp.mdp.event_tracking import ChanceLimit, event_columns, track_events
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.labels import label_text
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Step
from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.solving.context import Context, Options, Use
from lpmdp.solving.reductions.base import ModelReduction
from lpmdp.solving.reductions.table import IN_CONTINUOUS_TIME, why_chances_are_refused
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.policy_words import state_phrases

# The policy in words has at most this many lines after those of period 1, so that it fits on a screen.
_MAX_LINES = 14
# A line names at most this many states for one action.
_MAX_STATES_LISTED = 8
# A line gives at most this many actions.
_MAX_ACTIONS_LISTED = 6
# A map has room for this many states, and a reader can tell this many colours apart.
_MAX_STATES_MAPPED = 40
_MAX_ACTIONS_MAPPED = 7

_NOT_EXACT = "exact arithmetic does not cover a limit on a probability. Leave out exact: the certificate still applies."


class ChanceReduction(ModelReduction):
    refusals: ClassVar[Mapping[Use, str]] = {
        Use.PROGRAM: "a limit on a probability cannot be exported or put in your own program. Leave it out, or solve.",
        Use.STORM: "a .drn file has no place for a limit on a probability. Leave it out.",
        Use.POLICY_TABLE: (
            "a policy of your own cannot be checked against a limit on a probability, whose states also hold the "
            "period and the event. Leave out the policy or that limit."
        ),
        Use.FRONTIER: "a frontier cannot keep a limit on a probability. Leave it out, or sweep the other bound.",
        Use.COMPARE: "compare cannot keep a limit on a probability. Leave it out, or solve each alternative with it.",
        Use.CHECK_VALUES: "values cannot be checked under a limit on a probability. Leave it out, or use verify.",
        Use.VERIFY_EXACTLY: _NOT_EXACT,
    }

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if reason := why_chances_are_refused(context):
            raise InputError(f"a limit on a probability {reason}")

    def checked_options(self, options: Options) -> Options:
        if options.exact:
            raise InputError(_NOT_EXACT)
        return options

    def limits(self, limits: Sequence[Limit]) -> Sequence[Limit]:
        columns = iter(event_columns(self.context.chances))
        return [self._as_row(limit, next(columns)) if isinstance(limit, Chance) else limit for limit in limits]

    def _as_row(self, chance: Chance, column: str) -> ChanceLimit:
        in_text = chance if chance.is_text else chance.in_text(super().mdp())
        return ChanceLimit(in_text.description, max=chance.max, name=chance.label, chance=in_text, column=column)

    def mdp(self, choice: ChoiceValues = None) -> MDP:
        own = super().mdp(choice)
        if own.continuous:
            raise InputError(f"a limit on a probability {IN_CONTINUOUS_TIME}")
        return track_events(own, [chance if chance.is_text else chance.in_text(own) for chance in self.context.chances])

    def has_further_decisions(self, found: Findings) -> bool:
        """A kind's further decisions, such as a simple rule, would know nothing of the events."""
        return False

    def charts(self, found: Findings) -> list[Chart]:
        return _map_by_period(found)

    def invert(self, found: Findings) -> Findings:
        return ChanceFindings(**{member.name: getattr(found, member.name) for member in fields(found)})


def _map_by_period(found: Findings) -> list[Chart]:
    """Map the likeliest action in each reached state in which no event has happened, if a figure can hold them all."""
    mdp = found.plan.mdp
    problem = found.context.problem
    events = event_columns(found.context.chances)
    columns = mdp.states.columns
    own_columns = [column for name, column in columns.items() if name not in ("period", *events)]
    reached = np.flatnonzero(found.plan.state_occupation > 0).tolist()
    states = [state for state in reached if not any(columns[event][state] for event in events)]
    labels = [label_text(column[state] for column in own_columns) for state in states]
    distinct = set(labels)
    if not 0 < len(distinct) <= _MAX_STATES_MAPPED:
        return []
    actions = mdp.action_of(found.plan.policy.main_pairs(mdp)[states])
    if len(set(actions.tolist())) > _MAX_ACTIONS_MAPPED:
        return []
    # The model's own order comes first, and then any state that exists only in later periods.
    rows = [label for label in dict.fromkeys([*opening_states(mdp), *labels]) if label in distinct]
    periods = sorted({columns["period"][state] for state in states})
    x = np.array([periods.index(columns["period"][state]) for state in states], dtype=float)
    y = np.array([rows.index(label) for label in labels], dtype=float)
    series = [
        Series(mdp.actions.in_words(mdp.actions.texts[code]), x[actions == code], y[actions == code], "cells")
        for code in np.unique(actions)
    ]
    is_mixed = np.isin(states, mdp.state_of(found.plan.policy.pairs[found.plan.policy.probability < 1]))
    if is_mixed.any():
        series.append(Series("a mix of this and another", x[is_mixed], y[is_mixed], "rings"))
    x_names = [str(period) for period in periods]
    if mdp.stages is None and all(columns[event][states[-1]] is None for event in events):
        x_names[-1] += " on"
    y_names = [mdp.states.in_words(label) for label in rows]
    title = "The policy by period, before any limited event"
    return [Chart("by-period", title, "period", problem.state_noun, series, x_names=x_names, y_names=y_names)]


@dataclass(frozen=True, eq=False)
class ChanceFindings(Findings):
    """The findings on an MDP that tracks events."""

    def simulator(self) -> Step | None:
        """The kind's own simulator does not know these states, so the runs draw from the MDP's outcomes."""
        return None

    def policy_in_words(self) -> list[Section]:
        """Give the first decision, and then a line for each period and set of events that the policy can reach."""
        mdp = self.plan.mdp
        columns = [mdp.states.columns[name] for name in ("period", *event_columns(self.context.chances))]
        reached = np.flatnonzero(self.plan.state_occupation > 0).tolist()
        groups = itertools.groupby(reached, lambda state: tuple(column[state] for column in columns))
        first, *later = [(key, list(states)) for key, states in groups]
        lines = [
            f"{self._name_layer(*key)}: {'; '.join(self._describe_states(states))}"
            for key, states in later[:_MAX_LINES]
        ]
        if len(later) > _MAX_LINES:
            lines.append("The full policy has the rest.")
        opening = self._describe_states(first[1])
        if self.plan.policy.is_randomised(mdp):
            (lines or opening).append("For a mix, draw lots each time.")
        return [Section("Policy in period 1", opening), Section("Later, in the states that it can reach", lines)]

    def _name_layer(self, period: int, *happened: bool | None) -> str:
        if self.plan.mdp.stages is None and all(flag is None for flag in happened):
            return f"from period {period} on"
        chances = self.context.chances
        events = [chance.event for chance in chances]
        if len(set(events)) < len(events):
            events = [f"the event of {quoted(chance.label)}" for chance in chances]
        clauses = [
            f"{'after' if flag else 'before'} {event}"
            for flag, event in zip(happened, events, strict=True)
            if flag is not None
        ]
        return ", ".join([f"period {period}", *clauses])

    def _describe_states(self, states: list[int]) -> list[str]:
        """Return, for each action, the states among these that take it."""
        problem = self.context.problem
        mdp = self.plan.mdp
        added = ("period", *event_columns(self.context.chances))
        own_columns = [column for name, column in mdp.states.columns.items() if name not in added]
        by_phrase: dict[str, list[str]] = {}
        for state, phrase in zip(states, state_phrases(problem, self.plan, states), strict=True):
            # Semicolons will separate the states, so they cannot also separate the actions of a mix.
            words = phrase.replace("; or ", ", or ")
            label = label_text(column[state] for column in own_columns)
            by_phrase.setdefault(words, []).append(mdp.states.in_sentence(label))
        if len(by_phrase) == 1 and len(states) > 1:
            return list(by_phrase)
        parts = [
            f"at {problem.state_noun} {listed(names, most=_MAX_STATES_LISTED)}, {phrase}"
            for phrase, names in by_phrase.items()
        ]
        return parts if len(parts) <= _MAX_ACTIONS_LISTED else [*parts[:_MAX_ACTIONS_LISTED], "and so on"]
