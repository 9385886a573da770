# Databricks notebook source
# MAGIC %md
# MAGIC # Fuse an experiment with a click log
# MAGIC
# MAGIC A fashion shop showed items under two policies. `random` picked them by lot, which makes it an
# MAGIC experiment. `bts`, a bandit, favoured items that had been clicked, which makes its log confounded.
# MAGIC
# MAGIC How much does the click-through rate change when the item shown has a positive `item_feature_0`,
# MAGIC in each campaign and at each position on the page?
# MAGIC
# MAGIC The data are a sample of the Open Bandit Dataset (ZOZO; Saito, Aihara, Matsutani and Narita;
# MAGIC Apache-2.0): 60,000 impressions and 287 clicks.

# COMMAND ----------

import os

import pandas as pd

import binshrink_spark as bs

if "dbutils" in globals():
    dbutils.widgets.text("data", "", "Folder with obd_events.csv.gz")  # noqa: F821
    folder = dbutils.widgets.get("data")  # noqa: F821
else:
    folder = os.environ.get("BINSHRINK_DATA", "../shared/data")

events = pd.read_csv(f"{folder}/obd_events.csv.gz")
events["featured"] = events.item_feature_0 > 0
events["day"] = events.timestamp.str[:10]
events.groupby(["policy", "featured"]).click.agg(impressions="size", clicks="sum")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fuse
# MAGIC
# MAGIC The bandit's taste changed from day to day, and so did the shoppers. With the day as a covariate,
# MAGIC the log's rows are weighted to undo that. Each campaign had its own bandit, so each stratum gets its
# MAGIC own propensity model. Spark DataFrames, paths and `"table:NAME"` work as these pandas frames do.

# COMMAND ----------

question = {
    "experiment_data": events[events.policy == "random"],
    "observed_data": events[events.policy == "bts"],
    "stratum": ["campaign", "position"],
    "treated": "featured",
    "outcome": "click",
    "categorical": "day",
    "propensity_model": "stratum",
}
result = bs.fuse(**question)
print(result)

# COMMAND ----------

result.estimates[["campaign", "position", "experiment", "observed", "estimate", "flag"]]

# COMMAND ----------

# MAGIC %md
# MAGIC Each `estimate` lies between the two sources' effects. With so few clicks the experiment is mostly
# MAGIC noise, and the sources differ by little more than that, so the log gets a good share of the weight.
# MAGIC These are the plots of the report, which `report="fusion.html"` would write.

# COMMAND ----------

import matplotlib.pyplot as plt  # noqa: E402

for plot in result.review.plots:
    plot.draw(plt.figure(layout="constrained"))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Doubt the log
# MAGIC
# MAGIC An implied Γ of 1 says that the chosen weight allows for no hidden confounding at all. That is
# MAGIC hopeful: the day is not all that the bandit knew, and this sample of its log is no larger than the
# MAGIC experiment. If hidden causes might double the odds that a featured item is shown, say so with
# MAGIC `gamma=2`. The output then has the range of observed effects that this leaves open.

# COMMAND ----------

cautious = bs.fuse(**question, gamma=2)
print(f"The log's weight: {result.summary.shrinkage:.2f} before, {cautious.summary.shrinkage:.2f} at Γ = 2")
cautious.estimates[["campaign", "position", "observed_lower", "observed_upper", "experiment", "estimate"]]
