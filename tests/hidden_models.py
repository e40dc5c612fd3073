"""Small random models of hidden wear, and their exact values over a finite horizon."""

from dataclasses import dataclass

import numpy as np

from tests.support import write

TIGER = """# Listening is right 85% of the time.
discount: 0.95
values: reward
states: left right
actions: listen open-left open-right
observations: hear-left hear-right
T: listen
identity
T: open-left
uniform
T: open-right
uniform
O: listen
0.85 0.15
0.15 0.85
O: open-left
uniform
O: open-right
uniform
R: listen : * : * : * -1
R: open-left : left : * : * -100
R: open-left : right : * : * 10
R: open-right : left : * : * 10
R: open-right : right : * : * -100
"""


@dataclass
class Small:
    moves: np.ndarray
    reading: np.ndarray
    cost: np.ndarray
    start: np.ndarray
    factor: float = 0.4

    @classmethod
    def random(cls, seed):
        random, states = np.random.default_rng(seed), 2 + seed % 3
        moves = 0.7 * np.eye(states) + 0.3 * random.dirichlet(np.full(states, 0.5), (2, states))
        reading = random.dirichlet([0.5, 0.5], (2, states))
        return cls(moves, reading, random.random((2, states)), random.dirichlet(np.full(states, 3.0)))

    def file(self):
        def text(numbers):
            return "\n".join(" ".join(map(repr, row)) for row in np.atleast_2d(numbers).tolist())

        lines = [f"discount: {self.factor}\nvalues: cost\nstates: {len(self.start)}\nactions: 2\nobservations: 2"]
        lines.append(f"start: {text(self.start)}")
        for action in range(2):
            lines += [f"T: {action}", text(self.moves[action]), f"O: {action}", text(self.reading[action])]
            lines += [
                f"R: {action} : {state} : * : * {cost!r}" for state, cost in enumerate(self.cost[action].tolist())
            ]
        return write("small.pomdp", "\n".join(lines))

    def ends(self, steps=10):
        """Every history of so many steps is tried. What follows costs between the least and the most there is."""
        layers = [self.start[None]]
        for _ in range(steps - 1):
            joint = np.einsum("bi,aij,ajo->baoj", layers[-1], self.moves, self.reading)
            layers.append(joint.reshape(-1, len(self.start)))
        value = np.zeros(4 * len(layers[-1]))
        for weights in reversed(layers):
            value = (weights @ self.cost.T + self.factor * value.reshape(-1, 2, 2).sum(axis=2)).min(axis=1)
        rest = self.factor**steps / (1 - self.factor)
        return value[0] + rest * self.cost.min(), value[0] + rest * self.cost.max()
