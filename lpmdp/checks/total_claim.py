"""What an answer under the total-cost criterion claims, and the part of that claim that the model's graph settles."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.words import quoted
from lpmdp.checks.total_graph import Moves, find_reachable, find_sure_to_end
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP


@dataclass(frozen=True, eq=False)
class TotalCostClaim:
    """An answer to a total-cost problem, in the sign in which costs are minimised."""

    mdp: MDP
    terminal: Bools
    policy: Policy
    """Its pairs in terminal states, and in states with no finite value, are ignored."""
    values: Floats
    """The policy's totals. +∞ claims that no policy is sure to end from the state. −∞ and NaN claim nothing."""
    lagrangian_values: Floats
    """The least totals of the cost c + Σ λ·d, over the policies that end."""
    rows: Sequence[Row] = ()
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))
    totals: Sequence[float] | Floats | None = None
    """The reported total of each row, if those are to be checked too."""

    @cached_property
    def moves(self) -> Moves:
        return Moves.of(self.mdp)

    @cached_property
    def _policy_graph(self) -> sparse.csr_array:
        is_used = np.zeros(self.mdp.pair_count, dtype=bool)
        is_used[self.used.pairs] = True
        return self.moves.graph(is_used)

    @cached_property
    def _has_path_to_end(self) -> Bools:
        """The states from which the policy can reach a terminal state."""
        return find_reachable(self._policy_graph.T, self.terminal)

    @cached_property
    def _sure_to_end(self) -> tuple[Bools, Bools]:
        if self._has_path_to_end.all():
            # The policy itself is then sure to end from every state, so no search among the other policies is needed.
            return self._has_path_to_end, ~self.terminal[self.moves.state]
        return find_sure_to_end(self.moves, self.terminal)

    @cached_property
    def valued(self) -> Bools:
        """The states, other than the terminal ones, that are given a finite value."""
        return np.isfinite(self.values) & ~self.terminal

    @cached_property
    def used(self) -> Policy:
        """The part of the policy that is claimed to end."""
        is_used = self.valued[self.moves.state[self.policy.pairs]] & (self.policy.probability != 0)
        return Policy(self.policy.pairs[is_used], self.policy.probability[is_used])

    @cached_property
    def compared(self) -> Bools:
        """The states in which other policies are compared with this one. A policy that ends cannot leave them early.

        With limits they are the states that the start can reach. Otherwise they are all valued states, if possible.
        """
        _, safe = self._sure_to_end
        unvalued = ~self.valued & ~self.terminal
        if not self.rows and not (safe & self.valued[self.moves.state] & self.moves.may_enter(unvalued)).any():
            return self.valued
        return find_reachable(self.moves.graph(safe), self.mdp.start > 0) & ~self.terminal

    @cached_property
    def rival_pairs(self) -> Ints:
        """The pairs that a policy that ends can use in the compared states."""
        _, safe = self._sure_to_end
        return np.flatnonzero(safe & self.compared[self.moves.state])

    def find_structural_fault(self) -> str | None:
        """Describe the first fault that needs no arithmetic to show. If there is none, the policy is sure to end."""
        moves = self.moves
        can_end, _ = self._sure_to_end
        graph = self._policy_graph
        unvalued = ~self.valued & ~self.terminal
        state = moves.state[self.used.pairs]
        shares = np.bincount(state, self.used.probability.clip(min=0), minlength=moves.state_count)
        signed_shares = np.bincount(state, self.used.probability, minlength=moves.state_count)
        is_distribution = (np.abs(shares - 1) <= TOLERANCE) & (shares == signed_shares)
        faults = {
            "the terminal state {} has a value other than 0": self.terminal & (self.values != 0),
            "state {} is given an infinite value, but a policy can be sure to end from it": (
                can_end & np.isposinf(self.values)
            ),
            "state {} has a finite value, but no policy is sure to end from it": self.valued & ~can_end,
            "state {} has no finite value, but the start can reach it": unvalued
            & (self.compared | (self.mdp.start > 0)),
            "the policy's probabilities in state {} are not a distribution": self.valued & ~is_distribution,
            "the policy can move from state {} to one with no finite value": graph @ unvalued.astype(float) > 0,
            "the policy never ends from state {}": self.valued & ~self._has_path_to_end,
        }
        for message, states in faults.items():
            if states.any():
                return message.format(quoted(self.mdp.states.texts[int(states.argmax())]))
        return None
