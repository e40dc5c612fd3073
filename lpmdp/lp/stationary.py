"""A stationary policy within the limits, where the average optimum needs one that changes with time.

Such an optimum shares its time among several closed classes. Classes in one end component can be joined by a little of
a flow that heads for each in turn: the policy then moves between them, seldom, and comes as near the bound as that
share is small. An end component that the optimum both stays in and leaves must be given up for one or the other.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lpmdp.base.arrays import Bools, Floats, inner
from lpmdp.base.errors import SolverError
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator, evaluate_policy
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.lp.engine import FarkasRay, OutOfTime
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum, Policy, Stop
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Limit, Row, lagrangian_cost
from lpmdp.mdp.model import MDP
from lpmdp.mdp.structure import EndComponents, closed_classes, end_components, steer_towards

_SHARES = (1e-5, 1e-3, 1e-1)
_MOST_BRANCHES = 16


def nearly_stationary(optimum: Optimum) -> Optimum:
    """The optimum as a bound, with the best policy that is found within its rows; failing that, with its own."""
    rows, mdp = optimum.rows, optimum.plan.mdp
    candidates = itertools.chain([optimum.plan], _thrifty(optimum), _candidates(mdp, rows, end_components(mdp)))
    within: list[EvaluatedPolicy] = []
    with contextlib.suppress(SolverError):  # classes that are joined too seldom to evaluate
        within.extend(plan for plan in candidates if all(plan.excess(row) <= TOLERANCE / 10 for row in rows))
    return replace(
        optimum, plan=min(within, key=lambda plan: plan.cost, default=optimum.plan), stopped=Stop.NOT_STATIONARY
    )


def _thrifty(optimum: Optimum) -> Iterator[EvaluatedPolicy]:
    """The best policies at higher prices, and at last the one that heeds nothing but the limits."""
    mdp, rows = optimum.plan.mdp, optimum.rows
    evaluator = Evaluator(mdp, FINE_ACCURACY, rows)
    for weight in (0.999, 0.5, 1e-3, 0.0):
        with contextlib.suppress(SolverError):
            best = policy_iteration(evaluator, lagrangian_cost(weight * mdp.cost, rows, optimum.multipliers))
            yield evaluator.evaluate(Policy.of(best.pairs))


def _candidates(mdp: MDP, rows: Sequence[Row], ends: EndComponents) -> Iterator[EvaluatedPolicy]:
    component, evaluator = mdp.per_pair(ends.component), Evaluator(mdp, FINE_ACCURACY, rows)
    waiting = [(np.ones(mdp.pair_count, dtype=bool), np.zeros(mdp.pair_count, dtype=bool))]
    for _ in range(_MOST_BRANCHES):
        if not waiting:
            return
        allowed, in_passing = waiting.pop()
        solution = _solved(mdp, rows, allowed, in_passing)
        if solution is None or (solution[0] * ends.stays * (mdp.duration > 0)).max() <= 1e-12:
            continue
        x, y = solution[0] * ends.stays, solution[1]
        stayed = component[x > 1e-12]
        if len(both := np.intersect1d(stayed, component[(y > 1e-12) & ~ends.stays])):
            own = component == both[0]
            waiting += [(allowed & ~(own & ~ends.stays), in_passing), (allowed, in_passing | own)]
            continue
        joining = _joining_flow(mdp, ends, x * (x > 1e-12))
        kept = allowed & (ends.stays | ~np.isin(component, stayed))
        for share in (0.0, *_SHARES):
            tighter = [_making_room(row, inner(row.amounts, joining), share) for row in rows]
            if (solution := _solved(mdp, tighter, kept, in_passing)) is not None:
                x, y = (1 - share) * solution[0] + share * joining, solution[1]
                try:
                    plan = evaluator.evaluate(_policy(mdp, x, y))
                except SolverError:  # classes that are joined too seldom to evaluate
                    continue
                yield plan
                if share and all(plan.excess(row) <= 0 for row in rows):
                    break


def _solved(mdp: MDP, rows: Sequence[Row], allowed: Bools, in_passing: Bools) -> tuple[Floats, Floats] | None:
    """x and y, over all pairs, with no x on those that are only for passing through."""
    from lpmdp.lp.formulation import dual_lp
    from lpmdp.lp.full_lp import FullLP

    passing = Row(in_passing.astype(float), 1.0, limit=Limit("in passing", max=0), upper=0.0)
    part, own = mdp.restricted(allowed), [row.among(allowed) for row in (*rows, passing)]
    try:
        raw = FullLP(dual_lp(part, own), None).minimise(part.cost, own)
    except (SolverError, OutOfTime):
        return None
    if isinstance(raw, FarkasRay):
        return None
    x, y = np.zeros((2, mdp.pair_count))
    x[np.flatnonzero(allowed)[raw.pairs]], y[allowed] = raw.occupation, 0.0 if raw.passage is None else raw.passage
    return x, y


def _joining_flow(mdp: MDP, ends: EndComponents, x: Floats) -> Floats:
    """That of heading at random for any closed class of x, with the same share of the time in each end component."""
    kept = ends.stays | mdp.per_pair(ends.component < 0)
    within, own = mdp.restricted(kept), x[kept]
    main = within.argmin_by_state(-own)
    classes = np.where(within.min_by_state(-own) < 0, closed_classes(within.kernel.take(main).matrix()), -1)
    headings = [steer_towards(within, classes == each, main) for each in np.unique(classes[classes >= 0])]
    pairs, counts = np.unique(np.concatenate([np.flatnonzero(own), *headings]), return_counts=True)
    policy = Policy.in_proportion(mdp, np.flatnonzero(kept)[pairs], counts.astype(float), mdp.first_pair[:-1])
    start = np.add.reduceat(mdp.duration * x, mdp.first_pair[:-1])
    plan = evaluate_policy(replace(mdp, start=start / start.sum()), policy)
    return np.bincount(policy.pairs, plan.occupation, mdp.pair_count)


def _making_room(row: Row, total: float, share: float) -> Row:
    """The bounds on the rest, when that share of the flow has this total. A little more allows for rounding."""
    room = 0.0 if row.lower == row.upper else share * min(row.scale(1.0), (row.upper - row.lower) / 4)
    return row.between(*((end - share * total) / (1 - share) for end in (row.lower + room, row.upper - room)))


def _policy(mdp: MDP, x: Floats, y: Floats) -> Policy:
    every, used = np.arange(mdp.pair_count), mdp.min_by_state(-x) < 0
    otherwise = steer_towards(mdp, used, mdp.argmin_by_state(-x))
    return Policy.in_proportion(mdp, every, np.where(mdp.per_pair(used), x, y * (y > 1e-12)), otherwise)
