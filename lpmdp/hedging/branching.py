"""Branch and bound over the policies that all the scenarios share.

A node is the set of decisions that are still open. Its bound is the wait-and-see relaxation. It is split at one state,
with a child for each action that some scenario takes there, and one more child for all the other actions. Only a state
that some scenario reaches is split, since policies that differ elsewhere cost the same.

The node with the least bound is taken next, because that raises the proven bound fastest. From time to time the search
instead dives through the most promising children, which finds good policies early.

References
----------
Steimle, Ahluwalia, Kamdar and Denton (2021), "Decomposition methods for solving Markov decision processes with multiple
models of the parameters", IISE Transactions.
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.hedging.relaxation import Visited, bound_within_limits, count_votes, estimate_losses, mean_reduced_costs
from lpmdp.hedging.scoring import Scoring
from lpmdp.hedging.stack import Stack
from lpmdp.mdp.check import TOLERANCE

# Scores that differ by less than this share of the cost rate are ties. It leaves a margin within the checks' tolerance.
_TIE = TOLERANCE / 10
# Dives may take this share of the nodes, once there is a policy to beat.
_DIVING_SHARE = 0.2
# The first nodes are all rounded to shared policies, and so is every node of a dive.
_ALWAYS_ROUNDED_NODES = 20
# The worst regret ignores most scenarios, so their mean loss is added with this weight to tell decisions apart.
_MEAN_LOSS_WEIGHT = 1e-2
# The reduced costs in states that are never occupied only break ties, so they have this weight.
_UNOCCUPIED_WEIGHT = 1e-9
# The actions of states that are never reached are improved at most this many times.
_MAX_COMPLETION_STEPS = 20


@dataclass(order=True, frozen=True)
class _Node:
    bound: float
    number: int
    is_open: Bools = field(compare=False)
    guess: Ints | None = field(compare=False)
    """The parent's policy, as each state's place among its own pairs, which takes little memory."""


class Search:
    """The state of the search: the best shared policy so far, and the nodes that might hold a better one."""

    def __init__(self, stack: Stack, scoring: Scoring, gap: float) -> None:
        self.stack = stack
        self.scoring = scoring
        self.best: Ints | None = None
        """The best policy that meets the limits, as a decision for each state label."""
        self.score = math.inf
        self.cost_scale = 0.0
        """The mean size of the best policy's cost rates."""
        self.nodes = 0
        self.gap = gap
        """The share of the best score by which a node must be able to improve on it."""
        self._everything = np.ones(len(stack.decisions), dtype=bool)
        self._numbers = itertools.count(1)
        self._queue = [_Node(-math.inf, 0, self._everything, None)]
        self._least_pruned_bound = math.inf
        self._tried: set[bytes] = set()

    @property
    def bound(self) -> float:
        """The least score that any shared policy within the limits could have."""
        waiting = self._queue[0].bound if self._queue else math.inf
        return min(self.score, self._least_pruned_bound, waiting)

    @property
    def is_finished(self) -> bool:
        return not self._queue or self._cannot_improve(self._queue[0].bound)

    def run(self, max_work: float) -> None:
        """Search until the gap is closed, or the time or the work runs out. The root is always solved."""
        dived = 0
        while not self.is_finished and not (self.nodes and self._must_stop(max_work)):
            is_diving = self.best is None or dived <= _DIVING_SHARE * self.nodes
            children = self._expand(heapq.heappop(self._queue), is_diving)
            while is_diving and children and not self._must_stop(max_work):
                self._enqueue(children[1:])
                children = self._expand(children[0], is_diving)
                dived += 1
            self._enqueue(children)
            clock.progress(f"branch and bound: {self.nodes:,} nodes solved, {len(self._queue):,} waiting")

    def _must_stop(self, max_work: float) -> bool:
        return clock.out_of_time() or self.stack.work > max_work

    def _enqueue(self, nodes: Sequence[_Node]) -> None:
        for node in nodes:
            heapq.heappush(self._queue, node)

    def _cannot_improve(self, bound: float) -> bool:
        if self.best is None:
            return bound == math.inf
        return bound >= self.score - max(self.gap * abs(self.score), _TIE * self.cost_scale)

    def _prune(self, bound: float) -> bool:
        """Say whether a node with this bound is discarded. If it is, the proven bound must still allow for it."""
        if not self._cannot_improve(bound):
            return False
        self._least_pruned_bound = min(self._least_pruned_bound, bound)
        return True

    # Shared policies.

    def evaluate(self, decisions: Ints) -> Visited | None:
        """Run a shared policy in every scenario. Return None if it reaches a state that does not allow its action."""
        allowed = self.stack.allowed_pairs(self.stack.only(decisions))
        if allowed is None:
            return None
        # A policy iteration that the clock interrupts would return values that belong to no policy.
        with clock.unlimited():
            return Visited.of(self.stack, self.stack.minimise(self.stack.cost, allowed))

    def offer(self, decisions: Ints) -> Visited | None:
        """Keep a shared policy if it is the best so far, and return its evaluation in that case."""
        key = np.packbits(self.stack.only(decisions)).tobytes()
        if key in self._tried:
            return None
        self._tried.add(key)
        visited = self.evaluate(decisions)
        if visited is None or visited.count_feasible(self.stack) < self.scoring.required:
            return None
        score = self.scoring.score(visited.costs)
        if not score < self.score - _TIE * self.cost_scale:
            return None
        self.best = decisions
        self.score = score
        self.cost_scale = float(np.abs(visited.costs).mean())
        return visited

    def _offer_and_improve(self, decisions: Ints) -> None:
        """Offer a policy, and then take steps of policy improvement for as long as each gives a new best."""
        visited = self.offer(decisions)
        while visited is not None and not clock.out_of_time():
            visited = self.offer(self._round(visited, self._estimate(visited), self._everything))

    def _estimate(self, visited: Visited) -> Floats:
        """Estimate how much the score would rise if every scenario had to take each decision."""
        losses = estimate_losses(self.stack, visited)
        scores = self.scoring.score_columns(visited.costs[:, None] + losses)
        return scores - self.scoring.score(visited.costs) + _MEAN_LOSS_WEIGHT * losses.mean(axis=0)

    def _round(self, visited: Visited, estimates: Floats, is_open: Bools) -> Ints:
        """Return the shared policy that the estimates favour."""
        tie_breaks = np.minimum(mean_reduced_costs(self.stack, visited.solved), np.abs(visited.costs).max())
        return self.stack.best_decisions(estimates + _UNOCCUPIED_WEIGHT * tie_breaks, is_open)

    def complete(self, decisions: Ints) -> Ints:
        """Give sensible actions to the states that no scenario reaches. That changes no scenario's cost."""
        stack = self.stack
        for _ in range(_MAX_COMPLETION_STEPS):
            visited = self.evaluate(decisions)
            assert visited is not None
            is_reached = np.bincount(stack.label_of_state, visited.is_reached) > 0
            greedy = stack.best_decisions(mean_reduced_costs(stack, visited.solved), self._everything)
            improved = np.where(is_reached, decisions, greedy)
            if np.array_equal(improved, decisions):
                break
            decisions = improved
            if clock.out_of_time():
                break
        return decisions

    # Nodes.

    def _expand(self, node: _Node, is_diving: bool) -> list[_Node]:
        """Solve a node's relaxation, and return its children with the most promising first."""
        stack = self.stack
        if self._prune(node.bound):
            return []
        self.nodes += 1
        allowed = stack.allowed_pairs(node.is_open)
        if allowed is None:
            return []

        first_pairs = stack.mdp.first_pair[:-1]
        with clock.unlimited():
            solved = stack.minimise(stack.cost, allowed, None if node.guess is None else first_pairs + node.guess)
            if self._prune(self.scoring.score(solved.bounds)):
                return []
            free = Visited.of(stack, solved)
            limited, leaning = bound_within_limits(stack, allowed, free, self.scoring.required)
        bound = max(node.bound, self.scoring.bound(solved.bounds, limited))
        if self._prune(bound):
            return []

        policies = [free, *leaning]
        votes = [count_votes(stack, policy) for policy in policies]
        estimates = self._estimate(policies[-1])
        for policy_votes in votes:
            is_unanimous = self._count_by_label(policy_votes > 0).max() == 1
            if is_unanimous or (leaning and is_diving):
                self._offer_and_improve(stack.best_decisions(-policy_votes.astype(float), node.is_open))
        if is_diving or self.nodes <= _ALWAYS_ROUNDED_NODES:
            self._offer_and_improve(self._round(policies[-1], estimates, node.is_open))
        if self._prune(bound):
            return []

        is_taken = np.sum(votes, axis=0) > 0
        label = self._choose_label(node.is_open, is_taken, estimates, free)
        if label is None:
            # Every state that is reached has one action left, so the node holds one policy, which was just offered.
            return []
        guess = (solved.pairs - first_pairs).astype(np.min_scalar_type(int(stack.mdp.choices.max())))
        masks = self._split(node.is_open, label, is_taken, estimates)
        return [_Node(bound, next(self._numbers), is_open, guess) for is_open in masks]

    def _count_by_label(self, is_marked: Bools) -> Ints:
        return np.add.reduceat(is_marked, self.stack.first_decision[:-1], dtype=np.int64)

    def _choose_label(self, is_open: Bools, is_taken: Bools, estimates: Floats, free: Visited) -> int | None:
        """Choose the state to split, among those that are reached and have several open actions.

        A state in which the scenarios disagree comes first, and among those the one where agreeing costs the most.
        """
        stack = self.stack
        taken_counts = self._count_by_label(is_taken)
        labels = np.flatnonzero((taken_counts > 0) & (self._count_by_label(is_open) > 1))
        if not len(labels):
            return None
        least_rise = np.minimum.reduceat(np.where(is_open, estimates, np.inf), stack.first_decision[:-1])
        least_rise[least_rise < _TIE * np.abs(free.costs).mean()] = 0.0
        occupation = np.bincount(stack.label_of_state, free.occupation)
        order = np.lexsort((occupation[labels], least_rise[labels], taken_counts[labels] > 1))
        return int(labels[order[-1]])

    def _split(self, is_open: Bools, label: int, is_taken: Bools, estimates: Floats) -> list[Bools]:
        """Return the open decisions of each child, with the most promising child first."""
        decisions = np.flatnonzero(is_open & (self.stack.label_of_decision == label))
        decisions = decisions[np.argsort(estimates[decisions], kind="stable")]
        groups = [[decision] for decision in decisions[is_taken[decisions]].tolist()]
        if others := decisions[~is_taken[decisions]].tolist():
            groups.append(others)
        masks = []
        for group in groups:
            mask = is_open.copy()
            mask[decisions] = False
            mask[group] = True
            masks.append(mask)
        return masks
