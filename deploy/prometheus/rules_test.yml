# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: two consumers raise one alert when δ̂ crosses, until the stop
    interval: 1m
    input_series:
      - { series: 'trackstop_experiment_info{instance="a",experiment="e",experiment_start="7"}', values: 1x6 }
      - { series: 'trackstop_experiment_info{instance="b",experiment="e",experiment_start="7"}', values: 1x6 }
      - { series: 'trackstop_delta_hat{instance="a",experiment="e"}', values: 1 0.2 0.04x4 }
      - { series: 'trackstop_delta_hat{instance="b",experiment="e"}', values: 1 0.2 0.04x4 }
      - { series: 'trackstop_delta_target{instance="a",experiment="e"}', values: 0.05x6 }
      - { series: 'trackstop_delta_target{instance="b",experiment="e"}', values: 0.05x6 }
      - { series: 'trackstop_decided{instance="a",experiment="e"}', values: 0 0 1x4 }
      - { series: 'trackstop_decided{instance="b",experiment="e"}', values: 0 0 1x4 }
      - { series: 'trackstop_experiment_state{instance="a",experiment="e",state="stopped"}', values: 0x3 1x2 }
    alert_rule_test:
      - { alertname: TrackstopDecided, eval_time: 1m }
      - alertname: TrackstopDecided
        eval_time: 2m
        exp_alerts:
          - exp_labels: { experiment: e, experiment_start: "7", severity: info, trackstop_action: ship }
            exp_annotations:
              summary: δ̂ of e crossed its target
              runbook: docs/operations.md#trackstopdecided
      - { alertname: TrackstopDecided, eval_time: 4m }

  - name: a low δ̂ without a decision raises nothing
    interval: 1m
    input_series:
      - { series: 'trackstop_experiment_info{experiment="e",experiment_start="7"}', values: 1x1 }
      - { series: 'trackstop_delta_hat{experiment="e"}', values: 0.01x1 }
      - { series: 'trackstop_delta_target{experiment="e"}', values: 0.05x1 }
      - { series: 'trackstop_decided{experiment="e"}', values: 0x1 }
    alert_rule_test:
      - { alertname: TrackstopDecided, eval_time: 1m }

  - name: harm is laid to the experiment that showed it, not to a new one of its name, until the arm is off
    interval: 1m
    input_series:
      - { series: 'trackstop_experiment_info{instance="a",experiment="e",experiment_start="7"}', values: 1x3 }
      - { series: 'trackstop_experiment_info{instance="b",experiment="e",experiment_start="8"}', values: 1x3 }
      - { series: 'trackstop_arm_harmful{instance="a",experiment="e",arm="long"}', values: 0 1x2 }
      - { series: 'trackstop_arm_harmful{instance="a",experiment="e",arm="short"}', values: 0x3 }
      - { series: 'trackstop_arm_harmful{instance="b",experiment="e",arm="long"}', values: 0x3 }
      - { series: 'trackstop_arm_disabled{instance="a",experiment="e",arm="long"}', values: 0 0 1 1 }
    alert_rule_test:
      - { alertname: TrackstopArmHarmful, eval_time: 0m }
      - alertname: TrackstopArmHarmful
        eval_time: 1m
        exp_alerts:
          - exp_labels:
              { experiment: e, experiment_start: "7", arm: long, severity: warning, trackstop_action: disable }
            exp_annotations:
              summary: long seems to do harm in e
              runbook: docs/operations.md#trackstoparmharmful
      - { alertname: TrackstopArmHarmful, eval_time: 2m }

  - name: of the warnings, only a sample-ratio mismatch raises an alert
    interval: 1m
    input_series:
      - { series: 'trackstop_warnings{instance="a",experiment="e",kind="sample_ratio"}', values: 0 1 }
      - { series: 'trackstop_warnings{instance="b",experiment="e",kind="sample_ratio"}', values: 0 1 }
      - { series: 'trackstop_warnings{instance="a",experiment="e",kind="user_limit"}', values: 1 1 }
    alert_rule_test:
      - { alertname: TrackstopSampleRatioMismatch, eval_time: 0m }
      - alertname: TrackstopSampleRatioMismatch
        eval_time: 1m
        exp_alerts:
          - exp_labels: { experiment: e, severity: warning, trackstop_action: none }
            exp_annotations:
              summary: The arms of e did not get the users that they should have
              runbook: docs/operations.md#trackstopsampleratiomismatch

  - name: many stale plans raise one alert
    interval: 1m
    input_series:
      - { series: 'trackstop_plan_age_seconds{experiment="e"}', values: 3+60x6 }
      - { series: 'trackstop_plan_age_seconds{experiment="f"}', values: 3+60x6 }
    alert_rule_test:
      - { alertname: TrackstopPlanStale, eval_time: 3m }
      - alertname: TrackstopPlanStale
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, trackstop_action: none }
            exp_annotations:
              summary: An experiment has not been planned for minutes
              runbook: docs/operations.md#trackstopplanstale

  - name: lag adds up over partitions, but not over two consumers that report one
    interval: 1m
    input_series:
      - { series: 'trackstop_consumer_lag_records{instance="a",topic="s",partition="0"}', values: 60000x12 }
      - { series: 'trackstop_consumer_lag_records{instance="b",topic="s",partition="0"}', values: 60000x12 }
      - { series: 'trackstop_consumer_lag_records{instance="a",topic="t",partition="0"}', values: 60000x12 }
      - { series: 'trackstop_consumer_lag_records{instance="b",topic="t",partition="1"}', values: 60000x12 }
    alert_rule_test:
      - { alertname: TrackstopConsumerLag, eval_time: 9m }
      - alertname: TrackstopConsumerLag
        eval_time: 10m
        exp_alerts:
          - exp_labels: { topic: t, severity: warning, trackstop_action: none }
            exp_annotations:
              summary: Counting is far behind on t
              runbook: docs/operations.md#trackstopconsumerlag

  - name: a watermark that stands still
    interval: 1m
    input_series:
      - { series: trackstop_watermark_delay_seconds, values: 1+60x30 }
    alert_rule_test:
      - { alertname: TrackstopWatermarkDelayed, eval_time: 24m }
      - alertname: TrackstopWatermarkDelayed
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, trackstop_action: none }
            exp_annotations:
              summary: The watermark is far behind the clock, so users mature late
              runbook: docs/operations.md#trackstopwatermarkdelayed

  - name: new dead letters raise an alert, and old ones do not
    interval: 1m
    input_series:
      - { series: 'trackstop_dead_letters_total{instance="a",reason="bad_time"}', values: 0 0 1x15 }
      - { series: 'trackstop_dead_letters_total{instance="b",reason="bad_time"}', values: 0 0 4x15 }
      - { series: 'trackstop_dead_letters_total{instance="a",reason="malformed"}', values: 9x17 }
    alert_rule_test:
      - alertname: TrackstopDeadLetters
        eval_time: 3m
        exp_alerts:
          - exp_labels: { reason: bad_time, severity: warning, trackstop_action: none }
            exp_annotations:
              summary: Records are being rejected as bad_time
              runbook: docs/operations.md#trackstopdeadletters
      - { alertname: TrackstopDeadLetters, eval_time: 15m }

  - name: one ready consumer is enough
    interval: 1m
    input_series:
      - { series: 'trackstop_ready{instance="a"}', values: 0x9 }
      - { series: 'trackstop_ready{instance="b"}', values: 1x4 stale }
    alert_rule_test:
      - { alertname: TrackstopNoConsumerReady, eval_time: 4m }
      - alertname: TrackstopNoConsumerReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, trackstop_action: none }
            exp_annotations:
              summary: No consumer is ready, so nothing is counted or planned
              runbook: docs/operations.md#trackstopnoconsumerready

  - name: allocators that have lost Redis raise one alert
    interval: 1m
    input_series:
      - { series: 'trackstop_allocator_plan_age_seconds{instance="a"}', values: 0x4 61+60x4 }
      - { series: 'trackstop_allocator_plan_age_seconds{instance="b"}', values: 0x4 61+60x4 }
      - { series: 'trackstop_allocator_unreadable_plans{instance="a"}', values: 0x9 }
    alert_rule_test:
      - { alertname: TrackstopAllocatorStale, eval_time: 4m }
      - alertname: TrackstopAllocatorStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, trackstop_action: none }
            exp_annotations:
              summary: An allocator routes by old plans, so a stop would not reach it
              runbook: docs/operations.md#trackstopallocatorstale
