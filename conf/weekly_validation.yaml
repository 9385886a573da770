# Does the nightly job's estimator still beat the raw rate, and the other methods, on held-out impressions?
version: 1
command: validate
input: table:ads.ad_events
where: event_date >= DATE '{run_date - 28}' AND event_date < DATE '{run_date}'

successes: clicked
unit: [ad_id]
covariates: [campaign, placement]
# The last days are held out, which stays fair when traffic follows clicks.
time: [event_date]
holdout: 0.1

output: table:ads.validation
overwrite: true
history: table:ads.validation_history
experiment: binshrink-weekly-validation
