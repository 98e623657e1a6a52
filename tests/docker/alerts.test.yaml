rule_files: [../../deploy/alerts.yaml]
tests:
  - name: quiet for an hour, then in trouble, then without a leader
    interval: 1m
    input_series:
      - {series: regrow_leader, values: 1x180 0x10}
      - {series: 'up{job="regrow"}', values: 1x60 0x120}
      - {series: 'regrow_health{state="unavailable"}', values: 0x60 1x120}
      - {series: 'regrow_health{state="degraded"}', values: 0x60 1x120}
      - {series: 'regrow_nodes{state="lost"}', values: 0x60 1x120}
      - {series: regrow_catalog_voters, values: 3x180}
      - {series: regrow_catalog_may_fail, values: 1x60 0x120}
      - {series: 'regrow_catalog_member_up{member="m"}', values: 1x60 0x120}
      - {series: regrow_unsurvivable_zones, values: 0x60 1x120}
      - {series: regrow_unsurvivable_hosts, values: 0x60 1x120}
      - {series: 'regrow_profile_writable{profile="p"}', values: 1x60 0x120}
      - {series: 'regrow_profile_free_bytes{profile="p"}', values: 50x60 5x120}
      - {series: regrow_object_bytes, values: 50x60 95x120}
      - {series: regrow_clocks_disagree, values: 0x60 1x120}
      - {series: regrow_degraded_stripes, values: 5x180}
      - {series: regrow_repair_rebuilt_shards_total, values: 0+1x60 60x120}
      - {series: regrow_node_free_bytes, values: 50x60 5x120}
      - {series: regrow_node_stored_bytes, values: 50x60 95x120}
      - {series: regrow_node_disk_trouble, values: 0x60 1x120}
      - {series: regrow_node_damaged_shards_total, values: 0x60 1+1x120}
      - {series: 'regrow_requests_total{code="NotFound"}', values: 0+1x180}
      - {series: 'regrow_requests_total{code="Internal"}', values: 0x60 1+1x120}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples: []
      - expr: count(ALERTS{alertstate="firing", alertname!="RegrowNoLeader"})
        eval_time: 170m
        exp_samples: [{labels: "{}", value: 16}]
      - expr: count(ALERTS{alertstate="firing", alertname="RegrowNoLeader"})
        eval_time: 185m
        exp_samples: [{labels: "{}", value: 1}]
