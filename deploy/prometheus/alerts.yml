groups:
  - name: locokv
    rules:
      - alert: LocoKVNodeDown
        expr: up{job="locokv"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it again with the same command line."
      - alert: LocoKVNodeNotReady
        expr: locokv_ready == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot serve every key. Its /readyz says why."
      - alert: LocoKVKeysLost
        expr: increase(locokv_partitions_emptied_total[10m]) > 0 or increase(locokv_torn_slots_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} reports keys that no copy and no disk had. See its log."
      # By the time, since a cluster that was down for long has no earlier sample to compare with.
      - alert: LocoKVWritesLost
        expr: time() - locokv_last_loss_timestamp_seconds < 3600 and locokv_last_loss_timestamp_seconds > 0
        labels:
          severity: critical
        annotations:
          summary: "In the last hour, partitions came back from a disk that may lack their last writes, or came back empty. See the nodes' logs."
      - alert: LocoKVLogFailing
        expr: locokv_wal_failing_nodes > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "A node cannot write its log, so the cluster refuses writes. `locokv-cli status` names it. Check its disk."
      - alert: LocoKVSnapshotDoesNotFit
        expr: locokv_partitions_no_room > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Some keys stay in a snapshot, since no node has room. Delete other keys, or give the nodes more memory."
      # With `everysec` the lag is up to a second when all is well, and writes wait from two. It need not stay high.
      - alert: LocoKVLogLagging
        expr: max_over_time(locokv_wal_lag_seconds[2m]) > 2 unless max_over_time(locokv_wal_failing_nodes[2m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Writes on {{ $labels.instance }} wait for the log. Look for a slow disk or a stalled node anywhere in the cluster."
      - alert: LocoKVPartitionsUnlogged
        expr: locokv_partitions_unlogged > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The log does not cover some partitions until a save succeeds, so a power cut could lose more than `wal.sync` allows."
      - alert: LocoKVCopiesMissing
        expr: locokv_partitions_short > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Partitions lack a copy, so one more failure could lose keys. Bring nodes back, or free memory."
      - alert: LocoKVMembershipUnstable
        expr: delta(locokv_epoch[10m]) > 20
        labels:
          severity: warning
        annotations:
          summary: "The members keep changing. Look for a starved node or a faulty link."
      - alert: LocoKVMemoryNearlyFull
        expr: locokv_arena_used_bytes / locokv_arena_bytes > 0.85 unless rate(locokv_evicted_keys_total[1h]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} will soon refuse writes. Delete keys, or give it more memory."
      - alert: LocoKVSaveFailed
        expr: locokv_last_save_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The last save failed. Check the disk under each data_dir."
      - alert: LocoKVCommandsTimeOut
        expr: rate(locokv_timeouts_total[2m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Commands on {{ $labels.instance }} wait too long for a lock or a node. Is a node stalled?"
