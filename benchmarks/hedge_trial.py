"""`python -m benchmarks.hedge_trial FIRST_SEED COUNT` judges hedges of random small models by brute force."""

import sys

from benchmarks.trials import run_trial
from tests.hedge_models import RandomAgeReplacement, RandomScenarios


def judge(seed: int) -> str:
    # Every tenth model has a continuous choice, and the others are tables.
    family = RandomScenarios if seed % 10 else RandomAgeReplacement
    return family.draw(seed).verdict()


if __name__ == "__main__":
    sys.exit(run_trial(judge, "models", *map(int, sys.argv[1:])))
