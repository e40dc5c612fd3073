"""A rate for each move between levels, from inspections at uneven gaps.

With Q the generator of those rates, the chances over a gap t are P(t) = exp(Q·t), and each pair of inspections adds
log P(t)[before, after] to the log-likelihood. A level L that is seen at once was entered at that very time, from any
other level k, so such a pair adds log Σ_k P(t)[before, k]·Q[k, L]. By default a level can only rise by one.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Series, Table
from lpmdp.base.words import quoted
from lpmdp.fitting.inspection_pairs import InspectionColumns, InspectionPairs
from lpmdp.fitting.likelihood import FLAT, WALD, Estimates, condensed, maximum
from lpmdp.fitting.result import Fit, Named
from lpmdp.tables.sheet import Sheet

_MOST_GAPS, _MEAN_STEPS, _BATCH = 300, 10, 2000
# At this many steps in the shortest gap, no record could tell a rate from an infinite one.
_INSTANT = 1e4


@dataclass(frozen=True)
class WearKeys:
    """A plain chain gives `wear_rate`. Other moves give only a part's `wear`, the matrix of one period."""

    levels: list[str]
    moves: Bools
    by_move: bool
    period: float
    unit: str | None

    @property
    def is_chain(self) -> bool:
        return np.array_equal(self.moves, np.eye(len(self.levels), k=1))

    def parameters(self, estimates: Estimates, numbers: Floats) -> Named:
        named: Named = {"wear_rate": numbers.tolist()} if self.is_chain else {}
        if self.by_move:
            moves = [f"{self.levels[before]}:{self.levels[after]}" for before, after in np.argwhere(self.moves)]
            named["rates"] = dict(zip(moves, numbers.tolist(), strict=True))
        return named

    def keys(self, estimates: Estimates, values: Floats, digits: int) -> Named:
        """Rates from dates carry their unit, so that a model in another unit converts them."""
        if not self.is_chain:
            return {"wear": self.matrix(values).tolist()}
        return {"wear_rate": [f"{rate:.{digits}g} / {self.unit}" for rate in values] if self.unit else values.tolist()}

    def matrix(self, rates: Floats) -> Floats:
        from scipy.linalg import expm

        return expm(self.period * _generator(self.moves, rates)).clip(0, 1)


class Inspections(InspectionColumns):
    def fit_sheet(self, sheet: Sheet) -> Fit:
        pairs = self.pairs(sheet)
        if not np.any(pairs.after != pairs.before):
            cure = "It needs units that were inspected twice. Check the columns, and the order of the levels."
            raise InputError(f"{sheet.name}: no unit was seen to get worse, so no wear can be fitted. {cure}")
        unit = self.time_unit if self.time_unit and self.time_unit.isalpha() else None
        levels = pairs.levels
        keys = WearKeys(levels, pairs.moves, self.moves is not None, self.period, unit if self._dated else None)
        estimates = _estimates(pairs, keys.by_move)
        still = [
            f"No unit can have gone from level {quoted(levels[before])} to {quoted(levels[after])}: its rate is 0."
            if keys.by_move
            else f"No unit was seen to leave level {quoted(levels[before])}, so its rate is given as 0. Merge it with "
            "a neighbour."
            for before, after in np.argwhere(pairs.moves)[estimates.values() == 0]
        ]
        matrix = keys.matrix(estimates.values())
        columns = {"from": levels} | {f"to {name}": own for name, own in zip(levels, matrix.T.tolist(), strict=True)}
        figures = partial(_charts, pairs, estimates.values())
        return Fit(
            *("inspections", WALD, sheet, [estimates], keys, pairs.counts, figures, [*pairs.warnings, *still], unit),
            _extras={"levels": levels, "period": self.period, "matrix": matrix},
            _more_tables=[Table(f"a period of {self.period:g} {unit or 'time unit'}", columns)],
        )


def _generator(moves: Bools, rates: Floats) -> Floats:
    generator = np.zeros(moves.shape)
    generator[moves] = rates
    return generator - np.diag(generator.sum(axis=1))


def _chances(generator: Floats, gaps: Floats, exact_level: int | None) -> Floats:
    """P(gap), flattened, by uniformisation and squaring: no term is negative, so tiny chances keep their digits."""
    size, fastest = len(generator), float(-generator.diagonal().min())
    step = np.eye(size) + generator / fastest
    powers = [np.eye(size)]
    for _ in range(size + 6 * _MEAN_STEPS):
        powers.append(powers[-1] @ step)
    halvings = np.ceil(np.log2(np.maximum(fastest * gaps / _MEAN_STEPS, 1)))
    count, mean = np.arange(len(powers)), (fastest * gaps / 2**halvings)[:, None]
    chances = np.tensordot(np.exp(count * np.log(mean) - mean - special.gammaln(count + 1)), powers, 1)
    for done in range(int(halvings.max())):
        chances[halvings > done] = np.linalg.matrix_power(chances[halvings > done], 2)
    if exact_level is not None:
        others = np.arange(size) != exact_level
        chances[:, others, exact_level] = (chances @ (generator[:, exact_level] * others))[:, others]
    return np.maximum(chances.reshape(len(gaps), -1), 1e-300)


def _chance_of_each(pairs: InspectionPairs, rates: Floats, move: Ints) -> Floats:
    chances = partial(_chances, _generator(pairs.moves, rates), exact_level=pairs.exact_level)
    batches = np.array_split(np.arange(len(move)), len(move) // _BATCH + 1)
    return np.concatenate([chances(pairs.gap[own])[np.arange(len(own)), move[own]] for own in batches])


def _first_guess(pairs: InspectionPairs) -> tuple[Floats, Bools]:
    """Rates as if each pair took a shortest way, at an even pace; and the moves that some pair may have taken."""
    size = len(pairs.levels)
    steps = csgraph.shortest_path(pairs.moves.astype(float), unweighted=True)
    seen, gaps = (np.bincount(pairs.before * size + pairs.after, by, size**2) for by in (None, pairs.gap))
    taken, time, possible = np.zeros((size, size)), np.zeros(size), np.zeros((size, size), dtype=bool)
    for before, after in np.argwhere(seen.reshape(size, size)):
        through = steps[before][:, None] + 1 + steps[:, after]
        taken += seen[before * size + after] * (through == steps[before, after])
        on_way = steps[before] + steps[:, after] == steps[before, after]
        time += on_way * gaps[before * size + after] / on_way.sum()
        possible |= np.isfinite(through)
    rates = np.maximum(taken, 0.5) / np.where(time > 0, time, time.max())[:, None]
    return rates[pairs.moves], possible[pairs.moves]


def _estimates(pairs: InspectionPairs, by_move: bool) -> Estimates:
    move = pairs.before * len(pairs.levels) + pairs.after
    moves, group = np.unique(move, return_inverse=True)
    gaps, weights = condensed(pairs.gap, np.ones(len(move)), group, _MOST_GAPS)
    (guess, free), most = _first_guess(pairs), np.log(_INSTANT / gaps.min())

    def log_likelihood(point: Floats) -> float:
        generator = _generator(pairs.moves, np.exp(point.clip(min=-700)) * free)
        return float(np.sum(weights * np.log(_chances(generator, gaps, pairs.exact_level)[:, moves].T)))

    point, covariance = maximum(log_likelihood, np.minimum(np.log(guess), most), free, most)
    covariance = covariance.clip(-(FLAT**2), FLAT**2)
    total = float(np.log(_chance_of_each(pairs, np.exp(point) * free, move)).sum())
    names = [
        f"the rate from {pairs.levels[before]}" + (f" to {pairs.levels[after]}" if by_move else "")
        for before, after in np.argwhere(pairs.moves)
    ]
    form = f"a rate for each {'move' if by_move else 'level'}"
    return Estimates(form, names, point * free, covariance, free, total, int(free.sum()))


def _charts(pairs: InspectionPairs, rates: Floats) -> list[Chart]:
    stays = _chance_of_each(pairs, rates, pairs.before * (len(pairs.levels) + 1))
    seen = np.unique(pairs.before[pairs.moves.sum(axis=1)[pairs.before] > 0])

    def share(leaving: Floats) -> Floats:
        return 100 * np.bincount(pairs.before, leaving)[seen] / np.bincount(pairs.before)[seen]

    series = [
        Series("records", seen, share(pairs.after != pairs.before), "points"),
        Series("fit", seen, share(1 - stays)),
    ]
    axes = "level at an inspection", "share at another level at the next (%)"
    return [Chart("fit", "The fit against the records", *axes, series, x_names=pairs.levels)]
