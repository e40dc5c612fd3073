"""Limits that hold in one period of a fleet's plan, as rows over its discounted occupation measure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, suggestion
from lpmdp.mdp.limits import Limit, Row, measure_row
from lpmdp.mdp.model import MDP
from lpmdp.problems.fleet.assets import Assets
from lpmdp.problems.fleet.keys import FleetKeys, Target


@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodLimit(Limit):
    """A bound on a period's plain sum of a measure, or if `states` are given, on the share of assets in them."""

    period: int
    weight: float
    """Turns the period's part of the occupation measure into the figure that is bounded."""
    states: Bools | None = None

    def to_keys(self) -> dict[str, object]:
        return {**super().to_keys(), "period": self.period}

    def row(self, mdp: MDP) -> Row:
        pairs, amounts = period_pairs(mdp, self.period), np.zeros(mdp.pair_count)
        if self.states is not None:
            state = mdp.state_of(np.arange(pairs.start, pairs.stop)) % len(self.states)
            amounts[pairs] = self.weight * self.states[state]
            return Row(amounts, 1.0, in_present_value=True).bounded_by(self)
        whole = measure_row(mdp, self.measure)
        amounts[pairs] = self.weight * whole.amounts[pairs]
        return Row(amounts, float(np.sign(whole.factor)), whole.offset, in_present_value=True).bounded_by(self)


def period_pairs(mdp: MDP, period: int) -> slice:
    assert mdp.stages is not None
    return slice(*mdp.first_pair[mdp.stages[period - 1 : period + 1]].tolist())


def period_limits(fleet: FleetKeys, assets: Assets, given: Sequence[Limit]) -> list[Limit]:
    """The budgets, then the targets, then each given limit once for every period."""

    def in_period(period: int, limit: Limit, name: str, weight: float, states: Bools | None = None) -> Limit:
        name, weight = f"{name}, period {period}", weight / assets.worth[period - 1]
        return PeriodLimit(
            limit.measure, max=limit.max, min=limit.min, name=name, period=period, weight=weight, states=states
        )

    plain, periods = 1 / assets.stretch("spend"), range(1, fleet.periods + 1)
    limits = [
        in_period(period, Limit("spend", max=budget), "budget", plain)
        for period, budget in enumerate(fleet.budgets, 1)
        if budget is not None
    ]
    for number, target in enumerate(fleet.targets, 1):
        among, states = _targeted(assets, target, number)
        limit, name = Limit("share", max=target.max_share, min=target.min_share), f"target {number}"
        weight = 1 / float(assets.counts[among].sum())
        limits += [in_period(period, limit, name, weight, states) for period in periods[target.from_period - 1 :]]
    own = {limit.label.rpartition(",")[0] for limit in limits}
    for limit in given:
        name = f"added {limit.label}" if limit.label in own else limit.label
        limits += [in_period(period, limit, name, plain) for period in periods]
    return limits


def _targeted(assets: Assets, target: Target, number: int) -> tuple[Bools, Bools]:
    """The states of the target's class, or of every class, and those of them that it names."""
    classes, states = (np.array(assets.single.states.columns[key]) for key in ("class", "state"))
    among = (classes == target.of) if target.of is not None else np.ones(len(classes), dtype=bool)
    known = dict.fromkeys(states[among].tolist())
    if unknown := [state for state in target.states if state not in known]:
        raise InputError(f"targets.{number}: unknown state {quoted(unknown[0])}. {suggestion(unknown[0], known)}")
    return among, among & np.isin(states, target.states)
