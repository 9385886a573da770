# The nightly job on a job cluster, which a serverless-only workspace refuses. To use it, list this file under
# `include` in databricks.yml, in place of jobs/nightly_ctr.yml: both write the same tables.
variables:
  node_type:
    description: The cluster's machines, such as i3.xlarge on AWS, Standard_D4ds_v5 on Azure or n2-highmem-4 on GCP.

resources:
  jobs:
    nightly_ctr_cluster:
      name: binshrink nightly click-through, on a job cluster
      schedule:
        quartz_cron_expression: "0 30 4 * * ?"
        timezone_id: UTC
      max_concurrent_runs: 1
      timeout_seconds: 10800
      email_notifications:
        on_failure: ["${var.notify}"]
      parameters:
        - name: run_date
          default: "{{job.start_time.iso_date}}"
        # For a past date pass null for these three, so that only the histories change.
        - name: output
          default: table:${var.schema}.ad_rates
        - name: forecast_output
          default: table:${var.schema}.ad_forecasts
        - name: register
          default: ${var.model}
        # To accept a change that the guard has stopped, pass null once.
        - name: guard
          default: "2"
      job_clusters:
        - job_cluster_key: binshrink
          new_cluster:
            spark_version: 15.4.x-scala2.12
            node_type_id: ${var.node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER
      tasks:
        - task_key: estimate
          job_cluster_key: binshrink
          libraries:
            - whl: ../../dist/*.whl
          python_wheel_task:
            package_name: binshrink_spark
            entry_point: job
            parameters:
              - run
              - ${workspace.file_path}/conf/nightly_ctr.yaml
              - --set=run_date={{job.parameters.run_date}}
              - --set=guard={{job.parameters.guard}}
              - --set=input=table:${var.events}
              - --set=output={{job.parameters.output}}
              - --set=history=table:${var.schema}.ad_rates_history
              - --set=scratch=${var.scratch}
              - --set=log_rows=${var.log_rows}
              - --set=experiment=${resources.experiments.nightly_ctr_runs.name}
              - --set=register={{job.parameters.register}}
        - task_key: forecast
          depends_on:
            - task_key: estimate
          job_cluster_key: binshrink
          libraries:
            - whl: ../../dist/*.whl
          python_wheel_task:
            package_name: binshrink_spark
            entry_point: job
            parameters:
              - run
              - ${workspace.file_path}/conf/nightly_forecast.yaml
              - --set=run_date={{job.parameters.run_date}}
              - --set=guard={{job.parameters.guard}}
              - --set=input=table:${var.events}
              - --set=output={{job.parameters.forecast_output}}
              - --set=history=table:${var.schema}.ad_forecasts_history
              - --set=scratch=${var.scratch}
              - --set=log_rows=${var.log_rows}
              - --set=experiment=${resources.experiments.nightly_forecast_runs.name}
