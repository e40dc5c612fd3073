"""A fleet's assets side by side in one MDP, and that MDP unrolled over the plan's periods.

Assets evolve independently, and only the limits couple them. So the fleet needs no joint state: its MDP is a union of
*blocks*, each a copy of one class's MDP, and its start distribution counts the assets in each state. Assets share a
block if they have the same model, importance and commitments, and also the same size where sizes must be kept apart.

The occupation measure x[period, block, state, action] is an expected number of assets of the block's mean size,
discounted to period 1. What is left after the last period is valued at its optimal value with no limits, so the plan
does not run the fleet down.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, compact, squeeze_constant
from lpmdp.base.clock import with_grace
from lpmdp.base.concurrency import cached_property
from lpmdp.base.words import quoted
from lpmdp.dp.evaluation import FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.fleet.census import MONEY, Census, FleetMDP
from lpmdp.fleet.classes import Member
from lpmdp.fleet.commitments import Committed
from lpmdp.fleet.inventory import Lots
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.outcomes import ClassBlocks, fleet_outcomes
from lpmdp.fleet.terminal import solve_regenerating_blocks
from lpmdp.mdp.horizon import unroll
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import OutcomeSource, scale_measures
from lpmdp.problems.common.own_measures import charges

# States of equal cost are told apart by this share of the largest cost, which is too small to reorder any others.
_TIE_BREAK = 1e-12


@dataclass(frozen=True, eq=False)
class Portfolio:
    """What the model's files say of the assets."""

    members: Sequence[Member]
    lots: Lots
    commitments: Sequence[Committed]
    is_varied: bool = False
    """Whether some class takes values of its model from the inventory."""


@dataclass(frozen=True)
class _Segment:
    """The states of all the blocks of one class, at one step of the period."""

    member: Member
    class_index: int
    step: int
    blocks: Ints
    stacked: MDP | None
    """The MDPs of the blocks side by side, if the member has variants. Otherwise each is a copy of the member's."""

    @property
    def source(self) -> MDP:
        return self.stacked or self.member.mdp

    def by_block(self, by_pair: Floats) -> Floats:
        """Give amounts of `source` a row for each block, or one row that serves for all."""
        return by_pair.reshape(-1, self.member.mdp.pair_count)

    @property
    def phase(self) -> float:
        """The share of the period that has passed at this step."""
        return self.step / self.member.steps

    @property
    def next_key(self) -> tuple[int, int]:
        """The class and the step of the segment to which this one's transitions lead."""
        return self.class_index, (self.step + 1) % self.member.steps

    @property
    def state_count(self) -> int:
        return len(self.blocks) * self.member.mdp.state_count


class Assets:
    """One arrangement of a portfolio in blocks, and its MDP. If `by_size` is true, each size has a block of its own.

    Attributes
    ----------
    block, member, own_state, phase
        For each state of one period: its block, the index of its class, its index in that class's own MDP, and the
        share of the period that has passed when it is reached.
    first_state
        For each lot, the state in which it starts.
    mean_size
        For each block, the mean size of its assets.
    period_discount
        For each period, what one unit of its money is worth in period 1.
    """

    def __init__(self, fleet: FleetKeys, portfolio: Portfolio, by_size: bool, block_of_lot: Ints | None = None) -> None:
        """`block_of_lot` is given for a part of a larger arrangement. Such a part is never unrolled."""
        self.fleet = fleet
        self.members = portfolio.members
        self.lots = portfolio.lots
        self.commitments = portfolio.commitments
        self.period_discount = fleet.objective.factor ** np.arange(fleet.periods)

        lots = self.lots
        keys = self._block_keys(by_size) if block_of_lot is None else block_of_lot
        _, first_lot, self._lot_block = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._block_member = lots.member[first_lot]
        self._importance = lots.importance[first_lot]
        self._variant = lots.variant[first_lot]
        self.mean_size = np.bincount(self._lot_block, lots.count * lots.size) / np.bincount(self._lot_block, lots.count)
        self._lay_out(fleet.periods if block_of_lot is None else 1)

    def _lay_out(self, copies: int) -> None:
        """Number the states of one period, unless this many `copies` of them would be too large to build."""
        lots = self.lots
        lot_block = self._lot_block
        segments = self._segments = self._list_segments()
        check_size(copies * sum(len(part.blocks) * part.member.mdp.kernel.nonzeros for part in segments))
        self.block = np.concatenate([np.repeat(part.blocks, part.member.mdp.state_count) for part in segments])
        self.own_state = np.concatenate(
            [np.arange(part.state_count) % part.member.mdp.state_count for part in segments]
        )
        self.phase = np.concatenate([np.full(part.state_count, part.phase) for part in segments])
        self.member = self._block_member[self.block]

        starts_copy = np.flatnonzero(self.own_state == 0)
        first_state_of_block = starts_copy[np.unique(self.block[starts_copy], return_index=True)[1]]
        self.first_state = first_state_of_block[lot_block] + lots.state
        self.census = Census(self.first_state, lots.count, lots.size / self.mean_size[lot_block], self.fleet.periods)

    def _block_keys(self, by_size: bool) -> Floats:
        """Return a row for each lot, which starts with its member. Lots with equal rows share a block."""
        lots = self.lots
        # A priced measure is charged for each asset whatever its size, so its cost is not proportional to size.
        keeps_sizes_apart = np.array([by_size or bool(member.priced) for member in self.members])[lots.member]
        size_key = np.where(keeps_sizes_apart, lots.size, 0.0)
        return np.column_stack([lots.member, lots.variant, lots.importance, self._commitment_codes(), size_key])

    def _commitment_codes(self) -> Ints:
        """Number the lots so that those with the same commitments have the same number, and those with none have 0."""
        work_of_lot: dict[int, set[tuple[int, str]]] = {}
        for commitment in self.commitments:
            work_of_lot.setdefault(commitment.lot, set()).add((commitment.period, commitment.action))
        code_of_work: dict[frozenset[tuple[int, str]], int] = {}
        codes = np.zeros(len(self.lots), dtype=int)
        for lot, work in work_of_lot.items():
            codes[lot] = code_of_work.setdefault(frozenset(work), len(code_of_work) + 1)
        return codes

    def _list_segments(self) -> list[_Segment]:
        """List the segments in order of time within the period, which is the order of the MDP's states."""
        segments = []
        for class_index in np.unique(self._block_member).tolist():
            member = self.members[class_index]
            blocks = np.flatnonzero(self._block_member == class_index)
            stacked = member.stack(self._variant[blocks]) if member.stack else None
            segments += [_Segment(member, class_index, step, blocks, stacked) for step in range(member.steps)]
        return sorted(segments, key=lambda segment: segment.phase)

    @cached_property
    def _segment_starts(self) -> dict[tuple[int, int], int]:
        """The first state of each segment, by its class and step."""
        starts = {}
        state = 0
        for segment in self._segments:
            starts[segment.class_index, segment.step] = state
            state += segment.state_count
        return starts

    @cached_property
    def single(self) -> MDP:
        """The stationary MDP in which one period is repeated for ever, with no commitments."""
        segments = self._segments
        action_names = dict.fromkeys(name for segment in segments for name in segment.member.mdp.actions.texts)
        actions = Labels({"action": list(action_names)})

        choices = []
        action = []
        stop_probability = []
        duration = []
        for segment in segments:
            mdp = segment.member.mdp
            copies = len(segment.blocks)
            fleet_action = np.array([actions.positions[name] for name in mdp.actions.texts])
            choices.append(np.tile(mdp.choices, copies))
            action.append(np.tile(fleet_action[mdp.action_of(np.arange(mdp.pair_count))], copies))
            stop_probability.append(np.tile(mdp.stop_probability, copies))
            duration.append(np.full(mdp.pair_count * copies, 1 / segment.member.steps))

        measures = {}
        for name in dict.fromkeys(name for segment in segments for name in segment.member.mdp.measures):
            measures[name] = np.concatenate([self._amounts(segment, name).ravel() for segment in segments])
        averaged = [f"class {quoted(segment.member.name)}" for segment in segments if segment.member.is_averaged]
        return MDP(
            first_pair=np.append(0, np.cumsum(np.concatenate(choices))),
            cost=np.concatenate([self._cost(segment).ravel() for segment in segments]),
            kernel=SparseKernel(sparse.vstack([self._transitions(segment) for segment in segments], format="csr")),
            stop_probability=squeeze_constant(np.concatenate(stop_probability)),
            duration=np.concatenate(duration),
            measures=measures,
            states=Labels(self._labels),
            actions=actions,
            action=np.concatenate(action),
            start=np.bincount(self.first_state, self.census.count * self.census.weight, len(self.block)),
            objective=self.fleet.objective,
            rate_factor=self.fleet.objective.stop_probability,
            by_outcome=self._outcome_source(),
            averaged=tuple(dict.fromkeys(averaged)),
        )

    def mark_pairs(self, marks_of: Callable[[Member], Bools | bool]) -> Bools:
        """Mark the pairs of `single`, given a function that marks those of a member's own MDP."""
        shapes = [(len(segment.blocks), segment.member.mdp.pair_count) for segment in self._segments]
        marks = [marks_of(segment.member) for segment in self._segments]
        return np.concatenate([np.broadcast_to(mark, shape).ravel() for mark, shape in zip(marks, shapes, strict=True)])

    def _transitions(self, segment: _Segment) -> sparse.csr_array:
        """Return a copy of the class's transition matrix for each block, shifted to lead into the next step."""
        copies = segment.source.kernel.matrix()
        if segment.stacked is None:
            copies = sparse.kron(sparse.eye_array(len(segment.blocks)), copies.tocoo(), format="csr")
        columns = copies.indices + self._segment_starts[segment.next_key]
        return sparse.csr_array((copies.data, columns, copies.indptr), (copies.shape[0], len(self.block)))

    def _outcome_source(self) -> OutcomeSource | None:
        """Return the source of each pair's outcomes, or None if no class has amounts that depend on the outcome."""
        if all(segment.source.by_outcome is None for segment in self._segments):
            return None
        parts = [
            ClassBlocks(
                member=segment.member,
                size=self.mean_size[segment.blocks],
                importance=self._importance[segment.blocks],
                first_next_state=self._segment_starts[segment.next_key],
                stacked=segment.stacked,
            )
            for segment in self._segments
        ]
        return partial(fleet_outcomes, parts)

    def _cost(self, segment: _Segment) -> Floats:
        """Return size × (spend + importance × (cost − spend)), plus any priced measures, by block and pair."""
        mdp = segment.source
        size = self.mean_size[segment.blocks, None]
        importance = self._importance[segment.blocks, None]
        charge = segment.by_block(charges(segment.member.priced, mdp))
        unpriced = segment.by_block(mdp.cost) - charge
        consequences = unpriced - segment.by_block(mdp.measures.get("spend", np.zeros(mdp.pair_count)))
        return size * (unpriced + (importance - 1) * consequences) + charge

    def _amounts(self, segment: _Segment, measure: str) -> Floats:
        """Return a measure by block and pair. Money grows with size, and other measures count assets."""
        mdp = segment.source
        scale = self.mean_size[segment.blocks] if measure in MONEY else np.ones(len(segment.blocks))
        return scale[:, None] * segment.by_block(mdp.measures.get(measure, np.zeros(mdp.pair_count)))

    def _labels(self) -> Columns:
        """Label each state by its class and its own name. The blocks of a class that has several are numbered."""
        block_class = self.class_of_member[self._block_member]
        blocks_in_class = np.bincount(block_class)
        number_in_class = np.arange(len(block_class)) - np.searchsorted(block_class, block_class) + 1
        names = []
        for member, number in zip(block_class, number_in_class, strict=True):
            name = self.members[member].name
            names.append(f"{name} #{number}" if blocks_in_class[member] > 1 else name)
        return {"class": [names[block] for block in self.block.tolist()], "state": self.state_names.tolist()}

    @cached_property
    def class_of_member(self) -> Ints:
        """For each member, the index of the first member of its class."""
        first: dict[str, int] = {}
        return np.array([first.setdefault(member.name, index) for index, member in enumerate(self.members)])

    @cached_property
    def state_names(self) -> np.ndarray:
        return np.concatenate(
            [np.tile(np.array(part.member.mdp.states.texts, object), len(part.blocks)) for part in self._segments]
        )

    @cached_property
    def class_names(self) -> np.ndarray:
        return np.array([member.name for member in self.members], object)[self.member]

    @cached_property
    def unconstrained(self) -> GreedyPolicy:
        """The optimum with no limits. It values what the plan leaves, so an unfinished one would change the model."""
        regenerated = solve_regenerating_blocks(self.single, self.block)
        if regenerated is not None:
            return regenerated
        with with_grace():
            best = policy_iteration(Evaluator(self.single, FINE_ACCURACY), self.single.cost)
        if not best.finished:
            clock.stop_if_out_of_time("valuing the assets at the end of the plan")
        return best

    @property
    def terminal(self) -> Floats:
        """The value of ending the plan in each state of one period."""
        return self.unconstrained.values.level + self.unconstrained.values.relative

    @property
    def catch_up_spend(self) -> Floats:
        """What the optimum with no limits spends at once in each state of one period."""
        return self.single.measures.get("spend", 0 * self.single.cost)[self.unconstrained.pairs]

    @property
    def cost_if_left(self) -> Floats:
        """For each state of one period, a period's cost under the action that spends least.

        The asset's size and importance are ignored. Of two states with the same cost, the later one counts as worse.
        """
        costs = []
        for segment in self._segments:
            mdp = segment.source
            state_count = segment.member.mdp.state_count
            cost = mdp.cost[mdp.argmin_by_state(mdp.measures.get("spend", mdp.cost))] * segment.member.steps
            cost = cost.reshape(-1, state_count)
            largest = np.abs(cost).max(axis=1, keepdims=True)
            cost = cost + _TIE_BREAK * np.where(largest > 0, largest, 1.0) * np.arange(state_count)
            costs.append(np.broadcast_to(cost, (len(segment.blocks), state_count)).ravel())
        return np.concatenate(costs)

    def locate(self, states: Ints) -> tuple[Ints, Ints]:
        """Return the period, from 0, of some states of the unrolled MDP, and the state of `single` that each is."""
        return np.divmod(states, len(self.block))

    def left_at_end(self, mdp: MDP, last_pairs: Ints, amounts: Floats) -> Floats:
        """Return the assets in each state of `single` after the plan, if these `amounts` take its last pairs."""
        return mdp.kernel.take(last_pairs).spread(amounts)[-len(self.block) :]

    def _unroll(self) -> MDP:
        mdp = unroll(self.single, self.fleet.periods, self.terminal, self.phase)
        return replace(mdp, blocks=np.tile(self.block, self.fleet.periods))

    @cached_property
    def over_periods(self) -> MDP:
        """The MDP that is solved: `single` unrolled over the periods, and restricted by the commitments."""
        mdp = self._unroll()
        scales = {name: self.measure_scale(name) for name in mdp.measures}
        for name, amounts in mdp.measures.items():
            if compact(amounts).any():
                amounts *= scales[name]
        mdp = replace(
            mdp,
            by_outcome=scale_measures(mdp.by_outcome, scales),
            rate_factor=self.single.rate_factor,
        )
        mdp = FleetMDP(**mdp.own_fields(), census=self.census)
        if not self.commitments:
            return mdp
        return mdp.restricted(~mdp.per_pair(self.committed_states) | self._committed_pairs)

    @cached_property
    def _committed_pairs(self) -> Bools:
        """Whether each pair of the unrolled MDP carries out a commitment."""
        single = self.single
        is_committed = np.zeros((self.fleet.periods, single.pair_count), dtype=bool)
        for commitment in self.commitments:
            lot = commitment.lot
            block_start = self.first_state[lot] - self.lots.state[lot]
            block_end = block_start + self.members[self.lots.member[lot]].mdp.state_count
            pairs = np.arange(single.first_pair[block_start], single.first_pair[block_end])
            action = single.actions.positions[commitment.action]
            is_committed[commitment.period - 1, pairs] = single.action_of(pairs) == action
        return is_committed.ravel()

    @cached_property
    def committed_states(self) -> Bools:
        """Whether a commitment holds in each state of the unrolled MDP. It holds where its action is allowed."""
        by_period = self._committed_pairs.reshape(self.fleet.periods, -1)
        return np.logical_or.reduceat(by_period, self.single.first_pair[:-1], axis=1).ravel()

    def measure_scale(self, measure: str) -> float:
        """Return the factor that makes a measure's reported rate its discounted mean over the plan's periods.

        A rate is (1 − β) times a discounted total. That suits the cost, which runs on for ever through the terminal
        values, but a measure stops with the plan.
        """
        # Downtime is a share of the whole fleet's time. Every other measure is a sum over its assets.
        divisor = float(self.lots.count.sum()) if measure == "downtime" else 1.0
        return 1 / (divisor * self.fleet.objective.stop_probability * float(self.period_discount.sum()))

    def spend(self, mdp: MDP) -> Floats:
        """Return the unscaled spend of each pair of an unrolled MDP, from which rules may have removed pairs."""
        return mdp.measures.get("spend", np.zeros(mdp.pair_count)) / self.measure_scale("spend")

    def discount_of(self, states: Ints) -> Floats:
        """Return the discount factor from the start of the plan to each of these states of the unrolled MDP."""
        period, state = self.locate(states)
        return self.period_discount[period] * self.fleet.objective.factor ** self.phase[state]
