"""The optimum of a total-cost model: by policy iteration with no limits, and by the dual LP with β = 1 under limits.

The LP's variable x(s, a) is the expected number of times that a pair is used:

    minimise c·x   subject to   outflow(s) − inflow(s) = start(s) in each state,   lower ≤ d·x ≤ upper,   x ≥ 0.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, max_abs
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.words import quoted
from lpmdp.mdp.answer import FarkasCertificate, Method, Optimum, Policy, Stop
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row, lagrangian_cost, lagrangian_offset
from lpmdp.mdp.model import MDP, Values
from lpmdp.total.column_generation import LP_TOLERANCES, Flow, Inequalities, generate_columns
from lpmdp.total.evaluation import Memory, TotalPlan, evaluate_total, is_proper
from lpmdp.total.graph import Graph, reached_from, states_sure_to_end
from lpmdp.total.policy_iteration import BestProper, best_proper_policy, first_proper_policy

# Past this many states, the simplex method on the whole LP is slower than decomposition.
_MAX_STATES_FOR_WHOLE_LP = 300
# A pair with under this share of its state's flow holds only the solver's rounding error.
_LEAST_SHARE = 1e-12


class TotalOptimiser:
    """Solves one total-cost MDP. Creating it finds the optimum with no limits, and refuses a model that has none."""

    def __init__(self, mdp: MDP) -> None:
        self.graph = graph = Graph.of(mdp)
        self._memory = Memory()
        sure = states_sure_to_end(graph)
        _refuse_start_that_may_not_end(graph, sure)
        first = first_proper_policy(graph, sure, self._memory)
        self.free = best_proper_policy(graph, mdp.cost, sure, first, self._memory)
        self._safe = graph.pairs_within(sure)
        if self.free.on_gaining_cycle.any():
            _refuse_gaining_cycle(mdp, self.free.on_gaining_cycle & self._reachable)
        self.deciding = np.isfinite(self.free.values) & ~graph.terminal
        self._last_pairs = self.free.pairs

    @cached_property
    def _reachable(self) -> Bools:
        """The states, other than the terminal ones, that a policy that ends can reach from the start."""
        graph = self.graph
        return reached_from(graph.edges(np.flatnonzero(self._safe)), graph.mdp.start > 0) & ~graph.terminal

    def evaluate(self, policy: Policy) -> TotalPlan:
        return evaluate_total(self.graph, policy, self.free.values, self._memory)

    def solve(self, rows: Sequence[Row]) -> Optimum | FarkasCertificate:
        """Return the best proper policy within the rows, or multipliers that show that there is none."""
        plan = self.evaluate(Policy.of(self.free.pairs))
        if all(plan.excess(row) <= TOLERANCE for row in rows):
            return Optimum(plan, rows, np.zeros(len(rows)), plan.values, Method.POLICY_ITERATION)
        flow, method = self._find_flow(rows, plan)
        mdp = self.graph.mdp
        if flow.by_pair is None:
            priced = self._best_at_prices(np.zeros(mdp.pair_count), rows, flow.multipliers)
            return FarkasCertificate(mdp, rows, flow.multipliers, Values(0.0, priced.values), method)
        priced = self._best_at_prices(mdp.cost, rows, flow.multipliers)
        policy, has_unentered_flow = self._policy_of(flow.by_pair, priced)
        optimum = Optimum(self.evaluate(policy), rows, flow.multipliers, Values(0.0, priced.values), method)
        if has_unentered_flow and not _attains_bound(optimum):
            return replace(optimum, stopped=Stop.UNENTERED_CYCLE)
        return optimum

    def _best_at_prices(self, cost: Floats, rows: Sequence[Row], multipliers: Floats) -> BestProper:
        """Minimise the Lagrangian cost, c + Σ λ·d."""
        gross = np.abs(cost) + sum(np.abs(price * row.amounts) for row, price in zip(rows, multipliers, strict=True))
        priced = lagrangian_cost(cost, rows, multipliers)
        best = best_proper_policy(self.graph, priced, self.deciding, self._last_pairs, self._memory, gross)
        self._last_pairs = best.pairs
        return best

    def _find_flow(self, rows: Sequence[Row], free_plan: TotalPlan) -> tuple[Flow, Method]:
        """Solve the LP by decomposition if it is large and that succeeds, and otherwise as a whole."""
        limits = Inequalities(rows)

        def best_flow(cost: Floats, multipliers: Floats) -> Floats | None:
            best = self._best_at_prices(cost, rows, multipliers)
            if (best.on_gaining_cycle & self._reachable).any():
                return None
            return _flow_of(self.evaluate(Policy.of(best.pairs)))

        is_large = self._reachable.sum() > _MAX_STATES_FOR_WHOLE_LP
        if is_large and (flow := generate_columns(self.graph.mdp.cost, limits, _flow_of(free_plan), best_flow)):
            return flow, Method.DECOMPOSITION
        flow = self._solve_program(limits, is_elastic=False) or self._solve_program(limits, is_elastic=True)
        if flow is None:
            raise SolverError("HiGHS could not solve the linear program. Rescale the costs, or loosen a limit.")
        return flow, Method.LP

    def _solve_program(self, inequalities: Inequalities, is_elastic: bool) -> Flow | None:
        """Solve the LP on the states that the start can reach. An elastic one minimises the limits' violation."""
        graph = self.graph
        mdp = graph.mdp
        flow = np.zeros(mdp.pair_count)
        states = np.flatnonzero(self._reachable)
        pairs = np.flatnonzero(self._safe & self._reachable[graph.state])
        outflow = graph.mix(pairs, graph.leaving[pairs])[:, pairs]
        balance = sparse.csr_array(outflow - graph.moves[pairs].T)[states]

        side_count = len(inequalities.bounds)
        limits = sparse.csr_array(inequalities.amounts[:, pairs])
        cost_scale = 1.0 if is_elastic else max_abs(mdp.cost[pairs]) or 1.0
        cost = mdp.cost[pairs] / cost_scale
        if is_elastic:
            cost = np.append(np.zeros(len(pairs)), np.ones(side_count))
            limits = sparse.hstack([limits, -sparse.eye_array(side_count)])
            balance = sparse.hstack([balance, sparse.csr_array((len(states), side_count))])
        if not len(cost):
            return None

        result = optimize.linprog(
            cost,
            A_ub=limits,
            b_ub=inequalities.bounds,
            A_eq=balance,
            b_eq=mdp.start[states],
            method="highs-ds",
            options=LP_TOLERANCES | {"time_limit": max(clock.seconds_left(), 0.0)},
        )
        if not result.success:
            clock.stop_if_out_of_time("solving the linear program")
            return None
        flow[pairs] = np.maximum(result.x[: len(pairs)], 0)
        return Flow(None if is_elastic else flow, cost_scale * inequalities.multipliers(result.ineqlin.marginals))

    def _policy_of(self, flow: Floats, priced: BestProper) -> tuple[Policy, bool]:
        """Return the policy that follows the flow from the start, and whether it leaves some of the flow unentered."""
        graph = self.graph
        mdp = graph.mdp
        used = np.flatnonzero(flow > _LEAST_SHARE * np.bincount(graph.state, flow)[graph.state])
        is_entered = reached_from(graph.edges(used), mdp.start > 0)
        entered = used[is_entered[graph.state[used]]]
        policy = Policy.in_proportion(mdp, entered, flow[entered], priced.pairs)
        if not is_proper(graph, policy.pairs, self.deciding):
            # A flow below the solver's tolerance has led into a cycle, so those states take the Lagrangian's policy.
            can_end = reached_from(graph.edges(policy.pairs).T, graph.terminal)
            entered = entered[can_end[graph.state[entered]]]
            policy = Policy.in_proportion(mdp, entered, flow[entered], priced.pairs)
        return policy, len(entered) < len(used)


def _flow_of(plan: TotalPlan) -> Floats:
    return np.bincount(plan.policy.pairs, plan.occupation, plan.mdp.pair_count)


def _attains_bound(optimum: Optimum) -> bool:
    plan = optimum.plan
    starts = plan.mdp.start > 0
    priced = float(plan.mdp.start[starts] @ optimum.lagrangian_values.relative[starts])
    bound = priced - lagrangian_offset(optimum.rows, optimum.multipliers)
    keeps_limits = all(plan.excess(row) <= TOLERANCE for row in optimum.rows)
    return keeps_limits and plan.cost - bound <= TOLERANCE * plan.gross(plan.mdp.cost)


def _refuse_start_that_may_not_end(graph: Graph, sure: Bools) -> None:
    mdp = graph.mdp
    lost = ~sure & ~graph.terminal
    starts = np.flatnonzero(lost & (mdp.start > 0))
    if not len(starts):
        return
    is_start = np.arange(mdp.state_count) == starts[0]
    trapped = ~reached_from(graph.edges(np.arange(mdp.pair_count)).T, graph.terminal)
    risked = trapped & reached_from(graph.edges(np.flatnonzero(lost[graph.state])), is_start)
    start = quoted(mdp.states.texts[starts[0]])
    if trapped[starts[0]]:
        reason = "no sequence of allowed actions leads from it to a terminal state"
    else:
        trap = quoted(mdp.states.texts[int(risked.argmax())])
        reason = f"every policy risks a state, such as {trap}, from which no terminal state can be reached"
    raise InputError(
        f"no policy is sure to end from the start, state {start}: {reason}. Give that state a way to the end, list "
        "it in objective.terminal, or discount the costs."
    )


def _refuse_gaining_cycle(mdp: MDP, on_cycle: Bools) -> None:
    if not on_cycle.any():
        return
    gain = "a negative cost" if mdp.sign > 0 else "a positive reward"
    raise InputError(
        f"the total has no optimum: state {quoted(mdp.states.texts[int(on_cycle.argmax())])} is on a cycle with "
        f"{gain}, which a policy can repeat as often as it likes before it ends. Forbid an action of that cycle, or "
        "discount the costs."
    )
