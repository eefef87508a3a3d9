"""The manager's browser script, run by Node.js against a cluster with a near node, a far one and a broken one."""

import contextlib
import json
import signal
import unittest
from collections.abc import Iterator
from dataclasses import dataclass

from harness import BEARER, Node, manager, membership, node, run
from links import Link, relaying
from servers import Process, environment, fetch, free_port, get, has_joined, scratch, static_origin, url, wait_until

FAR_RTT_MS = 40
FILM, TARGET = b"the whole film", "/film.mp4?from=start"

# Node.js imports no module over HTTP. This loads one as a browser does: it knows the URL that it came from.
CALL_EXPORT = """
import { SourceTextModule } from 'node:vm'
const [url, name] = process.argv.slice(1), response = await fetch(url)
if (!response.headers.get('content-type').startsWith('text/javascript')) throw new Error('not served as a script')
const script = new SourceTextModule(await response.text(), { initializeImportMeta: meta => { meta.url = url } })
await script.link(wanted => { throw new Error(`the script depends on ${wanted}`) })
await script.evaluate()
console.log(JSON.stringify(await script.namespace[name]().catch(failure => ({ error: failure.message }))))
"""


@dataclass(frozen=True)
class Cluster:
    manager: int
    near: Node
    broken: Node
    far_url: str
    way_to_far: Process

    def call(self, export: str):
        """Node.js exits only when its requests have ended, so by then the manager has the script's report."""
        flags = ("--experimental-vm-modules", "--no-warnings", "--input-type=module", "--eval", CALL_EXPORT)
        return json.loads(run("node", *flags, url(self.manager, "/spancast.js"), export, env=environment(), seconds=30))

    def redirects(self) -> set[str]:
        """Where a crowd of viewers is sent. The manager chooses among equals by chance."""
        return {fetch(self.manager, f"/r{TARGET}").headers["Location"] for _ in range(40)}

    def listed(self) -> set[str]:
        return {member["name"] for member in json.loads(get(self.manager, "/v1/nodes"))["nodes"]}


@contextlib.contextmanager
def three_nodes() -> Iterator[Cluster]:
    with scratch() as root, contextlib.ExitStack() as stack:
        (root / "film.mp4").write_bytes(FILM)
        origin = stack.enter_context(static_origin(root)).port
        port = stack.enter_context(manager(free_port())).port
        link = Link(free_port(), FAR_RTT_MS / 1000)
        way_to_far = stack.enter_context(relaying(link))
        stack.enter_context(node(origin, *membership("far", port), "--advertise", url(link.port), port=link.target))
        near, broken = (stack.enter_context(node(origin, *membership(name, port))) for name in ("near", "broken"))
        wait_until(lambda: has_joined(port, ("near", "far", "broken"), BEARER), "a tree over the nodes")
        yield Cluster(port, near, broken, url(link.port), way_to_far)


class Script(unittest.TestCase):
    def expect_the_near_node_after(self, fault: signal.Signals) -> None:
        with three_nodes() as cluster:
            near_url = url(cluster.near.port)
            wait_until(lambda: cluster.far_url + TARGET in cluster.redirects(), "an unguided viewer to be sent far")
            cluster.broken.process.leader.send_signal(fault)

            picked = cluster.call("pick")

            self.assertEqual((picked["name"], picked["url"]), ("near", near_url))
            self.assertEqual(cluster.redirects(), {near_url + TARGET})
            self.assertEqual(get(cluster.near.port, TARGET), FILM)

    def test_it_picks_the_near_node_beside_a_killed_one_and_redirects_follow(self) -> None:
        self.expect_the_near_node_after(signal.SIGKILL)

    def test_it_picks_the_near_node_beside_a_frozen_one_and_redirects_follow(self) -> None:
        self.expect_the_near_node_after(signal.SIGSTOP)

    def test_it_ranks_the_nodes_that_answer_by_their_round_trips(self) -> None:
        with three_nodes() as cluster:
            cluster.broken.process.kill()

            ranked = cluster.call("rank")

            self.assertEqual([member["name"] for member in ranked], ["near", "far"])
            self.assertGreaterEqual(ranked[1]["rttMs"], FAR_RTT_MS)

    def test_it_gives_up_when_a_listed_node_is_silent_and_no_other_is_left(self) -> None:
        with three_nodes() as cluster:
            cluster.near.process.kill()
            cluster.broken.process.kill()
            cluster.way_to_far.leader.send_signal(signal.SIGSTOP)

            self.assertEqual(cluster.call("pick"), {"error": "spancast: no node answers"})
            self.assertIn("far", cluster.listed())
