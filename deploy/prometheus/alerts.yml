groups:
  - name: reo
    rules:
      - alert: ReoGatewayDown
        expr: up{job="reo"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "reod at {{ $labels.instance }} does not answer."}
      # These two cover every problem of reoctl status that has no rule of its own below.
      - alert: ReoCritical
        expr: reo_problems{severity="critical", kind!~"unavailable|data-lost"} > 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ or $labels.pool $labels.instance }}: {{ $labels.kind }}. See reoctl status."}
      - alert: ReoWarning
        expr: reo_problems{severity="warning", kind!~"member-out|member-slow|member-errors|scrub-overdue|replication-lag"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ or $labels.pool $labels.instance }}: {{ $labels.kind }}. See reoctl status."}
      - alert: ReoFailover
        expr: increase(reo_cluster_failovers_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A pool has failed over at {{ $labels.instance }}. See reoctl event list."}
      - alert: ReoScrubOverdue
        expr: reo_pool_scrub_age_seconds and ignoring (kind, severity) reo_problems{kind="scrub-overdue"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No scrub of {{ $labels.pool }} has ended for {{ $value | humanizeDuration }}."}
      - alert: ReoReplicationLag
        expr: reo_replication_lag_seconds > reo_replication_period_seconds + clamp_min(reo_replication_period_seconds, 10)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.pool }}/{{ $labels.volume }} is {{ $value | humanizeDuration }} behind at {{ $labels.remote }}."}
      - alert: ReoPoolUnavailable
        expr: reo_pool_state{state="unavailable"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.pool }} serves nothing. See reoctl status {{ $labels.pool }}."}
      - alert: ReoDataLost
        expr: reo_pool_lost_bytes > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.pool }} has lost data. See reoctl pool errors {{ $labels.pool }}."}
      - alert: ReoNoRedundancyLeft
        expr: reo_pool_survives == 0 and ignoring (state) reo_pool_state{state="degraded"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "One more failure loses data in {{ $labels.pool }}."}
      - alert: ReoMemberOut
        expr: reo_member_state{state=~"absent|pulled|failed"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.location }} of {{ $labels.pool }} is {{ $labels.state }}."}
      - alert: ReoMemberSlow
        expr: reo_member_state{state="slow"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.location }} of {{ $labels.pool }} is slow."}
      - alert: ReoMemberErrors
        expr: reo_member_read_errors_total + reo_member_write_errors_total + reo_member_checksum_errors_total > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.location }} of {{ $labels.pool }} has had errors."}
      - alert: ReoPoolNearlyFull
        expr: reo_pool_used_bytes / reo_pool_capacity_bytes > 0.85
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.pool }} is {{ $value | humanizePercentage }} full."}
      - alert: ReoRebuildStalled
        expr: reo_job_state{kind="rebuild", state=~"waiting|paused"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The rebuild of {{ $labels.pool }} is {{ $labels.state }}."}
      - alert: ReoUpgradeStalled
        expr: reo_job_state{kind="upgrade", state=~"waiting|paused"} == 1
        for: 1d
        labels: {severity: warning}
        annotations: {summary: "The upgrade of {{ $labels.pool }} is {{ $labels.state }}."}
      - alert: ReoTgtdRestarts
        expr: increase(reo_tgtd_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "tgtd keeps ending at {{ $labels.instance }}."}
