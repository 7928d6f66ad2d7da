# For the job that prometheus.yml defines. These watch the service; its own alarms watch the water.
groups:
  - name: waterops
    rules:
      - alert: WateropsDown
        expr: up{job="waterops"} == 0 or absent(up{job="waterops"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: waterops cannot be scraped. If it has stopped, the PLCs are on their own rules. Check the service, then the token's expiry.
      - alert: WateropsNotReady
        expr: waterops_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: There is no fresh data or no current plan. /api/v1/ready says which.
      - alert: WateropsConnectorDown
        expr: waterops_connector_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Connector {{ $labels.connector }} has no connection. Check its server and the link.
      - alert: WateropsPumpOnLocalRules
        expr: >-
          waterops_pump_controlled == 0
          and on (job, instance) waterops_mode{mode="automatic"} == 1
          and max_over_time(waterops_pump_controlled[7d]) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pump {{ $labels.pump }} is back on its own rules in automatic mode. The page's problems say why.
      - alert: WateropsCyclesFailing
        expr: increase(waterops_cycles_total{outcome="failed"}[30m]) > 1.5
        labels: {severity: warning}
        annotations:
          summary: Planning has failed repeatedly. See plan_failed in the audit log.
      - alert: WateropsCommandsFailing
        expr: increase(waterops_commands_total{outcome=~"failed|timed_out"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A command ended as {{ $labels.outcome }}. Check the device's PLC and its read-back.
      - alert: WateropsPlanFallsShort
        expr: waterops_plan_shortfalls > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The latest plan cannot meet every limit. It names each shortfall.
      - alert: WateropsTagsWithProblems
        expr: waterops_tags_with_problems > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Tags are stale or not believed. /api/v1/tags lists them.
      - alert: WateropsTwinInaccurate
        expr: waterops_twin_accuracy < 0.8
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: The twin misses many readings. Look for a burst, a moved valve or a drifting sensor.
      - alert: WateropsIncidentOpen
        expr: waterops_incidents > 0
        labels: {severity: warning}
        annotations:
          summary: An incident is open.
      - alert: WateropsExportBacklog
        expr: waterops_outbox_lines > 10000
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Lines are piling up for InfluxDB. Check it and its token.
      - alert: WateropsPointsDropped
        expr: increase(waterops_points_total{outcome="dropped"}[30m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Readings are being lost, as the store cannot take them. Check its disk.
