# Prometheus alert rules. The thresholds are starting points: fit them to your network.
groups:
  - name: bmsc
    rules:
      - alert: BmscDown
        expr: up{job="bmsc"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read its log."

      - alert: BmscStoreFailing
        expr: increase(bmsc_store_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store. Calls go on. Check the disk."

      - alert: BmscUsageRecordsLost
        expr: increase(bmsc_usage_records_lost_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is dropping usage records. Make room on the disk."

      - alert: BmscCannotSend
        expr: rate(bmsc_send_failures_total[2m]) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send by {{ $labels.channel }}. Check its interfaces and routes."

      - alert: BmscListenersFlapping
        # More than two fallbacks a minute for each participant.
        expr: |
          sum by (instance) (rate(bmsc_switches_total{channel="unicast"}[5m])) * 60
            > 2 * (sum by (instance) (bmsc_participants) > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Listeners of {{ $labels.instance }} keep falling back to unicast. Check the bearers for loss."

      - alert: BmscSlowFloorGrants
        expr: histogram_quantile(0.99, rate(bmsc_floor_grant_seconds_bucket[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 50 ms to grant the floor. Give it more CPU."

      - alert: BmscSlowVoice
        expr: histogram_quantile(0.99, rate(bmsc_voice_forwarding_seconds_bucket[5m])) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes longer to forward a frame than the frame lasts. Give it more CPU."

      - alert: BmscPastCapacity
        expr: increase(bmsc_capacity_refusals_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses calls that are not urgent. Give it more CPU, or raise its capacity."

      - alert: BmscLoadHigh
        expr: avg_over_time(bmsc_load[5m]) > 0.6
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is nearing its capacity. Give it more CPU, or put more listeners on MBMS."

      - alert: BmscRefusingSip
        expr: rate(bmsc_sip_overloaded_total[5m]) + rate(bmsc_sip_refused_connections_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at its limit of SIP requests or connections."

      - alert: BmscUnauthenticatedMedia
        expr: rate(bmsc_dropped_packets_total{reason="unauthenticated"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets forged, replayed or wrongly keyed packets on its {{ $labels.port }} ports."

  - name: ue-agent
    rules:
      - alert: AgentNotRegistered
        expr: ue_agent_registered == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not registered. Its /v1/status says why."

      - alert: AgentLosingVoice
        expr: |
          sum by (instance, group) (rate(ue_agent_frames_total{kind="lost"}[5m]))
            / sum by (instance, group) (rate(ue_agent_frames_total{kind!="duplicate"}[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses over 1% of the voice of {{ $labels.group }}."
