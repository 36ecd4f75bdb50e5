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
