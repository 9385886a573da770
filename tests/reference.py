"""Chen and Lei's estimator in plain loops, from the formulas alone. It shares no code with the package."""

import numpy as np


def ols_predictions(rates, features, folds):
    """Least squares on the other folds; `rates` is None for a unit without trials."""
    design = np.column_stack([np.ones(len(rates)), *features])
    predictions = []
    for row, fold in enumerate(folds):
        others = [i for i in range(len(rates)) if folds[i] != fold and rates[i] is not None]
        fitted = np.linalg.lstsq(design[others], [rates[i] for i in others], rcond=None)[0]
        predictions.append(min(max(design[row] @ fitted, 0.0), 1.0))
    return predictions


def unit_terms(arms, first, second, segments=None):
    """Each unit's estimate and SURE (None below two trials). An arm is a (y, n, g) of lists."""
    count = len(arms[0][0])
    segments = segments or [None] * count
    estimates, raws, corrections = [0.0] * count, [0.0] * count, [0.0] * count
    for sign, (y, n, g) in zip((1, -1), arms, strict=False):
        for segment in set(segments):
            members = [i for i in range(count) if segments[i] == segment]
            trials = sum(n[i] for i in members)
            pooled = sum(y[i] for i in members) / trials
            predicted = sum(n[i] * g[i] for i in members) / trials
            for i in members:
                p = y[i] / n[i] if n[i] else pooled
                estimates[i] += sign * (pooled + first * (p - pooled) + second * (g[i] - predicted))
                raws[i] += sign * p
                weight = first if segment is None else first + (1 - first) * n[i] / trials
                corrections[i] += (2 * weight - 1) * p * (1 - p) / (n[i] - 1) if n[i] > 1 else np.nan
    sures = [(e - p) ** 2 + c for e, p, c in zip(estimates, raws, corrections, strict=True)]
    return np.array(estimates), np.array(sures)


def best_lambda(arms, segments=None):
    """SURE is a quadratic, so six values of it fix its minimum."""
    points = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
    risks = [np.nanmean(unit_terms(arms, *point, segments)[1]) for point in points]
    _, b1, b2, a11, a12, a22 = np.linalg.solve([[1, u, v, u * u, u * v, v * v] for u, v in points], risks)
    first = min(max(np.linalg.solve([[2 * a11, a12], [a12, 2 * a22]], [-b1, -b2])[0], 0), 1)
    return first, -(b2 + a12 * first) / (2 * a22)
