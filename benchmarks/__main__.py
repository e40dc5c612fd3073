"""`python -m benchmarks [PART ...]` prints the tables of docs/performance.md."""

import argparse

from benchmarks import everyday, functions, hidden, peers, portfolios, records, scale

PARTS = {
    "free": peers.no_limits,
    "limits": peers.with_limits,
    "scale": scale.scale,
    "everyday": everyday.everyday,
    "portfolios": portfolios.portfolios,
    "functions": functions.functions,
    "hidden": hidden.hidden,
    "records": records.records,
    "sweep": everyday.sweeps,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default, all")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
