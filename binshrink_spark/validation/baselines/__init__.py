"""The published methods that `validate` sets beside ours. Those fitted here see only the counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.learning.table import contrast
from binshrink_spark.validation.baselines.binomial import BetaBinomial, binomial_npmle
from binshrink_spark.validation.baselines.close import FEWEST_NOISE_LEVELS, CloseGauss, CloseNpmle
from binshrink_spark.validation.baselines.xie import Xie

REMEMBERED_OUTCOMES = 100_000

# From successes and trials by arm, to a row of estimates for each arm, or one row for their difference.
Baseline = Callable[[Array, Array], Array]


def fit_baselines(
    successes: Array, trials: Array, predicted_mean: float
) -> tuple[dict[str, Baseline], dict[str, str]]:
    """The baselines, and why any other does not apply. Every arm of every unit needs a trial."""
    by_arm = list(zip(successes, trials, strict=True))
    x, variance = as_gaussian(successes, trials)
    gaussian: dict[str, Baseline] = {
        "xie_grand_mean": Xie.fit(x, variance, float(x.mean())),
        "xie_ml_mean": Xie.fit(x, variance, predicted_mean),
        "xie_location": Xie.fit(x, variance),
    }
    refused = {}
    if len(np.unique(variance)) >= FEWEST_NOISE_LEVELS:
        close = CloseGauss.fit(x, variance)
        gaussian |= {"close_gauss": close, "close_npmle": CloseNpmle.fit(close, x, variance)}
    else:
        reason = f"The standard errors take fewer than {FEWEST_NOISE_LEVELS} values, too few to smooth over."
        refused = dict.fromkeys(["close_gauss", "close_npmle"], reason)
    baselines: dict[str, Baseline] = {
        "beta_binomial": partial(_arm_by_arm, [BetaBinomial.fit(*counts) for counts in by_arm]),
        "binomial_npmle": partial(_arm_by_arm, [binomial_npmle(*counts).posterior_mean for counts in by_arm]),
        **{name: partial(_on_contrast, rule) for name, rule in gaussian.items()},
    }
    return baselines, refused


@dataclass
class Remembered:
    """Baselines that cache their estimate for each outcome, as many units have the same counts."""

    baselines: Mapping[str, Baseline]
    # Each outcome's place, and the estimates with a column for each. Threads share the pair, so it is only
    # ever replaced whole.
    known: tuple[dict[bytes, int], dict[str, Array]] = field(default_factory=lambda: ({}, {}))

    def __call__(self, successes: Array, trials: Array) -> dict[str, Array]:
        places, estimates = self.known
        if len(places) > REMEMBERED_OUTCOMES:
            places, estimates = {}, {}
        counts = np.ascontiguousarray(np.vstack([successes, trials]).T, float)
        as_bytes = pa.binary(counts.itemsize * counts.shape[1])
        # Hashing is several times quicker than numpy's sort.
        found = pa.Array.from_buffers(as_bytes, len(counts), [None, pa.py_buffer(counts)]).dictionary_encode()
        outcomes = found.dictionary.to_pylist()
        if new := [outcome for outcome in outcomes if outcome not in places]:
            places = places | {outcome: place for place, outcome in enumerate(new, len(places))}
            new_counts = np.frombuffer(b"".join(new)).reshape(len(new), 2, -1).transpose(1, 2, 0)
            added = {name: baseline(*new_counts) for name, baseline in self.baselines.items()}
            estimates = {name: np.hstack([estimates.get(name, x[:, :0]), x]) for name, x in added.items()}
            self.known = places, estimates
        place = np.array([places[outcome] for outcome in outcomes]).take(found.indices)
        return {name: known.take(place, axis=1) for name, known in estimates.items()}


def as_gaussian(successes: Array, trials: Array) -> tuple[Array, Array]:
    """The raw rate or difference, and its plug-in variance, which is zero at a rate of 0 or 1."""
    variances = divide(successes * (trials - successes), trials**3)
    return contrast(divide(successes, trials)), variances.sum(axis=0)


def _arm_by_arm(rules: list[Baseline], successes: Array, trials: Array) -> Array:
    return np.stack([rule(y, n) for rule, y, n in zip(rules, successes, trials, strict=True)])


def _on_contrast(rule: Baseline, successes: Array, trials: Array) -> Array:
    return rule(*as_gaussian(successes, trials))[None]
