"""Kim, Byun, Kim and Lee (2008), on a generating unit whose lives shrink."""

import numpy as np
from scipy import linalg

from lpmdp.base.outline import Json
from lpmdp.problems.renewal.problem import Renewal
from lpmdp.problems.renewal.quasi import point_availability
from lpmdp.studies.reproduce.comparison import Comparison, compared, solved

_MILLIONS = 100


def comparisons(printed: Json) -> list[Comparison]:
    policies = {}
    for policy, last_digit in (("age", 0.1), ("block", 0.01)):
        ours, theirs = solved(f"turbine-{policy}"), printed[policy]
        policies[policy] = [
            compared("years", theirs["interval"], ours.decisions["interval"], 0.1),
            compared("million won a year", theirs["cost"], _MILLIONS * ours.cost_rate, last_digit),
        ]
    problem = ours._context.problem
    assert isinstance(problem, Renewal)
    availability = []
    for repairs, row in enumerate(printed["availability"], 1):
        exact = point_availability(problem.lifetime, printed["times"], life_ratio=problem.life_ratio, repairs=repairs)
        for time, figure, value in zip(printed["times"], row, exact.value.tolist(), strict=True):
            availability.append(
                compared(f"A{repairs} at {time}", figure, value, 1e-5, _shape_dropped(problem, repairs, time))
            )
    dropped = (
        "The paper's transform drops the gamma shape from the life in progress, which makes that life exponential."
    )
    return [
        Comparison("Table 2, availability", availability, dropped),
        Comparison("Table 3, age policy", policies["age"], "It comes from the second life."),
        Comparison("Table 3, block policy", policies["block"], "No reason was found."),
    ]


def _shape_dropped(problem: Renewal, repairs: int, time: float) -> float:
    """P(X₁ > t) + Σ P(Λ_m ≤ t < Λ_m + E_m). A gamma life of whole shape is that many exponential phases in a row."""
    shape, scale = int(problem.lifetime.shape or 1), problem.lifetime.scale or 1.0
    total = float(problem.lifetime.life.survival(time))
    for done in range(1, repairs + 1):
        rates = 1 / (scale * problem.life_ratio ** (np.arange(shape * done + 1) // shape))
        total += linalg.expm(time * (np.diag(rates[:-1], 1) - np.diag(rates)))[0, -1]
    return float(total)
