# docs/databricks.md goes from a clone to a scheduled job.
bundle:
  name: binshrink

include:
  - jobs/nightly_ctr.yml # or jobs/optional/nightly_ctr_cluster.yml
  - jobs/weekly_validation.yml

artifacts:
  wheel:
    type: whl
    path: .
    # The jobs install dist/*.whl, so a wheel of an earlier commit must not stay there.
    build: rm -rf dist && python3 -m pip wheel --no-deps --wheel-dir dist .

variables:
  events:
    description: The event log to read, with one row per impression.
    default: main.ads.ad_events
  schema:
    description: The catalog and schema that get the results. It must exist.
  scratch:
    description: >-
      Where a job keeps its copies of the input, which carry no row filter or mask: table:CATALOG.SCHEMA or a
      folder under /Volumes that only the job can read. With null, they go to the schema of the results.
    default: "null"
  model:
    description: Register each night's model under this name, CATALOG.SCHEMA.NAME. With null, none is registered.
    default: "null"
  experiments:
    description: The workspace folder of the MLflow experiments, without the prefix /Workspace.
  readers:
    description: The group that may read the experiments. It must exist.
    default: ad-rates-readers
  log_rows:
    description: With false, no unit's key or counts are logged to the experiments.
    default: "true"
  maintainers:
    description: The group that may run and manage the production jobs.
    default: ad-rates-maintainers
  service_principal:
    description: The application id of the service principal that deploys, owns and runs production.
    default: YOUR-APPLICATION-ID
  notify:
    description: Who is emailed when a job fails, or the guard stops it.
    default: ${workspace.current_user.userName}

# A run holds units' keys and counts, and the guard relies on past runs, so these are not open to everyone.
resources:
  experiments:
    nightly_ctr_runs:
      name: ${var.experiments}/binshrink-nightly-ctr
      permissions: &readers
        - level: CAN_READ
          group_name: ${var.readers}
    nightly_forecast_runs:
      name: ${var.experiments}/binshrink-nightly-forecast
      permissions: *readers
    weekly_validation_runs:
      name: ${var.experiments}/binshrink-weekly-validation
      permissions: *readers

targets:
  development:
    default: true
    mode: development # pauses the schedules, and puts your name before those of the jobs and experiments
    variables:
      schema: main.ads_dev
      experiments: /Users/${workspace.current_user.userName}
  production:
    mode: production
    # One host and one path, so that there is one production job. Always deploy it as the service principal:
    # the jobs belong to whoever deployed them first, and another maintainer could not deploy over them.
    workspace:
      host: https://YOUR-WORKSPACE.cloud.databricks.com
      root_path: /Workspace/Production/binshrink
    run_as:
      service_principal_name: ${var.service_principal}
    permissions:
      - level: CAN_MANAGE
        service_principal_name: ${var.service_principal}
      - level: CAN_MANAGE
        group_name: ${var.maintainers}
    variables:
      schema: main.ads
      experiments: /Production/binshrink
      notify: YOUR-TEAM@example.com # the deployer is a service principal, which has no mailbox
