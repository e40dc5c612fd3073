"""Policies, their evaluations, and the optima and infeasibility certificates that the solvers return."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats, Ints, constant, inner, pick
from lpmdp.base.concurrency import cached_property
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.limits import Row, lagrangian_offset, measure_names, measure_row
from lpmdp.mdp.model import MDP, Values

HIGHS = "highs"
"""The name of the usual LP solver."""
SCIPY = "scipy.linprog"
"""The name of the solver with which `verify` recomputes figures."""
FRACTIONS = "fractions"
"""The name of lpmdp's own simplex method in exact arithmetic."""


class Method(StrEnum):
    """The family of algorithms that the user can ask for."""

    AUTO = "auto"
    LP = "lp"
    DECOMPOSITION = "decomposition"
    POLICY_ITERATION = "policy-iteration"
    MILP = "milp"
    SEARCH = "search"


class Algorithm(StrEnum):
    """The algorithm that produced an answer. A `Method` is only the family that the user can ask for."""

    POLICY_ITERATION = "policy-iteration"
    CONSTRAINED_POLICY_ITERATION = "constrained-policy-iteration"
    LINEAR_PROGRAM = "linear-program"
    DANTZIG_WOLFE = "dantzig-wolfe"
    EXACT_SIMPLEX = "exact-simplex"
    BRANCH_AND_BOUND = "branch-and-bound"


class Optimality(StrEnum):
    """How much is known about whether a better policy exists."""

    PROVED = "proved"
    WITHIN_GAP = "within-gap"
    BEST_FOUND = "best-found"


class Status(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    STOPPED = "stopped"


class Stop(Enum):
    """The reason why a policy is not proved optimal. Each value is the sentence that the user sees."""

    TIME_LIMIT = "The time limit came before the policy was proven best."
    STILL_RANDOMISED = "The time limit came before any policy that does not mix was found. This one mixes."
    NOT_PROVED_EXACTLY = "The time limit came before the exact proof was complete."
    GAP_OPEN = (
        "The search ended before the plan was proved within the gap: its time ran out, or it had stopped gaining."
    )
    NOT_STATIONARY = (
        "The linear program's cost needs a policy that changes with time. It is given as a bound, beside the best "
        "stationary policy that was found."
    )
    UNENTERED_CYCLE = (
        "The linear program meets the limits with flow on a cycle that its policy never enters. Its total is given "
        "as a bound, beside that policy."
    )


@dataclass(frozen=True, eq=False)
class Policy:
    """A stationary policy: the pairs that it uses, in increasing order, and the probability of each in its state.

    Every state has at least one pair.
    """

    pairs: Ints
    probability: Floats

    @classmethod
    def of(cls, pairs: Ints) -> "Policy":
        """Return the deterministic policy that takes these pairs, one in each state."""
        return cls(pairs, constant(1, len(pairs)))

    @classmethod
    def in_proportion(cls, mdp: MDP, pairs: Ints, weights: Floats, otherwise: Ints) -> "Policy":
        """Return the policy that takes each pair in proportion to its weight.

        A state with no weight takes its pair in `otherwise`.
        """
        is_used = weights > 0
        pairs = pairs[is_used]
        weights = weights[is_used]
        state = mdp.state_of(pairs)
        totals = np.bincount(state, weights, minlength=mdp.state_count)
        defaults = otherwise[totals == 0]
        pairs = np.concatenate([pairs, defaults])
        probability = np.concatenate([weights / totals[state], np.ones(len(defaults))])
        order = np.argsort(pairs, kind="stable")
        return cls(pairs[order], probability[order])

    def is_randomised(self, mdp: MDP) -> bool:
        return len(self.pairs) > mdp.state_count

    def main_pairs(self, mdp: MDP) -> Ints:
        """Return the most probable pair of each state."""
        if not self.is_randomised(mdp):
            return self.pairs
        state = mdp.state_of(self.pairs)
        main = self.pairs[np.searchsorted(state, np.arange(mdp.state_count))]
        randomised = np.flatnonzero(self.probability < 1)
        randomised = randomised[np.lexsort((-self.probability[randomised], state[randomised]))]
        states, first = np.unique(state[randomised], return_index=True)
        main[states] = self.pairs[randomised[first]]
        return main

    def columns(self, mdp: MDP) -> dict[str, list[Any]]:
        """Return the policy as the columns of a table, with a row for each pair in use."""
        # All the certain actions share one float, which saves much memory in a large policy.
        probability = [1.0] * len(self.pairs)
        for row in np.flatnonzero(self.probability != 1).tolist():
            probability[row] = float(self.probability[row])
        return {
            **mdp.states.rows(mdp.state_of(self.pairs).data),
            **mdp.actions.rows(mdp.action_of(self.pairs).data),
            "probability": probability,
        }


@dataclass(frozen=True, eq=False)
class EvaluatedPolicy:
    """A policy, with its occupation measure from the start, and its values."""

    mdp: MDP
    policy: Policy
    occupation: Floats
    """The occupation measure of each of the policy's pairs."""
    values: Values
    other_values: Sequence[tuple[Floats, Values]] = field(default=(), kw_only=True)
    """Other amounts by pair, each with the policy's values for it, where a solver has already computed those."""

    def known_values(self, amounts: Floats) -> Values | None:
        """Return the policy's values for these amounts, or None if they have not been computed."""
        return next((values for known, values in self.other_values if known is amounts), None)

    def total(self, amounts: Floats) -> float:
        """Return the total of an amount for each of the MDP's pairs, weighted by the occupation measure."""
        return inner(pick(amounts, self.policy.pairs), self.occupation)

    def gross(self, amounts: Floats) -> float:
        """Return the total of the amounts' absolute values."""
        return inner(np.abs(pick(amounts, self.policy.pairs)), self.occupation)

    def shown(self, row: Row) -> float:
        """Return the row's total, in the user's units."""
        return row.shown(self.total(row.amounts))

    def rate(self, measure: str) -> float:
        """Return the rate of a measure per time unit."""
        row = measure_row(self.mdp, measure)
        return row.shown(inner(pick(row.amounts, self.policy.pairs), self.occupation_for(measure)))

    def occupation_for(self, measure: str) -> Floats:
        """Return the occupation measure under which a measure is totalled."""
        start = self.mdp.start_for(measure)
        if start is self.mdp.start:
            return self.occupation
        for known_start, occupation in self._other_occupations:
            if known_start is start:
                return occupation
        occupation = self.occupation_from(start)
        self._other_occupations.append((start, occupation))
        return occupation

    @cached_property
    def _other_occupations(self) -> list[tuple[Floats, Floats]]:
        """The other starts that have been asked for, each with its occupation measure."""
        return []

    def occupation_from(self, start: Floats) -> Floats:
        """Compute the occupation measure from another start distribution, stage by stage over a finite horizon."""
        mdp = self.mdp
        pairs = self.policy.pairs
        assert mdp.stages is not None
        arriving = start.astype(float)
        occupation = np.zeros(len(pairs))
        for first, end in itertools.pairwise(np.searchsorted(pairs, mdp.first_pair[mdp.stages])):
            stage_pairs = pairs[first:end]
            occupation[first:end] = arriving[mdp.state_of(stage_pairs)] * self.policy.probability[first:end]
            arriving += mdp.kernel.take(stage_pairs).spread(
                (1 - mdp.stop_probability[stage_pairs]) * occupation[first:end]
            )
        return occupation

    def excess(self, row: Row) -> float:
        """Return the relative amount by which the policy violates the row. It is negative if there is slack."""
        return row.excess(self.total(row.amounts), self.gross(row.amounts))

    @property
    def cost(self) -> float:
        """The objective that is minimised: the present cost, or the gain."""
        return self.mdp.start_value(self.values)

    @property
    def cost_rate(self) -> float:
        return self.mdp.to_rate * self.cost

    @property
    def present_value(self) -> float | None:
        return None if self.mdp.average else self.mdp.sign * self.cost

    @property
    def state_values(self) -> Floats:
        """Each state's present cost or, under the average criterion, its relative value, in the user's sign."""
        mdp = self.mdp
        level = self.values.level
        relative = self.values.relative
        if mdp.average:
            level = 0.0 if isinstance(level, np.ndarray) else -relative[mdp.start.argmax()]
        return mdp.sign * (level + relative) + 0.0

    @cached_property
    def labelled_values(self) -> dict[str, float]:
        """The states' values, keyed by label. With a horizon, they are the values in period 1."""
        return dict(zip(opening_states(self.mdp), self.state_values.tolist(), strict=False))

    @cached_property
    def measures(self) -> dict[str, float]:
        return {name: self.rate(name) for name in measure_names(self.mdp)}

    @property
    def state_occupation(self) -> Floats:
        return np.bincount(self.mdp.state_of(self.policy.pairs), self.occupation, minlength=self.mdp.state_count)


@dataclass(frozen=True, eq=False)
class Optimum:
    """An evaluated policy, with the dual solution that bounds the cost of every policy that satisfies the `rows`.

    `lagrangian_values` are the optimal values of the Lagrangian cost, c + Σ λ·d, at the `multipliers` λ. The values of
    the policy's own cost are in `plan.values`.
    """

    plan: EvaluatedPolicy
    rows: Sequence[Row]
    multipliers: Floats
    lagrangian_values: Values
    method: Method
    stopped: Stop | None = None
    solver: str = HIGHS
    doubts: Sequence[str] = ()
    """Warnings about the answer of a solver that the user chose."""
    found_by: Algorithm | None = None
    """The algorithm, where it is not the usual one of the method."""

    @property
    def algorithm(self) -> Algorithm:
        if self.method is Method.MILP:
            return Algorithm.BRANCH_AND_BOUND
        if self.found_by is not None:
            return self.found_by
        if self.method is Method.LP:
            return Algorithm.EXACT_SIMPLEX if self.solver == FRACTIONS else Algorithm.LINEAR_PROGRAM
        if self.method is Method.DECOMPOSITION:
            return Algorithm.DANTZIG_WOLFE
        return Algorithm.POLICY_ITERATION

    @property
    def used_solver(self) -> bool:
        """Whether a linear programming solver took part in finding the policy."""
        return self.algorithm not in (Algorithm.POLICY_ITERATION, Algorithm.CONSTRAINED_POLICY_ITERATION)

    @property
    def dual_objective(self) -> float:
        """The Lagrangian lower bound on the cost."""
        return self.plan.mdp.start_value(self.lagrangian_values) - lagrangian_offset(self.rows, self.multipliers)


@dataclass(frozen=True, eq=False)
class FarkasCertificate:
    """A proof that no policy satisfies the `rows`.

    At these `multipliers` λ, the least value of Σ λ·d·x over all policies exceeds Σ λ·b, where d is a row's amounts and
    b is its bound. `lagrangian_values` are the optimal values of the cost Σ λ·d.
    """

    mdp: MDP
    rows: Sequence[Row]
    multipliers: Floats
    lagrangian_values: Values
    method: Method
