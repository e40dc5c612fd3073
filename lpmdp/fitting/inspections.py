"""A rate for each move between levels, from inspections at uneven gaps.

With Q the generator of those rates, the chances over a gap t are P(t) = exp(Q·t), and each pair of inspections adds
log P(t)[before, after] to the log-likelihood. A level L that is seen at once was entered at that very time, from any
other level k, so such a pair adds log Σ_k P(t)[before, k]·Q[k, L]. By default a level can only rise by one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Chart, Series, Table
from lpmdp.base.words import counted, quoted
from lpmdp.fitting.chains import chances_over, generator_of
from lpmdp.fitting.inspection_pairs import InspectionColumns, InspectionPairs
from lpmdp.fitting.likelihood import FLAT, NORMAL_95, WALD, Estimates, condensed, maximum
from lpmdp.fitting.misreading import HiddenChain, Histories, reading_of
from lpmdp.fitting.result import Fit, Named
from lpmdp.tables.sheet import Sheet

_MOST_GAPS, _BATCH = 300, 2000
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
    misreads: Bools | None = None
    """Where these are fitted too, their odds follow the rates."""

    @property
    def is_chain(self) -> bool:
        return np.array_equal(self.moves, np.eye(len(self.levels), k=1))

    def parameters(self, estimates: Estimates, numbers: Floats) -> Named:
        numbers, odds = np.split(numbers, [self.moves.sum()])
        named: Named = {"wear_rate": numbers.tolist()} if self.is_chain else {}
        if self.by_move:
            moves = [f"{self.levels[before]}:{self.levels[after]}" for before, after in np.argwhere(self.moves)]
            named["rates"] = dict(zip(moves, numbers.tolist(), strict=True))
        if self.misreads is not None:
            misreads = [f"{self.levels[true]}:{self.levels[read]}" for true, read in np.argwhere(self.misreads)]
            named["misreading_odds"] = dict(zip(misreads, odds.tolist(), strict=True))
        return named

    def keys(self, estimates: Estimates, values: Floats, digits: int) -> Named:
        """Rates from dates carry their unit, so that a model in another unit converts them."""
        misread = {} if self.misreads is None else {"reading": self.reading(values).tolist()}
        if not self.is_chain:
            return {"wear": self.matrix(values).tolist(), **misread}
        rates = values[: self.moves.sum()]
        return {
            "wear_rate": [f"{rate:.{digits}g} / {self.unit}" for rate in rates] if self.unit else rates.tolist(),
            **misread,
        }

    def reading(self, values: Floats) -> Floats:
        return (
            reading_of(self.misreads, values[self.moves.sum() :])
            if self.misreads is not None
            else np.eye(len(self.moves))
        )

    def matrix(self, rates: Floats) -> Floats:
        from scipy.linalg import expm

        return expm(self.period * generator_of(self.moves, rates[: self.moves.sum()])).clip(0, 1)


class Inspections(InspectionColumns):
    def fit_sheet(self, sheet: Sheet) -> Fit:
        pairs = self.pairs(sheet)
        if not np.any(pairs.after != pairs.before):
            cure = "It needs units that were inspected twice. Check the columns, and the order of the levels."
            raise InputError(f"{sheet.name}: no unit was seen to get worse, so no wear can be fitted. {cure}")
        unit = self.time_unit if self.time_unit and self.time_unit.isalpha() else None
        levels = pairs.levels
        keys = WearKeys(levels, pairs.moves, self.moves is not None, self.period, unit if self._dated else None)
        estimates, counts, warnings = _estimates(pairs, keys.by_move), pairs.counts, pairs.warnings
        if self.misread:
            keys = replace(keys, misreads=self.marked(self.misread, levels, "misread"))
            estimates, counts, warnings = self._with_misreading(sheet, pairs, keys, estimates)
        rates = estimates.values()[: pairs.moves.sum()]
        still = [
            f"No unit can have gone from level {quoted(levels[before])} to {quoted(levels[after])}: its rate is 0."
            if keys.by_move
            else f"No unit was seen to leave level {quoted(levels[before])}, so its rate is given as 0. Merge it with "
            "a neighbour."
            for before, after in np.argwhere(pairs.moves)[rates == 0]
        ]
        matrix = keys.matrix(estimates.values())
        columns = {"from": levels} | {f"to {name}": own for name, own in zip(levels, matrix.T.tolist(), strict=True)}
        figures = partial(_charts, pairs, rates, keys.reading(estimates.values()))
        return Fit(
            *("inspections", WALD, sheet, [estimates], keys, counts, figures, [*warnings, *still], unit),
            _extras={"levels": levels, "period": self.period, "matrix": matrix}
            | ({"reading": keys.reading(estimates.values())} if self.misread else {}),
            _more_tables=[Table(f"a period of {self.period:g} {unit or 'time unit'}", columns)],
        )

    def _with_misreading(
        self, sheet: Sheet, pairs: InspectionPairs, keys: WearKeys, plain: Estimates
    ) -> tuple[Estimates, dict[str, int], list[str]]:
        assert keys.misreads is not None
        if pairs.exact_level is not None and (
            keys.misreads[pairs.exact_level].any() or keys.misreads[:, pairs.exact_level].any()
        ):
            raise InputError("misread: the exact level is seen at once, and so is never misread. Leave it out.")
        unit, time, level = self.in_order(sheet, pairs.levels)
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        place = np.arange(len(unit)) - first[unit]
        chain = HiddenChain(pairs, keys.misreads, Histories(unit, place, level, np.diff(time, prepend=0) * (place > 0)))
        odds = [
            f"the odds of reading {pairs.levels[true]} as {pairs.levels[read]}"
            for true, read in np.argwhere(keys.misreads)
        ]
        estimates, left_out = chain.fitted(
            np.maximum(plain.values(), 0.01 * plain.values().max()), [*plain.names, *odds]
        )
        counts = {name: count for name, count in pairs.counts.items() if not name.startswith("pairs ")}
        why = (
            f"{counted(left_out, 'unit')} of {len(first):,} cannot come of the moves and misreadings that are named, "
            "and were left out."
        )
        return (
            estimates,
            counts | {"units used": len(first) - left_out, "units left out, unexplained": left_out},
            [why] * bool(left_out),
        )


def _chance_of_each(pairs: InspectionPairs, rates: Floats, move: Ints) -> Floats:
    chances = partial(chances_over, generator_of(pairs.moves, rates), exact_level=pairs.exact_level)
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
        generator = generator_of(pairs.moves, np.exp(point.clip(min=-700)) * free)
        return float(np.sum(weights * np.log(chances_over(generator, gaps, pairs.exact_level)[:, moves].T)))

    point, covariance = maximum(log_likelihood, np.minimum(np.log(guess), most), free, most)
    covariance = covariance.clip(-(FLAT**2), FLAT**2)
    total = float(np.log(_chance_of_each(pairs, np.exp(point) * free, move)).sum())
    names = [
        f"the rate from {pairs.levels[before]}" + (f" to {pairs.levels[after]}" if by_move else "")
        for before, after in np.argwhere(pairs.moves)
    ]
    form = f"a rate for each {'move' if by_move else 'level'}"
    return Estimates(form, names, point * free, covariance, free, total, int(free.sum()))


def _charts(pairs: InspectionPairs, rates: Floats, reading: Floats) -> list[Chart]:
    """With misreading, each pair's first reading is taken as true."""
    size, generator = len(pairs.levels), generator_of(pairs.moves, rates)
    gaps, weights = condensed(pairs.gap, np.ones(len(pairs.gap)), pairs.before, _MOST_GAPS)
    over = chances_over(generator, gaps, None).reshape(-1, size, size)[:, : len(weights)] @ reading
    expected = np.einsum("ig,gij->ij", weights, over).clip(min=0)
    observed = np.bincount(pairs.before * size + pairs.after, minlength=expected.size).reshape(expected.shape)
    seen = np.flatnonzero(observed.any(axis=1) & pairs.moves[: len(observed)].any(axis=1))
    total = observed.sum(axis=1)[seen]
    share = (1 - expected.diagonal()[seen] / total).clip(0, 1)
    reach = NORMAL_95 * np.sqrt(share * (1 - share) / total)
    leaving = [
        Series(
            "95% of samples, by the fit",
            seen,
            100 * (share - reach).clip(0, 1),
            "band",
            100 * (share + reach).clip(0, 1),
        ),
        Series("records", seen, 100 * (1 - observed.diagonal()[seen] / total), "points"),
        Series("fit", seen, 100 * share),
    ]
    axes = "level at an inspection", "share at another level at the next (%)"
    counts = [
        Series("observed", np.arange(size), observed.sum(axis=0), "bars"),
        Series("expected", np.arange(size), expected.sum(axis=0), "points"),
    ]
    return [
        Chart("fit", "The fit against the records", *axes, leaving, x_names=pairs.levels),
        Chart(
            "expected",
            "Observed against expected",
            "level at the next inspection",
            "inspections",
            counts,
            x_names=pairs.levels,
        ),
    ]
