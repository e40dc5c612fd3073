"""How soon the gap closes for hidden wear, beside plain point-based value iteration. The 20-level model is made up."""

import time
from functools import partial
from pathlib import Path

import numpy as np

import lpmdp
from benchmarks.measuring import Work, header, measure, row
from lpmdp.mdp.pomdp import POMDP

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "benchmarks"
# SARSOP bracketed Hallway's reward between these values in 20 seconds, on another machine.
SARSOP_ON_HALLWAY = (0.985, 1.210)


def twenty_levels() -> lpmdp.Condition:
    level = np.arange(20)

    def blurred(spread: float) -> list[list[float]]:
        weights = np.exp(-0.5 * ((level[:, None] - level) / spread) ** 2) * (
            np.abs(level[:, None] - level) <= 2.5 * spread
        )
        weights[:-1, -1] = 0
        return (weights / weights.sum(axis=1, keepdims=True)).tolist()

    return lpmdp.Condition(
        grades=level.tolist(),
        wear={"rates": np.linspace(0.6, 1.4, 19).tolist()},
        operating_cost=[*(0.02 * level[:-1] ** 2).tolist(), 100],
        evident=[19],
        treatments={
            "repair": {"cost": 12, "improves_by": 5, "from": level[:-1].tolist(), "downtime": 0.1},
            "replace": {
                "cost": {each: 30 + 60 * (each == 19) for each in range(20)},
                "restores_to": 0,
                "downtime": 0.3,
            },
        },
        inspections={
            "look": {"cost": 0.1, "reading": blurred(3)},
            "gauge": {"cost": 0.25, "reading": blurred(1)},
            "strip": {"cost": 0.6},
        },
        objective={"discount_factor": 0.95},
    )


CASES = {
    "the seal": (partial(lpmdp.load, "seal"), [], 1e-3),
    "the seal, under a limit": (partial(lpmdp.load, "seal"), ["inspections<=0.1"], 1e-3),
    "the misread forklift": (partial(lpmdp.load, "forklift-misread"), [], 1e-3),
    "20 levels, 3 inspections": (twenty_levels, [], 1e-2),
    "the same under 2 limits": (twenty_levels, ["inspections<=0.15", "spend<=1.35"], 1e-2),
    "the same, seldom inspected": (twenty_levels, ["inspections<=0.05", "spend<=1.5"], 1e-2),
}


def point_based(pomdp: POMDP, seconds: float) -> float:
    """Pineau, Gordon and Thrun's method on beliefs from random walks. It gives a cost, and no bound."""
    random, beliefs, began = np.random.default_rng(0), [pomdp.starts[0]], time.perf_counter()
    while len(beliefs) < 500:
        last = beliefs[-1] if len(beliefs) % 25 else beliefs[0]
        joint = pomdp.following(last[None], random.choice(np.flatnonzero(pomdp.allows(last[None])[0])))[0]
        after = joint[random.choice(len(joint), p=joint.sum(axis=1) / joint.sum())]
        beliefs.append(after / after.sum())
    points, cost = np.array(beliefs), np.where(pomdp.allowed, pomdp.cost, 1e9)
    alphas = np.full((1, points.shape[1]), pomdp.cost.max() / (1 - pomdp.moves.sum(axis=2).max()))
    while time.perf_counter() - began < seconds:
        best = [(pomdp.following(points, action) @ alphas.T).argmin(axis=2) for action in range(len(cost))]
        vectors = np.array(
            [
                cost[a] + np.einsum("boj,jo->bj", alphas[own], pomdp.reading[a]) @ pomdp.moves[a].T
                for a, own in enumerate(best)
            ]
        )
        alphas = np.unique(
            vectors[np.einsum("abi,bi->ab", vectors, points).argmin(axis=0), np.arange(len(points))], axis=0
        )
    return float((alphas @ points[0]).min())


def _solved(name: str) -> Work:
    make, limits, gap = CASES[name]
    lpmdp.solve("seal", ["inspections<=1"])

    def work() -> list[object]:
        solution = lpmdp.solve(make(), limits, gap=gap, time_limit=120)
        return [100 * solution.gap, len(solution.policy), solution.present_value]

    return work


def hidden() -> None:
    header(
        "Hidden wear", ["Model", "Seconds", "Gap (%)", "Nodes", "Point-based value iteration's excess in that time (%)"]
    )
    for name, (make, limits, _) in CASES.items():
        ours = measure(partial(_solved, name), fresh=True)
        gap, nodes, value = ours.answer
        row(
            name,
            ours,
            round(gap, 6),
            nodes,
            "takes no limit" if limits else 100 * (point_based(make().pomdp(), ours.seconds) / value - 1),
        )


def hallway(seconds: float = 20.0) -> None:
    """Bracket the reward of Hallway (Littman, Cassandra and Kaelbling, 1995), whose file is not part of the project."""
    path = FOLDER / "hallway.pomdp"
    if not path.exists():
        print(f"Skipped: {path.name} is not in {FOLDER}.")
        return
    header(f"Hallway, in {seconds:g} s", ["Method", "Seconds", "Plan's reward", "Bound", "Gap (%)"])
    began = time.perf_counter()
    solution = lpmdp.solve(path, time_limit=seconds)
    elapsed = time.perf_counter() - began
    reward = solution.present_value
    bound = reward * solution.bound / solution.cost_rate
    row("lpmdp", elapsed, f"{reward:.3f}", f"{bound:.3f}", 100 * solution.gap)

    began = time.perf_counter()
    reward = -point_based(lpmdp.load(path).pomdp(), seconds)
    row("Point-based value iteration", time.perf_counter() - began, f"{reward:.3f}", "none", "none")

    reward, bound = SARSOP_ON_HALLWAY
    row("SARSOP, on another machine", 20, f"{reward:.3f}", f"{bound:.3f}", 100 * (1 - reward / bound))
