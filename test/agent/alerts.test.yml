# For `promtool test rules`: each alert fires for its own series, and not for the harmless one beside it.
rule_files: [../../examples/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="quiclb-xdp", instance="dead"}', values: 0x20 }
      - { series: 'up{job="quiclb-xdp", instance="alive"}', values: 1x20 }
      - { series: 'quiclb_service_info{service="good"}', values: 1x20 }
      - { series: 'quiclb_server_info{service="good", server="a", state="up"}', values: 1x20 }
      - { series: 'quiclb_server_accepting{service="good", server="a"}', values: 1x20 }
      - { series: 'quiclb_server_info{service="good", server="b", state="drained"}', values: 1x20 }
      - { series: 'quiclb_server_accepting{service="good", server="b"}', values: 0x20 }
      - { series: 'quiclb_service_info{service="bad"}', values: 1x20 }
      - { series: 'quiclb_server_info{service="bad", server="a", state="unhealthy"}', values: 1x20 }
      - { series: 'quiclb_server_accepting{service="bad", server="a"}', values: 1x20 }
      - { series: 'quiclb_drops_total{reason="nat_exhausted"}', values: 0+5x20 }
      - { series: 'quiclb_drops_total{reason="no_server"}', values: 7x20 }
      - { series: 'quiclb_drops_total{reason="fragment"}', values: 0+5x20 }
      - { series: 'quiclb_retry_drops_total{reason="queue_full"}', values: 0+5x20 }
      - { series: 'quiclb_retry_drops_total{reason="bad_token"}', values: 0+5x20 }
      - { series: 'quiclb_retry_active{service="bad"}', values: 1x20 }
      - { series: 'quiclb_retry_mode{service="bad", mode="auto"}', values: 1x20 }
      - { series: 'quiclb_retry_active{service="good"}', values: 1x20 }
      - { series: 'quiclb_retry_mode{service="good", mode="auto"}', values: 0x20 }
      - { series: 'quiclb_table_confirmed_entries{table="flows"}', values: 60x20 }
      - { series: 'quiclb_table_capacity_entries{table="flows"}', values: 100x20 }
      - { series: 'quiclb_table_confirmed_entries{table="admissions"}', values: 40x20 }
      - { series: 'quiclb_table_capacity_entries{table="admissions"}', values: 100x20 }
    promql_expr_test:
      - expr: count by (alertname, instance, service, reason, table) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="QuiclbAgentDown", instance="dead"}', value: 1 }
          - { labels: '{alertname="QuiclbServiceWithoutServers", service="bad"}', value: 1 }
          - { labels: '{alertname="QuiclbServerFailing", service="bad"}', value: 1 }
          - { labels: '{alertname="QuiclbDroppingPackets", reason="nat_exhausted"}', value: 1 }
          - { labels: '{alertname="QuiclbRetryDroppingInitials", reason="queue_full"}', value: 1 }
          - { labels: '{alertname="QuiclbInitialFlood", service="bad"}', value: 1 }
          - { labels: '{alertname="QuiclbTableFilling", table="flows"}', value: 1 }
