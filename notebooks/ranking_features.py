# Databricks notebook source
# MAGIC %md
# MAGIC # A rate feature for a ranking model
# MAGIC
# MAGIC A ranking model is trained on old impressions, and its strongest feature is usually each ad's own
# MAGIC rate. That must be the rate that was known before the impression. This notebook trains one model
# MAGIC with four versions of the feature, and scores it on later days.
# MAGIC
# MAGIC The counts are generated, so nothing needs downloading. `python -m benchmarks.backfill accuracy` makes
# MAGIC the same comparison on real panels.

# COMMAND ----------

import pandas as pd
from scipy.special import xlogy
from sklearn.ensemble import HistGradientBoostingRegressor

import binshrink_spark as bs

roles = {"unit": "ad_id", "successes": "clicks", "trials": "impressions"}
days = bs.datasets.daily(units=600, days=42).drop(columns="true_rate")
days["date"] = pd.to_datetime(days.date)
is_training = days.date < "2025-03-31"
days.head()

# COMMAND ----------

# MAGIC %md
# MAGIC ## The rate as it was known on each day
# MAGIC
# MAGIC `backfill` gives one row per ad and day. Each row is a forecast from earlier days alone, so it joins
# MAGIC to that day's impressions without leaking their clicks.

# COMMAND ----------

result = bs.backfill(days, time="date", covariates="placement", **roles)
print(result)
result.plot()

# COMMAND ----------

rates = result.estimates[["ad_id", "forecast_for", "estimate"]]
days = days.merge(rates, how="left", left_on=["ad_id", "date"], right_on=["ad_id", "forecast_for"])

# COMMAND ----------

# MAGIC %md
# MAGIC ## Three other features
# MAGIC
# MAGIC Feature stores offer sums over lagged windows, and a beta prior is the usual way to smooth them. The
# MAGIC third is the mistake to avoid: the output of `estimate`, joined to the very rows that it came from.

# COMMAND ----------


def lagged(window):
    """Each row's clicks and impressions in the days before it."""
    by_ad = days.set_index("date").groupby("ad_id")[["clicks", "impressions"]]
    sums = by_ad.rolling(f"{window}D", closed="left").sum().fillna(0)
    return days[["ad_id", "date"]].join(sums, on=["ad_id", "date"])[["clicks", "impressions"]]


week, month, ever = lagged(7), lagged(28), lagged(365)
fitted = bs.estimate(days[is_training], size_feature=False, **roles)

by_ad = fitted.estimates.set_index("ad_id")
mean, variance = by_ad.estimate.mean(), by_ad.estimate.var()
prior_trials = mean * (1 - mean) / variance - 1

# The leaky model is trained on estimates that hold its labels, but is served estimates that cannot.
served = fitted.model.score(ever.assign(ad_id=days.index)).set_index("ad_id").estimate.sort_index()
features = {
    "window sums": week.join(month, rsuffix="_28").assign(
        rate=week.clicks / week.impressions, rate_28=month.clicks / month.impressions
    ),
    "beta prior": ((month.clicks + mean * prior_trials) / (month.impressions + prior_trials)).to_frame(
        "rate"
    ),
    "leaky estimate": days.ad_id.map(by_ad.estimate).where(is_training, served).to_frame("rate"),
    "backfill": days[["estimate"]],
}

# COMMAND ----------

# MAGIC %md
# MAGIC ## Train on four weeks, and score on the next two
# MAGIC
# MAGIC The table shows the deviance per row, so lower is better. The leaky feature looks good in training
# MAGIC and disappoints afterwards.

# COMMAND ----------

shared = pd.get_dummies(days[["placement", "price"]]).assign(weekday=days.date.dt.dayofweek)
clicks, shown = days.clicks, days.impressions


def deviances(feature):
    inputs = shared.join(feature)
    model = HistGradientBoostingRegressor(loss="poisson", max_iter=60, max_leaf_nodes=8, early_stopping=False)
    model.fit(inputs[is_training], (clicks / shown)[is_training], sample_weight=shown[is_training])
    expected = shown * model.predict(inputs)
    losses = 2 * (
        xlogy(clicks, clicks / expected) + xlogy(shown - clicks, (shown - clicks) / (shown - expected))
    )
    return {"training days": losses[is_training].mean(), "later days": losses[~is_training].mean()}


table = pd.DataFrame({name: deviances(feature) for name, feature in features.items()}).T
table.round(3)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Serve the same feature
# MAGIC
# MAGIC The rows for the day after the last are the output of `forecast`, so the nightly job serves the
# MAGIC quantity that the model was trained on.

# COMMAND ----------

result.estimates[result.estimates.forecast_for == result.summary.forecast_for].head()
