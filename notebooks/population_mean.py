# Databricks notebook source
# MAGIC %md
# MAGIC # A population's mean when many strata are empty
# MAGIC
# MAGIC What share of customers would recommend their shop, averaged over all 2,000 shops of a chain? We ask
# MAGIC five customers of each, but those of a poor shop seldom answer.
# MAGIC
# MAGIC The survey is generated, so the truth is known.

# COMMAND ----------

import numpy as np
import pandas as pd

import binshrink_spark as bs

random = np.random.default_rng(0)
shops = pd.DataFrame({"shop": range(2000), "truth": random.beta(2, 2, 2000)})
asked = shops.loc[shops.index.repeat(5)]
asked = asked.assign(recommends=random.random(len(asked)) < asked.truth)
answers = asked[random.random(len(asked)) < 0.05 + 0.6 * asked.truth][["shop", "recommends"]]

# COMMAND ----------

# MAGIC %md
# MAGIC ## Estimate
# MAGIC
# MAGIC `answers` has one row per respondent, so a silent shop is not in it; `strata` gives the full list.
# MAGIC `planned` says how many were asked. Spark DataFrames, paths and `"table:NAME"` work as well.

# COMMAND ----------

result = bs.population_mean(answers, successes="recommends", unit="shop", strata=shops[["shop"]], planned=5)
result

# COMMAND ----------

# MAGIC %md
# MAGIC `collapsed` pools the answers, so it leans to the shops that answer most. `naive` weighs shops
# MAGIC equally but drops the silent ones. `gmle` learns how answering and praise go together, so it can
# MAGIC speak for them. One sample's `gmle` is noisy: the bounds say how far it could be out.

# COMMAND ----------

result.plot()

# COMMAND ----------

means = {name: getattr(result.summary, name) for name in ("collapsed", "naive", "gmle")}
means = pd.Series({**means, "truth": shops.truth.mean()})
means.round(3)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Every shop gets an estimate
# MAGIC
# MAGIC Silence is information too: the fewer the answers, the lower the estimate.

# COMMAND ----------

by_answers = result.estimates.merge(shops, on="shop").groupby("trials")
by_answers.agg(shops=("shop", "size"), estimate=("estimate", "mean"), truth=("truth", "mean"))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Going further
# MAGIC
# MAGIC - `value=` in place of `successes` estimates the mean of a score.
# MAGIC - `share=` names a column of head counts, to weigh the strata by them.
# MAGIC - `arm=`, `first=` and `second=` give the difference of two arms' means.
