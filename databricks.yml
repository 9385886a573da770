# docs/databricks.md goes from a clone to a scheduled job.
bundle:
  name: binshrink

include:
  - jobs/*.yml

artifacts:
  wheel:
    type: whl
    path: .
    # The jobs install dist/*.whl, so a wheel of an earlier commit must not stay there.
    build: rm -rf dist && python3 -m pip wheel --no-deps --wheel-dir dist .

variables:
  events:
    description: The event log to read, a row an impression.
    default: main.ads.ad_events
  schema:
    description: The catalog and schema that get the results. It must exist.
  node_type:
    description: The machines of the job cluster, such as Standard_D4ds_v5 on Azure or n2-highmem-4 on GCP.
    default: i3.xlarge

targets:
  development:
    default: true
    mode: development # pauses the schedules, and puts your name before the jobs'
    variables:
      schema: main.ads_dev
  production:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
    variables:
      schema: main.ads
