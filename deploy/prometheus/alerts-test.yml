# For `promtool test rules`. In each test, node `well` must raise no alert and node `ill` must.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="locokv",instance="well"}', values: 1x20 }
      - { series: 'up{job="locokv",instance="ill"}', values: 1x4 0x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVNodeDown",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_ready{job="locokv",instance="well"}', values: 1x20 }
      - { series: 'locokv_ready{job="locokv",instance="ill"}', values: 1x4 0x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVNodeNotReady",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_partitions_emptied_total{job="locokv",instance="well"}', values: 1024x20 }
      - { series: 'locokv_partitions_emptied_total{job="locokv",instance="ill"}', values: 0x14 341x5 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVKeysLost",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_partitions_short{job="locokv",instance="well"}', values: 0x4 683x4 0x10 }
      - { series: 'locokv_partitions_short{job="locokv",instance="ill"}', values: 0x4 683x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVCopiesMissing",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_epoch{job="locokv",instance="well"}', values: 1x12 7x7 }
      - { series: 'locokv_epoch{job="locokv",instance="ill"}', values: 1+3x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVMembershipUnstable",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_arena_used_bytes{job="locokv",instance="well"}', values: 99x20 }
      - { series: 'locokv_arena_used_bytes{job="locokv",instance="ill"}', values: 90x20 }
      - { series: 'locokv_arena_bytes{job="locokv",instance="well"}', values: 100x20 }
      - { series: 'locokv_arena_bytes{job="locokv",instance="ill"}', values: 100x20 }
      - { series: 'locokv_evicted_keys_total{job="locokv",instance="well"}', values: 0+5x20 }
      - { series: 'locokv_evicted_keys_total{job="locokv",instance="ill"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVMemoryNearlyFull",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_last_save_failed{job="locokv",instance="well"}', values: 0x20 }
      - { series: 'locokv_last_save_failed{job="locokv",instance="ill"}', values: 0x4 1x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVSaveFailed",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_timeouts_total{job="locokv",instance="well"}', values: 0x4 9x15 }
      - { series: 'locokv_timeouts_total{job="locokv",instance="ill"}', values: 0+9x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVCommandsTimeOut",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_last_loss_timestamp_seconds{job="locokv",instance="well"}', values: 60x120 }
      - { series: 'locokv_last_loss_timestamp_seconds{job="locokv",instance="ill"}', values: 0x4 _x90 5700x25 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVWritesLost",alertstate="firing"})
        eval_time: 110m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_partitions_no_room{job="locokv",instance="well"}', values: 0x20 }
      - { series: 'locokv_partitions_no_room{job="locokv",instance="ill"}', values: 0x4 17x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVSnapshotDoesNotFit",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_wal_failing_nodes{job="locokv",instance="well"}', values: 0x4 1x4 0x10 }
      - { series: 'locokv_wal_failing_nodes{job="locokv",instance="ill"}', values: 0x4 1x15 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVLogFailing",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_wal_lag_seconds{job="locokv",instance="well"}', values: 1x15 3 1x3 }
      - { series: 'locokv_wal_lag_seconds{job="locokv",instance="ill"}', values: 1x9 3 1 3 1 3 1 3 1 3 1 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVLogLagging",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  # A failing log lags too, and has its own alert.
  - interval: 1m
    input_series:
      - { series: 'locokv_wal_lag_seconds{job="locokv",instance="well"}', values: 0+60x20 }
      - { series: 'locokv_wal_lag_seconds{job="locokv",instance="ill"}', values: 0+60x20 }
      - { series: 'locokv_wal_failing_nodes{job="locokv",instance="well"}', values: 1x20 }
      - { series: 'locokv_wal_failing_nodes{job="locokv",instance="ill"}', values: 0x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVLogLagging",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
  - interval: 1m
    input_series:
      - { series: 'locokv_partitions_unlogged{job="locokv",instance="well"}', values: 0x9 1024x10 }
      - { series: 'locokv_partitions_unlogged{job="locokv",instance="ill"}', values: 1024x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="LocoKVPartitionsUnlogged",alertstate="firing"})
        eval_time: 18m
        exp_samples: [{ labels: '{instance="ill"}', value: 1 }]
