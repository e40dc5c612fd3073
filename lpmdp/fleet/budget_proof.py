"""The proof, on the user's own model, that an estimate of the least constant budget is right.

The estimate comes from a smaller model, with a policy and multipliers. Both carry over to the user's model, where the
policy is certified to keep the limits, and the multipliers are certified as a Farkas ray at a slightly smaller budget.
If either fails, the user's model is solved at that budget instead.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import SolverError
from lpmdp.base.words import figure
from lpmdp.checks.certificate import certify_cost, certify_infeasible
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.dp.induction import Induction
from lpmdp.fleet.assets import Assets
from lpmdp.fleet.least_budget import BUDGET_ACCURACY, smaller_program
from lpmdp.fleet.problem import Fleet
from lpmdp.lp.common_bound import solve_common_bound
from lpmdp.lp.engine_table import choose_method
from lpmdp.lp.optimiser import Optimiser, solve_and_certify
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import FarkasCertificate, Method, Optimum, Policy
from lpmdp.mdp.check import Check
from lpmdp.mdp.limits import Row, lagrangian_cost
from lpmdp.mdp.model import MDP
from lpmdp.mdp.rules import apply_rules
from lpmdp.solving.context import Context

# Rounding can leave the estimate just short of feasible, so it is raised by these shares until a plan is certified.
_MARGINS = (0.0, 1e-10, 1e-8, 1e-7, 5e-7)
# The estimate's digits after these are rounding, and would make a budget of 7.25 read as 7.251 when rounded up.
_ESTIMATE_DIGITS = 13
# A budget that is proved with no solve is raised by this share, so that `solve` is clear of the edge when given it.
_CLEARANCE = 1e-8
# An estimate that has no more digits than this is exact, and needs no clearance.
_EXACT_DIGITS = 7
# The carried policy may miss a limit by this share, which is rounding. The certificate alone would allow more.
_ROUNDING = 1e-9

_ACTIVITY = "checking the least budget"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The least budget of the smaller model, with its policy and multipliers as they apply to the user's MDP."""

    budget: float
    policy: Policy
    multipliers: Floats


def estimate_least_budget(context: Context, mdp: MDP) -> Estimate:
    """Estimate the least budget of a fleet whose other limits are known to be feasible. `mdp` is the user's own."""
    layouts = cast(Fleet, context.problem)._layouts
    merged, unit_budgets, others = smaller_program(layouts, context)
    merged_mdp = apply_rules(merged.over_periods, context.rules)
    sharing_rows = [limit.row(merged_mdp) for limit in unit_budgets]
    solution = solve_common_bound(merged_mdp, sharing_rows, [limit.row(merged_mdp) for limit in others])
    if solution is None:
        raise SolverError("The limits are too near the edge of the possible to decide. Loosen one a little.")
    policy = _carry_policy(solution.policy, merged, merged_mdp, layouts.of(mdp), mdp)
    return Estimate(max(solution.bound, 0.0), policy, solution.multipliers)


def _carry_policy(policy: Policy, merged: Assets, merged_mdp: MDP, own: Assets, own_mdp: MDP) -> Policy:
    """Return the policy in which each of the user's blocks acts as does the merged block that holds its assets."""
    merged_block = np.zeros(len(own.mean_size), dtype=int)
    merged_block[own.block[own.first_state]] = merged.block[merged.first_state]
    step_count = max(member.steps for member in own.members)
    state_count = int(max(own.own_state.max(), merged.own_state.max())) + 1
    shape = (own.fleet.periods, len(merged.mean_size), step_count, state_count, len(own_mdp.actions.texts))

    def identify(assets: Assets, mdp: MDP, pairs: Ints, block_of_state: Ints) -> Ints:
        """Number each pair by its period, merged block, step, state and action."""
        period, state = assets.locate(mdp.state_of(pairs))
        step = np.rint(assets.phase[state] * step_count).astype(int)
        coordinates = (period, block_of_state[state], step, assets.own_state[state], mdp.action_of(pairs))
        return np.asarray(np.ravel_multi_index(coordinates, shape))

    own_pairs = np.arange(own_mdp.pair_count)
    wanted = identify(own, own_mdp, own_pairs, merged_block[own.block])
    taken = identify(merged, merged_mdp, policy.pairs, merged.block)
    order = np.argsort(taken)
    match = order[np.searchsorted(taken[order], wanted).clip(max=len(order) - 1)]
    weights = np.where(taken[match] == wanted, policy.probability[match], 0.0)
    return Policy.in_proportion(own_mdp, own_pairs, weights, own_mdp.first_pair[:-1])


def rows_at_budget(context: Context, mdp: MDP, budget: float) -> list[Row]:
    """Return the rows of the user's MDP at a constant budget. The budget of each period comes first."""
    return [limit.row(mdp) for limit in cast(Fleet, context.problem).limits_at_budget(budget, context.given)]


def find_certified_budget(context: Context, mdp: MDP, estimate: Estimate) -> float | None:
    """Return a budget, at or just above the estimate, at which a plan is certified. Return None if there is none."""
    clock.stop_if_out_of_time(_ACTIVITY)
    budget = float(figure(estimate.budget, _ESTIMATE_DIGITS))
    is_exact = budget == float(figure(budget, _EXACT_DIGITS))
    cleared = budget if is_exact else budget * (1 + _CLEARANCE)
    rows = rows_at_budget(context, mdp, cleared)
    # A small model is quick to solve, which shows that `solve` itself succeeds with no clearance.
    if choose_method(mdp, rows, Method.AUTO) is not Method.LP and _keeps_limits(mdp, estimate.policy, rows):
        return cleared
    for candidate in dict.fromkeys(budget * (1 + margin) for margin in _MARGINS):
        if _solve_proves(Optimum, mdp, rows_at_budget(context, mdp, candidate)):
            return candidate
    return None


def check_less_is_infeasible(context: Context, mdp: MDP, budget: float, estimate: Estimate) -> Check:
    """Look for a certificate, on the user's own MDP, that slightly less than this budget cannot meet the limits."""
    if budget == 0:
        return Check(True, "no budget is less than 0")
    clock.stop_if_out_of_time(_ACTIVITY)
    less = budget * (1 - BUDGET_ACCURACY)
    rows = rows_at_budget(context, mdp, less)
    if _is_farkas_ray(mdp, estimate.multipliers, rows) or _solve_proves(FarkasCertificate, mdp, rows):
        return Check(True, f"a certificate rules out any plan with {BUDGET_ACCURACY:.0e} of the budget less")
    return Check(False, f"no certificate rules out a plan at the smaller budget of {figure(less, 9)}")


def _keeps_limits(mdp: MDP, policy: Policy, rows: list[Row]) -> bool:
    plan = evaluate_policy(mdp, policy)
    return all(plan.excess(row) <= _ROUNDING for row in rows) and certify_cost(plan, Oracle(), rows).passed


def _is_farkas_ray(mdp: MDP, multipliers: Floats, rows: list[Row]) -> bool:
    _, least_use = Induction(mdp).backward(lagrangian_cost(np.zeros(mdp.pair_count), rows, multipliers))
    proof = FarkasCertificate(mdp, rows, multipliers, least_use, Method.DECOMPOSITION)
    return certify_infeasible(proof, Oracle()).passed


def _solve_proves(expected: type, mdp: MDP, rows: list[Row]) -> bool:
    """Solve as `solve` does, and say whether the answer is certified and of the expected type."""
    clock.stop_if_out_of_time(_ACTIVITY)
    try:
        answer, check = solve_and_certify(Optimiser(mdp, rows))
    except SolverError:
        # At the very edge of the feasible budgets, the solver may be unable to decide.
        is_proved = False
    else:
        is_stopped = isinstance(answer, Optimum) and answer.stopped is not None
        is_proved = isinstance(answer, expected) and check.passed and not is_stopped
    if not is_proved:
        clock.stop_if_out_of_time(_ACTIVITY)
    return is_proved
