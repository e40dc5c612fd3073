"""A hedged work list in the user's terms, with the share of the scenarios that would also do each job now."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Chart, Json, Section, Series, Table
from lpmdp.base.words import counted, listed, percent
from lpmdp.fleet.display import label_columns, name_states
from lpmdp.fleet.work_list import lot_columns, work_rows
from lpmdp.hedging.base import Description
from lpmdp.hedging.work_lists import FleetScenario, WorkList

# A job is called a safe bet if at least nine scenarios in ten would also do it now.
SAFE_SHARE = 0.9
# The opening of a report names this many jobs in each of its lines, and the table has the rest.
_MAX_NAMED_JOBS = 6
# A chart with more rows than this could not be read.
_MAX_CHARTED_JOBS = 20


def describe_work_list(
    nominal: FleetScenario, work: WorkList, own_lists: Sequence[WorkList], scenario_count: int
) -> Description:
    """Describe a list at the nominal model's prices. `own_lists` has the list of each scenario that has one."""
    counts = nominal.counts_of(work)
    rows = work_rows(nominal.assets, nominal.mdp, nominal.allocation_of(counts))
    jobs = _list_jobs(nominal, counts, own_lists)
    units = {"spend": nominal.assets.fleet.units.currency}
    jobs_table = Table.of_rows("jobs", jobs, units)
    fleet = nominal.assets.fleet
    state_noun = name_states(nominal.assets.members)
    in_percent = [job | {"share": None if job["share"] is None else 100 * job["share"]} for job in jobs]
    shown_jobs = label_columns(Table.of_rows("jobs", in_percent, units | {"share": "%"}), fleet, state_noun)
    shown_jobs = shown_jobs.with_labels({"listed": "on the list", "share": "share of scenarios"})
    explanation = [
        f"A job's share is of the {counted(len(own_lists), 'scenario')} with a work list of their own: those whose "
        f"list gives that action to at least as many of the assets. A safe bet is on this list, with a share of "
        f"{percent(SAFE_SHARE)} or more. Spend is at the nominal model's values.",
        "Among identical assets, every list takes the earliest in the inventory first.",
    ]
    scenarios = "the scenarios"
    warnings = []
    if len(own_lists) < scenario_count:
        scenarios = "the scenarios with a work list"
        warnings.append(
            f"The jobs' shares leave out {counted(scenario_count - len(own_lists), 'scenario')} with no work list "
            "within the limits."
        )
    has_shares = bool(jobs and own_lists)
    return Description(
        advice=[_describe_work(nominal, jobs), *(_describe_safety(jobs, scenarios) if has_shares else [])],
        policy=label_columns(Table.of_rows("policy", rows, units), fleet, state_noun),
        decisions={"work_list": rows, "jobs": jobs, "scenarios_with_work_list": len(own_lists)},
        sections=[Section("Jobs and safe bets", explanation, shown_jobs, sortable=True)] if jobs else [],
        tables=[jobs_table] if jobs else [],
        charts=[_chart_shares(jobs)] if has_shares else [],
        warnings=warnings,
    )


def _list_jobs(nominal: FleetScenario, counts: Floats, own_lists: Sequence[WorkList]) -> list[Json]:
    """Return a row for each job on the list or on any scenario's own, the listed ones first and then by share.

    A row is for the assets that the list gives the job. For a job that is not listed, it is for one asset of the lot.
    """
    assets_by_job: dict[tuple[int, str], list[int]] = {
        (lot, nominal.actions[action]): [] for lot, action in np.argwhere(counts).tolist()
    }
    for work in own_lists:
        for lot, action, count in work.entries:
            if lot >= len(counts):
                raise ValueError("a scenario's work list names an asset that the fleet does not have")
            assets_by_job.setdefault((lot, action), []).append(count)

    labels = {name: column.tolist() for name, column in lot_columns(nominal.assets, np.arange(len(counts))).items()}
    jobs = []
    for (lot, action), in_scenarios in sorted(assets_by_job.items()):
        if not nominal.is_job(lot, action):
            continue
        column = nominal.column_of(lot, action)
        listed_assets = 0 if column is None else int(counts[lot, column])
        assets = max(listed_assets, 1)
        share = sum(count >= assets for count in in_scenarios) / len(own_lists) if own_lists else None
        jobs.append(
            {
                **{name: values[lot] for name, values in labels.items()},
                "action": action,
                "assets": assets,
                "spend": None if column is None else assets * float(nominal.spend[lot, column]),
                "listed": listed_assets > 0,
                "share": share,
                "safe_bet": listed_assets > 0 and share is not None and share >= SAFE_SHARE,
            }
        )
    return sorted(jobs, key=lambda job: (not job["listed"], -(job["share"] or 0.0)))


def _describe_work(nominal: FleetScenario, jobs: Sequence[Json]) -> str:
    fleet = nominal.assets.fleet
    assets_by_action: Counter[str] = Counter()
    for job in jobs:
        if job["listed"]:
            assets_by_action[job["action"]] += job["assets"]
    if not assets_by_action:
        return f"In {fleet.in_words(1)}, start no planned work."
    work = listed(f"{action} ({counted(count, 'asset')})" for action, count in assets_by_action.most_common())
    return f"In {fleet.in_words(1)}, do this work: {work}."


def _describe_safety(jobs: Sequence[Json], scenarios: str) -> list[str]:
    """Name the listed jobs that are safe bets, those that are not, and the jobs that most scenarios would add."""
    safe = [job for job in jobs if job["safe_bet"]]
    doubtful = [job for job in jobs if job["listed"] and not job["safe_bet"]]
    omitted = [job for job in jobs if not job["listed"] and job["share"] > 0.5]
    sentences = []
    if safe:
        names = listed(map(_name_job, safe), _MAX_NAMED_JOBS)
        sentences.append(f"Safe bets, which at least {percent(SAFE_SHARE)} of {scenarios} would also do now: {names}.")
    if doubtful:
        sentences.append(f"Less sure, with the share of {scenarios} that agree: {_name_with_shares(doubtful)}.")
    if omitted:
        sentences.append(f"Left out, though most of {scenarios} would do it now: {_name_with_shares(omitted)}.")
    return sentences


def _name_with_shares(jobs: Sequence[Json]) -> str:
    return listed((f"{_name_job(job)} ({percent(job['share'])})" for job in jobs), _MAX_NAMED_JOBS)


def _name_job(job: Json) -> str:
    if job["asset"] is None:
        return f"{job['action']} {job['assets']:,} of {job['class']} in state {job['state']}"
    several = f"{job['assets']:,} of " if job["assets"] > 1 else ""
    return f"{job['action']} {several}{job['asset']}"


def _chart_shares(jobs: Sequence[Json]) -> Chart:
    """Show the share of each job. If there are many, show those on which the scenarios disagree most."""
    most_disputed = sorted(range(len(jobs)), key=lambda index: abs(jobs[index]["share"] - 0.5))[:_MAX_CHARTED_JOBS]
    shown = [jobs[index] for index in sorted(most_disputed)]
    series = []
    for name, is_listed in (("on the work list", True), ("left out", False)):
        positions = [position for position, job in enumerate(shown) if job["listed"] is is_listed]
        if positions:
            series.append(Series(name, [100 * shown[position]["share"] for position in positions], positions, "points"))
    title = "How many scenarios would do each job now"
    if len(shown) < len(jobs):
        title += f", for the {len(shown)} most disputed of {len(jobs):,} jobs"
    return Chart("jobs", title, "share of scenarios (%)", "", series, y_names=[_name_job(job) for job in shown])
