# Click-through of each ad, from an event log (one row per impression), over the 28 days before the run date.
version: 1
command: estimate
input: table:ads.ad_events
where: event_date >= DATE '{run_date - 28}' AND event_date < DATE '{run_date}'

successes: clicked
unit: [ad_id]
covariates: [campaign, placement]
# Each ad's impressions on the first day tell of its rate, even if later ones followed its clicks.
time: [event_date]

output: table:ads.ad_rates
overwrite: true
history: table:ads.ad_rates_history

# Publish nothing if the number of ads or the pooled rate has doubled or halved since the last good run.
# On Databricks the job's parameter `guard` takes the place of this value.
guard: 2
experiment: binshrink-nightly-ctr
