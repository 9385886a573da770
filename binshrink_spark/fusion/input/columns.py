"""The names of the columns that `fuse` works with."""

from collections.abc import Iterable

TREATMENT, OUTCOME, TRIALS, PROPENSITY = "treatment", "outcome", "trials", "propensity"
CODE = "code"  # of a row's problem; 0 for none
FAULT = "fault"  # the same, of the sums of one arm of a stratum
GROUP = "group"  # the hash of a row's stratum and treatment
PLACE = "place"  # twice the stratum's index, plus 1 if treated


def keys(count: int) -> list[str]:
    return [f"key{at}" for at in range(count)]


def covariate(at: int) -> str:
    return f"x{at}"


def covariates(names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith("x")]
