# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
tests:
  - name: only a pool that has used up its redundancy is critical, not one that never had any
    input_series:
      - {series: 'reo_pool_survives{pool="tank"}', values: "0x5"}
      - {series: 'reo_pool_state{pool="tank",state="degraded"}', values: "1x5"}
      - {series: 'reo_pool_survives{pool="scratch"}', values: "0x5"}
      - {series: 'reo_pool_state{pool="scratch",state="degraded"}', values: "0x5"}
    alert_rule_test:
      - alertname: ReoNoRedundancyLeft
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, pool: tank}
            exp_annotations: {summary: One more failure loses data in tank.}
  - name: an upgrade may take its time, but not stand still
    interval: 5m
    input_series:
      - {series: 'reo_job_state{pool="tank",kind="upgrade",state="waiting"}', values: "1x300"}
      - {series: 'reo_job_state{pool="vault",kind="upgrade",state="running"}', values: "1x300"}
    alert_rule_test:
      - alertname: ReoUpgradeStalled
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, pool: tank, kind: upgrade, state: waiting}
            exp_annotations: {summary: The upgrade of tank is waiting.}
  - name: a problem without a rule of its own is named, for a pool or a gateway
    input_series:
      - {series: 'reo_problems{instance="g1",pool="tank",kind="pool-full",severity="critical"}', values: "1x5"}
      - {series: 'reo_problems{instance="g1",pool="tank",kind="unavailable",severity="critical"}', values: "1x5"}
      - {series: 'reo_problems{instance="g1",kind="no-lease",severity="critical"}', values: "1x5"}
      - {series: 'reo_problems{instance="g1",kind="no-iscsi",severity="critical"}', values: "0x5"}
    alert_rule_test:
      - alertname: ReoCritical
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: g1, pool: tank, kind: pool-full}
            exp_annotations: {summary: "tank: pool-full. See reoctl status."}
          - exp_labels: {severity: critical, instance: g1, kind: no-lease}
            exp_annotations: {summary: "g1: no-lease. See reoctl status."}
  - name: a failover and an overdue scrub
    interval: 1m
    input_series:
      - {series: 'reo_cluster_failovers_total{instance="g2"}', values: "0x5 1x10"}
      - {series: 'reo_problems{pool="tank",kind="scrub-overdue",severity="warning"}', values: "1x15"}
      - {series: 'reo_pool_scrub_age_seconds{pool="tank"}', values: "5270400x15"}
      - {series: 'reo_problems{pool="vault",kind="scrub-overdue",severity="warning"}', values: "0x15"}
      - {series: 'reo_pool_scrub_age_seconds{pool="vault"}', values: "5270400x15"}
    alert_rule_test:
      - alertname: ReoFailover
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: g2}
            exp_annotations: {summary: A pool has failed over at g2. See reoctl event list.}
      - alertname: ReoScrubOverdue
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, pool: tank}
            exp_annotations: {summary: No scrub of tank has ended for 61d 0h 0m 0s.}
  - name: a copy may be older than its period, but not than two
    interval: 1m
    input_series:
      - {series: 'reo_replication_lag_seconds{pool="tank",volume="db",remote="paris"}', values: "0+60x30"}
      - {series: 'reo_replication_period_seconds{pool="tank",volume="db",remote="paris"}', values: "300x30"}
      - {series: 'reo_replication_lag_seconds{pool="tank",volume="mail",remote="paris"}', values: "0+60x30"}
      - {series: 'reo_replication_period_seconds{pool="tank",volume="mail",remote="paris"}', values: "900x30"}
      - {series: 'reo_problems{pool="tank",kind="replication-failed",severity="warning"}', values: "1x30"}
      - {series: 'reo_problems{pool="tank",kind="replication-lag",severity="warning"}', values: "1x30"}
    alert_rule_test:
      - alertname: ReoReplicationLag
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, pool: tank, volume: db, remote: paris}
            exp_annotations: {summary: tank/db is 25m 0s behind at paris.}
      - alertname: ReoWarning
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, pool: tank, kind: replication-failed}
            exp_annotations: {summary: "tank: replication-failed. See reoctl status."}
