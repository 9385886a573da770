# Each ad's click-through on the run date, from the event log of the 56 days before it.
version: 1
command: forecast
input: table:ads.ad_events
where: event_date >= DATE '{run_date - 56}' AND event_date < DATE '{run_date}'

time: event_date
successes: clicked
unit: [ad_id]
covariates: [campaign, placement]

output: table:ads.ad_forecasts
overwrite: true
history: table:ads.ad_forecasts_history

# Publish nothing if the number of ads or the pooled rate has doubled or halved since the last good run,
# if the last day is an incident, or if the log has stopped before the run date.
guard: 2
experiment: binshrink-nightly-forecast
