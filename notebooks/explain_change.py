# Databricks notebook source
# MAGIC %md
# MAGIC # The rate fell. Where?
# MAGIC
# MAGIC This notebook lowers a click-through rate in two ways, first by a fault and then by a change of
# MAGIC traffic, and lets `explain` tell them apart.
# MAGIC
# MAGIC The counts are generated, so nothing needs downloading. For your own, pass `spark.table(...)`.

# COMMAND ----------

import numpy as np

import binshrink_spark as bs

days = bs.datasets.daily(units=600, days=32).drop(columns="true_rate")
is_last = days.date == days.date.max()
columns = {
    "time": "date",
    "successes": "clicks",
    "trials": "impressions",
    "dimensions": ["campaign", "placement"],
}
days.head()

# COMMAND ----------

# MAGIC %md
# MAGIC ## A fault
# MAGIC
# MAGIC On the last day, the feed loses 40% of its clicks.

# COMMAND ----------

kept = np.where(is_last & (days.placement == "feed"), 0.6, 1)
result = bs.explain(days.assign(clicks=np.random.default_rng(0).binomial(days.clicks, kept)), **columns)
print(result)
result.plot("waterfall")

# COMMAND ----------

result.plot("segments")

# COMMAND ----------

# MAGIC %md
# MAGIC A search always finds something. Only the rows marked `significant` exceed what it finds on ordinary
# MAGIC days.

# COMMAND ----------

result.estimates.head()

# COMMAND ----------

# MAGIC %md
# MAGIC ## A change of traffic
# MAGIC
# MAGIC Now nothing breaks, but the best placement gets a tenth of its usual traffic. The overall rate falls,
# MAGIC and no segment is blamed.

# COMMAND ----------

totals = days.groupby("placement")[["clicks", "impressions"]].sum()
is_cut = is_last & (days.placement == (totals.clicks / totals.impressions).idxmax())
random, share = np.random.default_rng(0), np.where(is_cut, 0.1, 1)
clicks, misses = random.binomial(days.clicks, share), random.binomial(days.impressions - days.clicks, share)
shifted = bs.explain(days.assign(clicks=clicks, impressions=clicks + misses), **columns)
print(shifted)
