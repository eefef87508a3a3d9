# No rule names a job. Rules about a whole cluster tell clusters apart by the labels `cluster` and `namespace`,
# where targets have them. Test with `promtool test rules alerts.test.yml`.
groups:
  - name: spancast-viewers
    rules:
      # A target counts as a node if it has exported a node's metric in the last day.
      - alert: SpancastNodeDown
        expr: up == 0 and on (job, instance) last_over_time(spancast_memory_limit_bytes[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The node {{ $labels.instance }} cannot be scraped."

      - alert: SpancastServerErrors
        expr: |
          sum without (class) (rate(spancast_responses_total{class="5xx"}[5m]))
            / (sum without (class) (rate(spancast_responses_total[5m])) > 1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the responses of {{ $labels.instance }} are 5xx."

      - alert: SpancastSlowHits
        expr: |
          histogram_quantile(0.99,
            sum without (source) (rate(spancast_first_byte_seconds_bucket{source=~"memory|disk"}[5m]))) > 0.25
          and sum without (source) (rate(spancast_first_byte_seconds_count{source=~"memory|disk"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is slow to respond from its own cache. Look at its CPU and disk."

      - alert: SpancastConnectionsNearLimit
        expr: spancast_connections / spancast_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }} of its connection limit."

  - name: spancast-origins
    rules:
      - alert: SpancastOriginDown
        expr: spancast_origin_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds the origin {{ $labels.origin }} down."

      - alert: SpancastAllOriginsDown
        expr: max without (origin) (spancast_origin_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no origin left."

      - alert: SpancastOriginErrors
        expr: rate(spancast_origin_errors_total[5m]) / (rate(spancast_origin_requests_total[5m]) > 0.1) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the origin requests of {{ $labels.instance }} fail."

      # A plain 403 may only mean a missing object, so refusals alone are not enough. Either they count as errors too,
      # as those that blame the key or concern a cached object do, or nothing else succeeds.
      - alert: SpancastCredentialsRefused
        expr: |
          (rate(spancast_origin_credential_refusals_total[5m]) / rate(spancast_origin_requests_total[5m]) > 0.05
            and rate(spancast_origin_errors_total[5m]) / rate(spancast_origin_requests_total[5m]) > 0.05)
          or
          (rate(spancast_origin_credential_refusals_total[5m]) > 0.1
            and sum without (class) (rate(spancast_origin_responses_total{class=~"2xx|3xx"}[5m])) == 0)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "An origin refuses the credentials of {{ $labels.instance }}. The node's log has the reason."

      # A request has failed unless it got a status below 500. The second part is for one failing route among several.
      - alert: SpancastOriginFailing
        expr: |
          1 - sum without (class) (rate(spancast_origin_responses_total{class!="5xx"}[5m]))
            / (rate(spancast_origin_requests_total[5m]) > 0.1) > 0.9
          or
          (1 - sum without (class) (rate(spancast_origin_responses_total{class!="5xx"}[5m]))
              / rate(spancast_origin_requests_total[5m]) > 0.1
            and ignoring (reason) rate(spancast_fallbacks_total{reason="stale-if-error"}[5m]) > 0)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the origin requests of {{ $labels.instance }} get a 5xx or no response.
            Stale copies may be hiding that from viewers.

  - name: spancast-caches
    rules:
      - alert: SpancastLowHitRatio
        expr: |
          sum without (outcome) (rate(spancast_requests_total{outcome=~"hit|stale"}[15m]))
            / (sum without (outcome) (
                rate(spancast_requests_total{outcome=~"hit|stale|revalidated|partial|miss"}[15m])) > 1) < 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The hit ratio of {{ $labels.instance }} is {{ $value | humanizePercentage }}."

      - alert: SpancastDiskFailing
        expr: spancast_disk_healthy == 0 and spancast_disk_limit_bytes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is bypassing a disk, which is full, slow or failing."

      - alert: SpancastPrefetchWasted
        expr: |
          sum without (result) (rate(spancast_prefetched_bytes_total{result="wasted"}[15m]))
            / (sum without (result) (rate(spancast_prefetched_bytes_total[15m])) > 100e3) > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} wastes {{ $value | humanizePercentage }} of what it prefetches."

  - name: spancast-processes
    rules:
      - alert: SpancastConfigRejected
        expr: spancast_config_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} rejected its new settings, and would not start with them."

      - alert: SpancastPurgesInDoubt
        expr: spancast_purges_current == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot sync its purges with a manager, and is refetching what it had cached."

      - alert: SpancastRestarting
        expr: changes(spancast_process_start_time_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes."

      - alert: SpancastAccessLogDropping
        expr: rate(spancast_access_log_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is dropping access log lines."

  - name: spancast-cluster
    rules:
      - alert: SpancastManagerDown
        expr: up == 0 and on (job, instance) last_over_time(spancast_manager_leader[1d])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The manager {{ $labels.instance }} cannot be scraped."

      # The second part keeps a cluster in view when all its managers are down.
      - alert: SpancastNoLeader
        expr: |
          max by (cluster, namespace) (spancast_manager_leader
            or (up == 0 and on (job, instance) last_over_time(spancast_manager_leader[1d]))) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No manager is the leader, so purges fail and the tree is not repaired."

      - alert: SpancastNodeBehind
        expr: |
          (spancast_epoch > 0)
            < on (cluster, namespace) group_left () max by (cluster, namespace) (spancast_manager_epoch)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has an old routing table. Can it and the manager reach each other?"

      - alert: SpancastNodesAbsent
        expr: max by (cluster, namespace) (spancast_manager_nodes_absent) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Nodes that fell silent without leaving: {{ $value }}. They may be serving purged content.
            Reconnect or restart them, or dismiss those that are gone with DELETE /v1/nodes/{name}.

      - alert: SpancastPeerPortUnreachable
        expr: max by (cluster, namespace) (spancast_manager_nodes_unreachable) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Nodes whose peer port some other node cannot reach: {{ $value }}. The manager's log names them.
            Check the firewall and --peer-advertise.

      - alert: SpancastTreeUnsettled
        expr: increase(spancast_manager_rebuilds_total[10m]) > 5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The tree of {{ $labels.instance }} keeps changing. A node or a link is unstable."

      - alert: SpancastPeerErrors
        expr: rate(spancast_peer_errors_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps failing to fetch from its peers."

      # The sum includes each manager that has been the leader during the day.
      - alert: SpancastOverBudget
        expr: |
          sum by (cluster, namespace) (increase(spancast_manager_budget_spent_total[1d])) / 24
            / (max by (cluster, namespace) (spancast_manager_budget) > 0) - 1 > 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Over the last day, nodes spent {{ $value | humanizePercentage }} more than the budget."
