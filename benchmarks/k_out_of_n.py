"""The k-out-of-n systems with hidden wear, beside the gaps that were published for them.

The systems and the published bounds are from Bhustali and others, Reliability Engineering and System Safety (2026),
113536. Those bounds came from SARSOP on another machine, which took 6 hours for four parts.

`python -m benchmarks.k_out_of_n 2-of-3 4-of-4 --seconds 20` runs some of the systems.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lpmdp
from benchmarks.measuring import geometric_mean, header, row
from lpmdp.base.arrays import Floats


class Part(NamedTuple):
    replacement_cost: float
    inspection_cost: float
    first_wear: float
    second_wear: float
    replacement_success: float
    accuracy: float
    accuracy_when_failed: float


PARTS = [
    Part(50, 5, 0.18, 0.13, 0.95, 0.8, 0.95),
    Part(30, 3, 0.28, 0.22, 0.9, 0.85, 0.9),
    Part(80, 8, 0.21, 0.15, 0.98, 0.9, 0.98),
    Part(90, 4, 0.28, 0.22, 1.0, 0.9, 1.0),
]
# The published lower bound and policy's cost of each system, as present values.
PUBLISHED = {
    "2-of-2": (193.398, 193.466),
    "2-of-3": (127.23, 145.06),
    "3-of-3": (410.91, 424.17),
    "1-of-4": (43.670, 51.825),
    "2-of-4": (113.19, 141.76),
    "3-of-4": (272.84, 309.06),
    "4-of-4": (727.36, 755.52),
}
DISCOUNT_FACTOR = 0.8
START = np.array([0.6, 0.4, 0.0])
FAILED = 2
# A failure of the system costs this many times the sum of the replacement costs.
FAILURE_PENALTY = 3
# The systems of four parts pay this in each period in which anything is done.
MOBILISATION_COST = 4
# The default gap is wider than the published one for two parts, so the benchmark asks for this one.
GAP = 1e-4

JOBS = ("leave", "replace", "inspect")


def _transitions(part: Part, job: str) -> Floats:
    wear = np.array([[1 - part.first_wear, part.first_wear, 0], [0, 1 - part.second_wear, part.second_wear], [0, 0, 1]])
    if job != "replace":
        return wear
    return part.replacement_success * wear[0] + (1 - part.replacement_success) * wear


def _readings(part: Part, job: str) -> Floats:
    if job != "inspect":
        return np.array([[1.0, 0, 0]] * 3)
    error = 1 - part.accuracy
    return np.array(
        [
            [part.accuracy, error, 0],
            [error / 2, part.accuracy, error / 2],
            [0, 1 - part.accuracy_when_failed, part.accuracy_when_failed],
        ]
    )


def _cost_of_work(parts: Sequence[Part], jobs: Sequence[str]) -> float:
    cost = 0.0
    for part, job in zip(parts, jobs, strict=True):
        cost += {"leave": 0, "replace": part.replacement_cost, "inspect": part.inspection_cost}[job]
    if cost and len(parts) == len(PARTS):
        cost += MOBILISATION_COST
    return cost


def write_system(k: int, n: int, path: Path, seed: int | None = None) -> Path:
    """Write the k-out-of-n system as a .pomdp file. A seed shuffles its states, actions and observations."""
    parts = PARTS[:n]
    count = 3**n
    states, actions, observations = (
        np.arange(count) if seed is None else np.random.default_rng([seed, axis]).permutation(count)
        for axis in range(3)
    )
    levels = np.array(list(itertools.product(range(3), repeat=n)))[states]
    is_down = (levels != FAILED).sum(axis=1) < k
    failure_cost = is_down * FAILURE_PENALTY * sum(part.replacement_cost for part in parts)
    all_jobs = list(itertools.product(JOBS, repeat=n))

    lines = [f"discount: {DISCOUNT_FACTOR}", "values: cost"]
    lines += [f"{name}: {count}" for name in ("states", "actions", "observations")]
    lines.append("start: " + _as_text(reduce(np.kron, [START] * n)[states]))
    for action, code in enumerate(actions):
        jobs = all_jobs[code]
        transitions = reduce(np.kron, map(_transitions, parts, jobs))
        readings = reduce(np.kron, map(_readings, parts, jobs))
        lines += [f"T: {action}", *map(_as_text, transitions[np.ix_(states, states)])]
        lines += [f"O: {action}", *map(_as_text, readings[np.ix_(states, observations)])]
        costs = failure_cost + _cost_of_work(parts, jobs)
        lines += [f"R: {action} : {state} : * : * {cost}" for state, cost in enumerate(costs)]
    path.write_text("\n".join(lines) + "\n")
    return path


def _as_text(probabilities: Floats) -> str:
    return " ".join(f"{probability:.15g}" for probability in probabilities)


def k_out_of_n(systems: Sequence[str] = tuple(PUBLISHED), seconds: float = 60.0) -> None:
    """Solve each of the named systems under a time limit, and compare its gap with the published one."""
    header(
        f"k-out-of-n systems with hidden wear, in {seconds:g} s",
        ["System", "Seconds", "Bound", "Plan's cost", "Gap (%)", "Published gap (%)", "Ratio of the gaps"],
    )
    ratios = []
    for name in systems:
        k, n = map(int, name.split("-of-"))
        with tempfile.TemporaryDirectory() as folder:
            path = write_system(k, n, Path(folder) / f"{name}.pomdp")
            began = time.perf_counter()
            solution = lpmdp.solve(path, gap=GAP, time_limit=seconds)
            elapsed = time.perf_counter() - began
        cost = solution.present_value
        bound = cost * solution.bound / solution.cost_rate
        published_bound, published_cost = PUBLISHED[name]
        published_gap = 1 - published_bound / published_cost
        ratios.append(solution.gap / published_gap)
        row(f"{k} of {n}", elapsed, f"{bound:.3f}", f"{cost:.3f}", 100 * solution.gap, 100 * published_gap, ratios[-1])
    row("Geometric mean", "", "", "", "", "", geometric_mean(ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=f"{', '.join(PUBLISHED)}; by default, all")
    parser.add_argument("--seconds", type=float, default=60.0, help="the time limit for each system")
    given = parser.parse_args()
    k_out_of_n(given.systems or tuple(PUBLISHED), given.seconds)
