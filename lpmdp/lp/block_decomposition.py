"""Dantzig-Wolfe decomposition by block, for many independent assets that share only their limits.

At any prices, one backward induction gives the best policy of every block at once. The master program has a column for
each policy that a block has had, and mixes them:

    minimise Σ cost·weight   subject to   lower ≤ Σ total·weight ≤ upper,   Σ weight = 1 within each block

Its prices are kept in a box round the best so far (Marsten's boxstep), which grows after a good step and shrinks after
a bad one. Most blocks have one best column throughout the box, and are left out. The first prices come from a sample.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints, largest
from lpmdp.base.errors import SolverError
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy
from lpmdp.lp.engine import FarkasRay, OutOfTime, RawSolution, with_valid_signs
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.solvers import Solver
from lpmdp.mdp.limits import Row, lagrangian_offset
from lpmdp.mdp.model import some_blocks

_FEW_BLOCKS, _SAMPLED_ONE_IN = 400, 8
# Widths of the box, as shares of the prices: round those of a like problem, of a sample, and of none; and the most.
_LIKE, _NEAR, _FAR, _WIDEST = 1e-5, 2e-3, 1.0, 1e14
# As shares of a block's mean cost, and of a bound.
_GAIN, _MISS = 1e-11, 1e-11
_MAGNIFY = 100.0


@dataclass(frozen=True, eq=False)
class _Columns:
    """For each: its block, the round whose prices gave its policy, and its cost and then its total of each row."""

    block: Ints
    round: Ints
    totals: Floats

    def joined(self, block: Ints, round_number: int, totals: Floats) -> "_Columns":
        rounds = np.append(self.round, np.full(len(block), round_number))
        return _Columns(np.append(self.block, block), rounds, np.vstack([self.totals, totals]))

    def best_at(self, prices: Floats) -> Ints:
        """Each block's best column."""
        order = np.lexsort((self.totals @ np.append(1.0, prices), self.block))
        return order[np.flatnonzero(np.diff(self.block[order], prepend=-1))]


class BlockDecomposition:
    def __init__(self, evaluator: Evaluator, rows: Sequence[Row], solver: Solver, prices: Floats | None = None) -> None:
        """`prices` are near those of the optimum, if such are known."""
        assert evaluator.mdp.blocks is not None
        self._mdp, self._induction, self._solver, self.prices = evaluator.mdp, evaluator.induction, solver, prices
        self._block, self._count = evaluator.mdp.blocks, int(evaluator.mdp.blocks.max()) + 1
        self._amounts = sparse.vstack([sparse.csr_array(row.amounts[None]) for row in rows], format="csr").T.tocsr()

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> RawSolution | FarkasRay:
        width = _LIKE if self.prices is not None else _NEAR
        if self.prices is None and self._count > _FEW_BLOCKS:
            self.prices = self._sampled_prices(cost, rows)
        width = _FAR if self.prices is None else width
        centre = np.zeros(len(rows)) if self.prices is None else with_valid_signs(rows, self.prices)
        tried, totals = [centre], self._totals(cost, self._best(cost, centre).pairs)
        columns, within = _Columns(np.arange(self._count), np.zeros(self._count, int), totals), None
        sizes = np.array([row.scale(float(self._mdp.start.sum())) for row in rows])
        unit = (float(np.abs(totals[:, 0]).sum()) or largest(cost) or 1.0) / self._count
        least_price = 0.01 * unit * self._count / np.maximum(sizes, np.abs(totals[:, 1:]).sum(axis=0))

        def dual(totals: Floats, prices: Floats) -> float:
            return float((totals @ np.append(1.0, prices)).sum()) - lagrangian_offset(rows, prices)

        bound = dual(totals, centre)
        while not clock.out_of_time():
            reach = width * (np.abs(centre) + least_price)
            weights, prices, boxed = self._master(columns, rows, centre, reach, sizes, unit)
            best, priced = self._best(cost, prices), np.append(1.0, prices)
            totals, known = self._totals(cost, best.pairs), columns.totals[columns.best_at(prices)]
            gaining = np.flatnonzero(
                (known - totals) @ priced > _GAIN * (unit + np.abs(known - totals) @ np.abs(priced))
            )
            clock.progress(f"decomposition by asset: round {len(tried)}, {len(gaining):,} blocks change")
            if not boxed.any():
                within = columns, weights, prices, best
                if not len(gaining):
                    self.prices = prices
                    return self._raw_solution(cost, tried, *within, finished=True)
            elif width > _FAR and self._refutes(prices, rows):
                self.prices = None
                return FarkasRay(prices)
            elif width > _WIDEST:
                raise SolverError("The limits are too near the edge of the possible to decide. Loosen one a little.")
            gained, promised = dual(totals, prices) - bound, dual(known, prices) - bound
            if not len(gaining) or gained > 0:
                self.prices, centre, bound = prices, prices, bound + gained
            if boxed.any() and (not len(gaining) or gained > 0.5 * promised):
                width *= 4 if not len(gaining) or gained > 0.95 * promised else 2
            elif gained < 0.1 * promised:
                width /= 2
            columns = columns.joined(gaining, len(tried), totals[gaining])
            tried.append(prices)
        if within is None:
            raise OutOfTime
        return self._raw_solution(cost, tried, *within, finished=False)

    def _sampled_prices(self, cost: Floats, rows: Sequence[Row]) -> Floats | None:
        part, among = some_blocks(self._mdp, np.random.default_rng(0).random(self._count) < 1 / _SAMPLED_ONE_IN)
        if not (share := float(part.start.sum() / self._mdp.start.sum())):
            return None
        scaled = [row.among(among).between(share * row.lower, share * row.upper) for row in rows]
        sample = BlockDecomposition(Evaluator(part), scaled, self._solver)
        with contextlib.suppress(SolverError):
            sample.minimise(cost[among], scaled)
        return sample.prices

    def _best(self, cost: Floats, prices: Floats) -> GreedyPolicy:
        return GreedyPolicy(*self._induction.backward(cost + self._amounts @ prices))

    def _totals(self, cost: Floats, policy: Ints) -> Floats:
        """By block: its cost, and then its total of each row."""
        used = np.flatnonzero(occupation := self._induction.forward(policy))
        shape = self._count, len(used)
        by_block = sparse.csc_array((occupation[used], self._block[used], np.arange(len(used) + 1)), shape).tocsr()
        return np.column_stack([by_block @ cost[policy[used]], (by_block @ self._amounts[policy[used]]).toarray()])

    def _refutes(self, prices: Floats, rows: Sequence[Row]) -> bool:
        worth = lagrangian_offset(rows, prices)
        least = self._mdp.start_value(self._best(np.zeros(self._mdp.pair_count), prices).values)
        return least - worth > 1e-10 * max(abs(worth), abs(least))

    def _master(
        self, columns: _Columns, rows: Sequence[Row], centre: Floats, reach: Floats, sizes: Floats, unit: float
    ) -> tuple[Floats, Floats, Bools]:
        """The weights, the prices, and the rows that are met only by buying or selling at the edge of the box."""
        base = columns.best_at(centre)
        change = columns.totals - columns.totals[base[columns.block]]
        rivals = np.flatnonzero(change @ np.append(1.0, centre) < np.abs(change[:, 1:]) @ reach)
        count, block, units, money = len(rivals), columns.block[rivals], sizes / _MAGNIFY, unit / _MAGNIFY
        totals, identity = columns.totals[base, 1:].sum(axis=0), sparse.eye_array(len(rows))
        lower, upper = ((np.array([getattr(row, end) for row in rows]) - totals) / units for end in ("lower", "upper"))
        limits = sparse.hstack([sparse.csr_array((change[rivals, 1:] / units).T), identity, -identity])
        own = sparse.csr_array((np.ones(count), (block, np.arange(count))), (self._count, limits.shape[1]))
        cost = np.concatenate([change[rivals, 0], (reach - centre) * units, (reach + centre) * units]) / money
        most = np.append(np.ones(count), np.full(2 * len(rows), np.inf))
        run = self._solver.master(
            Matrices.of(cost, [(limits, lower, upper), (own[np.diff(own.indptr) > 1], -np.inf, 1.0)], most)
        )
        weights = np.zeros(len(columns.block))
        weights[rivals] = run.x[:count].clip(0, 1)
        weights[base] = 1 - np.bincount(block, weights[rivals], self._count)
        prices = with_valid_signs(rows, -run.duals[: len(rows)] * money / units)
        return weights, prices, run.x[count:].reshape(2, -1).max(axis=0) > _MISS * _MAGNIFY

    def _raw_solution(
        self,
        cost: Floats,
        tried: list[Floats],
        columns: _Columns,
        weights: Floats,
        prices: Floats,
        best: GreedyPolicy,
        finished: bool,
    ) -> RawSolution:
        """Policies are not kept, since their prices give them again."""
        shares = sparse.csr_array((weights, (columns.round, columns.block)), (len(tried), self._count)).toarray()
        x = np.zeros(self._mdp.pair_count)
        for share, own in zip(np.where(shares > 1e-14, shares, 0.0), tried, strict=True):
            if share.any():
                policy = self._best(cost, own).pairs
                x[policy] += share[self._block] * self._induction.forward(policy)
        pairs = np.flatnonzero(x)
        return RawSolution(pairs, x[pairs], prices, finished, best=best, is_polished=True)
