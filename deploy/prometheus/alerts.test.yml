# promtool test rules alerts.test.yml
# Each alert is quiet while all is well, and fires once its fault has lasted.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="waterops"}', values: 1x5 0x60}
    alert_rule_test:
      - {alertname: WateropsDown, eval_time: 7m}
      - alertname: WateropsDown
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical, job: waterops}
            exp_annotations:
              summary: waterops cannot be scraped. If it has stopped, the PLCs are on their own rules. Check the service, then the token's expiry.
  - interval: 1m
    input_series:
      - {series: 'waterops_ready', values: 1x5 0x60}
    alert_rule_test:
      - {alertname: WateropsNotReady, eval_time: 7m}
      - alertname: WateropsNotReady
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: There is no fresh data or no current plan. /api/v1/ready says which.
  - interval: 1m
    input_series:
      - {series: 'waterops_connector_up{connector="plc"}', values: 1x5 0x60}
    alert_rule_test:
      - {alertname: WateropsConnectorDown, eval_time: 7m}
      - alertname: WateropsConnectorDown
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical, connector: plc}
            exp_annotations:
              summary: Connector plc has no connection. Check its server and the link.
  - interval: 1m
    input_series:
      - {series: 'waterops_pump_controlled{pump="lift"}', values: 1x5 0x60}
      - {series: 'waterops_pump_controlled{pump="never_planned"}', values: 0x65}
      - {series: 'waterops_mode{mode="automatic"}', values: 1x65}
      - {series: 'waterops_pump_controlled{pump="lift",instance="advisory"}', values: 1x5 0x60}
      - {series: 'waterops_mode{mode="automatic",instance="advisory"}', values: 0x65}
    alert_rule_test:
      - {alertname: WateropsPumpOnLocalRules, eval_time: 7m}
      - alertname: WateropsPumpOnLocalRules
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, pump: lift}
            exp_annotations:
              summary: Pump lift is back on its own rules in automatic mode. The page's problems say why.
  - interval: 1m
    input_series:
      - {series: 'waterops_cycles_total{outcome="failed"}', values: 0x2 1x30 2x5 3x30}
    alert_rule_test:
      - {alertname: WateropsCyclesFailing, eval_time: 7m}
      - alertname: WateropsCyclesFailing
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, outcome: failed}
            exp_annotations:
              summary: Planning has failed repeatedly. See plan_failed in the audit log.
  - interval: 1m
    input_series:
      - {series: 'waterops_commands_total{outcome="timed_out"}', values: 0x40 1x25}
      - {series: 'waterops_commands_total{outcome="confirmed"}', values: 0+1x65}
    alert_rule_test:
      - {alertname: WateropsCommandsFailing, eval_time: 7m}
      - alertname: WateropsCommandsFailing
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, outcome: timed_out}
            exp_annotations:
              summary: A command ended as timed_out. Check the device's PLC and its read-back.
  - interval: 1m
    input_series:
      - {series: 'waterops_plan_shortfalls', values: 0x5 2x60}
    alert_rule_test:
      - {alertname: WateropsPlanFallsShort, eval_time: 7m}
      - alertname: WateropsPlanFallsShort
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The latest plan cannot meet every limit. It names each shortfall.
  - interval: 1m
    input_series:
      - {series: 'waterops_tags_with_problems', values: 0x5 1x60}
    alert_rule_test:
      - {alertname: WateropsTagsWithProblems, eval_time: 7m}
      - alertname: WateropsTagsWithProblems
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Tags are stale or not believed. /api/v1/tags lists them.
  - interval: 1m
    input_series:
      - {series: 'waterops_twin_accuracy', values: 0.95x5 0.6x60}
    alert_rule_test:
      - {alertname: WateropsTwinInaccurate, eval_time: 7m}
      - alertname: WateropsTwinInaccurate
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The twin misses many readings. Look for a burst, a moved valve or a drifting sensor.
  - interval: 1m
    input_series:
      - {series: 'waterops_incidents', values: 0x10 1x55}
    alert_rule_test:
      - {alertname: WateropsIncidentOpen, eval_time: 7m}
      - alertname: WateropsIncidentOpen
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: An incident is open.
  - interval: 1m
    input_series:
      - {series: 'waterops_outbox_lines', values: 0+2000x65}
    alert_rule_test:
      - {alertname: WateropsExportBacklog, eval_time: 7m}
      - alertname: WateropsExportBacklog
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Lines are piling up for InfluxDB. Check it and its token.
  - interval: 1m
    input_series:
      - {series: 'waterops_points_total{outcome="dropped"}', values: 0x40 0+100x25}
    alert_rule_test:
      - {alertname: WateropsPointsDropped, eval_time: 7m}
      - alertname: WateropsPointsDropped
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical, outcome: dropped}
            exp_annotations:
              summary: Readings are being lost, as the store cannot take them. Check its disk.
