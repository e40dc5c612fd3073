"""`python -m benchmarks.hedge_trial FIRST_SEED COUNT` judges hedges of random small models by brute force."""

import sys

from benchmarks.trials import run_trial
from tests.hedge_models import RandomAgeReplacement, RandomFleetScenarios, RandomScenarios


def judge(seed: int) -> str:
    # Of every ten models, one has a continuous choice, one is a fleet, and the others are tables.
    family = {0: RandomAgeReplacement, 5: RandomFleetScenarios}.get(seed % 10, RandomScenarios)
    return family.draw(seed).verdict()


if __name__ == "__main__":
    sys.exit(run_trial(judge, "models", *map(int, sys.argv[1:])))
