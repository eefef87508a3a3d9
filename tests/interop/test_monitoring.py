"""The metrics, the files in grafana/ and `make load`, against promtool, a real Prometheus and wrk.

No Grafana server runs. The dashboards are checked against Grafana's own types, and their queries go to Prometheus.
"""

import contextlib
import json
import math
import os
import re
import subprocess
import sys
import unittest
from collections.abc import Iterator
from urllib.parse import urlencode

from alerting import raising
from harness import BEARER, SECRETS, Handler, Node, manager, membership, metric, node, own_origin, run
from servers import (
    CHECKOUT,
    address,
    environment,
    fetch,
    free_port,
    get,
    has_joined,
    scratch,
    serving,
    spancast_binary,
    static_origin,
    url,
    wait_until,
)

GRAFANA = CHECKOUT / "grafana"
DASHBOARDS = {name: json.loads((GRAFANA / f"dashboards/{name}.json").read_text()) for name in ("node", "cluster")}
ALERTS = re.findall(r"- alert: (\w+)", (GRAFANA / "alerts.yml").read_text())

PACKAGES = ("@grafana/schema@13.2.3", "typescript@7.1.2")
# JSON spells an enum as its value. Grafana leaves a panel's options open, so each kind is given its own here.
TYPES = """
import type { Dashboard, FieldConfigSource, GraphFieldConfig, Panel, RowPanel } from '@grafana/schema'
import type { Options as Stat } from '@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen'
import type { Options as Table } from '@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen'
import type { Options as Graph }
    from '@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen'
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T
type Of<Kind, Options> = Omit<Panel, 'type' | 'options' | 'fieldConfig'>
    & { type: Kind, options: Options, fieldConfig: FieldConfigSource<GraphFieldConfig> }
type Panels = (RowPanel | Of<'stat', Stat> | Of<'table', Table> | Of<'timeseries', Graph>)[]
type Checked = Json<Omit<Dashboard, 'panels'> & { panels: Panels }>
"""

NAMES = ("a", "b", "c")
SEGMENTS, SEGMENT_BYTES = 6, 128 << 10
FILMS, FILM_BYTES = 12, 2 << 20
MEMORY = "16MiB"  # Less than the films.


def panel_queries() -> Iterator[tuple[str, str]]:
    """Each query, after where it is."""
    for name, dashboard in DASHBOARDS.items():
        for panel in dashboard["panels"]:
            if panel["type"] != "row":
                yield from ((f"{name}: {panel['title']}", target["expr"]) for target in panel["targets"])


class Files(unittest.TestCase):
    def test_the_scrape_config_and_its_rules_are_valid(self) -> None:
        self.assertIn(f"{len(ALERTS)} rules found", run("promtool", "check", "config", GRAFANA / "prometheus.yml"))

    def test_each_alert_fires_and_stays_quiet(self) -> None:
        cases = GRAFANA / "alerts.test.yml"
        self.assertIn("SUCCESS", run("promtool", "test", "rules", cases))
        for ending in (r"\s+- exp_labels", r" \[\]"):
            tested = re.findall(rf"alertname: (\w+),?\s+eval_time: \w+,?\s+exp_alerts:{ending}", cases.read_text())
            self.assertEqual(set(tested), set(ALERTS))

    def test_the_manual_lists_each_alert(self) -> None:
        listed = re.findall(r"^\| `(Spancast\w+)`", (CHECKOUT / "docs/metrics.md").read_text(), re.MULTILINE)
        self.assertEqual(listed, ALERTS)

    def test_the_dashboards_are_what_their_script_writes(self) -> None:
        with scratch() as folder:
            run(sys.executable, GRAFANA / "generate.py", folder)
            written = {path.stem: json.loads(path.read_text()) for path in folder.iterdir()}
        self.assertTrue(written == DASHBOARDS, "run `python3 grafana/generate.py`")

    def test_the_dashboards_have_the_types_that_grafana_publishes(self) -> None:
        prefix = CHECKOUT / "target" / re.sub(r"\W+", "-", " ".join(PACKAGES)).strip("-")
        if not (prefix / "installed").exists():
            run(
                "npm",
                "install",
                "--ignore-scripts",
                "--no-audit",
                "--no-fund",
                "--prefix",
                prefix,
                *PACKAGES,
                seconds=600,
            )
            (prefix / "installed").touch()
        constants = (f"const {name}: Checked = {json.dumps(it, indent=1)}\n" for name, it in DASHBOARDS.items())
        with scratch() as folder:
            (folder / "node_modules").symlink_to(prefix / "node_modules")
            (folder / "dashboards.ts").write_text(TYPES + "".join(constants))
            tsc = ["node_modules/.bin/tsc", "--noEmit", "--strict", "--skipLibCheck", "--module", "preserve"]
            done = subprocess.run([*tsc, "dashboards.ts"], cwd=folder, capture_output=True, timeout=120, check=False)
        self.assertEqual(done.returncode, 0, (done.stdout + done.stderr).decode()[:4000])


class LoadedCluster(unittest.TestCase):
    """Prometheus runs the shipped config and rules, under other job names, and scrapes from before the load."""

    @classmethod
    def setUpClass(cls) -> None:
        cls.home = cls.enterClassContext(scratch())
        cls.start_cluster()
        cls.start_prometheus()
        cls.load()
        wait_until(cls.is_scraped, "Prometheus to see the whole load")
        wait_until(lambda: cls.values("spancast_budget_pinned_bytes"), "Prometheus to see a slot")
        # Queries are evaluated as of this moment, so that no test depends on another's traffic.
        cls.moment = cls.api("query", query="time()")["result"][0]

    @classmethod
    def start_cluster(cls) -> None:
        root = cls.home / "origin"
        root.mkdir()
        for index in range(FILMS):
            (root / f"{index}.mp4").write_bytes(os.urandom(FILM_BYTES))
        for index in range(SEGMENTS):
            (root / f"{index}.ts").write_bytes(os.urandom(SEGMENT_BYTES))
        entries = "".join(f"#EXTINF:2,\n{index}.ts\n" for index in range(SEGMENTS))
        (root / "show.m3u8").write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{entries}#EXT-X-ENDLIST\n")
        cls.origin = cls.enterClassContext(static_origin(root, "location = /broken { return 500; }")).port
        cls.manager = cls.enterClassContext(manager(free_port(), "--budget", "0.01", "--slot", "500ms")).port
        cls.nodes = []
        for name in NAMES:
            cache = ("--memory", MEMORY, "--disk", str(cls.home / name), "--disk-size", "256MiB", "--prefetch", "2")
            placement = ("--placement", "budget" if name == NAMES[-1] else "pool")
            flags = (*cache, *placement, *membership(name, cls.manager))
            cls.nodes.append(cls.enterClassContext(node(cls.origin, *flags)))
        wait_until(lambda: has_joined(cls.manager, NAMES, BEARER), "a tree over the nodes")
        cls.doomed = cls.enterClassContext(node(cls.origin))

    @classmethod
    def start_prometheus(cls) -> None:
        changes = {f"node-{name}:9080": address(one.admin) for name, one in zip(NAMES, cls.nodes, strict=True)} | {
            '"manager:9000"': f'"{address(cls.manager)}", "{address(cls.doomed.admin)}"',
            "job_name: spancast-": "job_name: my-own-",
            "scrape_interval: 5s": "scrape_interval: 1s",
            "evaluation_interval: 15s": "evaluation_interval: 1s",
            "[alerts.yml]": json.dumps([str(GRAFANA / "alerts.yml")]),
        }
        config = (GRAFANA / "prometheus.yml").read_text()
        for old, new in changes.items():
            assert old in config, f"prometheus.yml has no {old}"
            config = config.replace(old, new)
        (cls.home / "prometheus.yml").write_text(config)
        cls.prometheus = free_port()
        command = [
            "prometheus",
            f"--config.file={cls.home}/prometheus.yml",
            f"--storage.tsdb.path={cls.home}/tsdb",
            f"--web.listen-address={address(cls.prometheus)}",
        ]
        process = cls.enterClassContext(serving(command, cls.prometheus)).process
        process.wait_until(lambda: fetch(cls.prometheus, "/-/ready").status == 200, "Prometheus to be ready")
        process.wait_until(lambda: len(cls.values("spancast_build_info")) == len(NAMES) + 2, "the first scrapes")

    @classmethod
    def load(cls) -> None:
        first = cls.nodes[0]
        for one in cls.nodes:
            for index in range(FILMS):
                get(one.port, f"/{index}.mp4")
        written = FILMS * FILM_BYTES // 2
        wait_until(lambda: metric(first.admin, "spancast_disk_written_bytes_total") > written, "writes to the disk")
        for index in [*range(FILMS), *[0] * 20]:
            get(first.port, f"/{index}.mp4")
        get(first.port, "/0.mp4", {"Cache-Control": "max-age=0"})
        fetch(first.port, "/missing")
        fetch(first.port, "/broken")

        def prefetch_after(path: str, segments: int) -> None:
            expected = metric(first.admin, "spancast_origin_received_bytes_total") + segments * SEGMENT_BYTES
            get(first.port, path)
            wait_until(lambda: metric(first.admin, "spancast_origin_received_bytes_total") >= expected, "a prefetch")
            wait_until(first.is_idle, "the prefetch to end")

        prefetch_after("/show.m3u8", 2)
        prefetch_after("/0.ts", 1)
        # A segment that is purged before its viewer comes was fetched in vain.
        run(spancast_binary(), "purge", "/1.ts", "--manager", url(cls.manager), env=environment(SECRETS))
        prefetch_after("/1.ts", 2)

    @classmethod
    def is_scraped(cls) -> bool:
        return all(
            sum(cls.values(name)) == sum(metric(one.admin, name) for one in cls.nodes)
            for name in ("spancast_requests_total", "spancast_prefetched_bytes_total", "spancast_purges_total")
        ) and cls.values("spancast_manager_purges_total") == [1]

    @classmethod
    def api(cls, route: str, **parameters: object):
        response = fetch(cls.prometheus, f"/api/v1/{route}?{urlencode(parameters)}")
        assert response.status == 200, f"{response.body.decode()} for {parameters}"
        return json.loads(response.body)["data"]

    @classmethod
    def values(cls, query: str, **parameters: object) -> list[float]:
        return [float(series["value"][1]) for series in cls.api("query", query=query, **parameters)["result"]]

    def shown(self, query: str) -> list[float]:
        """A panel's query, filled in as Grafana would for the first node, or for the last if it is about pinning."""
        chosen = self.nodes[-1 if "spancast_budget_" in query else 0]
        filled = query.replace("$instance", address(chosen.admin)).replace("$__rate_interval", "5m")
        return self.values(filled, time=self.moment)

    def rules(self) -> list[dict]:
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]

    def test_promtool_finds_no_fault_in_the_metrics(self) -> None:
        for name, port in (("node", self.nodes[0].admin), ("manager", self.manager)):
            with self.subTest(name):
                text = get(port, "/metrics")
                self.assertIn(b"spancast_build_info", text)
                command = ("promtool", "check", "metrics")
                done = subprocess.run(command, input=text, capture_output=True, timeout=60, check=False)
                self.assertEqual((done.returncode, done.stdout + done.stderr), (0, b""))

    def test_the_load_reaches_every_source_and_mechanism(self) -> None:
        counters = (
            "served_bytes_total",
            "prefetched_bytes_total",
            "evictions_total",
            "purges_total",
            'responses_total{class="5xx"}',
        )
        for counter in counters:
            with self.subTest(counter):
                self.assertGreater(min(self.shown(f"sum by (source, result) (rate(spancast_{counter}[5m]))")), 0)

    def test_every_panel_query_returns_data(self) -> None:
        queries = list(panel_queries())
        self.assertGreater(len(queries), 100)
        for place, query in queries:
            with self.subTest(place, query=query):
                self.assertTrue(any(map(math.isfinite, self.shown(query))))

    def test_every_legend_names_labels_that_its_query_keeps(self) -> None:
        targets = [it for board in DASHBOARDS.values() for panel in board["panels"] for it in panel.get("targets", [])]
        labelled = [
            (label, it["expr"]) for it in targets for label in re.findall(r"{{(\w+)}}", it.get("legendFormat", ""))
        ]
        self.assertTrue(labelled)
        for label, query in labelled:
            with self.subTest(label, query=query):
                self.assertEqual(self.shown(f"({query}) and on ({label}) vector(1)"), [], "series without the label")

    def test_the_variable_offers_the_nodes_and_not_the_manager(self) -> None:
        variables = [it for dashboard in DASHBOARDS.values() for it in dashboard["templating"]["list"]]
        (query,) = (variable["query"] for variable in variables if variable["type"] == "query")
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
        offered = self.api(f"label/{label}/values", **{"match[]": series})
        self.assertCountEqual(offered, [address(one.admin) for one in (*self.nodes, self.doomed)])

    def test_the_hit_ratio_is_the_one_that_status_prints(self) -> None:
        status = run(spancast_binary(), "status", "--admin", url(self.nodes[0].admin), env=environment(SECRETS))
        (ratio,) = self.shown(dict(panel_queries())["node: Hit ratio"])
        self.assertAlmostEqual(100 * ratio, float(re.search(r"hit ratio +([\d.]+)%", status)[1]), delta=0.1)

    def test_every_metric_and_label_value_that_a_query_names_exists(self) -> None:
        rules = self.rules()
        self.assertCountEqual([rule["name"] for rule in rules], ALERTS)
        for place, query in [*((rule["name"], rule["query"]) for rule in rules), *panel_queries()]:
            with self.subTest(place, query=query):
                self.assertNotRegex(query, r"\bjob *[=!]")
                for name, matchers in re.findall(r"(spancast_\w+)(\{.*?\})?", query):
                    self.assertTrue(self.shown(name), name)
                    for label, words in re.findall(r'(\w+)=~?"(.*?)"', matchers):
                        for word in words.split("|"):
                            self.assertTrue(self.shown(f'{name}{{{label}="{word}"}}'), f"{label}={word}")

    def test_a_killed_node_raises_its_alert_and_no_other_about_the_cluster(self) -> None:
        def raised() -> set[tuple[str, str]]:
            labels = (alert["labels"] for alert in self.api("alerts")["alerts"])
            return {(it["alertname"], it.get("instance")) for it in labels if re.search("Down|Leader", it["alertname"])}

        self.assertEqual(raised(), set())
        self.doomed.process.kill()
        wait_until(raised, "an alert to be pending")
        self.assertEqual(raised(), {("SpancastNodeDown", address(self.doomed.admin))})
        self.assertEqual([rule["name"] for rule in self.rules() if rule["health"] != "ok"], [])


class HiddenOutage(unittest.TestCase):
    """Every viewer gets a 200, from a copy that is always stale."""

    @contextlib.contextmanager
    def origin(self) -> Iterator[int]:
        self.status, test = 200, self

        class Origin(Handler):
            def do_GET(self) -> None:
                headers = {"Cache-Control": "max-age=0", "ETag": '"1"'} if test.status == 200 else {}
                self.reply(test.status, {**headers, "Connection": "close"}, b"film" if headers else b"")

        with own_origin(Origin) as port:
            yield port

    def view(self, one: Node) -> None:
        self.assertEqual({get(one.port, "/film.mp4") for _ in range(20)}, {b"film"})

    def test_an_origin_that_answers_5xx_raises_an_alert(self) -> None:
        with self.origin() as origin, node(origin, "--stale-if-error", "1h") as one:
            with raising(one):
                self.view(one)
            for status in (500, 503):
                self.status = status
                with self.subTest(status), raising(one, "SpancastOriginFailing"):
                    self.view(one)

    def test_an_origin_that_refuses_connections_raises_an_alert(self) -> None:
        with contextlib.ExitStack() as stack:
            with self.origin() as origin:
                one = stack.enter_context(node(origin, "--stale-if-error", "1h"))
                self.view(one)
            down = ("SpancastOriginDown", "SpancastAllOriginsDown", "SpancastOriginErrors")
            with raising(one, "SpancastOriginFailing", *down):
                self.view(one)


class MakeLoad(unittest.TestCase):
    def test_a_short_run_prints_a_summary(self) -> None:
        flags = ("--seconds", "2", "--connections", "4", "--segments", "40", "--segment-kib", "64")
        printed = run(sys.executable, CHECKOUT / "bench/load.py", *flags)
        for name in (*NAMES, "all"):
            self.assertRegex(printed, rf"(?m)^{name} +[1-9][\d,]*( +[\d.]+){{4}} +0$")
        served = dict(re.findall(r"(?m)^(memory|peer|origin) +([\d,.]+) ", printed))
        self.assertEqual([source for source, size in served.items() if size != "0.0"], ["memory", "peer", "origin"])
        self.assertRegex(printed, r"hit ratio +[\d.]+%\norigin offload +[\d.]+%")
