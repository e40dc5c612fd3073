"""Small made-up models at the edge of floating point, judged by brute force in fractions."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

import lpmdp

TOLERANCE, ROUNDING = Fraction(1, 10**9), Fraction(1, 10**14)


def solution_of(matrix, right):
    """Some solution of a consistent system, by Gauss-Jordan elimination."""
    rows, pivots = [[*row, each] for row, each in zip(matrix, right, strict=True)], []
    for column in range(len(matrix[0])):
        at = len(pivots)
        if (found := next((r for r in range(at, len(rows)) if rows[r][column]), None)) is not None:
            rows[at], rows[found] = rows[found], rows[at]
            pivot = rows[at] = [each / rows[at][column] for each in rows[at]]
            for r, row in enumerate(rows):
                if r != at and row[column]:
                    rows[r] = [each - row[column] * own for each, own in zip(row, pivot, strict=True)]
            pivots.append(column)
    solved = {column: rows[at][-1] for at, column in enumerate(pivots)}
    return [solved.get(column, Fraction(0)) for column in range(len(matrix[0]))]


def exactly(array):
    return np.vectorize(Fraction, otypes=[object])(array)


@dataclass
class HardModel:
    cost: np.ndarray
    usage: np.ndarray
    chances: np.ndarray
    duration: np.ndarray | None
    objective: dict
    bound: float | None = None

    @classmethod
    def random(cls, seed):
        random = np.random.default_rng(seed)
        form = random.choice(["discounted", "durations", "horizon", "average", "average with durations"])
        states, actions = (2, 2) if form == "horizon" else (random.integers(2, 5), 2)
        shape = states, actions + (states < 4 and form != "horizon" and random.random() < 0.5)
        cost = random.uniform(0.5, 2, shape) * 10.0 ** random.integers(-9, 3)
        wild = random.random(shape) < random.choice([0.15, 0.4, 1])
        cost[wild] = 10 ** random.uniform(-9, 15, wild.sum())
        cost *= random.random(shape) > 0.08
        cost *= np.where(random.random(shape) < random.choice([0, 0, 0, 0.3]), -1, 1)
        usage = random.uniform(0.5, 2, shape) * (random.random(shape) > 0.25)
        usage *= 10 ** (random.uniform(-6, 9, shape) * (random.random(shape) < random.choice([0, 0.3])))
        chances = random.random((*shape, states)) * (random.random((*shape, states)) < random.choice([0.3, 0.6, 1]))
        rare = random.random(chances.shape) < random.choice([0, 0.3])
        chances[rare] *= 10 ** random.uniform(-13, -3, rare.sum())
        if random.random() < 0.35:  # the last state is never reached
            chances[:-1, :, -1] = 0
        chances += (chances.max(axis=2) < 1e-3)[:, :, None] * np.eye(states)[:, None, :]
        objective = {
            "discounted": {"discount_factor": random.choice([0.5, 0.9, 0.99, 0.9999, 0.999999]).item()},
            "durations": {"discount_rate": random.choice([1e-4, 0.05, 0.5]).item()},
            "horizon": {"discount_factor": random.choice([0.9, 1]).item(), "horizon": int(random.integers(1, 4))},
        }.get(form, {"criterion": "average"})
        duration = 10 ** random.uniform(-2, 1, shape) if "durations" in form else None
        model = cls(cost, usage, chances / chances.sum(axis=2, keepdims=True), duration, objective)
        if random.random() < 0.6:
            least, free = min(used for _, used in model.corners), min(model.corners)[1]
            edge = random.choice([0, 1e-13, 1e-10, 1e-7, -1e-10, -1e-7])
            inside = least + (free - least) * Fraction(random.random())
            model.bound = float(inside if random.random() < 0.55 else least * (1 + Fraction(edge)))
        return model

    @cached_property
    def _exact(self):
        """Discounted chances, durations, and what turns a total into a rate."""
        chances, ones = exactly(self.chances), np.ones(self.cost.shape)
        duration = exactly(ones if self.duration is None else self.duration)
        keep, to_rate = exactly(ones), Fraction(1)
        if rate := self.objective.get("discount_rate"):
            keep, to_rate = 1 - exactly(-np.expm1(-rate * self.duration)), Fraction(rate)
        elif factor := Fraction(str(self.objective.get("discount_factor", 0))):
            periods = self.objective.get("horizon")
            keep, to_rate = keep * factor, 1 / sum(factor**t for t in range(periods)) if periods else 1 - factor
        return chances / chances.sum(axis=2, keepdims=True) * keep[:, :, None], duration, to_rate

    def rates(self, policy, amounts):
        """From each state. `policy` has the chance of each action by period and state."""
        (chances, duration, to_rate), amounts, count = self._exact, exactly(amounts), len(self.cost)
        if "horizon" in self.objective:
            values = np.zeros(count, dtype=object)
            for own in policy[::-1]:
                values = (own * (amounts + chances @ values)).sum(axis=1)
            return values * to_rate
        equations = exactly(np.eye(count)) - (policy[0][:, :, None] * chances).sum(axis=1)
        own = (policy[0] * amounts).sum(axis=1)
        if "criterion" not in self.objective:
            return np.array(solution_of(equations.tolist(), own)) * to_rate
        times = np.diag((policy[0] * duration).sum(axis=1))
        both = np.block([[times, equations], [equations, 0 * equations]])
        return np.array(solution_of(both.tolist(), [*own, *(0 * own)])[:count])

    @cached_property
    def _policies(self):
        (states, actions), periods = self.cost.shape, self.objective.get("horizon", 1)
        every = itertools.product(range(actions), repeat=states * periods)
        return [exactly(np.eye(actions))[np.reshape(each, (periods, states))] for each in every]

    @cached_property
    def _costs(self):
        return np.array([self.rates(policy, self.cost) for policy in self._policies])

    @cached_property
    def corners(self):
        """The cost and the usage, from the start, of every policy that does not mix."""
        usages = (self.rates(policy, self.usage)[0] for policy in self._policies)
        return set(zip(self._costs[:, 0], usages, strict=True))

    def least_cost(self, leeway):
        """Within the bound, widened by that share."""
        if self.bound is None:
            return self._costs[:, 0].min()
        bound = Fraction(self.bound) * (1 + leeway)
        under, over = ([each for each in self.corners if (each[1] <= bound) == side] for side in (True, False))
        mixes = [a + (b - a) * (bound - u) / (v - u) for a, u in under for b, v in over if b < a]
        return min([cost for cost, _ in under] + mixes, default=math.inf)

    def solve(self, **options):
        mdp = lpmdp.MDP.from_arrays(
            self.cost,
            self.chances,
            measures={"usage": self.usage},
            duration=self.duration,
            axes="state-first",
            **self.objective,
        )
        return lpmdp.solve(mdp, [] if self.bound is None else [lpmdp.Limit("usage", max=self.bound)], **options)

    def verdict(self, **options):
        """`optimal`, `infeasible`, `not stationary` or `gave up`; or else `wrong`, and what is."""
        try:
            solution = self.solve(**options)
        except lpmdp.InfeasibleError:
            return "infeasible" if self.least_cost(-ROUNDING) == math.inf else "wrong: it is feasible"
        except lpmdp.SolverError:
            return "gave up"
        policy = exactly(np.zeros((self.objective.get("horizon", 1), *self.cost.shape)))
        for row in solution.policy.to_dict("records"):
            policy[row.get("period", 1) - 1, int(row["state"]), int(row["action"])] = Fraction(row["probability"])
        policy /= policy.sum(axis=2, keepdims=True)
        costs, least = self.rates(policy, self.cost), self.least_cost(-ROUNDING)
        within = self.bound is None or self.rates(policy, self.usage)[0] <= Fraction(self.bound) * (1 + TOLERANCE)
        if solution.bound > least + TOLERANCE * abs(least):
            return "wrong: the bound"
        if solution.status != "optimal":
            return "not stationary" if within and "changes with time" in solution.warnings[0] else "gave up"
        values = solution.values.to_numpy()
        faults = {
            "the limit": not within,
            "the cost": not _near([solution.cost_rate], costs[:1]),
            "the policy": costs[0] > least + TOLERANCE * abs(least),
            "the values": "criterion" not in self.objective and not _near(values, costs / self._exact[2]),
            "another state's policy": self.bound is None and not _near(costs, self._costs.min(axis=0)),
        }
        return next((f"wrong: {name}" for name, found in faults.items() if found), "optimal")


def _near(given, true):
    return all(abs(Fraction(one) - other) <= TOLERANCE * abs(other) for one, other in zip(given, true, strict=True))
