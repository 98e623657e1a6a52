# Prometheus alert rules for one cluster, whose daemons are scraped by jobs named regrow or regrow-*.
groups:
  - name: regrow
    rules:
      - alert: RegrowUnavailable
        expr: regrow_health{state="unavailable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Objects cannot be read. `regrow status` names them and the nodes to bring back.

      - alert: RegrowNoLeader
        expr: absent(regrow_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads, so nothing is served or repaired. `regrow status` gives what each coordinator is waiting for.

      - alert: RegrowCatalogAtRisk
        expr: regrow_catalog_may_fail == 0 and regrow_catalog_voters > 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The catalog stops if one more of its voters fails. `regrow status` names the member that it lacks.

      - alert: RegrowCatalogMemberDown
        expr: regrow_catalog_member_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The catalog's member at {{ $labels.member }} does not answer, or lags behind. Read its log."

      - alert: RegrowPutsRefused
        expr: regrow_profile_writable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Puts in the profile {{ $labels.profile }} are refused. `regrow status` says why."

      - alert: RegrowRepairStalled
        expr: regrow_degraded_stripes > 0 and increase(regrow_repair_rebuilt_shards_total[15m]) == 0
        for: 20m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} stripes lack shards, and none is being rebuilt. Bring back a node or add one."

      - alert: RegrowDegraded
        expr: regrow_health{state="degraded"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The cluster has been degraded for an hour.

      - alert: RegrowNodeLost
        expr: regrow_nodes{state="lost"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes are lost. Bring them back, or `regrow forget` them after the repair."

      - alert: RegrowDaemonDown
        expr: up{job=~"regrow(-.*)?"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: RegrowZoneNotSurvivable
        expr: regrow_unsurvivable_zones > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The loss of one zone would make objects unreadable. Add nodes in other zones.

      - alert: RegrowHostNotSurvivable
        expr: regrow_unsurvivable_hosts > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The loss of one host would make objects unreadable. `regrow status` says what to do.

      - alert: RegrowClusterFillingUp
        expr: regrow_profile_free_bytes <= 0.1 * (regrow_profile_free_bytes + ignoring (profile) group_left regrow_object_bytes)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "In the profile {{ $labels.profile }}, a tenth of the room for users' data is left, or less."

      - alert: RegrowClocksDisagree
        expr: regrow_clocks_disagree == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Clocks disagree, which may hold back expiry. `regrow status` names them.

      - alert: RegrowCertificateExpiring
        expr: regrow_certificates_expiring == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A certificate expires within 30 days. `regrow status` names it.

      - alert: RegrowNodeFillingUp
        expr: regrow_node_free_bytes <= 0.1 * (regrow_node_free_bytes + regrow_node_stored_bytes)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a tenth of its room left, or less."

      - alert: RegrowDiskTrouble
        expr: regrow_node_disk_trouble == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} hangs or fails. `regrow status` gives the error."

      - alert: RegrowShardsDamaged
        expr: increase(regrow_node_damaged_shards_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found damaged shards. Check its disk."

      - alert: RegrowServerErrors
        expr: sum by (instance) (rate(regrow_requests_total{code=~"Internal|DataLoss|500"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps failing requests. Read its log."
