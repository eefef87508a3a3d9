# A series has one sample a minute. Each test has a case that fires, and similar ones that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node is down, but not a manager or another program
    interval: 1m
    input_series:
      - {series: 'up{instance="a"}', values: 1 1 0x8 1x5}
      - {series: 'spancast_memory_limit_bytes{instance="a"}', values: 1 1 stale}
      - {series: 'up{instance="well"}', values: 1x15}
      - {series: 'spancast_memory_limit_bytes{instance="well"}', values: 1x15}
      - {series: 'up{instance="manager"}', values: 1 1 0x13}
      - {series: 'spancast_manager_leader{instance="manager"}', values: 1 1 stale}
      - {series: 'up{instance="other"}', values: 0x15}
    alert_rule_test:
      - {alertname: SpancastNodeDown, eval_time: 3m, exp_alerts: []}
      - alertname: SpancastNodeDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The node a cannot be scraped."}
      - {alertname: SpancastNodeDown, eval_time: 12m, exp_alerts: []}

  - name: server errors count above 5%, on a node with traffic
    interval: 1m
    input_series:
      - {series: 'spancast_responses_total{instance="a", class="2xx"}', values: 0+900x20}
      - {series: 'spancast_responses_total{instance="a", class="5xx"}', values: 0+100x20}
      - {series: 'spancast_responses_total{instance="well", class="2xx"}', values: 0+460x20}
      - {series: 'spancast_responses_total{instance="well", class="4xx"}', values: 0+500x20}
      - {series: 'spancast_responses_total{instance="well", class="5xx"}', values: 0+40x20}
      - {series: 'spancast_responses_total{instance="idle", class="5xx"}', values: 0+10x20}
    alert_rule_test:
      - {alertname: SpancastServerErrors, eval_time: 4m, exp_alerts: []}
      - alertname: SpancastServerErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "10% of the responses of a are 5xx."}

  - name: slow hits count, but not a slow origin or an idle node
    interval: 1m
    input_series:
      - {series: 'spancast_first_byte_seconds_bucket{instance="a", source="disk", le="0.25"}', values: 0+900x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="a", source="disk", le="1"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="a", source="disk", le="+Inf"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_count{instance="a", source="disk"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="memory", le="0.25"}', values: 0+995x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="memory", le="1"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="memory", le="+Inf"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_count{instance="well", source="memory"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="origin", le="0.25"}', values: 0+0x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="origin", le="1"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="well", source="origin", le="+Inf"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_count{instance="well", source="origin"}', values: 0+1000x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="idle", source="disk", le="0.25"}', values: 0+0x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="idle", source="disk", le="1"}', values: 0+10x20}
      - {series: 'spancast_first_byte_seconds_bucket{instance="idle", source="disk", le="+Inf"}', values: 0+10x20}
      - {series: 'spancast_first_byte_seconds_count{instance="idle", source="disk"}', values: 0+10x20}
    alert_rule_test:
      - {alertname: SpancastSlowHits, eval_time: 9m, exp_alerts: []}
      - alertname: SpancastSlowHits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is slow to respond from its own cache. Look at its CPU and disk."}

  - name: connections stay above 90% of the limit
    interval: 1m
    input_series:
      - {series: 'spancast_connections{instance="a"}', values: 95x10}
      - {series: 'spancast_connections_limit{instance="a"}', values: 100x10}
      - {series: 'spancast_connections{instance="well"}', values: 850x10}
      - {series: 'spancast_connections_limit{instance="well"}', values: 1000x10}
    alert_rule_test:
      - {alertname: SpancastConnectionsNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: SpancastConnectionsNearLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is at 95% of its connection limit."}

  - name: one origin of two is down
    interval: 1m
    input_series:
      - {series: 'spancast_origin_up{instance="a", origin="x"}', values: 0x5 1x5}
      - {series: 'spancast_origin_up{instance="a", origin="y"}', values: 1 0 1x9}
    alert_rule_test:
      - {alertname: SpancastOriginDown, eval_time: 1m, exp_alerts: []}
      - alertname: SpancastOriginDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, origin: x}
            exp_annotations: {summary: "a finds the origin x down."}
      - {alertname: SpancastOriginDown, eval_time: 7m, exp_alerts: []}

  - name: every origin is down
    interval: 1m
    input_series:
      - {series: 'spancast_origin_up{instance="a", origin="x"}', values: 0x10}
      - {series: 'spancast_origin_up{instance="a", origin="y"}', values: 1x4 0x5}
      - {series: 'spancast_origin_up{instance="well", origin="x"}', values: 0x10}
      - {series: 'spancast_origin_up{instance="well", origin="y"}', values: 1x10}
    alert_rule_test:
      - {alertname: SpancastAllOriginsDown, eval_time: 4m, exp_alerts: []}
      - alertname: SpancastAllOriginsDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a has no origin left."}

  - name: origin errors count above 5%, on a node with traffic
    interval: 1m
    input_series:
      - {series: 'spancast_origin_errors_total{instance="a"}', values: 0+20x20}
      - {series: 'spancast_origin_requests_total{instance="a"}', values: 0+100x20}
      - {series: 'spancast_origin_errors_total{instance="well"}', values: 0+4x20}
      - {series: 'spancast_origin_requests_total{instance="well"}', values: 0+100x20}
      - {series: 'spancast_origin_errors_total{instance="idle"}', values: 0+1x20}
      - {series: 'spancast_origin_requests_total{instance="idle"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: SpancastOriginErrors, eval_time: 9m, exp_alerts: []}
      - alertname: SpancastOriginErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "20% of the origin requests of a fail."}

  - name: a key is revoked or lacks its permission, but missing objects and other failures do not count
    interval: 1m
    input_series:
      - {series: 'spancast_origin_requests_total{instance="revoked"}', values: 0+2x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="revoked"}', values: 0+2x20}
      - {series: 'spancast_origin_errors_total{instance="revoked"}', values: 0+2x20}
      - {series: 'spancast_origin_responses_total{instance="revoked", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="one-route"}', values: 0+100x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="one-route"}', values: 0+10x20}
      - {series: 'spancast_origin_errors_total{instance="one-route"}', values: 0+10x20}
      - {series: 'spancast_origin_responses_total{instance="one-route", class="2xx"}', values: 0+90x20}
      - {series: 'spancast_origin_requests_total{instance="denied"}', values: 0+100x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="denied"}', values: 0+100x20}
      - {series: 'spancast_origin_errors_total{instance="denied"}', values: 0+0x20}
      - {series: 'spancast_origin_responses_total{instance="denied", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="missing"}', values: 0+100x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="missing"}', values: 0+95x20}
      - {series: 'spancast_origin_errors_total{instance="missing"}', values: 0+1x20}
      - {series: 'spancast_origin_responses_total{instance="missing", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_responses_total{instance="missing", class="3xx"}', values: 0+5x20}
      - {series: 'spancast_origin_requests_total{instance="idle"}', values: 0+2x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="idle"}', values: 0+2x20}
      - {series: 'spancast_origin_errors_total{instance="idle"}', values: 0+0x20}
      - {series: 'spancast_origin_responses_total{instance="idle", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="down"}', values: 0+100x20}
      - {series: 'spancast_origin_credential_refusals_total{instance="down"}', values: 0+0x20}
      - {series: 'spancast_origin_errors_total{instance="down"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="down", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="rotated"}', values: 0+600x2 1200x17}
      - {series: 'spancast_origin_credential_refusals_total{instance="rotated"}', values: 0+600x2 1200x17}
      - {series: 'spancast_origin_errors_total{instance="rotated"}', values: 0+600x2 1200x17}
      - {series: 'spancast_origin_responses_total{instance="rotated", class="2xx"}', values: 0+0x20}
    alert_rule_test:
      - {alertname: SpancastCredentialsRefused, eval_time: 9m, exp_alerts: []}
      - alertname: SpancastCredentialsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: revoked}
            exp_annotations:
              summary: "An origin refuses the credentials of revoked. The node's log has the reason."
          - exp_labels: {severity: critical, instance: one-route}
            exp_annotations:
              summary: "An origin refuses the credentials of one-route. The node's log has the reason."
          - exp_labels: {severity: critical, instance: denied}
            exp_annotations:
              summary: "An origin refuses the credentials of denied. The node's log has the reason."

  - name: an origin only fails, or stale copies cover for it, but a 4xx or a brief outage does not count
    interval: 1m
    input_series:
      - {series: 'spancast_origin_requests_total{instance="broken"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="broken", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_responses_total{instance="broken", class="5xx"}', values: 0+100x20}
      - {series: 'spancast_fallbacks_total{instance="broken", reason="stale-if-error"}', values: 0+50x20}
      - {series: 'spancast_origin_requests_total{instance="down"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="down", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_fallbacks_total{instance="down", reason="stale-if-error"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="one-route"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="one-route", class="2xx"}', values: 0+80x20}
      - {series: 'spancast_origin_responses_total{instance="one-route", class="5xx"}', values: 0+20x20}
      - {series: 'spancast_fallbacks_total{instance="one-route", reason="stale-if-error"}', values: 0+10x20}
      - {series: 'spancast_origin_requests_total{instance="retried"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="retried", class="2xx"}', values: 0+80x20}
      - {series: 'spancast_origin_responses_total{instance="retried", class="5xx"}', values: 0+20x20}
      - {series: 'spancast_fallbacks_total{instance="retried", reason="stale-if-error"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="well"}', values: 0+100x20}
      - {series: 'spancast_origin_responses_total{instance="well", class="2xx"}', values: 0+5x20}
      - {series: 'spancast_origin_responses_total{instance="well", class="4xx"}', values: 0+90x20}
      - {series: 'spancast_origin_responses_total{instance="well", class="5xx"}', values: 0+5x20}
      - {series: 'spancast_fallbacks_total{instance="well", reason="stale-if-error"}', values: 0+5x20}
      - {series: 'spancast_origin_requests_total{instance="idle"}', values: 0+2x20}
      - {series: 'spancast_origin_responses_total{instance="idle", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_origin_responses_total{instance="idle", class="5xx"}', values: 0+2x20}
      - {series: 'spancast_fallbacks_total{instance="idle", reason="stale-if-error"}', values: 0+0x20}
      - {series: 'spancast_origin_requests_total{instance="restarted"}', values: 0+600x2 1200x17}
      - {series: 'spancast_origin_responses_total{instance="restarted", class="2xx"}', values: 0+0x20}
      - {series: 'spancast_fallbacks_total{instance="restarted", reason="stale-if-error"}', values: 0+600x2 1200x17}
    alert_rule_test:
      - {alertname: SpancastOriginFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SpancastOriginFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: broken}
            exp_annotations:
              summary: >-
                100% of the origin requests of broken get a 5xx or no response.
                Stale copies may be hiding that from viewers.
          - exp_labels: {severity: critical, instance: down}
            exp_annotations:
              summary: >-
                100% of the origin requests of down get a 5xx or no response.
                Stale copies may be hiding that from viewers.
          - exp_labels: {severity: critical, instance: one-route}
            exp_annotations:
              summary: >-
                20% of the origin requests of one-route get a 5xx or no response.
                Stale copies may be hiding that from viewers.

  - name: the hit ratio counts stale responses as hits, and leaves passes out
    interval: 1m
    input_series:
      - {series: 'spancast_requests_total{instance="a", outcome="hit"}', values: 0+400x50}
      - {series: 'spancast_requests_total{instance="a", outcome="revalidated"}', values: 0+200x50}
      - {series: 'spancast_requests_total{instance="a", outcome="partial"}', values: 0+200x50}
      - {series: 'spancast_requests_total{instance="a", outcome="miss"}', values: 0+200x50}
      - {series: 'spancast_requests_total{instance="well", outcome="hit"}', values: 0+300x50}
      - {series: 'spancast_requests_total{instance="well", outcome="stale"}', values: 0+300x50}
      - {series: 'spancast_requests_total{instance="well", outcome="miss"}', values: 0+400x50}
      - {series: 'spancast_requests_total{instance="well", outcome="pass"}', values: 0+5000x50}
      - {series: 'spancast_requests_total{instance="idle", outcome="hit"}', values: 0+0x50}
      - {series: 'spancast_requests_total{instance="idle", outcome="miss"}', values: 0+10x50}
    alert_rule_test:
      - {alertname: SpancastLowHitRatio, eval_time: 29m, exp_alerts: []}
      - alertname: SpancastLowHitRatio
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The hit ratio of a is 40%."}

  - name: a disk fails, but not one that is absent or has recovered
    interval: 1m
    input_series:
      - {series: 'spancast_disk_healthy{instance="a"}', values: 1 0x10}
      - {series: 'spancast_disk_limit_bytes{instance="a"}', values: 1000000000x11}
      - {series: 'spancast_disk_healthy{instance="diskless"}', values: 0x11}
      - {series: 'spancast_disk_limit_bytes{instance="diskless"}', values: 0x11}
      - {series: 'spancast_disk_healthy{instance="recovered"}', values: 1 0 1x9}
      - {series: 'spancast_disk_limit_bytes{instance="recovered"}', values: 1000000000x11}
    alert_rule_test:
      - {alertname: SpancastDiskFailing, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastDiskFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is bypassing a disk, which is full, slow or failing."}

  - name: most of a large prefetch is wasted
    interval: 1m
    input_series:
      - {series: 'spancast_prefetched_bytes_total{instance="a", result="used"}', values: 0+10000000x50}
      - {series: 'spancast_prefetched_bytes_total{instance="a", result="wasted"}', values: 0+30000000x50}
      - {series: 'spancast_prefetched_bytes_total{instance="well", result="used"}', values: 0+30000000x50}
      - {series: 'spancast_prefetched_bytes_total{instance="well", result="wasted"}', values: 0+20000000x50}
      - {series: 'spancast_prefetched_bytes_total{instance="idle", result="wasted"}', values: 0+1000000x50}
    alert_rule_test:
      - {alertname: SpancastPrefetchWasted, eval_time: 29m, exp_alerts: []}
      - alertname: SpancastPrefetchWasted
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: info, instance: a}
            exp_annotations: {summary: "a wastes 75% of what it prefetches."}

  - name: a bad file stays until it is fixed
    interval: 1m
    input_series:
      - {series: 'spancast_config_ok{instance="a"}', values: 1 0x8 1x5}
      - {series: 'spancast_config_ok{instance="well"}', values: 1x15}
    alert_rule_test:
      - {alertname: SpancastConfigRejected, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastConfigRejected
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a rejected its new settings, and would not start with them."}
      - {alertname: SpancastConfigRejected, eval_time: 11m, exp_alerts: []}

  - name: a node's purges stay unsynced, and another's only while it starts
    interval: 1m
    input_series:
      - {series: 'spancast_purges_current{instance="a"}', values: 1 0x8}
      - {series: 'spancast_purges_current{instance="restarted"}', values: 1 1 1 1 0 1x4}
    alert_rule_test:
      - {alertname: SpancastPurgesInDoubt, eval_time: 2m, exp_alerts: []}
      - alertname: SpancastPurgesInDoubt
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot sync its purges with a manager, and is refetching what it had cached."}

  - name: three restarts count, but not an upgrade
    interval: 1m
    input_series:
      - {series: 'spancast_process_start_time_seconds{instance="a"}', values: 0 60 120 180x40}
      - {series: 'spancast_process_start_time_seconds{instance="upgraded"}', values: 0 60x42}
    alert_rule_test:
      - {alertname: SpancastRestarting, eval_time: 2m, exp_alerts: []}
      - alertname: SpancastRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a has restarted 3 times in 30 minutes."}
      - {alertname: SpancastRestarting, eval_time: 40m, exp_alerts: []}

  - name: log lines keep being dropped, and not just once
    interval: 1m
    input_series:
      - {series: 'spancast_access_log_dropped_total{instance="a"}', values: 0+5x20}
      - {series: 'spancast_access_log_dropped_total{instance="once"}', values: 0 500x19}
    alert_rule_test:
      - {alertname: SpancastAccessLogDropping, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastAccessLogDropping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is dropping access log lines."}

  - name: a manager is down, but not a node
    interval: 1m
    input_series:
      - {series: 'up{instance="a"}', values: 1 1 0x8 1x5}
      - {series: 'spancast_manager_leader{instance="a"}', values: 1 1 stale}
      - {series: 'up{instance="standby"}', values: 1x15}
      - {series: 'spancast_manager_leader{instance="standby"}', values: 0x15}
      - {series: 'up{instance="node"}', values: 1 1 0x13}
      - {series: 'spancast_memory_limit_bytes{instance="node"}', values: 1 1 stale}
    alert_rule_test:
      - {alertname: SpancastManagerDown, eval_time: 3m, exp_alerts: []}
      - alertname: SpancastManagerDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The manager a cannot be scraped."}
      - {alertname: SpancastManagerDown, eval_time: 12m, exp_alerts: []}

  - name: a cluster has no leader when its managers are all followers or are all down
    interval: 1m
    input_series:
      - {series: 'spancast_manager_leader{instance="a", cluster="following"}', values: 1 1 0x8}
      - {series: 'spancast_manager_leader{instance="b", cluster="down"}', values: 1 1 stale}
      - {series: 'up{instance="b", cluster="down"}', values: 1 1 0x8}
      - {series: 'spancast_manager_leader{instance="c", cluster="well"}', values: 1 1 stale}
      - {series: 'up{instance="c", cluster="well"}', values: 1 1 0x8}
      - {series: 'spancast_manager_leader{instance="d", cluster="well"}', values: 0 0 0 1x7}
    alert_rule_test:
      - {alertname: SpancastNoLeader, eval_time: 3m, exp_alerts: []}
      - alertname: SpancastNoLeader
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: following}
            exp_annotations: {summary: "No manager is the leader, so purges fail and the tree is not repaired."}
          - exp_labels: {severity: critical, cluster: down}
            exp_annotations: {summary: "No manager is the leader, so purges fail and the tree is not repaired."}

  - name: a node is behind its own cluster, but not one that stands alone
    interval: 1m
    input_series:
      - {series: 'spancast_manager_epoch{instance="leader"}', values: 7 8x10}
      - {series: 'spancast_manager_epoch{instance="standby"}', values: 0x11}
      - {series: 'spancast_epoch{instance="a"}', values: 7x11}
      - {series: 'spancast_epoch{instance="well"}', values: 7 7 8x9}
      - {series: 'spancast_epoch{instance="alone"}', values: 0x11}
      - {series: 'spancast_manager_epoch{instance="leader", namespace="other"}', values: 2x11}
      - {series: 'spancast_epoch{instance="b", namespace="other"}', values: 2x11}
    alert_rule_test:
      - {alertname: SpancastNodeBehind, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastNodeBehind
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a has an old routing table. Can it and the manager reach each other?"}

  - name: nodes stay absent, and not just through a restart
    interval: 1m
    input_series:
      - {series: 'spancast_manager_nodes_absent{instance="leader", cluster="a"}', values: 0 2x8 0x5}
      - {series: 'spancast_manager_nodes_absent{instance="standby", cluster="a"}', values: 0x15}
      - {series: 'spancast_manager_nodes_absent{instance="leader", cluster="restart"}', values: 0x5 1 1 1 0x6}
    alert_rule_test:
      - {alertname: SpancastNodesAbsent, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastNodesAbsent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: a}
            exp_annotations:
              summary: >-
                Nodes that fell silent without leaving: 2. They may be serving purged content.
                Reconnect or restart them, or dismiss those that are gone with DELETE /v1/nodes/{name}.
      - {alertname: SpancastNodesAbsent, eval_time: 12m, exp_alerts: []}

  - name: peer ports stay unreachable, and not just briefly
    interval: 1m
    input_series:
      - {series: 'spancast_manager_nodes_unreachable{instance="leader", cluster="a"}', values: 0 2x8 0x5}
      - {series: 'spancast_manager_nodes_unreachable{instance="standby", cluster="a"}', values: 0x15}
      - {series: 'spancast_manager_nodes_unreachable{instance="leader", cluster="brief"}', values: 0x5 1 1 1 0x6}
    alert_rule_test:
      - {alertname: SpancastPeerPortUnreachable, eval_time: 5m, exp_alerts: []}
      - alertname: SpancastPeerPortUnreachable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: a}
            exp_annotations:
              summary: >-
                Nodes whose peer port some other node cannot reach: 2. The manager's log names them.
                Check the firewall and --peer-advertise.
      - {alertname: SpancastPeerPortUnreachable, eval_time: 12m, exp_alerts: []}

  - name: the tree keeps changing, and not just through a rollout
    interval: 1m
    input_series:
      - {series: 'spancast_manager_rebuilds_total{instance="a"}', values: 0+1x50}
      - {series: 'spancast_manager_rebuilds_total{instance="rollout"}', values: 0+4x15 60x35}
    alert_rule_test:
      - {alertname: SpancastTreeUnsettled, eval_time: 30m, exp_alerts: []}
      - alertname: SpancastTreeUnsettled
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The tree of a keeps changing. A node or a link is unstable."}

  - name: fetches from peers keep failing
    interval: 1m
    input_series:
      - {series: 'spancast_peer_errors_total{instance="a"}', values: 0+30x20}
      - {series: 'spancast_peer_errors_total{instance="well"}', values: 0+2x20}
    alert_rule_test:
      - {alertname: SpancastPeerErrors, eval_time: 9m, exp_alerts: []}
      - alertname: SpancastPeerErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a keeps failing to fetch from its peers."}

  - name: a day's spend is over the budget across two leaders, and not just a little, briefly or with no limit
    interval: 1m
    input_series:
      - {series: 'spancast_manager_budget{instance="a", cluster="over"}', values: 60x750 0x749}
      - {series: 'spancast_manager_budget_spent_total{instance="a", cluster="over"}', values: 0+1.5x750 1125x749}
      - {series: 'spancast_manager_budget{instance="b", cluster="over"}', values: 0x750 60x749}
      - {series: 'spancast_manager_budget_spent_total{instance="b", cluster="over"}', values: 0x749 0+1.5x750}
      - {series: 'spancast_manager_budget{cluster="near"}', values: 60x1500}
      - {series: 'spancast_manager_budget_spent_total{cluster="near"}', values: 0+1.05x1500}
      - {series: 'spancast_manager_budget{cluster="burst"}', values: 60x1500}
      - {series: 'spancast_manager_budget_spent_total{cluster="burst"}', values: 0+1x1439 1440+2x60}
      - {series: 'spancast_manager_budget{cluster="unlimited"}', values: 0x1500}
      - {series: 'spancast_manager_budget_spent_total{cluster="unlimited"}', values: 0+9x1500}
    alert_rule_test:
      - {alertname: SpancastOverBudget, eval_time: 12h, exp_alerts: []}
      - alertname: SpancastOverBudget
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, cluster: over}
            exp_annotations: {summary: "Over the last day, nodes spent 50% more than the budget."}
