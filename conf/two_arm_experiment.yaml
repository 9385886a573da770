# The effect of a change on each ad: its rate under treatment minus its rate under control.
version: 1
command: estimate
input: table:ads.experiment_counts

successes: clicks
trials: impressions
unit: [ad_id]
arm: variant
first: treatment
second: control
covariates: [placement]

output: table:ads.experiment_effects
overwrite: true
experiment: binshrink-experiments
