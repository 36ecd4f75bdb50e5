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
