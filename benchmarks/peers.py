"""lpmdp beside its peers, with no limits."""

import os
from functools import partial

from benchmarks import solvers
from benchmarks.families import FACTORS, FAMILIES, SIZES, Arrays
from benchmarks.measuring import Measured, Work, geometric_mean, header, measure, row

# A peer is stopped once it has taken this many times as long as lpmdp, and then counts at that.
_CAP, _LEAST_CAP = 8.0, 0.3


def _on_one_thread(arrays: Arrays, factor: float) -> Work:
    os.environ["OMP_NUM_THREADS"] = "1"
    return solvers.ours(arrays, factor, {})


def _peers(arrays: Arrays, factor: float, ours: Measured, quick: bool) -> list[Measured]:
    """Each at its best method. The quick form leaves out those that have never been the fastest."""
    size = float(solvers.solution(arrays, factor, {}, {}).values.abs().max())
    quantecon = ["modified_policy_iteration"] if quick else ["modified_policy_iteration", "policy_iteration"]
    rivals = [
        [partial(solvers.quantecon, arrays, factor, size, method) for method in quantecon],
        [partial(solvers.storm, arrays, factor, each) for each in ("POLICY_ITERATION", "OPTIMISTIC_VALUE_ITERATION")],
    ]
    if not quick:
        rivals.append([partial(solvers.mdpsolver, arrays, factor, size)])
    cap = max(_CAP * ours.seconds, _LEAST_CAP)
    best = [min((measure(each, cap=cap) for each in methods), key=lambda run: run.seconds) for methods in rivals]
    for peer in best:
        if peer.answer is not None and not abs(peer.answer - ours.answer) <= 2 * solvers.ACCURACY * size:
            raise RuntimeError(f"a peer's answer is {peer.answer}, and lpmdp's {ours.answer}")
    return best


def no_limits(quick: bool = False) -> None:
    peers = ["QuantEcon", "Storm"] if quick else ["QuantEcon", "Storm", "mdpsolver"]
    names = ["lpmdp", *peers, "lpmdp / fastest", "The same on one thread", "lpmdp, in sweeps"]
    header("No limits (seconds)", ["Family", "Nonzeros", "β", *names])
    solvers.warm_up(with_peers=True)
    ratios = []
    for family, sizes in SIZES.items():
        for arrays in map(FAMILIES[family], sizes):
            sweep = measure(partial(solvers.sweep, arrays))
            for factor in FACTORS:
                ours, alone = (
                    measure(partial(each, arrays, factor))
                    for each in (partial(solvers.ours, bounds={}), _on_one_thread)
                )
                others = _peers(arrays, factor, ours, quick)
                ratios.append([each.seconds / min(peer.seconds for peer in others) for each in (ours, alone)])
                size = f"{arrays.matrix.nnz / 1e6:.1f}M"
                row(family, size, factor, ours, *others, *ratios[-1], round(ours.seconds / sweep.seconds))
    both, one = map(geometric_mean, zip(*ratios, strict=True))
    print(f"\nGeometric mean of lpmdp / fastest: {both:.2f}; on one thread: {one:.2f}")
