"""`python -m benchmarks.hard_models [COUNT [FIRST_SEED]]` judges so many random hard models by brute force."""

import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.hard_models import HardModel


def verdict(seed: int) -> str:
    try:
        return HardModel.random(seed).verdict(
            method=("auto", "decomposition")[seed % 4 == 3], cross_check=seed % 50 == 0
        )
    except Exception as error:
        return f"wrong: it raised {type(error).__name__}"


def main(count: int = 100_000, first: int = 0) -> int:
    seeds = range(first, first + count)
    verdicts = Parallel(-1)(delayed(verdict)(seed) for seed in seeds)
    for name, number in Counter(verdicts).most_common():
        examples = [seed for seed, own in zip(seeds, verdicts, strict=True) if own == name][:12]
        print(f"{name}: {number:,}" + (f", such as seeds {examples}" if name.startswith(("wrong", "gave")) else ""))
    return int(any(name.startswith("wrong") for name in verdicts) or verdicts.count("gave up") * 1000 >= count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
