"""Write the dashboards' JSON. Edit this file and run it; `make interop` fails while the two differ.

python3 grafana/generate.py [FOLDER]
"""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_uppercase

Json = dict[str, object]
Steps = Sequence[tuple[float | None, str]]

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
GRID_WIDTH = 24

# A label value has one colour in every panel.
COLOURS = {
    "green": ["memory", "hit", "2xx", "used", "offered", "right"],
    "blue": ["disk", "revalidated", "3xx", "cold", "referred"],
    "purple": ["peer", "pass"],
    "yellow": ["stale", "4xx"],
    "light-orange": ["partial"],
    "orange": ["origin", "miss", "hot", "wasted", "declined", "wrong"],
    "red": ["error", "5xx", "timed-out", "failed"],
}
PLAIN: Steps = [(None, "text")]
NONE_IS_GOOD: Steps = [(None, "green"), (1, "red")]
MORE_IS_GOOD: Steps = [(None, "orange"), (0.5, "yellow"), (0.8, "green")]
ERROR_SHARE: Steps = [(None, "green"), (0.01, "orange"), (0.05, "red")]


@dataclass(frozen=True)
class Scope:
    """Builds queries over the series that `matcher` selects, summed by the label `by`."""

    matcher: str = ""
    by: str = ""

    def per(self, label: str) -> "Scope":
        return Scope(self.matcher, label)

    def series(self, name: str, only: str = "") -> str:
        matchers = ", ".join(filter(None, (self.matcher, only)))
        return f"spancast_{name}{{{matchers}}}" if matchers else f"spancast_{name}"

    def fold(self, operator: str, query: str) -> str:
        return f"{operator} by ({self.by}) ({query})" if self.by else f"{operator}({query})"

    def gauge(self, name: str, operator: str = "sum") -> str:
        return self.fold(operator, self.series(name))

    def rate(self, name: str, only: str = "") -> str:
        return self.fold("sum", f"rate({self.series(name, only)}[$__rate_interval])")

    def events(self, name: str) -> str:
        """A rare event, counted each minute."""
        return f"60 * {self.rate(name)}"

    def bits(self, name: str) -> str:
        return f"8 * {self.rate(name)}"

    def quantile(self, share: float, name: str) -> str:
        buckets = self.per(f"{self.by}, le" if self.by else "le")
        return f"histogram_quantile({share}, {buckets.rate(f'{name}_bucket')})"

    def quantiles(self, name: str) -> dict[str, str]:
        return {f"p{percent}": self.quantile(percent / 100, name) for percent in (50, 90, 99)}

    def hit_ratio(self) -> str:
        hits = self.rate("requests_total", 'outcome=~"hit|stale"')
        cacheable = self.rate("requests_total", 'outcome=~"hit|stale|revalidated|partial|miss"')
        return f"{hits} / {cacheable}"

    def offload(self) -> str:
        return f"clamp_min(1 - {self.rate('origin_received_bytes_total')} / {self.rate('served_bytes_total')}, 0)"

    def error_share(self) -> str:
        failed = self.rate("responses_total", 'class="5xx"')
        return f"{failed} / {self.rate('responses_total')}"

    def memory_share(self) -> str:
        return f"{self.gauge('memory_used_bytes')} / {self.gauge('memory_limit_bytes')}"

    def origins_down(self) -> str:
        return self.fold("sum", f"1 - {self.series('origin_up')}")

    def disk_state(self) -> str:
        """1 if healthy, -1 if failing, 0 with no disk."""
        healthy = self.gauge("disk_healthy", "min")
        return f"{healthy} - ({healthy} == bool 0) * ({self.gauge('disk_limit_bytes')} > bool 0)"


def thresholds(steps: Steps) -> Json:
    return {"mode": "absolute", "steps": [{"value": value, "color": colour} for value, colour in steps]}


def value_names(meanings: Mapping[int, tuple[str, str]]) -> list[Json]:
    options = {str(value): {"text": text, "color": colour} for value, (text, colour) in meanings.items()}
    return [{"type": "value", "options": options}]


# A ratio of no requests is NaN.
IDLE: list[Json] = [{"type": "special", "options": {"match": "nan", "result": {"text": "idle", "color": "text"}}}]
DISK_STATES = value_names({1: ("healthy", "green"), 0: ("none", "text"), -1: ("failing", "red")})


def override(field: str, properties: Json) -> Json:
    settings = [{"id": name, "value": value} for name, value in properties.items()]
    return {"matcher": {"id": "byName", "options": field}, "properties": settings}


def panel(kind: str, title: str, about: str, targets: Sequence[Json]) -> Json:
    lettered = [{"refId": ascii_uppercase[index], **target} for index, target in enumerate(targets)]
    return {"type": kind, "title": title, "description": about, "datasource": DATASOURCE, "targets": lettered}


def stat(title: str, about: str, unit: str, query: str, steps: Steps = PLAIN, mappings: Sequence[Json] = IDLE) -> Json:
    defaults = {"unit": unit, "color": {"mode": "thresholds"}, "thresholds": thresholds(steps), "mappings": mappings}
    return panel("stat", title, about, [{"expr": query, "instant": True, "range": False}]) | {
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": {
            "reduceOptions": {"calcs": ["last"]},
            "colorMode": "value",
            "graphMode": "none",
            "justifyMode": "auto",
            "orientation": "auto",
            "percentChangeColorMode": "standard",
            "showPercentChange": False,
            "textMode": "value",
            "wideLayout": True,
        },
    }


def graph(title: str, about: str, unit: str, queries: Mapping[str, str], *, stacked: bool = False) -> Json:
    """`queries` are keyed by their legends."""
    stacking = {"mode": "normal" if stacked else "none", "group": "A"}
    custom = {"fillOpacity": 50 if stacked else 8, "showPoints": "never", "stacking": stacking}
    defaults = {"unit": unit, "min": 0, "color": {"mode": "palette-classic"}, "custom": custom}
    has_fixed_colours = any(re.fullmatch(r"\{\{(source|outcome|class|result|list)\}\}", legend) for legend in queries)
    colours = [
        {
            "matcher": {"id": "byRegexp", "options": f"/^({'|'.join(names)})$/"},
            "properties": [{"id": "color", "value": {"mode": "fixed", "fixedColor": colour}}],
        }
        for colour, names in COLOURS.items()
    ]
    targets: list[Json] = [{"expr": query, "legendFormat": legend} for legend, query in queries.items()]
    return panel("timeseries", title, about, targets) | {
        "fieldConfig": {"defaults": defaults, "overrides": colours if has_fixed_colours else []},
        "options": {
            "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
            "tooltip": {"mode": "multi", "sort": "desc"},
        },
    }


def node_table(columns: Mapping[str, tuple[str, Json]]) -> Json:
    """A row for each node. A column is a query and the properties of its cells."""
    targets: list[Json] = [
        {"expr": query, "format": "table", "instant": True, "range": False} for query, _ in columns.values()
    ]
    names = {f"Value #{ascii_uppercase[index]}": name for index, name in enumerate(columns)}
    address = "/d/spancast-node?var-instance=${__value.raw}&${datasource:queryparam}&${__url_time_range}"
    overrides = [override(name, properties) for name, (_, properties) in columns.items()]
    link = override("instance", {"links": [{"title": "Open this node", "url": address}]})
    return panel("table", "Nodes", "Each node now. Its address leads to its own dashboard.", targets) | {
        "fieldConfig": {"defaults": {"mappings": IDLE}, "overrides": [link, *overrides]},
        "options": {"frameIndex": 0, "showHeader": True, "sortBy": [{"displayName": "instance"}]},
        "transformations": [
            {"id": "merge", "options": {}},
            {"id": "organize", "options": {"excludeByName": {"Time": True}, "renameByName": names}},
        ],
    }


def lay_out(rows: Mapping[str, Sequence[Sequence[Json]]]) -> list[Json]:
    """Each titled row holds lines of panels, which share the width evenly."""
    placed: list[Json] = []
    y = 0
    for title, lines in rows.items():
        heading: Json = {"type": "row", "title": title, "collapsed": False, "panels": []}
        for line in ([heading], *lines):
            width, height = GRID_WIDTH // len(line), {"row": 1, "stat": 4}.get(str(line[0]["type"]), 8)
            for index, one in enumerate(line):
                position = {"x": index * width, "y": y, "w": width, "h": height}
                placed.append({"id": len(placed) + 1, **one, "gridPos": position})
            y += height
    return placed


def dashboard(name: str, about: str, variable: Json, rows: Mapping[str, Sequence[Sequence[Json]]]) -> Json:
    source = {"name": "datasource", "label": "Data source", "type": "datasource", "query": "prometheus"}
    siblings = {"type": "dashboards", "title": "spancast", "tags": ["spancast"], "icon": "dashboard", "tooltip": ""}
    return {
        "uid": f"spancast-{name}",
        "title": f"spancast {name}",
        "description": about,
        "tags": ["spancast"],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "refresh": "30s",
        "time": {"from": "now-1h", "to": "now"},
        "links": [siblings | {"asDropdown": False, "includeVars": True, "keepTime": True, "targetBlank": False}],
        "templating": {"list": [source, variable | {"datasource": DATASOURCE}]},
        "panels": lay_out(rows),
    }


HIT_RATIO = (
    "Requests answered from a node's own cache (hit, stale), of those that could have been "
    "(also revalidated, partial, miss). A fetch from a peer is a miss."
)
OFFLOAD = "1 - bytes from origins / bytes to viewers. Peers raise it; reading ahead lowers it."
PURGE_GAP = "At a gap, a node drops its whole cache, because the manager no longer has purges that it missed."
FIRST_BYTE = "From a request's headers to the first byte of its response."


def headline(of: Scope) -> list[Json]:
    slow: Steps = [(None, "green"), (0.25, "orange"), (1, "red")]
    return [
        stat("Hit ratio", HIT_RATIO, "percentunit", of.hit_ratio(), MORE_IS_GOOD),
        stat("Origin offload", OFFLOAD, "percentunit", of.offload(), MORE_IS_GOOD),
        stat("Requests", "Viewers' requests of every outcome.", "reqps", of.rate("requests_total")),
        stat("Throughput", "Body bits sent to viewers.", "bps", of.bits("served_bytes_total")),
        stat("First byte, p99", FIRST_BYTE, "s", of.quantile(0.99, "first_byte_seconds"), slow),
        stat("Server errors", "The share of responses that are 5xx.", "percentunit", of.error_share(), ERROR_SHARE),
    ]


def alerts(matcher: str) -> Json:
    matchers = ", ".join(filter(None, ('alertname=~"Spancast.+", alertstate="firing"', matcher)))
    query = f"count(ALERTS{{{matchers}}}) or vector(0)"
    return stat(
        "Alerts", "Rules of alerts.yml that are firing; 0 too if it is not loaded.", "none", query, NONE_IS_GOOD
    )


def traffic(of: Scope) -> list[list[Json]]:
    by_source = of.per("source")
    return [
        [
            graph(
                "Throughput by source",
                "Body bits sent to viewers, by where they came from.",
                "bps",
                {"{{source}}": by_source.bits("served_bytes_total")},
                stacked=True,
            ),
            graph(
                "Requests by outcome",
                "A pass is proxied and not stored; an error was rejected here or failed upstream.",
                "reqps",
                {"{{outcome}}": of.per("outcome").rate("requests_total")},
                stacked=True,
            ),
            graph(
                "Hit ratio and offload",
                f"Hit ratio: {HIT_RATIO}\n\nOffload: {OFFLOAD}",
                "percentunit",
                {"hit ratio": of.hit_ratio(), "offload": of.offload()},
            ),
        ],
        [
            graph("First byte", FIRST_BYTE, "s", of.quantiles("first_byte_seconds")),
            graph(
                "First byte by source, p99",
                "A slow origin shows only in its own line; a busy node shows in memory's too.",
                "s",
                {"{{source}}": by_source.quantile(0.99, "first_byte_seconds")},
            ),
            graph(
                "Responses by status",
                "The origin's statuses and the node's own.",
                "reqps",
                {"{{class}}": of.per("class").rate("responses_total")},
                stacked=True,
            ),
        ],
    ]


def faults(of: Scope) -> Json:
    counters = {
        "refused connections": "connections_refused_total",
        "requests shed": "requests_shed_total",
        "failed TLS handshakes": "tls_handshake_errors_total",
        "refused signed URLs": "token_refusals_total",
        "failed fills": "fills_failed_total",
        "failed peer fetches": "peer_errors_total",
        "dropped log lines": "access_log_dropped_total",
    }
    queries = {legend: of.rate(name) for legend, name in counters.items()}
    return graph("Rejections and failures", "What a status alone does not explain.", "ops", queries)


def fallbacks(of: Scope) -> Json:
    about = "Times each minute that a miss took a second choice. docs/metrics.md explains each reason."
    # Most reasons never occur, and would fill the legend.
    queries = {"{{reason}}": f"{of.per('reason').events('fallbacks_total')} > 0"}
    return graph("Fallbacks", about, "opm", queries, stacked=True)


def origins(of: Scope) -> list[list[Json]]:
    exchanges = {name: of.rate(f"origin_{name}_total") for name in ("requests", "errors", "failovers")}
    return [
        [
            graph(
                "Origin health",
                "The share of nodes whose last connection and health checks of each origin succeeded.",
                "percentunit",
                {"{{origin}}": of.per("origin").gauge("origin_up", "avg")},
            ),
            graph(
                "Origin requests",
                "An error is no response, a truncated body or refused credentials. A failover is a retry elsewhere.",
                "reqps",
                exchanges,
            ),
            graph(
                "Origin responses by status",
                "What origins sent, including errors that viewers never saw. Health checks are not counted.",
                "reqps",
                {"{{class}}": of.per("class").rate("origin_responses_total")},
                stacked=True,
            ),
        ],
        [
            graph(
                "Origin traffic",
                "Body bits from origins, beside those sent to viewers.",
                "bps",
                {"from origins": of.bits("origin_received_bytes_total"), "to viewers": of.bits("served_bytes_total")},
            ),
            graph(
                "Origin first byte",
                "How long origins take to respond to a GET.",
                "s",
                of.quantiles("origin_first_byte_seconds"),
            ),
            graph(
                "Refused credentials",
                "401s and 403s for a route's own credentials. Without s3:ListBucket, a missing object is one too.",
                "reqps",
                {"refusals": of.rate("origin_credential_refusals_total")},
            ),
        ],
    ]


def hot_and_cold(of: Scope) -> Json:
    about = "Bytes in the eviction policy's lists. Hot slices have proved popular; cold ones leave first."
    return graph("Hot and cold", about, "bytes", {"{{list}}": of.per("list").gauge("policy_bytes")}, stacked=True)


def prefetch(of: Scope) -> Json:
    about = "Bytes fetched ahead, by whether a viewer asked within a minute. If most are wasted, lower --prefetch."
    queries = {"{{result}}": of.per("result").rate("prefetched_bytes_total")}
    return graph("Prefetch", about, "binBps", queries, stacked=True)


def disk_traffic(of: Scope) -> Json:
    queries = {name: of.rate(f"disk_{name}_bytes_total") for name in ("read", "written", "skipped", "refused")}
    about = "A disk that is behind or failing skips bytes. A full one refuses those that its policy does not admit."
    return graph("Disk traffic", about, "binBps", queries)


def queries_by_result(of: Scope) -> Json:
    about = "Searches of the cluster after a miss. Offered and referred found a peer; the rest went to the origin."
    return graph("Queries", about, "ops", {"{{result}}": of.per("result").rate("queries_total")}, stacked=True)


def home_fetches(of: Scope) -> Json:
    about = "Misses sent to a key's home, by whether the home had the bytes, asked the origin, declined or failed."
    queries = {"{{result}}": of.per("result").rate("pool_home_fetches_total")}
    return graph("Home fetches", about, "ops", queries, stacked=True)


def detours_suspended(of: Scope) -> Json:
    about = "Nodes that have stopped making detours, which cost their viewers more time than peers saved them."
    return graph("Detours suspended", about, "none", {"nodes": of.gauge("pool_detours_suspended")})


def peer_traffic(of: Scope) -> Json:
    queries = {name: of.bits(f"peer_{name}_bytes_total") for name in ("received", "supplied", "relayed")}
    return graph("Peer traffic", "Bits received from peers, sent to them, and relayed between two.", "bps", queries)


def links(of: Scope, legend: str) -> list[Json]:
    return [
        graph(
            "Link traffic",
            "Bits that came over the link from each peer; the 20 busiest.",
            "bps",
            {legend: f"topk(20, {of.bits('link_received_bytes_total')})"},
        ),
        graph(
            "Link round trips",
            "To each peer that is pinged, in the tree or not; the 20 longest.",
            "s",
            {legend: f"topk(20, {of.gauge('link_rtt_seconds', 'max')})"},
        ),
    ]


def kept(of: Scope, prefix: str = "") -> Json:
    about = "What group, chain or budget placement keeps, against its capacity (--keep-size)."
    queries = {f"{prefix}{name}": of.gauge(f"placement_{name}_bytes") for name in ("kept", "limit")}
    return graph("Kept", about, "bytes", queries)


def lookups_and_moves(of: Scope) -> list[Json]:
    return [
        graph(
            "Directory look-ups",
            "Fetches that went to a block's known owner instead of a query, by whether it had the bytes.",
            "ops",
            {"{{result}}": of.per("result").rate("placement_lookups_total")},
            stacked=True,
        ),
        graph(
            "Moves",
            "Blocks that moved to another member, each minute.",
            "opm",
            {"blocks": of.events("placement_moves_total")},
        ),
        graph(
            "Handoffs",
            "Bytes of blocks that other nodes have handed off.",
            "binBps",
            {"received": of.rate("placement_taken_bytes_total")},
        ),
    ]


def pinned(of: Scope, legend: str) -> Json:
    about = "What the budget placement has pinned for this slot, by route."
    return graph("Pinned", about, "bytes", {legend: of.gauge("budget_pinned_bytes")}, stacked=True)


def delay_saved(of: Scope) -> Json:
    about = "The waiting that pinned blocks spare viewers each second, estimated from the rates of origins and hits."
    return graph("Delay saved", about, "s", {"each second": of.rate("budget_delay_saved_seconds_total")})


def node() -> Json:
    of = Scope('instance="$instance"')
    variable: Json = {
        "name": "instance",
        "label": "Node",
        "type": "query",
        "query": "label_values(spancast_memory_limit_bytes, instance)",
        "refresh": 2,
        "sort": 1,
    }
    state = value_names({0: ("serving", "green"), 1: ("draining", "orange")})
    settings = value_names({1: ("loaded", "green"), 0: ("rejected", "red")})
    health = [
        alerts(of.matcher),
        stat("State", "A node drains after SIGTERM.", "none", of.gauge("draining", "max"), mappings=state),
        stat("Origins down", "Origins that this node finds down.", "none", of.origins_down(), NONE_IS_GOOD),
        stat("Disk", "A failing or slow disk is bypassed.", "none", of.disk_state(), mappings=DISK_STATES),
        stat("Settings", "A rejected file leaves the old settings.", "none", of.gauge("config_ok"), mappings=settings),
        stat("Uptime", "Since the process began.", "s", f"time() - {of.gauge('process_start_time_seconds', 'max')}"),
    ]
    memory = {"used": of.gauge("memory_used_bytes"), "limit": of.gauge("memory_limit_bytes")}
    contents = {"slices": of.gauge("memory_slices"), "URLs": of.gauge("memory_urls")}
    connections = {"open": of.gauge("connections")}
    limits = {
        "connections": f"{of.gauge('connections')} / {of.gauge('connections_limit')}",
        "file descriptors": f"{of.gauge('process_open_fds')} / {of.gauge('process_max_fds')}",
    }
    changes = {
        "purges": of.events("purges_total"),
        "purge gaps": of.events("purge_gaps_total"),
        "reloads": of.events("config_reloads_total"),
    }
    place = {"epoch": of.gauge("epoch", "max"), "neighbours": of.gauge("tree_neighbours", "max")}
    resident = {"resident": of.gauge("process_resident_memory_bytes"), "limit": of.gauge("memory_limit_bytes")}
    rates = {
        "origin of {{route}}": of.per("route").gauge("budget_origin_rate_bytes"),
        "hits": of.gauge("budget_edge_rate_bytes"),
    }
    rows = {
        "Overview": [headline(of), health],
        "Viewers": [
            *traffic(of),
            [graph("Connections", "Open connections from viewers.", "short", connections), faults(of), fallbacks(of)],
        ],
        "Origins": origins(of),
        "Cache": [
            [
                graph(
                    "Memory",
                    "Cached responses, including those still being fetched, against --memory. A warm cache is full.",
                    "bytes",
                    memory,
                ),
                hot_and_cold(of),
                graph("Contents", "What is in memory.", "short", contents),
                graph("Evictions", "Slices evicted from memory.", "ops", {"slices": of.rate("evictions_total")}),
            ],
            [
                graph(
                    "Fills",
                    "Fetches in progress, from origins and peers.",
                    "short",
                    {"active": of.gauge("fills_active")},
                ),
                prefetch(of),
                graph(
                    "Purges and reloads", f"Purges applied and reloads tried, each minute. {PURGE_GAP}", "opm", changes
                ),
            ],
        ],
        "Disk": [
            [
                disk_traffic(of),
                graph(
                    "Disk faults",
                    "Operations that failed or took too long, each minute.",
                    "opm",
                    {"{{fault}}": of.per("fault").events("disk_errors_total")},
                ),
            ],
            [
                graph(
                    "Disk use",
                    "A disk's capacity is its size, fitted to the free space.",
                    "bytes",
                    {"{{disk}} " + name: of.per("disk").gauge(f"disk_{name}_bytes") for name in ("used", "capacity")},
                ),
                graph(
                    "Disks up",
                    "1 while a disk is in use and keeping up.",
                    "none",
                    {"{{disk}}": of.per("disk").gauge("disk_up", "min")},
                ),
            ],
        ],
        "Cluster": [
            [
                queries_by_result(of),
                peer_traffic(of),
                graph(
                    "Epoch and neighbours",
                    "The routing table in use (0 for none), and links in the tree.",
                    "none",
                    place,
                ),
            ],
            links(of.per("peer"), "{{peer}}"),
        ],
        "Placement": [
            [home_fetches(of), detours_suspended(of)],
            [kept(of), *lookups_and_moves(of)],
            [
                pinned(of.per("route"), "{{route}}"),
                delay_saved(of),
                graph(
                    "Delivery rates",
                    "Bytes for each second of waiting. A slow origin is worth more pins.",
                    "binBps",
                    rates,
                ),
            ],
        ],
        "Process": [
            [
                graph("CPU", "100% is one core.", "percentunit", {"CPU": of.rate("process_cpu_seconds_total")}),
                graph("Resident memory", "It exceeds --memory by what connections use.", "bytes", resident),
                graph("Limits", "The share of each that is in use.", "percentunit", limits),
            ]
        ],
    }
    return dashboard("node", "One node: its viewers, origins, cache, peers and process.", variable, rows)


def cluster() -> Json:
    of = Scope()
    each = of.per("instance")

    def by_instance(title: str, about: str, unit: str, query: str) -> Json:
        return graph(title, about, unit, {"{{instance}}": query})

    about_filters = "If one Prometheus holds several clusters, choose one by a label, such as namespace."
    variable: Json = {"name": "filters", "label": "Filters", "description": about_filters, "type": "adhoc"}
    leader = value_names({0: ("none", "red"), 1: ("elected", "green")})
    down = f"sum({of.per('origin').gauge('origin_up', 'min')} == bool 0)"
    health = [
        alerts(""),
        stat("Nodes", "Nodes that send heartbeats to a manager.", "none", of.gauge("manager_nodes", "max")),
        stat(
            "Nodes behind",
            "Nodes that have not acknowledged the current epoch.",
            "none",
            of.gauge("manager_nodes_behind", "max"),
            NONE_IS_GOOD,
        ),
        stat(
            "Nodes absent",
            "Nodes that fell silent without leaving. Purges name them as pending.",
            "none",
            of.gauge("manager_nodes_absent", "max"),
            NONE_IS_GOOD,
        ),
        stat(
            "Nodes unreachable",
            "Live nodes whose peer port some other node cannot reach.",
            "none",
            of.gauge("manager_nodes_unreachable", "max"),
            NONE_IS_GOOD,
        ),
        stat(
            "Leader",
            "Purges need a manager that is the leader.",
            "none",
            of.gauge("manager_leader", "max"),
            mappings=leader,
        ),
        stat("Origins down", "Origins that any node finds down.", "none", down, NONE_IS_GOOD),
        stat("Disks failing", "Disks being bypassed.", "none", f"sum(({each.disk_state()}) == bool -1)", NONE_IS_GOOD),
    ]
    table = node_table(
        {
            "Requests": (each.rate("requests_total"), {"unit": "reqps"}),
            "Throughput": (each.bits("served_bytes_total"), {"unit": "bps"}),
            "Hit ratio": (each.hit_ratio(), {"unit": "percentunit"}),
            "Offload": (each.offload(), {"unit": "percentunit"}),
            "First byte, p99": (each.quantile(0.99, "first_byte_seconds"), {"unit": "s"}),
            "Server errors": (each.error_share(), {"unit": "percentunit"}),
            "Connections": (each.gauge("connections"), {"unit": "short"}),
            "Memory": (each.memory_share(), {"unit": "percentunit"}),
            "Disk": (each.disk_state(), {"mappings": DISK_STATES}),
            "Epoch": (each.gauge("epoch"), {"unit": "none"}),
        }
    )
    epochs = {"manager": of.gauge("manager_epoch", "max"), "oldest on a node": "min(spancast_epoch > 0)"}
    members = {
        "reporting": of.gauge("manager_nodes", "max"),
        **{state: of.gauge(f"manager_nodes_{state}", "max") for state in ("behind", "absent", "unreachable")},
    }
    changes = {"rebuilds": of.events("manager_rebuilds_total"), "failed pushes": of.events("manager_push_errors_total")}
    purges = {
        "stored by managers": of.events("manager_purges_total"),
        "applied on nodes": of.events("purges_total"),
        "gaps": of.events("purge_gaps_total"),
    }
    messages = {"messages": f"{of.rate('query_messages_total')} / {of.rate('queries_total')}"}
    tree = {"round trips": of.gauge("manager_tree_rtt_seconds", "max")}
    spend = {"spend": of.gauge("manager_budget_spend", "max"), "budget": of.gauge("manager_budget", "max")}
    queue = {"queue": of.gauge("manager_budget_queue", "max")}
    versions = {"{{version}}": of.per("version").gauge("build_info")}
    rows = {
        "Overview": [headline(of), health, [table]],
        "Viewers": [
            *traffic(of),
            [
                by_instance("Throughput by node", "Body bits sent to viewers.", "bps", each.bits("served_bytes_total")),
                by_instance("Hit ratio by node", HIT_RATIO, "percentunit", each.hit_ratio()),
                by_instance("Server errors by node", "The share of 5xx responses.", "percentunit", each.error_share()),
            ],
            [faults(of), fallbacks(of)],
        ],
        "Origins": origins(of),
        "Caches": [
            [
                by_instance("Memory", "The share of --memory in use.", "percentunit", each.memory_share()),
                hot_and_cold(of),
                by_instance("Evictions", "Slices evicted from memory.", "ops", each.rate("evictions_total")),
            ],
            [
                by_instance("Fills", "Fetches in progress.", "short", each.gauge("fills_active")),
                disk_traffic(of),
                prefetch(of),
                graph(
                    "Purges", f"Each minute. Every node applies each purge that is stored. {PURGE_GAP}", "opm", purges
                ),
            ],
        ],
        "Peers": [
            [
                queries_by_result(of),
                graph("Messages per query", "Bloom summaries keep this below the tree's size.", "short", messages),
                peer_traffic(of),
            ],
            links(of.per("instance, peer"), "{{instance}} from {{peer}}"),
        ],
        "Tree": [
            [
                graph(
                    "Membership",
                    "Nodes that send heartbeats, are on an old epoch, have fallen silent or are unreachable.",
                    "none",
                    members,
                ),
                graph("Epoch", "The lines diverge when a node misses a routing table.", "none", epochs),
                graph("Changes", "Each minute. A stable cluster has none.", "opm", changes),
                graph("Tree length", "The sum of the round trips of the tree's links.", "s", tree),
            ]
        ],
        "Placement": [
            [home_fetches(of), detours_suspended(of)],
            [kept(each, "{{instance}} "), *lookups_and_moves(of)],
            [
                graph(
                    "Spend",
                    "Money an hour. --budget bounds its average; with no limit, that line is at 0.",
                    "short",
                    spend,
                ),
                graph(
                    "Budget queue",
                    "Hourly spend over the budget, summed over slots. As it grows, nodes pin less.",
                    "short",
                    queue,
                ),
                delay_saved(of),
                pinned(of.per("instance, route"), "{{instance}} {{route}}"),
            ],
        ],
        "Processes": [
            [
                by_instance("CPU", "100% is one core.", "percentunit", each.rate("process_cpu_seconds_total")),
                by_instance(
                    "Resident memory", "Nodes and managers.", "bytes", each.gauge("process_resident_memory_bytes")
                ),
                graph("Versions", "Processes on each version.", "none", versions, stacked=True),
            ]
        ],
    }
    return dashboard("cluster", "Every node and manager: traffic, origins, caches, peers and the tree.", variable, rows)


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "dashboards"
    for build in (node, cluster):
        (folder / f"{build.__name__}.json").write_text(json.dumps(build(), indent=2) + "\n")


if __name__ == "__main__":
    main()
