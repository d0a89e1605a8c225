# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a store error alerts at once, and no longer once it is past
    interval: 1m
    input_series:
      - {series: 'bmsc_store_errors_total{instance="a"}', values: 0x4 1x15}
    alert_rule_test:
      - {eval_time: 4m, alertname: BmscStoreFailing, exp_alerts: []}
      - eval_time: 5m
        alertname: BmscStoreFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: a cannot use its store. Calls go on. Check the disk.}
      - {eval_time: 15m, alertname: BmscStoreFailing, exp_alerts: []}

  - name: one refusal for capacity alerts at once
    interval: 1m
    input_series:
      - {series: 'bmsc_capacity_refusals_total{instance="a"}', values: 0x4 1x15}
    alert_rule_test:
      - {eval_time: 4m, alertname: BmscPastCapacity, exp_alerts: []}
      - eval_time: 5m
        alertname: BmscPastCapacity
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a refuses calls that are not urgent. Give it more CPU, or raise its capacity.

  - name: fallbacks are weighed against the number of participants
    interval: 1m
    input_series:
      - {series: 'bmsc_switches_total{instance="small", channel="unicast"}', values: 0+30x20}
      - {series: 'bmsc_participants{instance="small", channel="mbms"}', values: 10x20}
      - {series: 'bmsc_switches_total{instance="large", channel="unicast"}', values: 0+30x20}
      - {series: 'bmsc_participants{instance="large", channel="mbms"}', values: 1000x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: BmscListenersFlapping
        exp_alerts:
          - exp_labels: {severity: warning, instance: small}
            exp_annotations:
              summary: Listeners of small keep falling back to unicast. Check the bearers for loss.

  - name: duplicates do not hide lost voice, and silence is no loss
    interval: 1m
    input_series:
      - {series: 'ue_agent_frames_total{instance="a", group="fire", kind="mbms"}', values: 0+985x20}
      - {series: 'ue_agent_frames_total{instance="a", group="fire", kind="duplicate"}', values: 0+985x20}
      - {series: 'ue_agent_frames_total{instance="a", group="fire", kind="lost"}', values: 0+15x20}
      - {series: 'ue_agent_frames_total{instance="b", group="fire", kind="lost"}', values: 7x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: AgentLosingVoice
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: fire}
            exp_annotations: {summary: a loses over 1% of the voice of fire.}
