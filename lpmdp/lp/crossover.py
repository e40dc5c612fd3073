"""Crossover: from a solver's raw solution to a vertex of the linear program, recomputed on the original matrix.

An occupation measure is a base policy and some extra pairs. For any measure m, with A_m(e) the advantage of pair e
over the base policy,

    total of m  =  the base policy's total  +  Σ_e x[e]·A_m(e).

So the binding limits are a small linear system in the extra pairs' x, and its transpose gives the multipliers. While
there are more extra pairs than that system can fix, the point can move without changing any binding total, until one
of them, or of the pairs that they share a state with, drops out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints, inner, largest, pick
from lpmdp.dp.evaluation import Chain, Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.lp.engine import RawSolution
from lpmdp.mdp.answer import EvaluatedPolicy, Method, Optimum, Policy, Stop
from lpmdp.mdp.limits import Row, lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP, Values
from lpmdp.mdp.structure import closed_classes, steer_towards

# Shares of the whole occupation: what is rounding, and what a solver's tolerance may have put on a wrong pair.
_NOTHING = 1e-13
_SELDOM = 1e-9
_AT_BOUND = 1e-10
_ROUNDING = 1e-15


def crossover(evaluator: Evaluator, rows: Sequence[Row], raw: RawSolution, method: Method) -> Optimum:
    """The raw solution as a policy that mixes in as few states as it can, with every figure recomputed."""
    mdp, multipliers = evaluator.mdp, raw.multipliers
    if raw.is_polished and raw.best:
        plan = evaluator.evaluate(Policy.in_proportion(mdp, raw.pairs, raw.occupation, raw.best.pairs))
        return Optimum(plan, rows, multipliers, raw.best.values, method, None if raw.finished else Stop.TIME_LIMIT)
    cost = lagrangian_cost(mdp.cost, rows, multipliers)
    used = Policy.in_proportion(mdp, raw.pairs, raw.occupation, mdp.first_pair[:-1]).main_pairs(mdp)
    best = raw.best or policy_iteration(evaluator, cost, used)
    pairs, occupation = _without_noise(mdp, raw, cost, best)
    point = _Point(evaluator, rows, pairs, occupation, _otherwise(mdp, raw, pairs, best))
    binding = (multipliers != 0) | point.at_bounds()
    while point.is_simple and (direction := point.free_direction(binding)) is not None:
        point = point.moved(direction, binding)
        binding |= point.at_bounds()
    if point.is_simple and len(point.extra):
        exact = point.basis_multipliers(multipliers)
        point = point.settled(binding)
        if raw.finished and np.all(exact * multipliers >= 0) and np.any(exact != multipliers):
            other = policy_iteration(evaluator, lagrangian_cost(mdp.cost, rows, exact), best)
            old, new = (
                mdp.start_value(b.values) - lagrangian_offset(rows, p) for b, p in ((best, multipliers), (other, exact))
            )
            if other.finished and new >= old - 1e-13 * abs(mdp.start_value(best.values)):
                best, multipliers = other, exact
    plan = evaluator.evaluate(point.policy, occupation=np.bincount(mdp.state_of(point.pairs), point.x, mdp.state_count))
    stopped = None if raw.finished and best.finished else Stop.TIME_LIMIT
    return Optimum(plan, rows, significant(plan, rows, multipliers), best.values, method, stopped)


def significant(plan: EvaluatedPolicy, rows: Sequence[Row], multipliers: Floats) -> Floats:
    """0 for a multiplier whose charge on any pair is lost in the rounding of the cost."""
    sizes = np.abs(pick(plan.mdp.cost, plan.policy.pairs))
    step = inner(sizes, plan.occupation) / float(plan.occupation.sum()) or largest(sizes)
    return np.where(np.abs(multipliers) * [largest(row.amounts) for row in rows] > _ROUNDING * step, multipliers, 0.0)


def _without_noise(mdp: MDP, raw: RawSolution, cost: Floats, best: GreedyPolicy) -> tuple[Ints, Floats]:
    """A solver cannot name the action of a state whose occupation is under its tolerance."""
    share = raw.occupation / raw.occupation.sum()
    kept = share > _NOTHING
    if raw.best is None and np.any(doubtful := kept & (share < _SELDOM)):
        loss = mdp.reduced_costs(cost, best.values)[raw.pairs]
        kept &= ~doubtful | (
            loss <= 1e-9 * (np.abs(best.values.relative[mdp.state_of(raw.pairs)]) + np.abs(cost[raw.pairs]))
        )
    return raw.pairs[kept], raw.occupation[kept]


def _otherwise(mdp: MDP, raw: RawSolution, pairs: Ints, best: GreedyPolicy) -> Policy:
    """What to do in the states that the occupation does not use: the best at its multipliers, if that leads to it."""
    if not mdp.average:
        return Policy.of(best.pairs)
    used = np.bincount(mdp.state_of(pairs), minlength=mdp.state_count) > 0
    if raw.passage is not None:
        passing = np.flatnonzero(raw.passage > _NOTHING)
        return Policy.in_proportion(mdp, passing, raw.passage[passing], best.pairs)
    taken = best.pairs.copy()
    taken[mdp.state_of(pairs)] = pairs
    classes = closed_classes(mdp.kernel.take(taken).matrix())
    elsewhere = not np.isin(np.arange(classes.max() + 1), classes[used]).all()
    return Policy.of(steer_towards(mdp, used, taken) if elsewhere else best.pairs)


@dataclass(eq=False)
class _Point:
    """An occupation measure `x` on `pairs`, seen as a base policy and extra pairs."""

    evaluator: Evaluator
    rows: Sequence[Row]
    pairs: Ints
    x: Floats
    otherwise: Policy
    guesses: Sequence[Values | None] = ()

    def __post_init__(self) -> None:
        mdp = self.mdp = self.evaluator.mdp
        unused = np.bincount(mdp.state_of(self.pairs), minlength=mdp.state_count) == 0
        spare = unused[mdp.state_of(self.otherwise.pairs)]
        self.policy = Policy.in_proportion(
            mdp,
            np.concatenate([self.pairs, self.otherwise.pairs[spare]]),
            np.concatenate([self.x, self.otherwise.probability[spare]]),
            mdp.first_pair[:-1],
        )
        self.base = self.policy.main_pairs(mdp)
        is_extra = self.pairs != self.base[mdp.state_of(self.pairs)]
        self.extra, self.extra_x = self.pairs[is_extra], self.x[is_extra]
        self.base_x = np.bincount(mdp.state_of(self.pairs[~is_extra]), self.x[~is_extra], mdp.state_count)
        self.totals = np.array([inner(pick(row.amounts, self.pairs), self.x) for row in self.rows])
        self.scales = np.array([row.scale(float(self.x.sum())) for row in self.rows])
        self._advantages: tuple[Floats, Floats] | None = None

    @property
    def chain(self) -> Chain:
        return self.evaluator.chain(Policy.of(self.base))

    @property
    def is_simple(self) -> bool:
        """Whether the base policy has one closed class, or is discounted: advantages need that."""
        return self.chain.classes is None

    def at_bounds(self) -> Bools:
        gaps = np.array([abs(t - row.nearest_bound(t)) for row, t in zip(self.rows, self.totals, strict=True)])
        return gaps <= _AT_BOUND * self.scales

    def advantages(self) -> tuple[Floats, Floats]:
        """For the cost and then each row: the extra pairs' advantages, and the base policy's total."""
        if self._advantages is None:
            mdp, extra = self.mdp, self.extra
            amounts = [mdp.cost, *(row.amounts for row in self.rows)]
            guesses = self.guesses or [None] * len(amounts)
            values = [self.chain.values(a, g, self.evaluator.accuracy) for a, g in zip(amounts, guesses, strict=True)]
            kernel, state = mdp.kernel.take(extra), mdp.state_of(extra)
            matrix = [
                a[extra]
                + (1 - mdp.stop_probability[extra]) * kernel.expect(v.relative)
                - v.relative[state]
                - v.level * mdp.sojourn_time[extra]
                for a, v in zip(amounts, values, strict=True)
            ]
            self.guesses, self._advantages = values, (np.array(matrix), np.array([mdp.start_value(v) for v in values]))
        return self._advantages

    def free_direction(self, binding: Bools) -> Floats | None:
        """A change of the extra pairs' x that keeps the binding totals and does not raise the cost, if any does."""
        if not len(self.extra):
            return None
        # Extra pairs move in groups, so that one step can clear many of them.
        groups = min(len(self.extra), int(binding.sum()) + 2)
        group = np.arange(len(self.extra)) * groups // len(self.extra)
        weights = np.eye(groups)[group] * self.extra_x[:, None]
        weights /= weights.sum(axis=0)
        effects = self.advantages()[0] @ weights
        held = (effects[1:] / self.scales[:, None])[binding] * self.x.sum()
        keeps_cost = groups == len(held) + 2
        if keeps_cost:
            held = np.vstack([held, effects[0] / (largest(effects[0]) or 1.0)])
        _, sizes, directions = np.linalg.svd(held) if len(held) else (None, np.zeros(0), np.eye(groups))
        if len(sizes) == groups and sizes[-1] > 1e-11 * max(sizes[0], 1.0):
            return None
        change = weights @ directions[-1]
        relative = change / self.extra_x
        rises = relative.max() > -relative.min() if keeps_cost else effects[0] @ directions[-1] > 0
        return -change if rises else change

    def moved(self, change: Floats, binding: Bools) -> "_Point":
        """As far along the change as keeps every x at 0 or more and every row within its bounds."""
        mixed = np.unique(self.mdp.state_of(self.extra))
        base_change = self._base_flow(change, with_start=False)
        x, rate = np.concatenate([self.extra_x, self.base_x[mixed]]), np.concatenate([change, base_change[mixed]])
        steps = list(x[rate < 0] / -rate[rate < 0])
        for row, total, slope, held in zip(
            self.rows, self.totals, self.advantages()[0][1:] @ change, binding, strict=True
        ):
            if slope and not held:
                steps.append(((row.upper if slope > 0 else row.lower) - total) / slope)
        step = min(steps)
        return self._with(self.extra_x + step * change, self.base_x + step * base_change)

    def settled(self, binding: Bools) -> "_Point":
        """With the extra pairs' x solved from the binding rows, so that those hold to rounding."""
        advantages, base_totals = (part[1:] for part in self.advantages())
        targets = np.array([row.nearest_bound(total) for row, total in zip(self.rows, self.totals, strict=True)])
        misses = (targets - base_totals - advantages @ self.extra_x)[binding] / self.scales[binding]
        system = advantages[binding] / self.scales[binding, None]
        extra_x = (self.extra_x + np.linalg.lstsq(system, misses)[0]).clip(min=0)
        return self._with(extra_x, self._base_flow(extra_x, with_start=True))

    def basis_multipliers(self, multipliers: Floats) -> Floats:
        """The nearest multipliers at which the extra pairs tie with the base policy."""
        advantages, exact = self.advantages()[0], multipliers.copy()
        if np.any(priced := multipliers != 0):
            system = advantages[1:][priced].T * multipliers[priced]
            exact[priced] *= 1 + np.linalg.lstsq(system, -advantages[0] - multipliers @ advantages[1:])[0]
        return exact

    def _base_flow(self, extra_x: Floats, with_start: bool) -> Floats:
        guess = self.base_x if with_start else None
        return self.chain.flow_beside(self.extra, extra_x, with_start, guess, self.evaluator.accuracy)

    def _with(self, extra_x: Floats, base_x: Floats) -> "_Point":
        pairs, x = np.concatenate([self.base, self.extra]), np.concatenate([base_x, extra_x])
        kept = x > _NOTHING * x.sum()
        return _Point(self.evaluator, self.rows, pairs[kept], x[kept], self.otherwise, self.guesses)
