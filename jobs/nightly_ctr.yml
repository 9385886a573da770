resources:
  jobs:
    nightly_ctr:
      name: binshrink nightly click-through
      schedule:
        quartz_cron_expression: "0 30 4 * * ?"
        timezone_id: UTC
      performance_target: STANDARD # cheaper, and slower to start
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
      environments:
        - environment_key: binshrink
          spec:
            environment_version: "4"
            dependencies: [../dist/*.whl]
      tasks:
        - task_key: estimate
          environment_key: binshrink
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
          environment_key: binshrink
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
