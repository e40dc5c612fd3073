"""`python -m benchmarks.robust_trial FIRST_SEED COUNT` judges robust solves of random small models by brute force."""

import sys

from benchmarks.trials import run_trial
from tests.robust_models import RandomConditionModel, RandomRobustModel


def judge(seed: int) -> str:
    # Every fifth model is of the kind `condition`, and the others are tables.
    family = RandomRobustModel if seed % 5 else RandomConditionModel
    return family.draw(seed).verdict()


if __name__ == "__main__":
    sys.exit(run_trial(judge, "models", *map(int, sys.argv[1:])))
