# One job in two forms, which write the same tables. Keep only one of the schedules unpaused.
resources:
  jobs:
    nightly_ctr:
      name: binshrink nightly click-through
      schedule:
        quartz_cron_expression: "0 30 4 * * ?"
        timezone_id: UTC
      max_concurrent_runs: 1
      timeout_seconds: 10800
      parameters: &parameters
        - name: run_date
          default: "{{job.start_time.iso_date}}"
        # For a past date pass null, so that only the history changes.
        - name: output
          default: table:${var.schema}.ad_rates
      environments:
        - environment_key: binshrink
          spec:
            environment_version: "4"
            dependencies: [../dist/*.whl]
      tasks:
        - task_key: estimate
          environment_key: binshrink
          python_wheel_task: &estimate
            package_name: binshrink_spark
            entry_point: job
            parameters:
              - run
              - ${workspace.file_path}/conf/nightly_ctr.yaml
              - --set=run_date={{job.parameters.run_date}}
              - --set=input=table:${var.events}
              - --set=output={{job.parameters.output}}
              - --set=history=table:${var.schema}.ad_rates_history
              - --set=experiment=/Shared/binshrink-nightly-ctr-${bundle.target}

    nightly_ctr_cluster:
      name: binshrink nightly click-through, on a job cluster
      schedule:
        quartz_cron_expression: "0 30 4 * * ?"
        timezone_id: UTC
        pause_status: PAUSED
      max_concurrent_runs: 1
      timeout_seconds: 10800
      parameters: *parameters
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
            - whl: ../dist/*.whl
          python_wheel_task: *estimate
