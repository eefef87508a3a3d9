"""Chromium shows the manager's status page, and plays through a cluster with hls.js, dash.js and a video element."""

import contextlib
import itertools
import json
import re
import shlex
import shutil
import subprocess
import unittest
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from harness import BEARER, SECRETS, manager, membership, node, run
from servers import (
    CHECKOUT,
    Process,
    address,
    connect,
    environment,
    free_port,
    get,
    has_joined,
    scratch,
    spancast_binary,
    started,
    static_origin,
    url,
    wait_until,
)

PACKAGES = ("playwright-core@1.66.1", "hls.js@1.7.5", "dashjs@5.3.0")
PLAYER_SCRIPTS = ("hls.js/dist/hls.min.js", "dashjs/dist/modern/umd/dash.all.min.js")
FILES = Path(__file__).parent / "browser"
TOKEN = SECRETS["SPANCAST_ADMIN_TOKEN"]

SECONDS, FRAME_RATE = 60, 10
# Noise makes the film larger than what the status page fetches of it.
FILM = f"""
    -f lavfi -i testsrc2=size=160x90:rate={FRAME_RATE}:duration={SECONDS},noise=alls=30:allf=t
    -f lavfi -i sine=duration={SECONDS}
    -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {FRAME_RATE} -b:v 400k -c:a aac -movflags +faststart"""
PACKAGINGS = {"film.m3u8": "-hls_time 1 -hls_playlist_type vod", "film.mpd": "-seg_duration 1"}
VARIANT = "#EXT-X-STREAM-INF:BANDWIDTH=500000"

# Pathway clones differ in their hosts alone.
HOSTS = {"a": "127.0.0.2", "b": "127.0.0.3", "c": "127.0.0.4"}
# The reverse of the order in the playlists, which a player that ignored the manager would follow.
VIEWER_RTT_MS = {"c": 1, "b": 50, "a": 100}

# On a busy machine, a peer's response may miss the usual deadline.
LONG_DEADLINE = ("--query-deadline-min", "1s", "--query-deadline-max", "1s")
SIGNING = {"SPANCAST_SIGNING_KEY": "a key that is long enough for this test"}

LABEL_BOXES = "[...document.querySelectorAll('#tree text')].map(label => label.getBoundingClientRect().toJSON())"


def install_packages() -> Path:
    prefix = CHECKOUT / "target" / "-".join(PACKAGES).replace("@", "-")
    finished = prefix / "installed"
    if not finished.exists():
        run("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefix", prefix, *PACKAGES, seconds=600)
        finished.touch()
    return prefix / "node_modules"


@contextlib.contextmanager
def chromium(modules: Path) -> Iterator[Callable]:
    """A function that gives the driver a command, and returns its result."""
    command = ["node", FILES / "driver.cjs", shutil.which("chromium") or "chromium"]
    env = environment({"NODE_PATH": str(modules)})
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env, encoding="utf-8") as driver:

        def call(*words):
            print(json.dumps(words), file=driver.stdin, flush=True)
            answer = json.loads(driver.stdout.readline() or '{"error": "the driver has ended"}')
            if "error" in answer:
                raise AssertionError(answer["error"])
            return answer["value"]

        try:
            yield call
        finally:
            driver.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                driver.wait(20)
            driver.kill()


def make_film(folder: Path) -> Path:
    film = folder / "film.mp4"
    run("ffmpeg", "-nostdin", "-v", "error", *shlex.split(FILM), film)
    return film


def signed(path: str) -> str:
    return run(spancast_binary(), "sign", path, env=environment(SIGNING)).strip()


class InBrowser(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        cls.modules = install_packages()
        cls.browser = staticmethod(cls.enterClassContext(chromium(cls.modules)))

    def setUp(self) -> None:
        self.browser("newTab", {})

    def tearDown(self) -> None:
        self.assertEqual(self.browser("seen", "faults"), [], "a script failed, or broke the page's policy")

    def texts(self, selector: str) -> list[str]:
        return [" ".join(text.split()) for text in self.browser("texts", selector)]

    def expect(self, selector: str, *patterns: str) -> None:
        """Wait until the visible matches of a selector are as many as the patterns, and each begins as its own."""

        def holds() -> bool:
            texts = self.texts(selector)
            return len(texts) == len(patterns) and all(map(re.match, patterns, texts))

        try:
            wait_until(holds, f"{selector} to show {patterns}")
        except TimeoutError as failure:
            self.fail(f"{failure}, but it shows {self.texts(selector)}")

    def servers(self, kind: str = "requests") -> set[str]:
        """The host and port of every request that left the browser."""
        return {urlsplit(it).netloc for it in self.browser("seen", kind) if not it.startswith(("blob:", "data:"))}


class StatusPage(InBrowser):
    def setUp(self) -> None:
        super().setUp()
        self.manager = self.enterContext(manager(free_port()))
        self.browser("goto", url(self.manager.port, "/"))

    def give_token(self, token: str) -> None:
        self.browser("fill", "#token", token)
        self.browser("click", "#login button")

    def test_it_shows_nothing_without_the_token_and_keeps_it_for_the_tab_alone(self) -> None:
        self.expect("#connection", "Locked")
        for wrong in ("wrong", "неверный"):
            self.give_token(wrong)
            self.expect("#login label", "Admin token")
            self.expect("#notice", "The manager refused that token")
            self.assertEqual(self.texts("#cluster"), [])

        self.give_token(TOKEN)
        self.expect("#tree-summary", "No node has joined")
        self.browser("goto", url(self.manager.port, "/"))
        self.expect("#connection", "Live")

        self.assertEqual(self.texts("#login, #notice, #demo"), [])
        self.assertEqual(self.browser("evaluate", "[localStorage.length, document.cookie]"), [0, ""])
        self.assertNotIn(TOKEN, " ".join(self.browser("seen", "requests")))

    def test_it_follows_a_cluster_through_traffic_and_a_killed_node(self) -> None:
        root = self.enterContext(scratch())
        (root / "file").write_bytes(bytes(100 << 10))
        origin = self.enterContext(static_origin(root)).port
        a, b, c = (
            self.enterContext(node(origin, *LONG_DEADLINE, *membership(name, self.manager.port))) for name in "abc"
        )
        self.give_token(TOKEN)
        self.expect("#nodes .state", *["Healthy"] * 3)
        self.expect("#tree .rtt text", *[r"[\d.]+ ms$"] * 2)
        self.assertCountEqual(self.texts("#tree .node text"), "abc")
        self.assertEqual(self.texts("#groups, #budget, .placement, .head"), [])

        for server in (a, a, a, a, b):
            get(server.port, "/file")
        self.expect("[data-label='Hit ratio']", "75.0% 3 of 4", "0.0% 0 of 1", "\N{EN DASH} 0 of 0")
        self.expect("[data-label='From memory'] small", "300 KiB", "0 B", "0 B")
        self.expect("[data-label='From peers'] small", "0 B", "100 KiB", "0 B")
        self.expect("[data-label='From origin'] small", "100 KiB", "0 B", "0 B")
        self.expect("#totals dd", "3 of 3", "60.0%", ".* 5 in all", ".* 500 KiB", ".* 100 KiB", r"2\d\d KiB of 1.5 GiB")

        def shows_a_rate() -> object:
            get(a.port, "/file")
            return re.match(r"[\d.]+ [KM]iB/s", self.texts("[data-label='From memory']")[0])

        wait_until(shows_a_rate, "node a's traffic to show")

        c.process.kill()
        self.expect("#nodes .state", "Healthy", "Healthy", "Left")
        self.expect("#tree .rtt text", r"[\d.]+ ms$")
        self.assertCountEqual(self.texts("#tree .node text"), "ab")
        self.assertEqual(self.servers(), {address(self.manager.port)})

    def test_it_shows_a_node_alone_and_then_in_a_group(self) -> None:
        root = self.enterContext(scratch())
        (root / "file").write_bytes(bytes(100 << 10))
        origin = self.enterContext(static_origin(root)).port
        port = self.enterContext(manager(free_port(), "--theta", "2")).port
        self.browser("goto", url(port, "/"))
        self.give_token(TOKEN)
        nodes = {"a": self.enterContext(node(origin, "--placement", "group", *membership("a", port)))}
        self.expect("#routes", "In no group, and caching alone: a$")

        # With a third node, the group would depend on the shape of the tree.
        nodes["b"] = self.enterContext(node(origin, "--placement", "group", *membership("b", port)))
        wait_until(lambda: has_joined(port, nodes, BEARER), "a tree over the nodes")
        self.expect("#routes h3", re.escape(f"/ from {url(origin)}"))
        self.expect("#routes li", "a, b head: [ab]$")
        self.assertEqual(self.texts("#routes p"), [])
        routes, head = self.browser("evaluate", "[routes.innerText, tree.querySelector('.head text').textContent]")
        self.assertIn(f"head: {head}", routes)

        get(nodes[head].port, "/file")
        self.expect("#nodes .placement", *[r"group, [\d.]+ (Ki)?B kept$"] * 2)
        wait_until(lambda: "KiB kept" in " ".join(self.texts("#nodes .placement")), "the file to be kept")
        self.assertEqual(self.texts("#budget"), [])

    def test_it_says_when_the_manager_is_unreachable_and_recovers(self) -> None:
        self.give_token(TOKEN)
        self.expect("#connection", "Live")

        self.manager.process.kill()
        self.expect("#notice", "The manager does not answer.* The figures below are from")

        self.enterContext(manager(self.manager.port))
        self.expect("#connection", "Live")
        self.assertEqual(self.texts("#notice"), [])


def member(name: str, uptime: int = 100, hits: int = 0, warnings: tuple[str, ...] = (), **fields) -> dict:
    vitals = {
        "version": name,
        "uptime_seconds": uptime,
        "requests": {"hit": hits},
        "served_bytes": {"memory": hits << 10},
        "origin_received_bytes": 0,
        "memory_used_bytes": 0,
        "memory_limit_bytes": 1 << 20,
        "kept_bytes": 0,
        "troubles": warnings,
    }
    return {"name": name, "url": name, "placement": "pool", "epoch": 7, "phase": "ready", "vitals": vitals} | fields


class StatusPageOnMockedTopology(InBrowser):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.port = cls.enterClassContext(manager(free_port())).port

    def answer(self, nodes: list[dict], links=(), status: int = 200, groups=()) -> None:
        tree = [{"a": a, "b": b, "rtt_ms": 12.5} for a, b in links]
        topology = {"epoch": 7, "nodes": nodes, "tree": tree, "groups": list(groups), "budget": None}
        self.browser("mock", url(self.port, "/v1/topology"), status, topology)

    def show(self, nodes: list[dict], links=(), status: int = 200, groups=()) -> None:
        self.answer(nodes, links, status, groups)
        self.browser("goto", url(self.port, "/"))

    def test_names_and_warnings_stay_text(self) -> None:
        names = ["<img src=x>", '"><b id=x>', "</text><a>&amp;", "__proto__"]
        warning = "<script>document.title = 'run'</script>"
        self.show([member(name, warnings=(warning,)) for name in names], itertools.pairwise(names))

        self.expect("#nodes td:nth-child(2)", *[f".*{re.escape(warning)}"] * len(names))
        self.assertCountEqual(self.texts("#nodes th"), [f"{name} {name}" for name in names])
        self.assertCountEqual(self.texts("#tree .node text"), names)
        self.assertIsNone(self.browser("evaluate", "document.querySelector('main :is(img, #x, a, script)')"))

    def test_it_shows_each_unhealthy_state(self) -> None:
        nodes = [
            member("a"),
            member("b", epoch=5),
            member("c", phase="draining"),
            member("d", warnings=("the disk is failing or slow",)),
            member("e", epoch=0, phase=None, vitals=None),
        ]
        self.show(nodes)
        healths = ("Healthy", "Behind 2 epochs behind", "Draining", "In trouble the disk is failing", "Silent")
        self.expect("#nodes td:nth-child(2)", *healths)
        self.expect("#nodes .state", *["Silent"] * 5)  # The mock's statistics never change.

    def test_the_hit_ratio_counts_stale_hits_and_leaves_out_what_is_never_cached(self) -> None:
        counted = member("a")
        outcomes = ("hit", "stale", "revalidated", "partial", "miss", "pass", "error", "preflight")
        counted["vitals"]["requests"] = {outcome: 1 << index for index, outcome in enumerate(outcomes)}
        self.show([counted])
        self.expect("[data-label='Hit ratio']", "9.7% 3 of 31")

    def test_rates_go_by_the_node_s_clock_and_begin_again_at_a_restart(self) -> None:
        rates = "[data-label='Requests'], [data-label='From memory']"
        self.show([member("a", uptime=100, hits=1000)])
        self.expect(rates, "\N{EN DASH} 1k", "\N{EN DASH}")
        self.answer([member("a", uptime=110, hits=1500)])
        self.expect(rates, "50/s", "50 KiB/s")
        self.answer([member("a", uptime=1, hits=10)])
        self.expect(rates, "\N{EN DASH} 10 in all", "\N{EN DASH}")
        self.answer([member("a", uptime=3, hits=24)])
        self.expect(rates, "7/s", "7 KiB/s")

    def test_it_names_the_node_that_a_group_leaves_out(self) -> None:
        group = {"route": "/", "origin": "http://o", "root": "c", "head": "b", "members": ["b", "a"]}
        nodes = [member(name, placement="group") for name in "abc"] + [member("d")]
        self.show(nodes, itertools.pairwise("abcd"), groups=[group | {"parents": {"a": "b"}}])
        self.expect("#routes li", "a, b head: b$")
        self.expect("#routes p", "In no group, and caching alone: c$")

    def test_it_says_when_no_manager_leads(self) -> None:
        self.show([], status=503)
        self.expect("#notice", "No manager leads")

    def test_labels_are_legible_and_apart_in_any_tree_on_any_screen(self) -> None:
        names = [f"edge-{index}" for index in range(50)]
        shapes = {
            "one": (names[:1], []),
            "chain": (names, list(itertools.pairwise(names))),
            "star": (names, [(names[0], name) for name in names[1:]]),
            "bush": (names, [(names[index * 7 % 11 * index // 11], names[index]) for index in range(1, 50)]),
            "forest": (names, [(names[index // 3], names[index]) for index in range(1, 50) if index % 7]),
        }
        for width in (360, 1280):
            self.browser("newTab", {"viewport": {"width": width, "height": 800}})
            for shape, (members, links) in shapes.items():
                with self.subTest(shape=shape, width=width):
                    self.show([member(name) for name in members], links)
                    self.expect("#tree .rtt text", *["12.5 ms"] * len(links))
                    self.expect("#tree .node text", *["edge-"] * len(members))
                    boxes = self.browser("evaluate", LABEL_BOXES)
                    self.assertGreaterEqual(min(box["height"] for box in boxes), 9)
                    for a, b in itertools.combinations(boxes, 2):
                        gaps = (a["left"] - b["right"], b["left"] - a["right"], a["top"] - b["bottom"])
                        self.assertGreater(max(*gaps, b["top"] - a["bottom"]), 0, "two labels meet")
                    self.assertLessEqual(self.browser("evaluate", "document.documentElement.scrollWidth"), width)


class Demo(InBrowser):
    def open(self, *flags: str) -> set[str]:
        """Returns the addresses of the manager and the nodes."""
        demo = self.enterContext(started([spancast_binary(), "demo", *flags]))
        demo.wait_until(lambda: "Ctrl-C" in demo.stdout.read_text(), "the demo to start")
        addresses = re.findall(r"^(?:manager|node \w) +http://([^/]+)", demo.stdout.read_text(), re.MULTILINE)
        self.browser("goto", f"http://{addresses[0]}/")
        return set(addresses)

    def expect_play(self, story: str) -> None:
        self.expect("#plays li:first-child", story)
        wait_until(lambda: self.browser("evaluate", "video.currentTime > 0.3 && video.videoWidth"), "the clip to play")

    def test_the_clip_plays_from_the_origin_then_a_peer_then_memory(self) -> None:
        addresses = self.open()
        self.expect("#choices button", *[r"Node [abc] [\d.]+ ms$"] * 3)
        (_, nearest, *_), (_, other, *_), _ = choices = [text.split() for text in self.texts("#choices button")]
        rtts = [float(words[2]) for words in choices]
        self.assertEqual(rtts, sorted(rtts))
        self.expect("#picked", f".* {nearest}, the nearest")
        self.expect_play(f"Node {nearest} fetched it from the origin .*detail=origin")

        for story in ("fetched it from a peer .*detail=peer", "had it in memory spancast; hit"):
            self.browser("click", "#choices button:nth-child(2)")
            self.expect_play(f"Node {other} {story}")

        self.expect("#choices [aria-pressed=true]", f"Node {other}")
        self.expect("#totals > :nth-child(2) dd", "33.3% 1 of 3")
        self.assertEqual(self.servers(), addresses)

    def test_a_large_file_is_streamed_by_the_video_element(self) -> None:
        folder = self.enterContext(scratch())
        self.assertGreater(make_film(folder).stat().st_size, 2 << 20)
        self.open("--dir", str(folder))
        self.expect_play("Node . fetched it from the origin")
        self.assertRegex(self.browser("evaluate", "video.src"), r"^http://.*/film\.mp4$")

    def test_it_says_when_the_file_is_no_video(self) -> None:
        folder = self.enterContext(scratch())
        (folder / "notes.txt").write_text("no video")
        self.open("--dir", str(folder))
        self.expect("#plays li", "This browser cannot play /notes.txt", "Node . fetched it from the origin")


@dataclass(frozen=True)
class Cluster:
    manager: int
    urls: dict[str, str]
    processes: dict[str, Process]


@contextlib.contextmanager
def three_node_cluster(root: Path, env: Mapping[str, str]) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(static_origin(root)).port
        cluster, port = Cluster(stack.enter_context(manager(free_port())).port, {}, {}), free_port()
        for name, host in HOSTS.items():
            command = [spancast_binary(), "serve", "--origin", url(origin), "--cors-origin", "*"]
            command += ["--listen", f"{host}:{port}", "--admin-listen", address(free_port())]
            command += membership(name, cluster.manager)
            cluster.urls[name] = f"http://{host}:{port}"
            cluster.processes[name] = stack.enter_context(started(command, env=env))
        wait_until(lambda: has_joined(cluster.manager, HOSTS, BEARER), "a tree over the nodes")
        with connect(cluster.manager) as connection:
            connection.request("POST", "/v1/rtt", json.dumps({"rtt_ms": VIEWER_RTT_MS}))
            assert connection.getresponse().status == 204
        yield cluster


class Players(InBrowser):
    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.root, site = cls.enterClassContext(scratch()), cls.enterClassContext(scratch())
        cls.show = cls.root / "show"
        cls.show.mkdir()
        film = make_film(cls.show)
        for name, packaging in PACKAGINGS.items():
            run("ffmpeg", "-nostdin", "-v", "error", "-i", film, "-c", "copy", *packaging.split(), cls.show / name)
        for file in (FILES / "player.html", *(cls.modules / script for script in PLAYER_SCRIPTS)):
            shutil.copy(file, site)
        cls.site = cls.enterClassContext(static_origin(site)).port

    def cluster(self, **env: str) -> Cluster:
        return self.enterContext(three_node_cluster(self.root, SECRETS | env))

    def write_master(self, *lines: str) -> None:
        (self.show / "master.m3u8").write_text("\n".join(("#EXTM3U", *lines, "")))

    def play(self, player: str, source: str) -> None:
        self.browser("goto", url(self.site, "/player.html"))
        self.browser("evaluate", f"players[{json.dumps(player)}]({json.dumps(source)})")

    def progress(self) -> dict:
        progress = self.browser("evaluate", "progress()")
        self.assertEqual(progress["failures"], [], "the player gave up")
        return progress

    def play_to(self, seconds: float) -> None:
        wait_until(lambda: self.progress()["played"] >= seconds, f"the film to play to {seconds} s", 60)
        self.assertGreaterEqual(self.progress()["frames"], (seconds - 1) * FRAME_RATE)

    def segments(self) -> list[str]:
        return [it for it in self.browser("seen", "responses") if it.endswith((".ts", ".m4s"))]

    def expect_to_outlive_its_node(self, cluster: Cluster, player: str, path: str) -> None:
        self.play(player, cluster.urls["a"] + path)
        self.play_to(1)
        wait_until(lambda: self.segments()[-1].startswith(cluster.urls["c"]), "the manager's first choice to serve")

        cluster.processes["c"].kill()
        buffered, loaded = self.progress()["buffered"], len(self.segments())
        self.assertLess(buffered, SECONDS - 10, "the player needs no node any more")
        self.play_to(buffered + 4)

        later = {f"http://{urlsplit(it).netloc}" for it in self.segments()[loaded:]} - {cluster.urls["c"]}
        self.assertEqual(later, {cluster.urls["b"]}, "the manager's second choice did not take over")

    def test_steered_hls_js_keeps_playing_when_its_node_is_killed(self) -> None:
        cluster = self.cluster()
        self.write_master(
            f'#EXT-X-CONTENT-STEERING:SERVER-URI="{url(cluster.manager, "/steering/hls")}",PATHWAY-ID="a"',
            *(f'{VARIANT},PATHWAY-ID="{name}"\n{base}/show/film.m3u8' for name, base in cluster.urls.items()),
        )
        self.expect_to_outlive_its_node(cluster, "hls.js", "/show/master.m3u8")

    def test_signed_hls_js_on_cloned_pathways_keeps_playing_when_its_node_is_killed(self) -> None:
        cluster = self.cluster(**SIGNING)
        self.write_master(
            f'#EXT-X-CONTENT-STEERING:SERVER-URI="{url(cluster.manager, "/steering/hls?base=cdn")}",PATHWAY-ID="cdn"',
            f'{VARIANT},PATHWAY-ID="cdn"\nfilm.m3u8',
        )
        self.expect_to_outlive_its_node(cluster, "hls.js", signed("/show/master.m3u8"))

    def test_steered_dash_js_keeps_playing_when_its_node_is_killed(self) -> None:
        cluster = self.cluster()
        bases = [f'<BaseURL serviceLocation="{name}">{base}/show/</BaseURL>' for name, base in cluster.urls.items()]
        server = url(cluster.manager, "/steering/dash")
        steering = f'<ContentSteering defaultServiceLocation="a" queryBeforeStart="true">{server}</ContentSteering>'
        plain = (self.show / "film.mpd").read_text()
        steered = plain.replace("<Period", f"{''.join(bases)}<Period").replace("</MPD>", f"{steering}</MPD>")
        (self.show / "steered.mpd").write_text(steered)
        self.expect_to_outlive_its_node(cluster, "dash.js", "/show/steered.mpd")

    def test_each_player_follows_the_manager_s_redirect_and_plays_on_one_signed_url(self) -> None:
        cluster = self.cluster(**SIGNING)
        self.write_master(VARIANT, "film.m3u8")
        for player, file in {"hls.js": "master.m3u8", "dash.js": "film.mpd", "video": "film.mp4"}.items():
            with self.subTest(player=player):
                self.play(player, url(cluster.manager, f"/r/show/{file}"))
                wait_until(lambda: self.browser("evaluate", "failures"), "the bare URL to be refused")

                earlier = len(self.browser("seen", "responses"))
                self.play(player, url(cluster.manager, "/r" + signed(f"/show/{file}")))
                self.play_to(2)
                media = [it for it in self.browser("seen", "responses")[earlier:] if "/show/" in it]
                self.assertEqual({f"http://{urlsplit(it).netloc}" for it in media}, {cluster.urls["c"]})

    def test_another_site_s_page_picks_a_node_that_answers(self) -> None:
        cluster = self.cluster()
        for name in "ac":
            cluster.processes[name].kill()
        self.browser("goto", url(self.site, "/player.html"))
        picked = self.browser("evaluate", f"import('{url(cluster.manager, '/spancast.js')}').then(it => it.pick())")
        self.assertEqual(picked["url"], cluster.urls["b"])
        self.play("video", f"{picked['url']}/show/film.mp4")
        self.play_to(1)
