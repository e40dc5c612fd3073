"""The search for an imperfect-PM schedule: the number of intervals N, their lengths, and the improvement factors.

The method is multistart local minimisation. A grid scan of even schedules, which repeat one improvement factor
and one length, gives the starting points for each N. A point holds the improvement factors, followed by the
logarithms of the lengths divided by the median life, so the search is independent of the time unit.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats
from lpmdp.mdp.check import Check
from lpmdp.problems.common.capabilities import Choice, SearchContext
from lpmdp.problems.common.search import (
    FULL_DESCENT,
    SCAN_DESCENT,
    SEARCH_TOLERANCE,
    Candidate,
    Rates,
    ScheduleProgram,
    clearly_better,
    gain_over,
    improve_until_checked,
    require_usable_if_stopped,
)
from lpmdp.problems.imperfect_pm.cycle import (
    approximate_failures,
    cycle_rates,
    cycle_totals,
    expected_failures,
    failures_with_derivatives,
    limit_lengths,
    start_ages,
)
from lpmdp.problems.imperfect_pm.derivatives import SequentialCycle
from lpmdp.problems.imperfect_pm.keys import ImperfectPMKeys
from lpmdp.problems.imperfect_pm.newton import Expansion, newton_descent

# A failure-limit schedule divides by the improvement factor, so the search keeps it above this.
_MIN_IMPROVEMENT = 1e-4
# A cycle with no PM is compared with one that has a PM of this improvement factor.
_FIRST_IMPROVEMENT = 0.5
_DECADES = 9
"""An interval may be this many powers of ten either side of the median life."""
_MAX_LOG_LENGTH = _DECADES * np.log(10)
# A coordinate within this distance of a bound counts as lying on it.
_ON_BOUND = 1e-9
# A second local minimum of the scan is refined too if its cost is within this share of the lowest.
_RIVAL_MARGIN = 0.03
# Once the scan at a searched N is within this share of its lowest, more intervals have nothing left to offer.
_LEVEL_MARGIN = 1e-3
# The search goes on for this many more intervals after the best N so far.
_PATIENCE = 4
# A sequential search tries every N up to this one. The cost changes slowly with larger N, so it then skips some.
_EVERY_COUNT_UP_TO = 8
# Each N that it then tries is about this many times the last. Bisection afterwards fills the gaps beside the best.
_COUNT_GROWTH = 1.3
# Each round of a sequential schedule's check descends from this many random schedules.
_RANDOM_STARTS = 12
# A random start that cannot reach the limits keeps the next of these shares of its distance from the winner.
_SHARES_OF_RANDOM_START = (1.0, 0.5, 0.25)
# The first scan has this many intervals near the best one.
_SCANNED_LENGTHS = 24
# Local minimisation lowers a scanned cost by at most about this many steps of the scan's improvement factors.
_COST_STEPS = 2.5
# It likewise reduces the excess over a limit by at most about this many steps.
_EXCESS_STEPS = 3
# The check evaluates precisely the best scanned schedule of this many values of N.
_CHECKED_COUNTS = 5
# The last PM is also tried from this improvement factor, if it came out perfect.
_SLIGHT_IMPROVEMENT = 0.3
# A sequential schedule of this many intervals or more is minimised by Newton's method. SLSQP is as quick on fewer.
_MIN_INTERVALS_FOR_NEWTON = 5
# One of Newton's steps changes an improvement factor by at most this much.
_MAX_FACTOR_STEP = 0.25
# It likewise changes the logarithm of a length by at most this much.
_MAX_LOG_LENGTH_STEP = 1.0


@dataclass(frozen=True)
class ScheduleFamily:
    """The schedules of `count` intervals, as points for the minimiser."""

    keys: ImperfectPMKeys
    count: int

    @property
    def factor_count(self) -> int:
        """The number of improvement factors in a point."""
        if self.keys.improvement.factor is not None:
            return 0
        return self.count - 1 if self.keys.schedule == "sequential" else min(self.count - 1, 1)

    @property
    def length_count(self) -> int:
        """The number of interval lengths in a point."""
        return {"sequential": self.count, "periodic": 1, "failure-limit": 0}[self.keys.schedule]

    def point(self, improvement: Floats | float, log_length: Floats | float) -> Floats:
        """Make a point, repeating or truncating the given values to the numbers needed."""
        return np.concatenate([np.resize(improvement, self.factor_count), np.resize(log_length, self.length_count)])

    def split(self, point: Floats) -> tuple[Floats, Floats]:
        """Return a point's improvement factors and its log lengths."""
        return point[: self.factor_count], point[self.factor_count :]

    def schedule(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the length and the improvement factor of every interval, with a row for each point."""
        improvement = np.ones((len(points), self.count), dtype=points.dtype)
        if self.factor_count:
            improvement[:, :-1] = points[:, : self.factor_count]
        else:
            improvement[:, :-1] = self.keys.improvement.factor or 1.0
        if self.keys.schedule == "failure-limit":
            return limit_lengths(self.keys, improvement), improvement
        lengths = self.keys.lifetime.life.median * np.exp(points[:, self.factor_count :])
        return lengths * np.ones(self.count), improvement

    def rates(self, points: Floats) -> Rates:
        keys = self.keys
        lengths, improvement = self.schedule(points)
        count_failures = failures_with_derivatives if np.iscomplexobj(points) else expected_failures
        ages = start_ages(keys, lengths, improvement)
        failures = count_failures(keys.lifetime.life, ages, lengths, keys.objective.rate)
        return {name: rates[:, -1] for name, rates in cycle_rates(keys, lengths, improvement, failures).items()}

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest point."""
        return self.point(_MIN_IMPROVEMENT, -_MAX_LOG_LENGTH), self.point(1.0, _MAX_LOG_LENGTH)

    def evaluate(self, program: ScheduleProgram, point: Floats) -> Candidate:
        return program.fixed(self.rates(point[None]), point)

    def descend(
        self, program: ScheduleProgram, start: Floats, tolerance: float = FULL_DESCENT, incumbent: float = np.inf
    ) -> Candidate:
        """Descend to a local minimum, or until it is clear that the objective will stay above `incumbent`."""
        if not len(start):
            return self.evaluate(program, start)
        if self.uses_newton and (candidate := self.descend_by_newton(program, start, tolerance, incumbent)):
            # A descent that only ranks schedules needs no multipliers, which SLSQP would add.
            if tolerance >= SCAN_DESCENT and np.isfinite(candidate.objective):
                return candidate
            start = candidate.point
        lower, upper = self.bounds()
        return program.minimise(self.rates, start, lower, upper, tolerance)

    @property
    def uses_newton(self) -> bool:
        return self.keys.schedule == "sequential" and self.count >= _MIN_INTERVALS_FOR_NEWTON

    @np.errstate(all="ignore")
    def descend_by_newton(
        self, program: ScheduleProgram, start: Floats, tolerance: float, incumbent: float
    ) -> Candidate | None:
        """Descend towards a local minimum of a sequential schedule. Return None if the limits stay out of reach."""

        def cycle_at(point: Floats) -> SequentialCycle:
            lengths, improvement = self.schedule(point[None])
            return SequentialCycle(self.keys, lengths[0], improvement[0])

        # The objective and the limits' excess are affine in a cycle's four rates, so five probes give their terms.
        probes = cycle_totals(self.keys, *np.eye(4, 5))
        probed = np.vstack([program.objective(probes), program.excess(probes)])
        constants = probed[:, -1]
        coefficients = probed[:, :-1] - constants[:, None]
        size = abs(coefficients[0] @ cycle_at(start).rates) or 1.0
        coefficients[0] /= size
        # A known PM's improvement factors are not coordinates.
        free = slice(-len(start), None)

        def expand(point: Floats) -> Expansion:
            cycle = cycle_at(point)

            def derivatives(weights: Floats) -> tuple[Floats, Floats]:
                gradients, hessian = cycle.derivatives(weights @ coefficients)
                return coefficients @ gradients[:, free], hessian[free, free]

            return Expansion(constants + coefficients @ cycle.rates, derivatives)

        radius = self.point(_MAX_FACTOR_STEP, _MAX_LOG_LENGTH_STEP)
        end = newton_descent(expand, start, self.bounds(), radius, tolerance, incumbent / size)
        return None if end is None else self.evaluate(program, end)


def _scan_even_schedules(keys: ImperfectPMKeys, improvements: Floats, log_lengths: Floats) -> tuple[Floats, Rates]:
    """Return every combination of one improvement factor and one length, and its rates for every N to about four
    digits.
    """
    if keys.schedule == "failure-limit":
        log_lengths = np.zeros(1)  # The lengths follow from the improvement factor, so they are not scanned.
    points = np.stack(np.meshgrid(keys.available_factors(improvements), log_lengths), -1).reshape(-1, 2)
    improvement = points[:, :1] * np.ones(keys.max_intervals)
    if keys.schedule == "failure-limit":
        lengths = keys.limit_age * improvement ** np.arange(keys.max_intervals)
    else:
        lengths = keys.lifetime.life.median * np.exp(points[:, 1:]) * np.ones(keys.max_intervals)
    failures = approximate_failures(
        keys.lifetime.life, start_ages(keys, lengths, improvement), lengths, keys.objective.rate
    )
    return points, cycle_rates(keys, lengths, improvement, failures)


def _rates_at_count(rates: Rates, count: int) -> Rates:
    return {name: table[:, count - 1] for name, table in rates.items()}


def _scan_minima(program: ScheduleProgram, rates: Rates, factor_count: int, count: int) -> list[int]:
    """Return the index of the best scanned point, and of a second local minimum if there is a close rival.

    A nearly perfect PM and a slight one can each be a local minimum. The scan has `factor_count` improvement factors.
    """
    best = program.most_promising(rates)
    if count == 1:
        return [best]
    scores = program.scores(rates).reshape(-1, factor_count)
    profile = np.concatenate([[np.inf], scores.min(axis=0), [np.inf]])
    minima = np.flatnonzero((profile[1:-1] < profile[:-2]) & (profile[1:-1] <= profile[2:]))
    minima = minima[profile[minima + 1] - profile.min() <= _RIVAL_MARGIN * abs(profile.min())]
    for factor in minima[np.argsort(profile[minima + 1])]:
        # A minimum is distinct from the best if a fifth of the range of factors lies between them.
        if abs(factor - best % factor_count) > factor_count / 5:
            return [best, int(scores[:, factor].argmin() * factor_count + factor)]
    return [best]


def _log_lengths_to_scan(keys: ImperfectPMKeys, program: ScheduleProgram, size: int) -> Floats:
    """Return a few log lengths over the whole range, and about `size` near the best of a coarse scan.

    Very long intervals all cost about the same, and one may win the coarse scan. The dense part then extends down
    past the median life.
    """
    wide = np.linspace(-_MAX_LOG_LENGTH, _MAX_LOG_LENGTH, 4 * _DECADES + 1)
    points, rates = _scan_even_schedules(keys, np.array([0.2, 0.6, 0.95]), wide)
    best = program.most_promising({name: table.ravel() for name, table in rates.items()}) // keys.max_intervals
    rate = keys.objective.rate
    centre = float(points[best, 1])
    # Beyond three times 1 / rate, discounting makes the cost almost independent of the interval.
    level_from = np.log(3 / (rate * keys.lifetime.life.median)) if rate else np.inf
    low = min(level_from, 0.0) if centre > min(level_from, 2.5) else centre
    high = min(centre, level_from)
    dense = np.linspace(low - 2.5, high + 2.5, round(size * (1 + (high - low) / 5)))
    return np.union1d(wide[::6], np.clip(dense, -_MAX_LOG_LENGTH, _MAX_LOG_LENGTH))


def search_schedule(keys: ImperfectPMKeys, context: SearchContext) -> Choice | None:
    """Return the best schedule found, or None if a complete search found none that meets the limits."""
    program = ScheduleProgram(context, keys.measures)
    family, winner = _search_counts(keys, program, has_goal=bool(context.goal))
    if np.isfinite(winner.objective):
        winner = family.descend(program, winner.point)
        if keys.schedule == "sequential" and family.factor_count:
            winner = _try_slighter_last_pm(program, family, winner)
    if keys.schedule != "failure-limit":
        # If the hazard does not rise, the cost falls for ever as the interval grows, too slowly for a descent.
        single_interval = ScheduleFamily(keys, 1)
        endless = single_interval.evaluate(program, np.array([_MAX_LOG_LENGTH]))
        if np.isfinite(endless.objective) and not clearly_better(winner.objective, endless.objective):
            family = single_interval
            winner = endless
    fixed = bool(context.limits or context.goal)
    check = None
    # Finding no schedule is a claim too, so the check's finer scan always tests it.
    if context.is_checked or not np.isfinite(winner.objective):
        (family, winner), check = _check_and_improve(program, family, winner, fixed)
    require_usable_if_stopped(winner.objective, context)
    if not np.isfinite(winner.objective):
        return None
    if clock.out_of_time():
        return replace(_make_choice(family, winner, check, fixed=True), slopes=None)
    return _make_choice(family, winner, check, fixed)


def _search_counts(keys: ImperfectPMKeys, program: ScheduleProgram, has_goal: bool) -> tuple[ScheduleFamily, Candidate]:
    """Scan the even schedules, and minimise from the best of them for each N that could still win."""
    sequential = keys.schedule == "sequential"
    # A failure-limit schedule has no length to scan, so it can afford more improvement factors.
    scan_size = 100 if keys.schedule == "failure-limit" else 16
    factors = keys.available_factors(np.linspace(0.02, 1, scan_size))
    points, rates = _scan_even_schedules(keys, factors, _log_lengths_to_scan(keys, program, _SCANNED_LENGTHS))
    # Each of these arrays has an entry for every N.
    scanned = program.scores(rates).min(axis=0)
    unconstrained_cost = np.nan_to_num(rates["cost"], nan=np.inf).min(axis=0)
    least_excess = np.nan_to_num(program.excess(rates).max(axis=0), nan=np.inf).min(axis=0)

    minima: dict[int, Candidate] = {}
    best_count = 1

    def minimise_at(count: int, neighbour: int) -> None:
        """Minimise from the scan's best schedules of this N, and from the minimum already found for another N."""
        nonlocal best_count
        clock.progress(f"searching schedules of {count} intervals")
        family = ScheduleFamily(keys, count)
        indices = _scan_minima(program, _rates_at_count(rates, count), len(factors), count)
        starts = [family.point(*points[index]) for index in indices]
        if neighbour in minima and count > 2:
            starts.append(_resize_point(ScheduleFamily(keys, neighbour), minima[neighbour].point, family))
        least = minima[best_count].objective if minima else np.inf
        candidates = [family.descend(program, start, SCAN_DESCENT, least) for start in starts]
        minima[count] = min(candidates, key=lambda candidate: candidate.objective)
        if clearly_better(minima[count].objective, minima[best_count].objective):
            best_count = count

    counts = _counts_to_try(keys)
    for previous, count in itertools.pairwise([0, *counts]):
        incumbent = min(scanned.min(), minima[best_count].objective if minima else np.inf)
        too_costly = not has_goal and unconstrained_cost[count - 1] > (1 + _COST_STEPS / scan_size) * incumbent
        far_outside_limits = (
            np.isfinite(incumbent) and not sequential and least_excess[count - 1] > _EXCESS_STEPS / scan_size
        )
        out_of_patience = count > best_count + _PATIENCE and previous > best_count
        if count > 1 and (out_of_patience or not sequential) and (too_costly or far_outside_limits):
            continue
        if sequential and out_of_patience and np.isfinite(minima[best_count].objective):
            is_level = scanned[max(minima) - 1] < scanned.min() + _LEVEL_MARGIN * abs(scanned.min())
            if count > scanned.argmin() + 1 + _PATIENCE or is_level:
                break
        minimise_at(count, previous)
        if clock.out_of_time():
            break

    while sequential and (skipped := _skipped_count(best_count, minima, counts)) and not clock.out_of_time():
        if _is_level_around(best_count, minima):
            break
        minimise_at(skipped, best_count)

    # If the time limit came before the descents reached the scan's best N, the scan's own schedule may be better.
    scanned_family, scanned_best = _best_scanned(keys, program, points, rates, int(scanned.argmin()) + 1)
    if clearly_better(scanned_best.objective, minima[best_count].objective):
        return scanned_family, scanned_best
    return ScheduleFamily(keys, best_count), minima[best_count]


def _counts_to_try(keys: ImperfectPMKeys) -> list[int]:
    """List the values of N that the search tries in turn. The last is `max_intervals`."""
    counts = [1]
    while (last := counts[-1]) < keys.max_intervals:
        skips = keys.schedule == "sequential" and last >= _EVERY_COUNT_UP_TO
        counts.append(min(round(_COUNT_GROWTH * last), keys.max_intervals) if skips else last + 1)
    return counts


def _skipped_count(best_count: int, tried: Collection[int], planned: Collection[int]) -> int | None:
    """Return the middle of the wider gap of skipped N beside the best, or None if there is no such gap."""
    known = {*tried, *planned}
    below = max((count for count in known if count < best_count), default=best_count)
    above = min((count for count in known if count > best_count), default=best_count)
    far_end = below if best_count - below > above - best_count else above
    return (best_count + far_end) // 2 if abs(far_end - best_count) > 1 else None


def _is_level_around(best_count: int, minima: dict[int, Candidate]) -> bool:
    """Say whether the nearest N tried on each side costs the same as the best, to within the search's tolerance."""
    counts = sorted(minima)
    position = counts.index(best_count)
    nearest = [minima[count].objective for count in counts[max(position - 1, 0) : position + 2]]
    return (
        len(nearest) == 3 and math.isfinite(min(nearest)) and gain_over(max(nearest), min(nearest)) <= SEARCH_TOLERANCE
    )


def _resize_point(source: ScheduleFamily, point: Floats, target: ScheduleFamily) -> Floats:
    """Turn a point of one family into a start for another, by cutting it short or repeating its last values."""
    factors, log_lengths = source.split(point)
    added = max(target.count - source.count, 0)
    return target.point(*(np.append(part, np.repeat(part[-1:], added)) for part in (factors, log_lengths)))


def _try_slighter_last_pm(program: ScheduleProgram, family: ScheduleFamily, winner: Candidate) -> Candidate:
    """If the last PM is perfect, try a slight one in its place.

    The last PM benefits only one interval, so a slight one may be better. No even start leads to that minimum.
    """
    start = winner.point.copy()
    last = family.factor_count - 1
    if start[last] < 1 - _ON_BOUND:
        return winner
    start[last] = _SLIGHT_IMPROVEMENT
    other = family.descend(program, start)
    return other if clearly_better(other.objective, winner.objective) else winner


def _check_and_improve(
    program: ScheduleProgram, family: ScheduleFamily, winner: Candidate, fixed: bool
) -> tuple[tuple[ScheduleFamily, Candidate], Check]:
    """Check the winner. A schedule that beats it takes its place, and is checked from new random starts."""
    keys = family.keys
    random = np.random.default_rng(0)
    even: list[tuple[ScheduleFamily, Candidate]] = []
    size = 0
    if not clock.out_of_time():
        even, size = _even_rivals(keys, program)
    scanned = f"{size:,} schedules"
    if keys.schedule == "sequential":
        scanned = f"{size:,} even schedules, and descents from {_RANDOM_STARTS} random uneven ones,"

    def find_rival(best: tuple[ScheduleFamily, Candidate]) -> tuple[ScheduleFamily, Candidate]:
        rivals = list(even)
        if not fixed:
            rivals += _other_counts(program, *best)
        if keys.schedule == "sequential" and np.isfinite(best[1].objective):
            rivals += _uneven_rivals(program, *best, random)
        other, rival = min(rivals, key=lambda entry: entry[1].objective)
        if rival.objective < best[1].objective:
            return other, other.descend(program, rival.point)
        return other, rival

    return improve_until_checked((family, winner), find_rival, lambda entry: entry[1].objective, scanned)


def _other_counts(
    program: ScheduleProgram, family: ScheduleFamily, winner: Candidate
) -> list[tuple[ScheduleFamily, Candidate]]:
    """Evaluate the winner cut short, or one interval longer. The linear program may choose any of these cycles."""
    rivals = []
    factors, log_lengths = family.split(winner.point)
    for count in range(1, min(family.count + 1, family.keys.max_intervals) + 1):
        other = ScheduleFamily(family.keys, count)
        point = other.point(
            np.append(factors, factors[-1:] if len(factors) else _FIRST_IMPROVEMENT),
            np.append(log_lengths, log_lengths[-1:]),
        )
        rivals.append((other, other.evaluate(program, point)))
    return rivals


def _even_rivals(keys: ImperfectPMKeys, program: ScheduleProgram) -> tuple[list[tuple[ScheduleFamily, Candidate]], int]:
    """Scan finely, and return the best schedule of each promising N and the number of schedules scanned."""
    # Discounting needs quadrature, which is slower. A failure-limit schedule has only one dimension to scan.
    size = 30 if keys.objective.rate else 60
    if keys.schedule == "failure-limit":
        size = 2000
    points, rates = _scan_even_schedules(
        keys, np.linspace(0.005, 0.995, size), _log_lengths_to_scan(keys, program, size // 3 * 4)
    )
    scores = program.scores(rates)
    counts = np.argsort(scores.min(axis=0))[:_CHECKED_COUNTS] + 1
    return [_best_scanned(keys, program, points, rates, int(count)) for count in counts], scores.size


def _best_scanned(
    keys: ImperfectPMKeys, program: ScheduleProgram, points: Floats, rates: Rates, count: int
) -> tuple[ScheduleFamily, Candidate]:
    """Return a scan's best schedule of `count` intervals, evaluated precisely."""
    family = ScheduleFamily(keys, count)
    point = family.point(*points[program.scores(_rates_at_count(rates, count)).argmin()])
    return family, family.evaluate(program, point)


def _uneven_rivals(
    program: ScheduleProgram, family: ScheduleFamily, winner: Candidate, random: np.random.Generator
) -> list[tuple[ScheduleFamily, Candidate]]:
    """Minimise from random starts whose N and lengths are near the winner's."""
    middle = winner.point[family.factor_count :].mean()
    rivals = []
    for count in np.clip(family.count + random.integers(-2, 3, _RANDOM_STARTS), 1, family.keys.max_intervals):
        other = ScheduleFamily(family.keys, int(count))
        start = other.point(
            random.uniform(0.05, 0.95, count),
            np.clip(middle + random.normal(0, 0.7, count), -_MAX_LOG_LENGTH, _MAX_LOG_LENGTH),
        )
        near_winner = replace(winner, point=_resize_point(family, winner.point, other))
        rivals.append((other, _descend_from_random(program, other, start, near_winner)))
    return rivals


def _descend_from_random(
    program: ScheduleProgram, family: ScheduleFamily, start: Floats, anchor: Candidate
) -> Candidate:
    """Descend from a random start. If it cannot reach the limits, move it towards `anchor`, which is near them."""
    if not family.uses_newton:
        return family.descend(program, start, SCAN_DESCENT)
    for share in _SHARES_OF_RANDOM_START:
        moved = anchor.point + share * (start - anchor.point)
        candidate = family.descend_by_newton(program, moved, SCAN_DESCENT, anchor.objective)
        if candidate is not None:
            if np.isfinite(candidate.objective):
                return candidate
            return family.descend(program, candidate.point, SCAN_DESCENT)
    return family.evaluate(program, start)


def _make_choice(family: ScheduleFamily, winner: Candidate, check: Check | None, fixed: bool) -> Choice:
    """Describe the winner as a `Choice`, with a warning for each bound of the search that it lies on."""
    keys = family.keys
    count = family.count
    lengths, improvement = (part[0] for part in family.schedule(winner.point[None]))
    factors, log_lengths = family.split(winner.point)
    warnings = []
    if count == keys.max_intervals > 1:
        shrinks = not keys.pm_fixed_cost and keys.improvement.factor is None
        cause = " With no pm_fixed_cost, ever more and ever smaller PMs keep gaining." if shrinks else ""
        warnings.append(f"The cycle has max_intervals = {count} intervals, a bound of the search.{cause}")
    if np.any(factors >= 1 - _ON_BOUND) or np.any(factors <= _MIN_IMPROVEMENT * (1 + 1e-6)):
        warnings.append("An improvement factor is on a bound of the search: that PM is perfect, or does nothing.")
    if np.any(np.abs(log_lengths) >= _MAX_LOG_LENGTH - _ON_BOUND):
        meaning = "in effect, it repairs for ever" if log_lengths.max() > 0 else "it is as short as can be"
        warnings.append(f"An interval is on a bound of the search, 1e{_DECADES} times off the median life: {meaning}.")
    if not fixed and count < keys.max_intervals and not np.any(log_lengths >= _MAX_LOG_LENGTH - _ON_BOUND):
        lengths, improvement = _add_interval(keys, lengths, improvement)
    values = {"intervals": lengths.tolist(), "improvement_factors": improvement[:-1].tolist(), "fixed": fixed}
    return Choice(values, check, warnings, winner.slopes.tolist(), cost_rate=winner.objective)


def _add_interval(keys: ImperfectPMKeys, lengths: Floats, improvement: Floats) -> tuple[Floats, Floats]:
    """Append an interval, so that the linear program could choose a longer cycle as well as a shorter one.

    The schedule is returned unchanged if the unit could not survive the extra interval.
    """
    first = keys.improvement.factor or _FIRST_IMPROVEMENT
    more = np.append(improvement[:-1], [improvement[-2] if len(lengths) > 1 else first, 1.0])
    longer = limit_lengths(keys, more) if keys.schedule == "failure-limit" else np.append(lengths, lengths[-1])
    failures = expected_failures(keys.lifetime.life, start_ages(keys, longer, more), longer, keys.objective.rate)
    return (longer, more) if np.isfinite(failures).all() else (lengths, improvement)


def cost_by_improvement(keys: ImperfectPMKeys, improvements: Floats, length: float) -> Floats:
    """Return the cost rate of even schedules by improvement factor and N, each at its best interval near `length`."""
    log_lengths = np.log(length / keys.lifetime.life.median) + np.linspace(-1.2, 1.2, 81)
    cost = _scan_even_schedules(keys, improvements, log_lengths)[1]["cost"]
    return np.nan_to_num(cost, nan=np.inf).reshape(-1, len(improvements), keys.max_intervals).min(axis=0)
