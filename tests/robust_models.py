"""Random small MDPs whose probabilities lie within intervals, and their solution by brute force.

The brute force lists every vertex of each row's set of probabilities, so it needs no theory of nature's best choice.
It solves the model twice: by plain robust value iteration, and by finding the worst case of every policy.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import binomtest

import lpmdp

# The product's tolerance, relative to the largest value.
ALLOWED = 1e-9
# Plain value iteration is used up to this discount factor. Above it, only the list of policies is.
SLOWEST_ITERATION = 0.95


@dataclass(frozen=True)
class Pair:
    """A state-action pair. Each array has an entry for each outcome, and costs are in the minimised sign."""

    next_state: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    cost: np.ndarray
    duration: np.ndarray

    @cached_property
    def vertices(self):
        """Return every row in which all probabilities but one are at an end of their intervals."""
        rows = []
        for free in range(len(self.low)):
            for ends in itertools.product(*zip(self.low, self.high, strict=True)):
                row = list(ends)
                row[free] = 1 - math.fsum(ends[:free] + ends[free + 1 :])
                if self.low[free] - 1e-14 <= row[free] <= self.high[free] + 1e-14:
                    rows.append(row)
        return np.unique(rows, axis=0)


def draw_intervals(random, probability):
    """Draw intervals around these probabilities. Some have no width, and some are all of 0 to 1."""
    below = random.choice([0, 0.05, 0.2, 1], len(probability))
    above = random.choice([0, 0.05, 0.2, 1], len(probability))
    return np.maximum(probability - below, 0), np.minimum(probability + above, 1)


def clopper_pearson(counts, level):
    if len(counts) == 1:
        return np.ones(1), np.ones(1)
    return np.array([binomtest(int(count), int(counts.sum())).proportion_ci(level) for count in counts]).T


@dataclass(frozen=True)
class RandomRobustModel:
    """`pairs[state][action]` is a `Pair`. With a `confidence`, the model is stated by its counts."""

    pairs: list
    factor: float
    horizon: int | None
    terminal: np.ndarray
    sign: int
    timed: bool
    confidence: float | None
    forbidden: tuple | None
    """A state and an action that a rule bars."""

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        states = int(random.integers(2, 5))
        horizon = int(random.integers(1, 5)) if random.random() < 0.3 else None
        timed = horizon is None and random.random() < 0.3
        confidence = float(random.choice([0.5, 0.9, 0.99])) if random.random() < 0.3 else None
        costs_vary = random.random() < 0.5
        durations_vary = random.random() < 0.5
        lowest_cost = random.choice([0, -5])

        sizes = [random.integers(1, states + 1, random.integers(1, 4)) for _ in range(states)]
        sizes[0][0] = states
        uncertain_count = sum(size for row in sizes for size in row if size > 1)

        def draw_pair(size):
            count = random.multinomial(random.choice([1, 4, 20]), random.dirichlet(np.ones(size)))
            probability = count / count.sum()
            if confidence is None:
                low, high = draw_intervals(random, probability)
            else:
                low, high = clopper_pearson(count, 1 - (1 - confidence) / uncertain_count)
            cost = np.resize(random.integers(lowest_cost, 10, size if costs_vary else 1), size).astype(float)
            duration = np.resize(random.choice([0.25, 1, 3], size if durations_vary else 1), size)
            next_state = random.choice(states, size, replace=False)
            return Pair(next_state, probability, low, high, count, cost, duration if timed else np.ones(size))

        pairs = [[draw_pair(size) for size in row] for row in sizes]
        return cls(
            pairs=pairs,
            factor=float(random.choice([0.5, 0.9, 1] if horizon else [0.3, 0.8, 0.9, 0.999])),
            horizon=horizon,
            terminal=random.integers(-5, 20, states).astype(float),
            sign=int(random.choice([1, 1, -1])),
            timed=timed,
            confidence=confidence,
            forbidden=(1, 0) if len(pairs[1]) > 1 and random.random() < 0.3 else None,
        )

    @property
    def states(self):
        return range(len(self.pairs))

    def allowed(self, state):
        return [action for action in range(len(self.pairs[state])) if (state, action) != self.forbidden]

    def stated(self):
        columns = ["count"] if self.confidence else ["probability", "low", "high"]
        columns += ["duration"] * self.timed
        amount = "cost" if self.sign == 1 else "reward"
        rows = [
            {"state": f"s{state}", "action": f"a{action}", "next_state": f"s{next_state}"}
            | {name: getattr(pair, name)[outcome] for name in columns}
            | {amount: self.sign * pair.cost[outcome]}
            for state in self.states
            for action, pair in enumerate(self.pairs[state])
            for outcome, next_state in enumerate(pair.next_state)
        ]
        return lpmdp.MDP.from_frames(pd.DataFrame(rows), **self.objective())

    def objective(self):
        objective = {"discount_factor": self.factor, "start": "s0"}
        if self.horizon:
            terminal = {f"s{state}": self.sign * self.terminal[state] for state in self.states}
            objective |= {"horizon": self.horizon, "terminal_value": terminal}
        return objective

    def amounts(self, pair, values):
        return pair.cost + self.factor**pair.duration * values[pair.next_state]

    def worst_step(self, state, action, values):
        pair = self.pairs[state][action]
        return (pair.vertices @ self.amounts(pair, values)).max()

    def value_iteration(self):
        values = self.terminal if self.horizon else np.zeros(len(self.pairs))
        for sweep in itertools.count(1):
            previous = values
            values = np.array([min(self.worst_step(s, a, previous) for a in self.allowed(s)) for s in self.states])
            if sweep == self.horizon or (not self.horizon and np.abs(values - previous).max() < 1e-12):
                break
        return values

    def values_under(self, policy, rows):
        """Return the values of a stationary policy when each state's outcomes have the probabilities in `rows`."""
        matrix = np.eye(len(self.pairs))
        costs = np.zeros(len(self.pairs))
        for state, action in enumerate(policy):
            pair = self.pairs[state][action]
            np.subtract.at(matrix[state], pair.next_state, rows[state] * self.factor**pair.duration)
            costs[state] = rows[state] @ pair.cost
        return np.linalg.solve(matrix, costs)

    def worst_case(self, policy):
        """Return a stationary policy's worst-case values and nature's rows, by improving nature's vertices in turn."""
        chosen = [self.pairs[state][action] for state, action in enumerate(policy)]
        rows = [pair.vertices[0] for pair in chosen]
        while True:
            values = self.values_under(policy, rows)
            improved = False
            for state, pair in enumerate(chosen):
                gains = (pair.vertices - rows[state]) @ self.amounts(pair, values)
                if gains.max() > 1e-13 * (1 + np.abs(values).max()):
                    rows[state] = pair.vertices[gains.argmax()]
                    improved = True
            if not improved:
                return values, rows

    def policies(self):
        return itertools.product(*(self.allowed(state) for state in self.states))

    @cached_property
    def optimal_values(self):
        if self.horizon:
            return self.value_iteration()
        best = np.min([self.worst_case(policy)[0] for policy in self.policies()], axis=0)
        if self.factor <= SLOWEST_ITERATION:
            assert np.allclose(best, self.value_iteration(), rtol=0, atol=1e-9), "the two brute forces disagree"
        return best

    def policy_values(self, actions):
        """Return the worst-case and the nominal values of a policy, given as a row of actions for each period."""
        if not self.horizon:
            nominal_rows = [self.pairs[state][action].probability for state, action in enumerate(actions[0])]
            return self.worst_case(actions[0])[0], self.values_under(actions[0], nominal_rows)
        worst = nominal = self.terminal
        for policy in actions[::-1]:
            chosen = [self.pairs[state][action] for state, action in enumerate(policy)]
            worst = np.array([self.worst_step(state, action, worst) for state, action in enumerate(policy)])
            nominal = np.array([pair.probability @ self.amounts(pair, nominal) for pair in chosen])
        return worst, nominal

    @property
    def rate_factor(self):
        if self.horizon:
            return 1 / sum(self.factor**period for period in range(self.horizon))
        return -math.log(self.factor) if self.timed else 1 - self.factor

    def solve(self):
        rules = [lpmdp.Forbid(f"a{self.forbidden[1]}", [f"s{self.forbidden[0]}"])] if self.forbidden else []
        options = {"confidence": self.confidence} if self.confidence else {}
        return lpmdp.solve(self.stated(), rules, robust=True, **options)

    def verdict(self):
        """Return "right", or "wrong:" and the first figure of the robust solve that brute force contradicts."""
        solution = self.solve()
        actions = np.zeros((self.horizon or 1, len(self.pairs)), dtype=int)
        for row in solution.policy.to_dict("records"):
            action = 0 if row["action"] == "nothing" else int(row["action"][1:])
            actions[row.get("period", 1) - 1, int(row["state"].rpartition("s")[2])] = action
        best = self.optimal_values
        worst, nominal = self.policy_values(actions)
        reported = self.sign * np.array([solution.values[f"s{state}"] for state in self.states])
        errors = {
            "values": np.abs(reported - best).max(),
            "policy": np.abs(worst - best).max(),
            "present_value": abs(self.sign * solution.present_value - best[0]),
            "cost_rate": abs(self.sign * solution.cost_rate / self.rate_factor - best[0]),
            "nominal_cost_rate": abs(self.sign * solution.nominal_cost_rate / self.rate_factor - nominal[0]),
        }
        for name, error in errors.items():
            if not error <= ALLOWED * max(np.abs(best).max(), np.abs(nominal).max(), 1):
                return f"wrong: {name} is off by {error:.3g}"
        lpmdp.verify(self.stated(), solution.to_dict())
        return "right"


@dataclass(frozen=True)
class TreatedPair:
    """A treatment whose resulting grade is random. Nature chooses the wear of each resulting grade separately."""

    next_state: np.ndarray
    probability: np.ndarray
    cost: np.ndarray
    vertices: np.ndarray
    duration: float = 1.0

    @classmethod
    def mix(cls, weights, parts, price):
        choices = itertools.product(*(weight * part.vertices for weight, part in zip(weights, parts, strict=True)))
        return cls(
            next_state=np.concatenate([part.next_state for part in parts]),
            probability=np.concatenate(
                [weight * part.probability for weight, part in zip(weights, parts, strict=True)]
            ),
            cost=price + np.concatenate([part.cost for part in parts]),
            vertices=np.array([np.concatenate(choice) for choice in choices]),
        )


@dataclass(frozen=True)
class RandomConditionModel(RandomRobustModel):
    """A `condition` model whose wear is counted. Action 1 gains one or two grades, and action 2 restores the best."""

    keys: dict

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        grades = int(random.integers(3, 5))
        horizon = int(random.integers(1, 5)) if random.random() < 0.3 else None
        confidence = float(random.choice([0.5, 0.9]))
        operating_cost = np.sort(random.uniform(0, 10, grades))
        repair_price, renewal_price = np.sort(random.uniform(1, 15, 2))
        counts = np.triu(random.integers(0, 9, (grades, grades))) + np.eye(grades, dtype=int)
        level = 1 - (1 - confidence) / sum(range(2, grades + 1))

        def wear(grade):
            count = counts[grade, grade:]
            ones = np.ones(len(count))
            low, high = clopper_pearson(count, level)
            return Pair(
                np.arange(grade, grades), count / count.sum(), low, high, count, operating_cost[grade] * ones, ones
            )

        worn = [wear(grade) for grade in range(grades)]
        pairs = [[worn[0]]]
        for grade in range(1, grades):
            repair = TreatedPair.mix([0.75, 0.25], [worn[grade - 1], worn[max(grade - 2, 0)]], repair_price)
            pairs.append([worn[grade], repair, TreatedPair.mix([1], [worn[0]], renewal_price)])
        names = [f"s{grade}" for grade in range(grades)]
        keys = {
            "grades": names,
            "wear": {"counts": counts.tolist()},
            "operating_cost": operating_cost.tolist(),
            "treatments": {
                "a1": {"cost": repair_price, "from": names[1:], "outcomes": {"+1": 0.75, "+2": 0.25}},
                "a2": {"cost": renewal_price, "from": names[1:], "restores_to": "s0"},
            },
        }
        terminal = np.sort(random.uniform(0, 20, grades))
        return cls(pairs, float(random.choice([0.6, 0.9])), horizon, terminal, 1, False, confidence, None, keys)

    def stated(self):
        return lpmdp.Condition(**self.keys, objective=self.objective())
