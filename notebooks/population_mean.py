# Databricks notebook source
# MAGIC %md
# MAGIC # A population's mean when many strata are empty
# MAGIC
# MAGIC What share of a California district's schools scored 700 or more in 2000, averaged over all 757
# MAGIC districts? We ask five schools in each, but poor districts seldom answer, and they score lower.
# MAGIC
# MAGIC The scores are real (California Department of Education, from Thomas Lumley's R package `survey`).
# MAGIC The survey is simulated, so the truth is known.

# COMMAND ----------

import os

import numpy as np
import pandas as pd

import binshrink_spark as bs

if "dbutils" in globals():
    dbutils.widgets.text("data", "", "Folder with api_schools.csv")  # noqa: F821
    folder = dbutils.widgets.get("data")  # noqa: F821
else:
    folder = os.environ.get("BINSHRINK_DATA", "../shared/data")

schools = pd.read_csv(f"{folder}/api_schools.csv")
schools["good"] = schools.api00 >= 700
districts = schools.groupby("dnum", as_index=False).agg(truth=("good", "mean"), meals=("meals", "mean"))

# The chance of an answer falls from 0.8 to 0.05 as the share of pupils with subsidised meals rises.
random = np.random.default_rng(0)
asked = schools.groupby("dnum").sample(5, replace=True, random_state=random)
chance = 0.8 - 0.0075 * asked.dnum.map(districts.set_index("dnum").meals)
answers = asked[random.random(len(asked)) < chance]

# COMMAND ----------

# MAGIC %md
# MAGIC ## Estimate
# MAGIC
# MAGIC `answers` has a row a respondent, so a silent district is not in it; `strata` gives the full list.
# MAGIC `planned` says how many were asked. Spark DataFrames, paths and `"table:NAME"` work as well.

# COMMAND ----------

result = bs.population_mean(answers, successes="good", unit="dnum", strata=districts, planned=5)
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC `collapsed` pools the answers, so it leans to the districts that answer most. `naive` weighs districts
# MAGIC equally but drops the silent ones. `gmle` learns how answering and scoring go together, and so can
# MAGIC speak for them. One sample's `gmle` is noisy: the bounds say how far it could be out.

# COMMAND ----------

figures = {name: getattr(result.summary, name) for name in ("collapsed", "naive", "gmle")}
print(pd.Series({**figures, "truth": districts.truth.mean()}).round(3))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Every district gets an estimate
# MAGIC
# MAGIC Silence is information too: the fewer the answers, the lower the estimate.

# COMMAND ----------

by_answers = result.estimates.merge(districts, on="dnum").groupby("trials")
print(by_answers.agg(districts=("dnum", "size"), estimate=("estimate", "mean"), truth=("truth", "mean")))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Going further
# MAGIC
# MAGIC - `report="report.html"` plots the fitted distribution, and the estimates against the bounds.
# MAGIC - `value="api00"` in place of `successes` estimates the mean score.
# MAGIC - `share=` names a column of head counts, to weigh the strata by them.
# MAGIC - `arm=`, `first=` and `second=` give the difference of two arms' means.
