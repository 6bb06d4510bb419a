# Alert rules for Prometheus. docs/reference/metrics.md says what to do about each drop reason and event.
groups:
  - name: quiclb-xdp
    rules:
      - alert: QuiclbAgentDown
        expr: up{job="quiclb-xdp"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The agent on {{ $labels.instance }} does not answer
          description: If the host is up it still forwards, but without Retry or health checks.

      - alert: QuiclbServiceWithoutServers
        expr: |
          quiclb_service_info unless on (job, instance, service) (
            quiclb_server_accepting == 1 and on (job, instance, service, server) quiclb_server_info{state=~"up|backup"}
          )
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.service }} has no healthy server that takes new connections'
          description: See `quiclb-xdp status` on {{ $labels.instance }}.

      - alert: QuiclbServerFailing
        expr: quiclb_server_accepting and on (job, instance, service, server) quiclb_server_info{state=~"unhealthy|no_next_hop"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.server }} of {{ $labels.service }} fails its health check or has no next hop'
          description: Repair the server or the way to it from {{ $labels.instance }}.

      - alert: QuiclbServerCidMismatch
        expr: quiclb_server_cid_mismatch == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The connection IDs of {{ $labels.server }} of {{ $labels.service }} do not name it'
          description: Its clients are lost when they migrate. `quiclb-xdp doctor` on {{ $labels.instance }} says why.

      # The other reasons are what any address on the Internet receives.
      - alert: QuiclbDroppingPackets
        expr: rate(quiclb_drops_total{reason=~"no_server|no_next_hop|nat_exhausted|no_agent|gso|no_headroom|internal"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.service }} drops packets: {{ $labels.reason }}'
          description: See `quiclb-xdp trace IFACE --outcome {{ $labels.reason }}` on {{ $labels.instance }}.

      - alert: QuiclbDroppingTcp
        expr: rate(quiclb_tcp_drops_total{reason=~"no_server|no_next_hop|nat_exhausted|gso|no_headroom|internal"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.service }} drops TCP segments: {{ $labels.reason }}'
          description: See `quiclb-xdp trace IFACE --outcome {{ $labels.reason }}` on {{ $labels.instance }}.

      - alert: QuiclbRetryDroppingInitials
        expr: rate(quiclb_retry_drops_total{reason=~"queue_full|send_failed|admit_failed"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The Retry service of {{ $labels.service }} drops Initials: {{ $labels.reason }}'
          description: New clients of {{ $labels.instance }} connect late or not at all.

      - alert: QuiclbLosingFrames
        expr: rate(quiclb_handoff_taken_total[2m]) / rate(quiclb_handoff_frames_total[2m]) < 0.99
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Frames that are handed to the {{ $labels.to }} on {{ $labels.instance }} get lost
          description: See "Handoffs" in docs/reference/metrics.md.

      - alert: QuiclbInitialFlood
        expr: quiclb_retry_active == 1 and on (job, instance, service) quiclb_retry_mode{mode="auto"} == 1
        for: 5m
        labels: { severity: info }
        annotations:
          summary: Retry has turned itself on for {{ $labels.service }}
          description: Initials reach {{ $labels.instance }} faster than the configured rate.

      # Full tables are normal on a busy site: new flows evict those of ended connections. What counts is how long
      # those had been idle. QUIC connections can be alive after 30 to 75 seconds of silence, and hardly after 120.
      # Prometheus 3 writes a bound of 120 as 120.0.
      - alert: QuiclbCapacityRunningLow
        expr: rate(quiclb_server_reclaimed_idle_seconds_bucket{le=~"120(.0)?"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Flows to {{ $labels.server }} of {{ $labels.service }} are evicted within two minutes of silence
          description: Add nat_source or raise table_size on {{ $labels.instance }}; `quiclb-xdp check` says which binds.

      - alert: QuiclbReclaimingLiveFlows
        expr: rate(quiclb_server_reclaimed_idle_seconds_bucket{le=~"60(.0)?"}[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Idle connections to {{ $labels.server }} of {{ $labels.service }} lose their ports or entries
          description: Add nat_source or raise table_size on {{ $labels.instance }}; `quiclb-xdp check` says which binds.

      - alert: QuiclbDiscoveryFailing
        expr: quiclb_discovery_ok == 0 or quiclb_discovery_left_out > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The servers of {{ $labels.service }} are not those that DNS has for {{ $labels.name }}
          description: '`quiclb-xdp status` on {{ $labels.instance }} says why.'

      - alert: QuiclbTableFilling
        expr: |
          rate(quiclb_events_total{event=~"flow_table_full|cid_table_full"}[2m]) > 0
            or rate(quiclb_tcp_events_total{event="flow_table_full"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Connections of {{ $labels.service }} find no room: {{ $labels.event }}'
          description: Raise table_size on {{ $labels.instance }} and reload.
