"""What floating-point arithmetic proves of a plan: its values, its totals, and a bound on the cost of any other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Floats, inner, largest
from lpmdp.base.caching import cached_property
from lpmdp.checks.bellman import UNIT, lagrangian_below
from lpmdp.checks.enclosure import ValueOracle, errors_below, quick_errors
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum
from lpmdp.mdp.check import CANCELLING, TOLERANCE
from lpmdp.mdp.limits import Row
from lpmdp.mdp.markov_chain import by_state, markov_chain
from lpmdp.mdp.model import MDP, Values

# A quick bound will do if it takes up no more than this share of the tolerance.
_QUICK = 0.45 * TOLERANCE


@dataclass(frozen=True)
class Proven:
    """Each figure is rigorous. Under the average criterion, a state's value is its gain."""

    value_errors: Floats
    """How far the policy's true value can be from the one given, by state."""
    totals: Sequence[tuple[float, float]]
    """The least and the most that each row's true total can be."""
    least: float
    """No policy within the rows costs less."""
    regrets: Floats | None
    """With no rows, how far the optimal value can be below the one given, by state."""
    dual_error: float
    """How far the Lagrangian's given values, at the start, are from those that prove `least`."""


class PolicyBounds:
    """Bounds on what one policy comes to. With `cancelling`, a value that is a small difference has a larger size."""

    def __init__(self, plan: EvaluatedPolicy, oracle: ValueOracle, cancelling: bool) -> None:
        self._plan, self._oracle, self._cancelling = plan, oracle, cancelling
        self.chain = markov_chain(plan.mdp, plan.policy)

    @cached_property
    def sizes(self) -> Floats:
        """What each state's value is judged against."""
        chain = self.chain
        sizes = np.abs(chain.state_values(self._plan.values))
        if self._cancelling and chain.cost.min() < 0 < chain.cost.max():
            return np.maximum(sizes, CANCELLING * chain.state_values(self._oracle(chain, np.abs(chain.cost))))
        return sizes

    @cached_property
    def cost_size(self) -> float:
        plan = self._plan
        return max(abs(plan.cost), CANCELLING * plan.gross(plan.mdp.cost) if self._cancelling else 0.0)

    @cached_property
    def allowed(self) -> float:
        """The most that a bound which is the same for all states may be."""
        reported = self.sizes[: reported_states(self.chain)]
        return _QUICK * min(float(reported.min()), self.cost_size / float(self.chain.start.sum()))

    def value_errors(self) -> Floats:
        return self._errors(self._plan.mdp.cost, self._plan.values, self.allowed)

    def total(self, row: Row) -> tuple[float, float]:
        plan, chain = self._plan, self.chain
        if self._forward and row.amounts.min() >= 0:
            occupation, share = self._forward
            total = float(np.sum(row.amounts[plan.policy.pairs] * occupation))
            return total * (1 - share), total * (1 + share)
        values = self._oracle(chain, by_state(plan.mdp, plan.policy, row.amounts))
        size = max(abs(row.nearest_bound(plan.total(row.amounts))), abs(plan.total(row.amounts)))
        total, rounding = at_start(chain, values)
        error = rounding + over_start(chain, self._errors(row.amounts, values, _QUICK * size / chain.start.sum()))
        return total - error, total + error

    @cached_property
    def _forward(self) -> tuple[Floats, float] | None:
        """Over a horizon: the occupation, stage by stage. No term is negative, so each entry is good to this share."""
        plan, mdp = self._plan, self._plan.mdp
        if mdp.stages is None:
            return None
        inflows = np.bincount(mdp.kernel.matrix().indices).max()
        astray = largest(np.bincount(mdp.state_of(plan.policy.pairs), plan.policy.probability) - 1)
        share = (
            len(mdp.stages) * (astray + (inflows + 2 * self.chain.kernel.terms + len(mdp.stages) + 30) * UNIT)
            + 200 * UNIT
        )
        return (plan.occupation_from(mdp.start), float(share)) if share < _QUICK / 10 else None

    def _errors(self, amounts: Floats, values: Values, allowed: float) -> Floats:
        plan, chain = self._plan, self.chain
        own, doubt = by_state(plan.mdp, plan.policy, amounts), np.zeros(1)
        if plan.policy.is_randomised(plan.mdp):
            mixed = np.bincount(plan.mdp.state_of(plan.policy.pairs))
            doubt = np.where(mixed > 1, 4 * UNIT * mixed * by_state(plan.mdp, plan.policy, np.abs(amounts)), 0.0)
        below, above = quick_errors(chain, own - doubt, values)
        if doubt.any():
            above = quick_errors(chain, own + doubt, values)[1]
        if max(below, above) <= allowed:
            return np.full(chain.state_count, max(below, above))
        negated = Values(-values.level, -values.relative)
        sides = (own - doubt, values), (-own - doubt, negated)
        return np.maximum(*(errors_below(chain, cost, each, self._oracle) for cost, each in sides)).clip(min=0)


def in_floating_point(optimum: Optimum, policy: PolicyBounds, oracle: ValueOracle) -> Proven:
    mdp, rows, values = optimum.plan.mdp, optimum.rows, optimum.lagrangian_values
    value_errors, totals = policy.value_errors(), [policy.total(row) for row in rows]
    allowed = _QUICK * policy.cost_size / float(mdp.start.sum()) if rows else policy.allowed
    least, errors = dual_bound(mdp, mdp.cost, rows, optimum.multipliers, values, oracle, allowed)
    regrets = None if rows else mdp.state_values(optimum.plan.values) - mdp.state_values(values) + errors
    return Proven(value_errors, totals, least, regrets, over_start(mdp, np.abs(errors)))


def dual_bound(
    mdp: MDP,
    cost: Floats,
    rows: Sequence[Row],
    multipliers: Floats,
    values: Values,
    oracle: ValueOracle,
    allowed: float = 0.0,
) -> tuple[float, Floats]:
    """Weak duality: no policy within the rows costs less, whatever the values. Also what was taken off each."""
    priced, offset = lagrangian_below(cost, rows, multipliers)
    quick = quick_errors(mdp, priced, values)[0]
    errors = np.full(mdp.state_count, quick)
    if not quick <= allowed:
        errors = np.minimum(errors, errors_below(mdp, priced, values, oracle))
    total, rounding = at_start(mdp, values)
    least = total - rounding - over_start(mdp, errors) - offset
    return max(least, 0.0 if cost.min() >= 0 else -np.inf), errors


def at_start(mdp: MDP, values: Values) -> tuple[float, float]:
    """What the values say of the start, and a bound on the rounding in that."""
    terms = over_start(mdp, np.abs(values.level) + (0.0 if mdp.average else np.abs(values.relative)))
    return mdp.start_value(values), (np.count_nonzero(mdp.start) + 6) * UNIT * terms


def over_start(mdp: MDP, by_state: Floats | float) -> float:
    """A state with no weight counts for nothing, even if its figure is infinite."""
    return inner(mdp.start, np.where(mdp.start > 0, by_state, 0.0))


def reported_states(mdp: MDP) -> int:
    """How many states have a value in a result: with a horizon, those of period 1."""
    return mdp.state_count if mdp.stages is None else int(mdp.stages[1])
