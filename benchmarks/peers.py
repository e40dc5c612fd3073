"""lpmdp beside its peers, with no limits and with some."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import solvers
from benchmarks.families import FAMILIES, SIZES, Arrays
from benchmarks.measuring import Measured, geometric_mean, header, measure, row

_FACTORS, _SHARE_OF_FREE_USE = (0.95, 0.999), 0.8
_FREE_CAP, _LIMITED_CAP = 10.0, 60.0
# HiGHS's default tolerances move its objective in about the sixth digit.
_HIGHS_AGREES = 1e-4
_METHODS = ("simplex", "ipm")


def instances() -> Iterator[tuple[list[object], Arrays, float]]:
    solvers.warm_up()
    for family, sizes in SIZES.items():
        for arrays in map(FAMILIES[family], sizes):
            for factor in _FACTORS:
                yield [family, f"{arrays.matrix.nnz / 1e6:.1f}M", factor], arrays, factor


def binding_bounds(arrays: Arrays, factor: float, count: int) -> dict[str, float]:
    free = solvers.solution(arrays, factor, arrays.usage(count), {})
    return {name: _SHARE_OF_FREE_USE * rate for name, rate in free.measures.items()}


def _agree(peer: Measured, ours: object, tolerance: float) -> None:
    if peer.answer is not None and not (miss := np.abs(peer.answer - ours).max() / np.abs(ours).max()) <= tolerance:
        raise RuntimeError(f"a peer's answer differs from lpmdp's by {miss:.1e} of the largest value")


def _memory(ours: Measured, peer: Measured) -> str:
    return f"{ours.added:.0f}, {peer.added:.0f}".replace("nan", "-")


def no_limits() -> None:
    names = [
        "lpmdp",
        "QuantEcon PI",
        "QuantEcon MPI",
        "mdpsolver",
        "HiGHS",
        "lpmdp / fastest peer",
        "checked / unchecked",
    ]
    header("No limits (seconds)", ["Family", "Nonzeros", "β", *names, "MiB: lpmdp, fastest peer"])
    ratios = []
    for label, arrays, factor in instances():
        ours, checked = (measure(partial(solvers.ours, arrays, factor, {}, check)) for check in (False, True))
        given = arrays, factor, float(np.abs(ours.answer).max())
        peers = [
            measure(partial(solvers.quantecon, *given, "policy_iteration"), cap=_FREE_CAP),
            measure(partial(solvers.quantecon, *given, "modified_policy_iteration"), cap=_FREE_CAP),
            measure(partial(solvers.mdpsolver, *given), cap=_FREE_CAP),
        ]
        for peer in peers:
            _agree(peer, ours.answer, 2 * solvers.ACCURACY)
        peers.append(measure(*(partial(solvers.highs, arrays, factor, {}, each) for each in _METHODS), cap=_FREE_CAP))
        _agree(peers[-1], ours.answer[0], _HIGHS_AGREES)
        fastest = min(peers, key=lambda peer: peer.seconds)
        ratios.append(ours.seconds / fastest.seconds)
        row(*label, ours, *peers, ratios[-1], checked.seconds / ours.seconds, _memory(ours, fastest))
    print(f"\nGeometric mean of lpmdp / fastest peer: {geometric_mean(ratios):.3f}")


def with_limits() -> None:
    names = ["Limits", "Binding", "lpmdp", "HiGHS", "HiGHS / lpmdp", "MiB: lpmdp, HiGHS"]
    header("With limits (seconds)", ["Family", "Nonzeros", "β", *names])
    ratios = []
    for label, arrays, factor in instances():
        for count in (1, 3):
            given = arrays, factor, binding_bounds(arrays, factor, count)
            ours = measure(partial(solvers.ours, *given))
            peer = measure(*(partial(solvers.highs, *given, method) for method in _METHODS), cap=_LIMITED_CAP)
            _agree(peer, ours.answer[0], _HIGHS_AGREES)
            ratios.append(peer.seconds / ours.seconds)
            row(*label, count, ours.answer[1], ours, peer, ratios[-1], _memory(ours, peer))
    print(f"\nGeometric mean of HiGHS / lpmdp: {geometric_mean(ratios):.1f}; least: {min(ratios):.1f}")
