"""Three families of made-up MDPs, as the plain arrays that every solver is given."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

import lpmdp

# The size of each that comes near half a million nonzeros, and near five million.
SIZES = {"wear": (20_000, 200_000), "components": (4, 5), "random": (12_500, 125_000)}
FACTORS = (0.95, 0.999)


@dataclass(frozen=True)
class Arrays:
    state: np.ndarray
    action: np.ndarray
    cost: np.ndarray
    matrix: sparse.csr_array

    def usage(self, limits: int) -> dict[str, np.ndarray]:
        """How often anything but the first action is taken, in each of so many interleaved sets of states."""
        group = np.random.default_rng(0).integers(0, max(limits, 1), self.matrix.shape[1])[self.state]
        return {f"usage {k}": ((self.action > 0) & (group == k)).astype(float) for k in range(limits)}


def _arrays(cost: np.ndarray, following: np.ndarray, chances: np.ndarray) -> Arrays:
    """From a cost by state and action, and a few successors and their chances for each pair."""
    states, actions = cost.shape
    rows = np.arange(0, following.size + 1, following.shape[-1], dtype=np.int32)
    entries = np.broadcast_to(chances, following.shape).flatten(), following.astype(np.int32).ravel(), rows
    matrix = sparse.csr_array(entries, shape=(cost.size, states))
    matrix.sum_duplicates()
    return Arrays(*np.divmod(np.arange(cost.size), actions), cost.ravel(), matrix)


def wear(levels: int) -> Arrays:
    """Keep, repair to 0.6 of the level, or replace. The level then rises by a Poisson number of steps."""
    level, steps = np.arange(levels, dtype=np.int32), np.arange(8, dtype=np.int32)
    after = np.column_stack([level, (0.6 * level).astype(np.int32), 0 * level])
    cost = np.array([0, 25, 70]) + 10 * (after / levels) ** 2 + 200 * (after == levels - 1)
    following = np.minimum(after[:, :, None] + steps * max(1, levels // 400) + steps % 2, levels - 1)
    weights = stats.poisson(2.5).pmf(steps)
    return _arrays(cost, following, weights / weights.sum())


def random(states: int) -> Arrays:
    """Five actions, each with eight uniform successors, flat Dirichlet chances and a uniform cost."""
    draw = np.random.default_rng(0)
    return _arrays(
        draw.random((states, 5)), draw.integers(0, states, (states, 5, 8)), draw.dirichlet(np.ones(8), (states, 5))
    )


def parts(count: int, factor: float) -> lpmdp.Components:
    """So many parts of six levels."""
    each = [
        {"name": f"part {k}", "levels": 6, "wear": chance, "planned_cost": 5 + k, "corrective_cost": 20 + k}
        for k, chance in enumerate(np.linspace(0.1, 0.3, count).tolist())
    ]
    return lpmdp.Components(components=each, setup_cost=20, downtime_cost=100, objective={"discount_factor": factor})


def components(count: int) -> Arrays:
    mdp = parts(count, 0.5).build()
    return Arrays(*np.divmod(np.arange(mdp.pair_count), 2**count), mdp.cost, mdp.kernel.matrix())


FAMILIES = {"wear": wear, "components": components, "random": random}
