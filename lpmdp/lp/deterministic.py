"""The best policy that does not mix, by a mixed-integer program.

A binary z[s,a] picks each state's action, and x[s,a] ≤ M·z[s,a] keeps the occupation on it. A big M lets a solver's
tolerance hide a little mixing, so each candidate is evaluated on the original matrix, and cut off if it fails there.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyomo

from lpmdp.base import clock
from lpmdp.base.arrays import Ints
from lpmdp.dp.evaluation import Evaluator
from lpmdp.lp.branching import better_by_branching
from lpmdp.lp.compiling import compiled
from lpmdp.lp.formulation import dual_lp, row_of
from lpmdp.lp.scaling import Scaling, most_occupation
from lpmdp.mdp.answer import FRACTIONS, HIGHS, EvaluatedPolicy, Optimum, Policy, Status
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.equations import incidence
from lpmdp.mdp.model import MDP
from lpmdp.mdp.structure import reachable, steer_towards

_PROVEN = 1e-7
_ROUNDINGS = 64


@dataclass(frozen=True)
class DeterministicOptimum:
    """The best plan found, if any, and a bound on the cost of every other. If `finished`, the search is complete."""

    plan: EvaluatedPolicy | None
    bound: float
    finished: bool = True
    confirmed: bool = False
    """Whether a second search, of another kind, was complete too."""


def best_deterministic(evaluator: Evaluator, mixed: Optimum) -> DeterministicOptimum:
    found = _by_integer_program(evaluator, mixed)
    if not found.finished or mixed.stopped:
        return found
    better, complete = better_by_branching(mixed, found.plan)
    plan = evaluator.evaluate(better) if better else found.plan
    return DeterministicOptimum(
        plan, min(found.bound, plan.cost if plan else np.inf), finished=True, confirmed=complete
    )


def _by_integer_program(evaluator: Evaluator, mixed: Optimum) -> DeterministicOptimum:
    mdp, rows = evaluator.mdp, mixed.rows
    formulation = dual_lp(mdp, rows)
    model, x, choose = formulation.model, formulation.x, incidence(mdp)
    model.z = pyomo.Var(model.pairs, domain=pyomo.Binary)
    z, most = list(model.z.values()), most_occupation(mdp).tolist()
    model.one_action = pyomo.Constraint(range(mdp.state_count), rule=lambda _, s: row_of(choose, s, z) == 1)
    model.only_chosen = pyomo.Constraint(range(mdp.pair_count), rule=lambda _, p: x[p] <= most[p] * z[p])
    model.cuts = pyomo.ConstraintList()
    sensible, best = mixed.plan.policy.main_pairs(mdp), None

    def consider(pairs: Ints) -> EvaluatedPolicy:
        nonlocal best
        plan = evaluator.evaluate(Policy.of(pairs))
        if all(plan.excess(row) <= TOLERANCE for row in rows) and (best is None or plan.cost < best.cost):
            best = plan
        return plan

    for pairs in _roundings(mdp, mixed.plan.policy):
        consider(pairs)
    bound = -np.inf
    while not clock.out_of_time():
        matrices = compiled(model)
        highs, columns = (
            Scaling.of(
                formulation, best or mixed.plan, mdp.cost, mixed.solver if mixed.solver != FRACTIONS else HIGHS
            ).loaded(matrices),
            matrices.positions(z),
        )
        if best is not None and not formulation.y and not len(model.cuts):
            known = np.zeros(len(matrices.cost))
            known[columns[best.policy.pairs]] = 1
            known[matrices.positions(x)[best.policy.pairs]] = best.occupation
            highs.offer(known)
        run = highs.solve()
        bound = max(bound, run.bound)
        if run.status is Status.INFEASIBLE:
            return DeterministicOptimum(best, np.inf if best is None else best.cost, finished=True)
        if not len(run.x):
            break
        chosen = mdp.argmin_by_state(-run.x[columns])
        used = np.add.reduceat(run.x[matrices.positions(x)], mdp.first_pair[:-1]) > 1e-9
        # The search leaves any action in a state that it does not use.
        tidied = np.where(used, chosen, sensible)
        consider(steer_towards(mdp, used, tidied) if mdp.average else tidied)
        if best is None or best.cost > bound + _PROVEN * abs(bound):
            consider(chosen)
        if best is not None and best.cost <= bound + _PROVEN * abs(bound):
            return DeterministicOptimum(best, min(bound, best.cost), finished=True)
        reached = chosen[reachable(mdp.kernel.take(chosen).matrix(), mdp.start > 0)]
        model.cuts.add(sum(z[pair] for pair in reached) <= len(reached) - 1)
    return DeterministicOptimum(best, bound if best is None else min(bound, best.cost), finished=False)


def _roundings(mdp: MDP, policy: Policy) -> list[Ints]:
    """Some deterministic policies among the actions that the mixed optimum uses."""
    candidates = [policy.main_pairs(mdp)]
    for pair in np.setdiff1d(policy.pairs, candidates[0]):
        changed = [np.where(np.arange(mdp.state_count) == mdp.state_of(pair), pair, pairs) for pairs in candidates]
        candidates += changed[: _ROUNDINGS - len(candidates)]
    return candidates
