# Alert rules for Prometheus. docs/monitoring.md says what to do about each drop reason and event.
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

      # The other reasons are what any address on the Internet receives.
      - alert: QuiclbDroppingPackets
        expr: rate(quiclb_drops_total{reason=~"no_server|no_next_hop|nat_exhausted|no_agent|gso|no_headroom|internal"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.service }} drops packets: {{ $labels.reason }}'
          description: See `quiclb-xdp trace IFACE --outcome {{ $labels.reason }}` on {{ $labels.instance }}.

      - alert: QuiclbRetryDroppingInitials
        expr: rate(quiclb_retry_drops_total{reason=~"queue_full|send_failed|admit_failed"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The Retry service of {{ $labels.service }} drops Initials: {{ $labels.reason }}'
          description: New clients of {{ $labels.instance }} connect late or not at all.

      - alert: QuiclbInitialFlood
        expr: quiclb_retry_active == 1 and on (job, instance, service) quiclb_retry_mode{mode="auto"} == 1
        for: 5m
        labels: { severity: info }
        annotations:
          summary: Retry has turned itself on for {{ $labels.service }}
          description: Initials reach {{ $labels.instance }} faster than the configured rate.

      # A flood fills a table with unconfirmed entries, which harm nobody.
      - alert: QuiclbTableFilling
        expr: quiclb_table_confirmed_entries / quiclb_table_capacity_entries > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Live connections hold {{ $value | humanizePercentage }} of the table {{ $labels.table }}
          description: Raise table_size on {{ $labels.instance }}, or shorten idle_timeout.
