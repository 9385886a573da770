# Databricks notebook source
# MAGIC %md
# MAGIC # Tomorrow's click-through rate
# MAGIC
# MAGIC Ads wear out, and weekends differ from weekdays, so the rate of the last four weeks is not tomorrow's.
# MAGIC This notebook forecasts each ad's next day, and picks the ads to pause.
# MAGIC
# MAGIC The counts are generated, so the true rates are known and nothing needs downloading. For your own,
# MAGIC set `past = spark.table(...)` and skip the last cell.

# COMMAND ----------

import pandas as pd

import binshrink_spark as bs

days = bs.datasets.daily(units=600, days=43)
is_last = days.date == days.date.max()
past, tomorrow = days[~is_last].drop(columns="true_rate"), days[is_last].set_index("ad_id")
past.head()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Forecast
# MAGIC
# MAGIC There is nothing to tune. The run learns how fast to forget, and tests itself on days that its fit did
# MAGIC not see. `threshold` is the rate below which an ad does not pay.

# COMMAND ----------

result = bs.forecast(
    past,
    time="date",
    unit="ad_id",
    successes="clicks",
    trials="impressions",
    covariates="placement",
    threshold=0.02,
    false_discovery=0.05,
)
print(result)
result.plot("backtest")

# COMMAND ----------

result.plot("histories")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Decide
# MAGIC
# MAGIC `call` is `below` where an ad is very likely under the threshold tomorrow. On each side, at most 5% of
# MAGIC the calls are expected to be wrong.

# COMMAND ----------

ads = result.estimates.set_index("ad_id")
ads[ads.call == "below"].nlargest(10, "impressions")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Against the truth

# COMMAND ----------

ads = ads.join(tomorrow.true_rate, how="inner")
called = ads.dropna(subset="call")
pd.Series(
    {
        "error of the raw rate": (ads.raw_rate - ads.true_rate).abs().mean(),
        "error of the forecast": (ads.estimate - ads.true_rate).abs().mean(),
        "intervals that hold the truth": ads.true_rate.between(ads.lower, ads.upper).mean(),
        "calls that were wrong": ((called.call == "above") != (called.true_rate > 0.02)).mean(),
    }
).round(4)
