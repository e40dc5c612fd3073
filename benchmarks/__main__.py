"""`python -m benchmarks [PART ...]` prints the tables of docs/performance.md."""

import argparse
from functools import partial

from benchmarks import (
    asset_risk,
    covariates,
    everyday,
    fleet_needs,
    fleet_scaling,
    functions,
    hedge,
    hidden,
    k_out_of_n,
    limits,
    peers,
    periodic_inspection,
    periods,
    portfolios,
    records,
    replanning,
    robust,
    scale,
    schedules,
    shared_components,
    small_samples,
    total_cost,
    waits,
    warm_starts,
    workbook,
)

PARTS = {
    "free": peers.no_limits,
    "limits": limits.with_limits,
    "searches": limits.with_searches,
    "parts": limits.with_parts,
    "start": everyday.start_up,
    "scale": scale.scale,
    "everyday": everyday.everyday,
    "portfolios": portfolios.portfolios,
    "functions": functions.functions,
    "periods": periods.by_period,
    "warm": warm_starts.warm_starts,
    "totals": total_cost.published_totals,
    "hidden": hidden.hidden,
    "hallway": hidden.hallway,
    "systems": k_out_of_n.k_out_of_n,
    "records": records.records,
    "covariates": covariates.covariates,
    "assets": asset_risk.asset_risk,
    "commands": fleet_scaling.fleet_scaling,
    "workbook": workbook.workbook,
    "needs": fleet_needs.fleet_needs,
    "range": waits.uncertainty_ranges,
    "sequential": waits.sequential_schedules,
    "replanning": replanning.replanning,
    "schedules": schedules.schedules,
    "periodic": periodic_inspection.periodic_inspection,
    "spares": shared_components.shared_components,
    "hedge": hedge.hedges,
    "robust": robust.robust_solves,
    "samples": small_samples.small_samples,
    "sweep": everyday.sweeps,
}
QUICK = [partial(peers.no_limits, quick=True), partial(limits.with_limits, quick=True), everyday.start_up]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="the peers, the smaller models under limits, and start-up")
    given = parser.parse_args()
    for part in QUICK if given.quick else [PARTS[name] for name in given.parts or PARTS]:
        part()
