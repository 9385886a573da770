# Databricks notebook source
# MAGIC %md
# MAGIC # From a click log to a ranked table
# MAGIC
# MAGIC Which ads have the best click-through rate? Ranking by clicks ÷ impressions rewards luck: the top
# MAGIC is full of ads that were hardly shown. This notebook shrinks the rates, ranks the ads with an interval
# MAGIC for each, and checks the result on held-out impressions.
# MAGIC
# MAGIC The log is generated, so the true rates are known and nothing needs downloading. For your own,
# MAGIC set `events = spark.table(...)` and skip the cell that uses the truth.

# COMMAND ----------

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import binshrink_spark as bs

spark = SparkSession.builder.getOrCreate()

log = bs.datasets.events(correlation=0)
true_rate = log.groupby("ad_id").true_rate.first()
events = spark.createDataFrame(log[["ad_id", "campaign", "placement", "clicked"]])
events.show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Estimate
# MAGIC
# MAGIC Without `trials`, each row is one impression. Add `experiment="/Users/<you>/ctr"` to log the run
# MAGIC to MLflow, or `output="table:ads.rates"` to write the table.

# COMMAND ----------

columns = {"successes": "clicked", "unit": "ad_id", "covariates": ["campaign", "placement"]}
result = bs.estimate(events, **columns)
result

# COMMAND ----------

result.plot()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Rank
# MAGIC
# MAGIC `lower` and `upper` are a 95% interval. `weight` is the share of the estimate that comes from the ad's
# MAGIC own clicks. Rank by `lower` instead where a wrong pick is costly.

# COMMAND ----------

rates = result.estimates.toPandas().set_index("ad_id")
ranked = rates.sort_values("estimate", ascending=False)
ranked[["clicked", "trials", "raw_rate", "estimate", "lower", "upper", "weight"]].head(10)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Against the truth
# MAGIC
# MAGIC What the 100 ads at the top of each ranking promise, and what they would deliver.

# COMMAND ----------

rates["truth"] = true_rate
coverage = rates.truth.between(rates.lower, rates.upper).mean()
print(f"The intervals hold the true rate for {coverage:.1%} of the ads.")

top = pd.DataFrame(
    {name: rates.nlargest(100, name)[[name, "truth"]].mean().to_numpy() for name in ("raw_rate", "estimate")},
    index=["promised", "delivered"],
)
top.round(3)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Without the truth
# MAGIC
# MAGIC Real logs come without it. `validate` holds out 30% of each ad's impressions, fits each method on
# MAGIC the rest, and ranks them by how well they predict what was held out.

# COMMAND ----------

validation = bs.validate(events, **columns)
validation

# COMMAND ----------

validation.plot()

# COMMAND ----------

# MAGIC %md
# MAGIC ## A rule of your own
# MAGIC
# MAGIC `sure` estimates the squared error of any rule from the counts alone, with nothing held out.

# COMMAND ----------

rules = {
    "clicks ÷ impressions": lambda y, n: y / n,
    "one click in 50 added": lambda y, n: (y + 1) / (n + 50),
    "7% below 100 impressions": lambda y, n: np.where(n < 100, 0.07, y / n),
}
risks = {name: np.nanmean(bs.sure(rule, rates.clicked, rates.trials)) for name, rule in rules.items()}
pd.Series({**risks, "binshrink": result.summary.risk["adaptive"]}, name="mean squared error")
