"""A wear rate for each level, from inspections at uneven gaps.

The level rises by one at the rate of the level that it is in, so over a gap t the chances are P(t) = exp(Q·t), and
each pair of inspections adds log P(t)[before, after] to the log-likelihood.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Series, Table
from lpmdp.base.words import quoted
from lpmdp.fitting.inspection_pairs import InspectionColumns, InspectionPairs
from lpmdp.fitting.likelihood import FLAT, WALD, Estimates, condensed, maximum
from lpmdp.fitting.result import Fit
from lpmdp.tables.reading import read_table

_MOST_GAPS, _MEAN_STEPS, _BATCH = 300, 10, 2000
# At this many steps in the shortest gap, no record could tell a rate from an infinite one.
_INSTANT = 1e4


class Inspections(InspectionColumns):
    def fit(self, records: Any) -> Fit:
        sheet = read_table(records, [self.unit, self.time, self.state])
        pairs = self.pairs(sheet)
        if not np.any(pairs.after > pairs.before):
            cure = "It needs units that were inspected twice. Check the columns, and the order of the levels."
            raise InputError(f"{sheet.name}: no unit was seen to get worse, so no wear can be fitted. {cure}")
        estimates, levels = _estimates(pairs), pairs.levels
        still = [
            f"No unit was seen to leave level {quoted(name)}, so its rate is given as 0. Merge it with a neighbour."
            for name, rate in zip(levels, estimates.values(), strict=False)
            if not rate
        ]
        matrix = period_matrix(estimates.values(), self.period)
        columns = {"from": levels} | {f"to {name}": own for name, own in zip(levels, matrix.T.tolist(), strict=True)}
        unit = self.time_unit if sheet.is_dated(self.time) else None
        return Fit(
            "inspections",
            WALD,
            sheet,
            [estimates],
            "wear_rate",
            pairs.counts,
            partial(_charts, pairs, estimates.values()),
            [*pairs.warnings, *still],
            {"time_unit": unit, "levels": levels, "period": self.period, "matrix": matrix},
            [Table(f"a period of {self.period:g} {unit or 'time unit'}", columns)],
        )


def _generator(rates: Floats) -> Floats:
    return np.diag(rates, 1) - np.diag(np.append(rates, 0))


def period_matrix(rates: Floats, period: float) -> Floats:
    from scipy.linalg import expm

    return expm(period * _generator(rates)).clip(0, 1)


def _chances(rates: Floats, gaps: Floats) -> Floats:
    """P(gap), flattened, by uniformisation and squaring: no term is negative, so tiny chances keep their digits."""
    size, fastest = len(rates) + 1, float(rates.max())
    step = np.eye(size) + _generator(rates) / fastest
    powers = [np.eye(size)]
    for _ in range(size + 6 * _MEAN_STEPS):
        powers.append(powers[-1] @ step)
    halvings = np.ceil(np.log2(np.maximum(fastest * gaps / _MEAN_STEPS, 1)))
    count, mean = np.arange(len(powers)), (fastest * gaps / 2**halvings)[:, None]
    chances = np.tensordot(np.exp(count * np.log(mean) - mean - special.gammaln(count + 1)), powers, 1)
    for done in range(int(halvings.max())):
        chances[halvings > done] = np.linalg.matrix_power(chances[halvings > done], 2)
    return np.maximum(chances.reshape(len(gaps), -1), 1e-300)


def _chance_of_each(rates: Floats, gap: Floats, move: Ints) -> Floats:
    batches = np.array_split(np.arange(len(gap)), len(gap) // _BATCH + 1)
    return np.concatenate([_chances(rates, gap[own])[np.arange(len(own)), move[own]] for own in batches])


def _estimates(pairs: InspectionPairs) -> Estimates:
    size = len(pairs.levels)
    move = pairs.before * size + pairs.after
    moves, group = np.unique(move, return_inverse=True)
    gaps, weights = condensed(pairs.gap, group, len(moves), _MOST_GAPS)
    level = np.arange(size - 1)[:, None]
    left = ((pairs.before <= level) & (level < pairs.after)).sum(axis=1)
    time = ((pairs.before <= level) & (level <= pairs.after)) @ (pairs.gap / (pairs.after - pairs.before + 1))
    free, most = left > 0, np.log(_INSTANT / gaps.min())

    def log_likelihood(point: Floats) -> float:
        return float(np.sum(weights * np.log(_chances(np.exp(point) * free, gaps)[:, moves].T)))

    start = np.minimum(np.log(np.where(free, left, 1) / np.where(free, time, 1)), most)
    point, covariance = maximum(log_likelihood, start, free, most)
    covariance = covariance.clip(-(FLAT**2), FLAT**2)
    total = float(np.log(_chance_of_each(np.exp(point) * free, pairs.gap, move)).sum())
    names = [f"the rate from {name}" for name in pairs.levels[:-1]]
    return Estimates("a rate for each level", names, point * free, covariance, free, total, int(free.sum()))


def _charts(pairs: InspectionPairs, rates: Floats) -> list[Chart]:
    size = len(pairs.levels)
    stays = _chance_of_each(rates, pairs.gap, pairs.before * (size + 1))
    seen = np.unique(pairs.before[pairs.before < size - 1])

    def share(leaving: Floats) -> Floats:
        return 100 * np.bincount(pairs.before, leaving)[seen] / np.bincount(pairs.before)[seen]

    series = [
        Series("records", seen, share(pairs.after > pairs.before), "points"),
        Series("fit", seen, share(1 - stays)),
    ]
    axes = "level at an inspection", "share that is worse at the next (%)"
    return [Chart("fit", "The fit against the records", *axes, series, x_names=pairs.levels)]
