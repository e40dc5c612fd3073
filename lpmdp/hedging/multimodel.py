"""The multi-model MDP: one deterministic stationary policy for several scenarios, with a proven bound.

With cost_k(π) the cost rate of the policy π in scenario k, the problem is to minimise over π either

    the mean of cost_k(π),    or    the greatest of cost_k(π) − optimum_k,

while the limits hold in a required number of the scenarios. It can be written as a copy of the dual linear program for
each scenario, linked by binary variables. Branching on the policy directly needs no big-M rows, and solves each
relaxation by policy iteration. The problem is NP-hard, so the search may end with a gap.

References
----------
Steimle, Kaufman and Denton (2021), "Multi-model Markov decision processes", IISE Transactions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lpmdp.base import clock
from lpmdp.base.errors import InputError
from lpmdp.hedging.branching import Search
from lpmdp.hedging.policies import NamedPolicy, ScenarioModel
from lpmdp.hedging.scoring import MEAN, Scoring, required_count
from lpmdp.hedging.stack import Stack
from lpmdp.mdp.check import TOLERANCE

__all__ = ["MultiModelAnswer", "ScenarioModel", "best_policy", "required_count"]

DEFAULT_WORK = 3e8
"""The work after which a search with no time limit stops. It is a count, so that every run gives the same answer."""
# A proof of optimality is worth this much work, about a second's, even where the user would accept a gap.
_SHORT_WORK = 3e7

SearchStatus = Literal["optimal", "within-gap", "time-limit", "work-limit", "infeasible"]


@dataclass(frozen=True)
class MultiModelAnswer:
    """The best shared policy that was found, and what is proved about it."""

    policy: NamedPolicy | None
    """None if no policy meets the limits, or if the search stopped before it found one."""
    objective: float | None
    """The policy's mean cost rate in the user's sign, or its worst regret."""
    bound: float | None
    """No shared policy within the limits has a better objective. It is None if there is no such policy."""
    gap: float | None
    """The distance from the objective to the bound, as a share of the larger of them."""
    status: SearchStatus
    nodes: int


def best_policy(
    models: Sequence[ScenarioModel],
    criterion: str = MEAN,
    confidence: float | None = None,
    candidates: Sequence[Mapping[str, str]] = (),
    gap: float = 0.0,
    max_work: float | None = None,
    accepted_gap: float = 0.0,
) -> MultiModelAnswer:
    """Find the deterministic stationary policy with the least mean cost rate, or the least worst regret.

    The limits must all hold in the share `confidence` of the scenarios, which by default is all of them. The
    `candidates` are tried first, and the first of them wins a tie. The search stops once it has proved the relative
    `gap`, at the time limit, or after `max_work`. That is by default `DEFAULT_WORK` if there is no time limit.
    If a short search does not prove `gap`, the search settles for the wider `accepted_gap`.
    """
    signs = {model.mdp.sign for model in models}
    if len(signs) > 1:
        raise InputError("some scenarios maximise and others minimise. Give them all the same objective.")
    scoring = Scoring.of(criterion, [model.optimum for model in models], confidence, signs.pop())
    if scoring.is_undefined:
        return MultiModelAnswer(None, None, None, None, "infeasible", 0)
    if max_work is None:
        max_work = DEFAULT_WORK if clock.seconds_left() == math.inf else math.inf

    stack = Stack(models)
    search = Search(stack, scoring, gap)
    whole_candidates = []
    for candidate in candidates:
        differs = np.array([candidate.get(state) != action for state, action in stack.decisions])
        decisions = stack.best_decisions(differs.astype(float), np.ones_like(differs))
        search.offer(decisions)
        if not differs[decisions].any():
            whole_candidates.append(decisions)
    search.run(min(max_work, _SHORT_WORK))
    search.gap = max(gap, accepted_gap)
    search.run(max_work)

    status = _stop_status(search)
    bound = scoring.shown(search.bound) if math.isfinite(search.bound) else None
    if search.best is None:
        return MultiModelAnswer(None, None, bound, None, status, search.nodes)
    is_candidate = any(search.best is decisions for decisions in whole_candidates)
    policy = stack.name(search.best if is_candidate else search.complete(search.best))
    return MultiModelAnswer(policy, scoring.shown(search.score), bound, _relative_gap(search), status, search.nodes)


def _relative_gap(search: Search) -> float:
    distance = search.score - search.bound
    if distance <= TOLERANCE * search.cost_scale:
        # A regret is a difference of costs, so its rounding error is a share of those costs, and not of itself.
        return distance / search.cost_scale if distance else 0.0
    return distance / max(abs(search.score), abs(search.bound))


def _stop_status(search: Search) -> SearchStatus:
    if not search.is_finished:
        return "time-limit" if clock.out_of_time() else "work-limit"
    if search.best is None:
        return "infeasible"
    return "optimal" if _relative_gap(search) <= TOLERANCE else "within-gap"
