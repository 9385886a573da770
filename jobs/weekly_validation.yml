resources:
  jobs:
    weekly_validation:
      name: binshrink weekly validation
      schedule:
        quartz_cron_expression: "0 0 6 ? * MON"
        timezone_id: UTC
      performance_target: STANDARD # cheaper, and slower to start
      max_concurrent_runs: 1
      timeout_seconds: 21600
      email_notifications:
        on_failure: ["${var.notify}"]
      parameters:
        - name: run_date
          default: "{{job.start_time.iso_date}}"
      environments:
        - environment_key: binshrink
          spec:
            environment_version: "4"
            dependencies: [../dist/*.whl]
      tasks:
        - task_key: validate
          environment_key: binshrink
          python_wheel_task:
            package_name: binshrink_spark
            entry_point: job
            parameters:
              - run
              - ${workspace.file_path}/conf/weekly_validation.yaml
              - --set=run_date={{job.parameters.run_date}}
              - --set=input=table:${var.events}
              - --set=output=table:${var.schema}.validation
              - --set=history=table:${var.schema}.validation_history
              - --set=scratch=${var.scratch}
              - --set=log_rows=${var.log_rows}
              - --set=experiment=${resources.experiments.weekly_validation_runs.name}
