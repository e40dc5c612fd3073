"""The hedge of a model whose MDP is the whole problem: one deterministic stationary policy for every scenario.

A plan has two members. `choice` holds the kind's continuous values, if it has any. `policy` gives, by the label of each
state, the probability of each action that is taken there. Only a scenario's own optimum is ever randomised.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_DOWN, Decimal

import numpy as np

from lpmdp.base.errors import InfeasibleError, InputError, OutOfTime, SolverError
from lpmdp.base.outline import Table
from lpmdp.base.words import counted, listed, percent, quoted
from lpmdp.checks.certificate import certify_cost
from lpmdp.dp.evaluation import evaluate_policy
from lpmdp.hedging.base import Chosen, Costing, Description, Goal, HedgeReduction, OwnOptimum, Plan, Scenarios
from lpmdp.hedging.multimodel import ScenarioModel, best_policy
from lpmdp.hedging.policies import NamedPolicy, policy_in
from lpmdp.lp.oracle import Oracle
from lpmdp.mdp.answer import EvaluatedPolicy, Optimality, Optimum, Policy, Stop
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.model import MDP
from lpmdp.problems.common.capabilities import ChoiceValues
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving import pipeline
from lpmdp.solving.context import Context, Options
from lpmdp.solving.results.findings import LIMIT_TOLERANCE, Chain
from lpmdp.solving.results.policy_words import policy_sections
from lpmdp.solving.results.state_words import table_in_words

# A policy of up to this many lines fits on the first screen.
_MAX_STEPS = 17
# To find a confidence that can be met, this many of the scenarios' own policies are costed in every scenario.
_MAX_PLANS_TRIED = 8


def plan_of(mdp: MDP, policy: Policy, choice: ChoiceValues = None) -> Plan:
    """Write a policy of an MDP as a plan."""
    states = mdp.state_of(policy.pairs).tolist()
    actions = mdp.action_of(policy.pairs).tolist()
    by_state: dict[str, dict[str, float]] = {}
    for state, action, probability in zip(states, actions, policy.probability.tolist(), strict=True):
        by_state.setdefault(mdp.states.texts[state], {})[mdp.actions.texts[action]] = probability
    return {"choice": choice, "policy": by_state}


def deterministic_plan(named: NamedPolicy, choice: ChoiceValues = None) -> Plan:
    return {"choice": choice, "policy": {state: {action: 1.0} for state, action in named.items()}}


def likeliest_actions(plan: Plan) -> NamedPolicy:
    return {state: max(actions, key=actions.get) for state, actions in plan["policy"].items()}


def policy_of(mdp: MDP, plan: Plan) -> Policy:
    """Find a plan's pairs in an MDP. Raise InputError if the MDP does not allow an action that the plan needs."""
    main = policy_in(mdp, likeliest_actions(plan))
    weights: dict[int, float] = {}
    for label, actions in plan["policy"].items():
        probabilities = list(actions.values())
        if not (min(probabilities) > 0 and abs(sum(probabilities) - 1) <= TOLERANCE):
            raise ValueError(f"the probabilities of state {quoted(label)} are not a distribution")
        if len(actions) == 1 or (state := mdp.states.positions.get(label)) is None:
            continue
        pairs = np.arange(mdp.first_pair[state], mdp.first_pair[state + 1])
        pair_by_action = {mdp.actions.texts[code]: pair for code, pair in zip(mdp.action_of(pairs), pairs, strict=True)}
        for action, probability in actions.items():
            if action not in pair_by_action:
                raise InputError(f"state {quoted(label)} has no action {quoted(action)}.")
            weights[int(pair_by_action[action])] = probability
    if not weights:
        return main
    return Policy.in_proportion(mdp, np.array(list(weights)), np.array(list(weights.values())), main.pairs)


class PolicyHedge(HedgeReduction):
    """The multi-model MDP of Steimle, Kaufman and Denton (2021)."""

    rivals = "deterministic stationary policy"

    def solve_scenario(self, context: Context) -> OwnOptimum:
        began = time.perf_counter()
        chain = Chain.of(replace(context, is_checked=False))
        options = Options(cross_check=False, solver=context.solver, needs_decisions=False)
        try:
            mdp = pipeline.reduce(chain, options)
        except InfeasibleError:
            if chain.model.lists_every_choice:
                raise
            return OwnOptimum(None)  # The search found no continuous values within the limits.
        answer = chain.model.optimise(mdp, options, began)
        optimum = answer.outcome
        if isinstance(optimum, Optimum) and optimum.stopped is Stop.TIME_LIMIT:
            raise OutOfTime(Stop.TIME_LIMIT.value)
        is_only_a_bound = isinstance(optimum, Optimum) and optimum.stopped is Stop.NOT_STATIONARY
        if not (answer.certificate.passed or is_only_a_bound):
            raise SolverError(f"The optimum failed its certificate: {answer.certificate.says}.")

        working = (mdp, context.rows(mdp))
        if not isinstance(optimum, Optimum):
            return OwnOptimum(None, working=working)
        # Where no stationary policy reaches the linear program's optimum, a policy that changes with time does.
        cost_rate = mdp.to_rate * optimum.dual_objective if is_only_a_bound else optimum.plan.cost_rate
        return OwnOptimum(cost_rate, plan_of(mdp, optimum.plan.policy, chain.model.choice.values), working)

    def choose(self, context: Context, nominal: OwnOptimum, scenarios: Scenarios, goal: Goal) -> Chosen:
        models = []
        for optimum in scenarios.optima:
            mdp, rows = optimum.working
            models.append(ScenarioModel(mdp, rows, optimum.cost_rate))
        candidates = [likeliest_actions(nominal.plan)] if nominal.plan else []
        answer = best_policy(models, goal.criterion.value, goal.confidence, candidates, accepted_gap=goal.gap)
        if answer.status == "infeasible":
            raise explain_infeasible(scenarios, goal, "No deterministic policy keeps")
        if answer.policy is None:
            raise SolverError(
                "The search ended before it found a policy that keeps the limits, or proved that there is none. "
                "Use fewer scenarios, give a lower confidence, or allow more time."
            )

        plan = deterministic_plan(answer.policy)
        nodes = {"nodes": answer.nodes}
        if answer.status == "optimal":
            check = Check(True, "no deterministic stationary policy within the limits does better", nodes)
            return Chosen(plan, Optimality.PROVED, answer.bound, checks={"branch_and_bound": check})
        assert answer.gap is not None
        says = f"it ended early, with a gap of {percent(answer.gap)} to its bound"
        is_open = answer.status != "within-gap" and answer.gap > goal.gap
        warnings = []
        if is_open:
            cause = "The time limit" if answer.status == "time-limit" else "The limit on the search's effort"
            warnings.append(
                f"{cause} came while the gap was {percent(answer.gap)}. Give a longer time limit or fewer scenarios, "
                "or accept a wider gap."
            )
        checks = {"branch_and_bound": Check(True, says, nodes, inconclusive=is_open)}
        return Chosen(plan, Optimality.WITHIN_GAP, answer.bound, is_open, checks, warnings)

    def cost(self, context: Context, plans: Sequence[Plan]) -> list[Costing]:
        built: list[tuple[ChoiceValues, MDP]] = []
        costings = []
        for plan in plans:
            try:
                mdp = next((mdp for choice, mdp in built if choice == plan["choice"]), None)
                if mdp is None:
                    mdp = _build(context, plan)
                    built.append((plan["choice"], mdp))
                evaluated = evaluate_policy(mdp, policy_of(mdp, plan))
            except InputError as error:
                costings.append(Costing(None, reason=str(error)))
            else:
                costings.append(_certified_costing(context, evaluated))
        return costings

    def describe(self, context: Context, plan: Plan, optima: Sequence[OwnOptimum]) -> Description:
        problem = context.problem
        presenter = presenter_of(problem)
        mdp = _build(context, plan)
        evaluated = evaluate_policy(mdp, policy_of(mdp, plan))
        decisions = presenter.decisions(evaluated, plan["choice"])
        advice = presenter.advice(evaluated, decisions)
        sections = policy_sections(problem, evaluated, decisions)
        steps: Sequence[str] = ()
        if not advice and sections and not sections[0].table and len(sections[0].lines) <= _MAX_STEPS:
            # The kind has no advice of its own, so the policy itself opens the report.
            first, *sections = sections
            when = first.title.removeprefix("Policy") if first.title.startswith("Policy") else ""
            advice = [f"What to do{when}:"]
            steps = first.lines
        warnings = list(presenter.cautions(evaluated, decisions))
        if unlisted := [quoted(state) for state in plan["policy"] if state not in mdp.states.positions]:
            warnings.append(
                f"Only some scenarios have the states {listed(unlisted)}, and the policy's table leaves them out. "
                "The JSON result has their actions, under proof.hedged."
            )
        policy = Table("policy", evaluated.policy.columns(mdp), {"interval": problem.units.times})
        return Description(
            advice or [f"What to do depends on the {problem.state_noun}, as the table shows."],
            policy,
            decisions,
            sections,
            steps=steps,
            warnings=warnings,
            policy_in_words=table_in_words(policy, mdp),
        )


def explain_infeasible(scenarios: Scenarios, goal: Goal, subject: str) -> InfeasibleError:
    """Say that the limits cannot be kept often enough, and offer a confidence that some policy is known to reach."""
    count = len(scenarios.optima)
    message = f"{subject} the limits in {goal.required(count):,} of the {counted(count, 'scenario')}."
    if impossible := sum(optimum.cost_rate is None for optimum in scenarios.optima):
        message += f" In {impossible:,} of them the limits cannot be met even with the scenario known."

    # The policy of a scenario with a poor optimum tends to keep the limits in the milder ones too.
    by_cost = sorted((one for one in scenarios.optima if one.plan), key=lambda one: one.cost_rate or 0.0)
    positions = np.unique(np.linspace(0, len(by_cost) - 1, _MAX_PLANS_TRIED).round().astype(int))
    tried = [by_cost[position].plan or {} for position in positions]
    kept = 0
    with contextlib.suppress(OutOfTime):
        costings = scenarios.cost([deterministic_plan(likeliest_actions(plan), plan["choice"]) for plan in tried])
        for of_plan in zip(*costings, strict=True):
            if all(costing.cost_rate is not None for costing in of_plan):
                kept = max(kept, sum(not costing.broken for costing in of_plan))
    if not 0 < kept < goal.required(count):
        return InfeasibleError(f"{message} Loosen the limits.")
    # Rounding down to two digits keeps the share within reach.
    share = Decimal(kept) / count
    shown = share.quantize(Decimal(1).scaleb(share.adjusted() - 1), ROUND_DOWN).normalize()
    return InfeasibleError(f"{message} Loosen the limits, or give a confidence of {shown:f}, which can be met.")


def _build(context: Context, plan: Plan) -> MDP:
    if not context.problem.admits(plan["choice"]):
        raise InputError("the continuous choices are not ones that this model allows.")
    return context.mdp(plan["choice"])


def _certified_costing(context: Context, evaluated: EvaluatedPolicy) -> Costing:
    check = certify_cost(evaluated, Oracle())
    if not check.passed:
        raise SolverError(f"The cost of a policy could not be certified: {check.says}.")
    broken = [row.name for row in context.rows(evaluated.mdp) if evaluated.excess(row) > LIMIT_TOLERANCE]
    return Costing(evaluated.cost_rate, tuple(broken))
