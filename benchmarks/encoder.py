"""`RateEncoder` beside other target encoders: python -m benchmarks.encoder [PART ...] [--data FOLDER]

The parts are `accuracy`, `others` (which needs `category_encoders`), `spark`, `combinations` and `speed`.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.base import TransformerMixin, clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, RepeatedStratifiedKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

import binshrink_spark as bs

LABELS = {"amazon_access": "approved", "avazu_impressions": "click", "talkingdata_clicks": "installed"}
LEARNERS = {
    "logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
    "trees": HistGradientBoostingClassifier(
        learning_rate=0.05, max_leaf_nodes=15, l2_regularization=1.0, early_stopping=False, random_state=0
    ),
}
# From the training rows, their labels and the test rows, to the features of both.
Encode = Callable[[pd.DataFrame, pd.Series, pd.DataFrame], tuple[np.ndarray, np.ndarray]]


def using(encoder: TransformerMixin) -> Encode:
    def encode(train: pd.DataFrame, labels: pd.Series, test: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        fresh = clone(encoder)
        return np.asarray(fresh.fit_transform(train, labels)), np.asarray(fresh.transform(test))

    return encode


def in_spark(
    smoothing: float, train: pd.DataFrame, labels: pd.Series, test: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    from pyspark.ml import feature

    from binshrink_spark.engine.session import session

    spark, names = session(), [f"{name}_encoded" for name in train]
    encoder = feature.TargetEncoder(
        inputCols=list(train), outputCols=names, smoothing=smoothing, handleInvalid="keep"
    )
    model = encoder.fit(spark.createDataFrame(train.assign(label=labels).astype(float)))
    both = model.transform(spark.createDataFrame(pd.concat([train, test]).astype(float)))
    features = both.select(names).toPandas().to_numpy()
    return features[: len(train)], features[len(train) :]


def rivals(part: str, columns: list[str]) -> dict[str, Encode]:
    if part == "spark":
        return {f"Spark, smoothing {value}": partial(in_spark, value) for value in (0, 20)}
    if part == "combinations":
        pairs = list(combinations(columns, 2)) if len(columns) < 10 else []
        return {"With uncertainty": using(bs.RateEncoder(uncertainty=True))} | (
            {"With all pairs": using(bs.RateEncoder(combinations=pairs))} if pairs else {}
        )
    if part == "others":
        import category_encoders

        kinds = ["CatBoost", "JamesStein", "LeaveOneOut", "MEstimate", "Target", "WOE"]
        return {kind: using(getattr(category_encoders, f"{kind}Encoder")(cols=columns)) for kind in kinds}
    return {
        f"scikit-learn, {k} folds": using(TargetEncoder(cv=StratifiedKFold(k, shuffle=True, random_state=0)))
        for k in (5, 10)
    }


def losses(encode: Encode, table: pd.DataFrame, labels: pd.Series, repeats: int) -> pd.DataFrame:
    """Each row's held-out log loss under each learner, as a mean over the repeats."""
    found = {name: np.zeros(len(table)) for name in LEARNERS}
    splits = RepeatedStratifiedKFold(n_splits=3, n_repeats=repeats, random_state=0)
    for train, test in splits.split(table, labels):
        known, new = encode(table.iloc[train], labels.iloc[train], table.iloc[test])
        truth = labels.to_numpy()[test]
        for name, learner in LEARNERS.items():
            chances = clone(learner).fit(known, labels.iloc[train]).predict_proba(new).clip(1e-15)
            found[name][test] -= (xlogy(truth, chances[:, 1]) + xlogy(1 - truth, chances[:, 0])) / repeats
    return pd.DataFrame(found)


def compare(part: str, folder: Path, repeats: int) -> Iterator[str]:
    """Log loss and, in brackets, its excess over ours with the standard error of that over the rows."""
    for name, label in LABELS.items():
        table = pd.read_parquet(folder / f"{name}.parquet")
        labels, table = table.pop(label), table.drop(columns=["catboost_test", "time"], errors="ignore")
        ours = losses(using(bs.RateEncoder()), table, labels, repeats)
        yield f"{name}\n  {'RateEncoder':24}" + "".join(f"{key} {ours[key].mean():<32.5f}" for key in ours)
        for rival, encode in rivals(part, list(table)).items():
            theirs = losses(encode, table, labels, repeats)
            excess = theirs - ours
            yield f"  {rival:24}" + "".join(
                f"{key} {theirs[key].mean():.5f} ({excess[key].mean():+.5f} ± {excess[key].sem():.5f})    "
                for key in ours
            )


def speed(rows: int = 1_000_000) -> Iterator[str]:
    """Processor seconds on five columns, with 10 to 100,000 levels."""
    random = np.random.default_rng(0)
    numbers = pd.DataFrame({f"x{power}": random.integers(10**power, size=rows) for power in range(1, 6)})
    labels = random.random(rows) < random.beta(2, 30, 10**4)[numbers["x4"]]
    for kind, table in {"integers": numbers, "text": numbers.astype(str)}.items():
        for encoder in (bs.RateEncoder(), TargetEncoder(cv=KFold(5, shuffle=True, random_state=0))):
            start = time.process_time()
            encoder.fit_transform(table, labels)
            fitted = time.process_time()
            encoder.transform(table)
            yield (
                f"{kind:9}{type(encoder).__name__:14} fit_transform {fitted - start:.1f}"
                f"  transform {time.process_time() - fitted:.1f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--repeats", type=int, default=1)
    given = parser.parse_args()
    for part in given.parts:
        for line in speed() if part == "speed" else compare(part, given.data, given.repeats):
            print(line, flush=True)


if __name__ == "__main__":
    main()
