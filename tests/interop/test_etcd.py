"""Managers on a real etcd: they elect one leader, and no purge that was acknowledged is ever lost.

Once the nodes hold the clips, the origin's bytes change under the same ETag. A node then shows the
new edition of a clip only if it has dropped the old one.
"""

import contextlib
import hashlib
import http.client
import itertools
import json
import os
import random
import signal
import ssl
import struct
import threading
import time
import unittest
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from etcd_servers import Client, encode, issue, members, proxy, under
from harness import BEARER, SECRETS, Node, manager, membership, metric, node
from servers import (
    Response,
    Server,
    connect,
    fetch,
    free_port,
    get,
    has_joined,
    manager_command,
    scratch,
    serving,
    static_origin,
    url,
    wait_until,
)

CLIP_SIZE = 16 << 10
CLIPS = [f"/clip-{index}" for index in range(60)]
NEVER_PURGED = "/kept"
OLD, NEW = "old", "new"
ACKNOWLEDGED = (200, 202)


def clip(path: str, edition: str) -> bytes:
    return random.Random(f"{path} {edition}").randbytes(CLIP_SIZE)


def edition_of(path: str, response: Response) -> str:
    for edition in (OLD, NEW):
        if (response.status, response.body) == (200, clip(path, edition)):
            return edition
    raise AssertionError(f"{path}: status {response.status}, and {len(response.body)} bytes of neither edition")


def send_purge(connection: http.client.HTTPConnection, path: str) -> None:
    connection.request("POST", "/v1/purge", json.dumps({"url": path}), BEARER | {"Content-Type": "application/json"})


def purge(through: Server, path: str) -> Response:
    with connect(through.port) as connection:
        send_purge(connection, path)
        return Response.read(connection)


def leads(candidate: Server) -> bool:
    return metric(candidate.port, "spancast_manager_leader") == 1


def status(member: Node) -> dict:
    return json.loads(get(member.admin, "/v1/status", BEARER))


def slots(through: Server) -> int:
    """How many slots the budget state covers; 0 until a leader has closed one."""
    response = fetch(through.port, "/v1/topology", BEARER)
    budget = response.status == 200 and json.loads(response.body)["budget"]
    return budget["slots"] if budget else 0


class Cluster:
    """An origin, etcd, three managers and the nodes that a test adds. Each can be killed and started again."""

    def __init__(self, stack: contextlib.ExitStack, *manager_flags: str) -> None:
        self.stack = stack
        self.manager_flags = manager_flags
        self.home: Path = stack.enter_context(scratch())
        self.root: Path = stack.enter_context(scratch())
        self.publish(OLD)
        self.origin = stack.enter_context(static_origin(self.root)).port
        self.etcd_port, self.etcd_peer_port = free_port(), free_port()
        self.start_etcd()
        self.manager_ports = [free_port() for _ in range(3)]
        self.start_managers()
        self.nodes: dict[str, Node] = {}
        self.peer_ports: dict[str, int] = {}
        # For each acknowledged purge, the nodes that were said to have applied it.
        self.purged: dict[str, list[str]] = {}

    def publish(self, edition: str) -> None:
        for path in [*CLIPS, NEVER_PURGED]:
            file = self.root / path.lstrip("/")
            file.write_bytes(clip(path, edition))
            os.utime(file, (1e9, 1e9))  # nginx makes its ETag from the time and the size.

    def start_etcd(self) -> None:
        clients, peers = url(self.etcd_port), url(self.etcd_peer_port)
        command = [
            *("etcd", "--name", "only", "--data-dir", str(self.home / "etcd"), "--initial-cluster", f"only={peers}"),
            *("--listen-client-urls", clients, "--advertise-client-urls", clients),
            *("--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers),
            *("--heartbeat-interval", "20", "--election-timeout", "200", "--logger", "zap", "--log-level", "error"),
        ]
        self.etcd = self.stack.enter_context(serving(command, self.etcd_port))
        self.etcd.process.wait_until(lambda: fetch(self.etcd_port, "/health").status == 200, "etcd to be healthy")

    def start_managers(self) -> None:
        flags = ("--etcd", url(self.etcd_port), *self.manager_flags)
        self.managers = [self.stack.enter_context(manager(port, *flags)) for port in self.manager_ports]

    def start_node(self, name: str, *flags: str) -> Node:
        peer_port = self.peer_ports.setdefault(name, free_port())
        member = membership(name, *self.manager_ports, peer_port=peer_port)
        self.nodes[name] = self.stack.enter_context(node(self.origin, *member, "--threads", "1", *flags))
        return self.nodes[name]

    def start_disk_node(self) -> Node:
        return self.start_node("disk", "--disk", str(self.home / "disk"), "--disk-size", "256MiB")

    def kill_node(self, name: str) -> None:
        self.nodes.pop(name).process.kill()

    def leader(self, among: Collection[Server] = ()) -> Server:
        """Wait for one of the managers to lead."""
        leaders: list[Server] = []

        def is_elected() -> bool:
            leaders.extend(filter(leads, among or self.managers))
            return bool(leaders)

        wait_until(is_elected, "a manager to lead")
        if len(leaders) > 1:
            raise AssertionError(f"{len(leaders)} managers lead")
        return leaders[0]

    def others(self, than: Server) -> list[Server]:
        return [other for other in self.managers if other != than]

    def wait_for_tree(self, through: Server) -> None:
        wait_until(lambda: has_joined(through.port, self.nodes, BEARER), f"a tree over {', '.join(self.nodes)}")

    def fill_caches(self) -> None:
        """Leave the old edition in every cache, and the new one at the origin."""
        for each in self.managers:
            self.wait_for_tree(each)
        paths = [*CLIPS, NEVER_PURGED]
        for member, path in itertools.product(self.nodes.values(), paths):
            get(member.port, path)
        if disk := self.nodes.get("disk"):
            size = len(paths) * CLIP_SIZE
            wait_until(
                lambda: metric(disk.admin, "spancast_disk_written_bytes_total") >= size, "the disk to be written"
            )
        etag = fetch(self.origin, NEVER_PURGED).headers["ETag"]
        self.publish(NEW)
        reissued = fetch(self.origin, NEVER_PURGED)
        assert (edition_of(NEVER_PURGED, reissued), reissued.headers["ETag"]) == (NEW, etag)

    def is_acknowledged(self, path: str, response: Response) -> bool:
        """Record the response to a purge. The only other one allowed is 503."""
        if response.status in ACKNOWLEDGED:
            self.purged[path] = json.loads(response.body)["applied"]
        elif response.status != 503:
            raise AssertionError(f"{response.status} for a purge: {response.body!r}")
        return path in self.purged

    def purge_until_acknowledged(self, path: str, through: Iterable[Server]) -> None:
        """Try the managers in turn until one acknowledges the purge."""
        turns = itertools.cycle(through)

        def attempt() -> bool:
            try:
                return self.is_acknowledged(path, purge(next(turns), path))
            except (ConnectionError, http.client.IncompleteRead):
                return False

        wait_until(attempt, f"a manager to take the purge of {path}")

    @contextlib.contextmanager
    def viewers(self) -> Iterator[None]:
        """Keep each node busy with hits and misses. None may fail, or show what that node is known to have purged."""
        stop = threading.Event()

        def watch(name: str, member: Node) -> int:
            rng, count = random.Random(name), 0
            with connect(member.port, seconds=5) as connection:
                while not stop.wait(0.005):
                    path, count = rng.choice(CLIPS), count + 1
                    is_cold = count % 4 == 0
                    must_be_new = is_cold or name in self.purged.get(path, ())
                    connection.request("GET", f"{path}?{name}-{count}" if is_cold else path)
                    if edition_of(path, Response.read(connection)) == OLD and must_be_new:
                        raise AssertionError(f"{name} served {path} after its purge")
            return count

        with ThreadPoolExecutor(len(self.nodes)) as pool:
            watching = [pool.submit(watch, *named) for named in self.nodes.items()]
            try:
                yield
            finally:
                stop.set()
            counts = [viewer.result() for viewer in watching]
        assert min(counts) >= 20, f"the viewers made too few requests to show anything: {counts}"


@contextlib.contextmanager
def warm_cluster(*names: str, disk_node: bool = False) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        cluster = Cluster(stack)
        for name in names:
            cluster.start_node(name)
        if disk_node:
            cluster.start_disk_node()
        cluster.fill_caches()
        yield cluster


class SeveralManagers(unittest.TestCase):
    def expect_edition(self, edition: str, members: Iterable[Node], paths: Collection[str]) -> None:
        self.assertTrue(paths)
        for member in members:
            others = [path for path in paths if edition_of(path, fetch(member.port, path)) != edition]
            self.assertEqual(others, [], f"not the {edition} edition on {status(member)['name']}")

    def expect_the_disk_node_to_catch_up(self, cluster: Cluster) -> None:
        """Peers pass purges on too. With them gone, the node can learn only what the leader has."""
        for name in list(cluster.nodes):
            cluster.kill_node(name)
        returned = cluster.start_disk_node()
        self.expect_edition(NEW, [returned], cluster.purged)
        wait_until(lambda: status(returned)["purges_current"], "the node to catch up")
        kept = fetch(returned.port, NEVER_PURGED)
        self.assertEqual(edition_of(NEVER_PURGED, kept), OLD, "the node dropped what was not purged")
        self.assertIn("hit; detail=disk", kept.headers["Cache-Status"])

    def test_one_of_three_leads_and_the_others_pass_purges_to_it(self) -> None:
        with warm_cluster("a", "b") as cluster:
            leader = cluster.leader()
            followers = cluster.others(leader)

            for follower, path in zip(followers, CLIPS, strict=False):
                response = purge(follower, path)
                self.assertEqual(
                    (response.status, json.loads(response.body)), (200, {"applied": ["a", "b"], "pending": []})
                )

            self.expect_edition(NEW, cluster.nodes.values(), CLIPS[:2])
            self.expect_edition(OLD, cluster.nodes.values(), CLIPS[2:])
            stored = [metric(each.port, "spancast_manager_purges_total") for each in (leader, *followers)]
            self.assertEqual(stored, [2, 0, 0])
            self.assertEqual(cluster.leader(), leader)

    def test_a_leader_killed_under_load_costs_no_request_and_no_purge(self) -> None:
        with warm_cluster("a", "b", disk_node=True) as cluster:
            old = cluster.leader()
            old_epoch = metric(old.port, "spancast_manager_epoch")
            cluster.kill_node("disk")

            def purge_in_turn(index: int) -> None:
                # By now many purges have been acknowledged, and the other threads have some in flight.
                if index == len(CLIPS) // 2:
                    old.process.leader.kill()
                cluster.purge_until_acknowledged(CLIPS[index], random.Random(index).sample(cluster.managers, 3))

            with cluster.viewers(), ThreadPoolExecutor(4) as pool:
                list(pool.map(purge_in_turn, range(len(CLIPS))))
                new = cluster.leader(among=cluster.others(old))
                cluster.wait_for_tree(new)

            self.assertGreater(metric(new.port, "spancast_manager_purges_total"), 0)
            self.assertGreater(min(status(member)["epoch"] for member in cluster.nodes.values()), old_epoch)
            self.expect_edition(NEW, cluster.nodes.values(), CLIPS)
            self.expect_the_disk_node_to_catch_up(cluster)

    def test_a_leader_that_wakes_after_its_lease_can_neither_push_nor_store(self) -> None:
        with warm_cluster("a", "b", disk_node=True) as cluster, contextlib.ExitStack() as stack:
            old = cluster.leader()
            old_epoch = metric(old.port, "spancast_manager_epoch")
            rebuilds = metric(old.port, "spancast_manager_rebuilds_total")
            old.process.leader.send_signal(signal.SIGSTOP)
            # The cluster changes while it sleeps, so it would have a new tree to push.
            cluster.kill_node("disk")
            new = cluster.leader(among=cluster.others(old))
            cluster.wait_for_tree(new)
            new_epoch = metric(new.port, "spancast_manager_epoch")
            cluster.purge_until_acknowledged(CLIPS[0], [new])

            # These wait in its sockets, and race its discovery that the lease is gone.
            waiting = {path: stack.enter_context(connect(old.port)) for path in CLIPS[1:9]}
            for path, connection in waiting.items():
                send_purge(connection, path)
            old.process.leader.send_signal(signal.SIGCONT)
            self.assertFalse(leads(old))
            for path, connection in waiting.items():
                cluster.is_acknowledged(path, Response.read(connection))
            cluster.purge_until_acknowledged(CLIPS[9], [old])
            wait_until(lambda: metric(old.port, "spancast_manager_nodes") == 2, "the old leader to see the change")
            cluster.wait_for_tree(old)

            self.assertEqual(cluster.leader(), new)
            self.assertGreater(new_epoch, old_epoch)
            self.assertGreaterEqual(min(status(member)["epoch"] for member in cluster.nodes.values()), new_epoch)
            self.assertEqual(metric(old.port, "spancast_manager_rebuilds_total"), rebuilds)
            self.assertEqual(metric(old.port, "spancast_manager_purges_total"), 0)
            self.expect_edition(NEW, cluster.nodes.values(), cluster.purged)
            self.expect_the_disk_node_to_catch_up(cluster)

    def test_the_purge_log_outlives_every_manager(self) -> None:
        with warm_cluster(disk_node=True) as cluster:
            cluster.kill_node("disk")
            for path in CLIPS[:10]:
                cluster.purge_until_acknowledged(path, cluster.managers)

            for each in cluster.managers:
                each.process.kill()
            cluster.start_managers()
            cluster.purge_until_acknowledged(CLIPS[10], [cluster.leader()])

            self.expect_the_disk_node_to_catch_up(cluster)
            self.expect_edition(OLD, cluster.nodes.values(), CLIPS[11:])

    def test_a_new_leader_continues_from_the_stored_budget_state(self) -> None:
        with contextlib.ExitStack() as stack:
            cluster = Cluster(stack, "--budget", "0.01", "--slot", "200ms")
            for name in "ab":
                cluster.start_node(name, "--placement", "budget")
            old = cluster.leader()
            # More than a leader that began again could count before it is asked.
            wait_until(lambda: slots(old) >= 25, "25 slots to pass")
            before = slots(old)

            old.process.kill()
            new = cluster.leader(among=cluster.others(old))
            wait_until(lambda: slots(new), "the new leader to close a slot")

            self.assertGreater(slots(new), before)

    def test_without_etcd_nodes_serve_and_purges_are_refused_until_it_returns(self) -> None:
        with warm_cluster("a", "b") as cluster:
            a, b = cluster.nodes.values()
            with cluster.viewers():
                cluster.etcd.process.kill()
                # At first the leader has not noticed.
                self.assertEqual([purge(each, CLIPS[0]).status for each in cluster.managers], [503] * 3)
                wait_until(lambda: not any(map(leads, cluster.managers)), "the leader to step down")
                for each in cluster.managers:
                    self.assertEqual(purge(each, CLIPS[0]).status, 503)
                    self.assertEqual(fetch(each.port, "/v1/topology", BEARER).status, 503)
                    self.assertEqual(fetch(each.port, f"/r{CLIPS[0]}").status, 307)
                self.expect_edition(OLD, (a, b), CLIPS)
                get(a.port, f"{NEVER_PURGED}?cold")
                self.assertIn("detail=peer", fetch(b.port, f"{NEVER_PURGED}?cold").headers["Cache-Status"])

                cluster.start_etcd()
                cluster.purge_until_acknowledged(CLIPS[0], cluster.managers)

            self.expect_edition(NEW, (a, b), CLIPS[:1])
            self.expect_edition(OLD, (a, b), [NEVER_PURGED])


MAX_RULES = 65_536
KEPT_REVISIONS = 10_000


def log_of(server: Server) -> str:
    return server.process.stderr.read_text()


def expect_log(server: Server, text: str) -> None:
    server.process.wait_until(lambda: text in log_of(server), f"{text!r} in the log")


@contextlib.contextmanager
def leading_manager(*flags: str) -> Iterator[Server]:
    with manager(free_port(), *flags) as server:
        server.process.wait_until(lambda: leads(server), "the manager to lead")
        yield server


def store_full_log(etcd: Client) -> None:
    """Write the keys of a log that holds as many purges as it can."""
    chain = 1
    etcd.put("/spancast/format", "1")
    etcd.put("/spancast/origin", json.dumps({"sequence": 0, "chain": chain}))
    puts = []
    for sequence in range(MAX_RULES):
        entry = [{"sequence": sequence, "chain": chain}, {"scope": "tag", "digest": [sequence, 7], "soft": False}]
        key = f"/spancast/purges/{sequence:020}"
        puts.append({"request_put": {"key": encode(key), "value": encode(json.dumps(entry))}})
        chain = int.from_bytes(hashlib.sha256(struct.pack("<4Q", chain, sequence, 7, 0)).digest()[:8], "little")
    for start in range(0, MAX_RULES, 128):
        etcd.call("kv/txn", {"success": puts[start : start + 128]})


class EtcdStorage(unittest.TestCase):
    def test_a_full_purge_log_is_loaded_though_that_outlasts_a_lease_and_meets_compactions(self) -> None:
        with members(1) as (member,), scratch() as root, static_origin(root) as origin:
            etcd = Client(member.port)
            store_full_log(etcd)
            pages = []

            def slow_and_compacting(route: str, request: dict) -> tuple[int, bytes]:
                if "range_end" in json.dumps(request):
                    pages.append(request)
                    time.sleep(0.1)
                    etcd.call("kv/compaction", {"revision": etcd.put("/other", "user")})
                return etcd.send(route, request)

            with proxy(slow_and_compacting) as slow, leading_manager("--etcd", slow) as leader:
                self.assertGreater(len(pages), 30)
                self.assertNotIn("cannot stand for election", log_of(leader))
                with node(origin.port, *membership("a", leader.port)) as member_a:
                    wait_until(lambda: metric(member_a.admin, "spancast_purges_total") == MAX_RULES, "every purge")
                    self.assertEqual(purge(leader, "/one-more").status, 200)

                oldest = etcd.call("kv/range", under("/spancast/purges") | {"limit": 1})
                self.assertEqual(oldest["count"], str(MAX_RULES))
                self.assertEqual(oldest["kvs"][0]["key"], encode(f"/spancast/purges/{1:020}"))

    def test_only_old_history_is_compacted_and_a_refusal_is_logged_once(self) -> None:
        with members(1) as (member,):
            etcd = Client(member.port)
            with ThreadPoolExecutor(4) as pool:
                newest = max(pool.map(lambda _: etcd.put("/other", "user"), range(KEPT_REVISIONS + 100)))
            refusals = []

            def refuse_three_compactions(route: str, request: dict) -> tuple[int, bytes]:
                if route == "kv/compaction" and len(refusals) < 3:
                    refusals.append(request)
                    return 403, b'{"message": "etcdserver: permission denied", "code": 7}'
                return etcd.send(route, request)

            def is_readable(revision: int) -> bool:
                return etcd.send("kv/range", {"key": encode("/other"), "revision": revision})[0] == 200

            with (
                proxy(refuse_three_compactions) as strict,
                leading_manager("--etcd", strict, "--etcd-history", "1s") as leader,
            ):
                term = etcd.term()
                wait_until(lambda: not is_readable(50), "a compaction")

                self.assertTrue(is_readable(newest - KEPT_REVISIONS + 50))
                self.assertEqual(log_of(leader).count("cannot compact"), 1)
                self.assertEqual(etcd.term(), term)


class EtcdFailures(unittest.TestCase):
    def test_a_frozen_or_dead_member_costs_neither_the_lead_nor_a_purge(self) -> None:
        with members(3) as servers:
            endpoints = ",".join(url(server.port) for server in servers)
            with leading_manager("--etcd", endpoints) as leader:
                survivor = Client(servers[2].port)
                term = survivor.term()

                # The manager moves on to the next member each time, so it meets every fault.
                for index, server in enumerate(servers):
                    server.process.leader.send_signal(signal.SIGSTOP)
                    self.assertEqual(purge(leader, f"/frozen-{index}").status, 200)
                    server.process.leader.send_signal(signal.SIGCONT)
                    Client(server.port).put("/other", "the member has caught up")
                servers[0].process.kill()
                self.assertEqual(purge(leader, "/dead").status, 200)

                self.assertEqual(survivor.term(), term)
                self.assertEqual(len(survivor.values(under("/spancast/purges"))), 4)

    def test_a_write_counts_once_if_its_response_is_lost_and_a_late_copy_changes_nothing(self) -> None:
        with members(1) as (member,), scratch() as root, static_origin(root) as origin:
            etcd = Client(member.port)
            writes = []

            def lose_each_first_response(route: str, request: dict) -> tuple[int, bytes] | None:
                response = etcd.send(route, request)
                if "request_put" in json.dumps(request) and request not in writes:
                    writes.append(request)
                    return None
                return response

            with proxy(lose_each_first_response) as lossy, leading_manager("--etcd", f"{lossy},{lossy}") as leader:
                for name in "ab":
                    with node(origin.port, *membership(name, leader.port)):
                        self.assertIn(purge(leader, f"/{name}").status, ACKNOWLEDGED)
                self.assertGreater(metric(leader.port, "spancast_manager_epoch"), 1)

                late = [etcd.call("kv/txn", write).get("succeeded", False) for write in list(writes)]

                self.assertEqual(set(late), {False})
                self.assertEqual(len(etcd.values(under("/spancast/purges"))), 2)
                self.assertNotIn("no longer leading", log_of(leader))
                self.assertNotIn("cannot stand for election", log_of(leader))


class EtcdSecurity(unittest.TestCase):
    """An etcd that asks for a client certificate, and has a user who may use the keys under /spancast/."""

    PASSWORD = "first pässword"

    def setUp(self) -> None:
        self.home = self.enterContext(scratch())
        issue(self.home, "ca", "/CN=ca", signer=None)
        issue(self.home, "other-ca", "/CN=other-ca", signer=None)
        issue(self.home, "server", "/CN=etcd")
        issue(self.home, "client", "/O=spancast")
        issue(self.home, "named", "/CN=spancast")
        issue(self.home, "stranger", "/O=spancast", signer="other-ca")
        (self.home / "password").write_text(f"{self.PASSWORD}\n")
        (self.home / "wrong").write_text("a wrong guess\n")
        tls = ssl.create_default_context(cafile=self.home / "ca.pem")
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        tls.load_cert_chain(self.home / "client.pem", self.home / "client.key")
        flags = (f"--cert-file={self.home}/server.pem", f"--key-file={self.home}/server.key", "--bcrypt-cost=4")
        trust = ("--client-cert-auth", f"--trusted-ca-file={self.home}/ca.pem")
        (member,) = self.enterContext(members(1, *flags, *trust, tls=tls))
        self.etcd = Client(member.port, tls)

    def turn_authentication_on(self) -> Client:
        """Returns a client that is logged in as root."""
        for user, password in (("root", "root"), ("spancast", self.PASSWORD)):
            self.etcd.call("auth/user/add", {"name": user, "password": password})
            self.etcd.call("auth/role/add", {"name": user})
            self.etcd.call("auth/user/grant", {"user": user, "role": user})
        self.etcd.call("auth/role/grant", {"name": "spancast", "perm": under("/spancast") | {"permType": "READWRITE"}})
        self.etcd.call("auth/enable", {})
        token = self.etcd.call("auth/authenticate", {"name": "root", "password": "root"})["token"]
        return Client(self.etcd.port, self.etcd.tls, token)

    def flags(self, ca: str = "ca", cert: str | None = "client", password: str | None = "password") -> list[str]:
        flags = [f"--etcd=https://127.0.0.1:{self.etcd.port}", f"--etcd-ca={self.home}/{ca}.pem"]
        if cert:
            flags += [f"--etcd-cert={self.home}/{cert}.pem", f"--etcd-key={self.home}/{cert}.key"]
        if password:
            flags += ["--etcd-user=spancast", f"--etcd-password-file={self.home}/{password}"]
        return flags

    def test_a_leader_logs_in_when_authentication_comes_on_and_again_when_its_token_is_void(self) -> None:
        with leading_manager(*self.flags(), "--log-level=debug") as leader:
            term = self.etcd.term()
            root = self.turn_authentication_on()
            self.assertEqual(purge(leader, "/a").status, 200)

            # A change of password makes etcd forget the user's tokens.
            (self.home / "password").write_text("second password\n")
            root.call("auth/user/changepw", {"name": "spancast", "password": "second password"})
            self.assertEqual(purge(leader, "/b").status, 200)

            self.assertEqual(root.term(), term)
            self.assertEqual(log_of(leader).count("logged in to etcd"), 2)
            for secret in (self.PASSWORD, "second password"):
                self.assertNotIn(secret, log_of(leader))

    def test_the_password_can_come_from_the_environment_and_a_new_certificate_needs_no_restart(self) -> None:
        self.turn_authentication_on()
        port = free_port()
        command = manager_command(port, *self.flags(cert="stranger", password=None), "--etcd-user=spancast")
        with serving(command, port, env=SECRETS | {"SPANCAST_ETCD_PASSWORD": self.PASSWORD}) as server:
            expect_log(server, "refused the certificate in --etcd-cert")

            issue(self.home, "stranger", "/O=spancast")
            server.process.wait_until(lambda: leads(server), "the manager to lead")

            self.assertEqual(purge(server, "/a").status, 200)

    def test_a_manager_that_is_refused_says_why(self) -> None:
        self.turn_authentication_on()
        (no_gateway,) = self.enterContext(members(1, "--enable-grpc-gateway=false"))
        for flags, reason in (
            (self.flags(ca="other-ca"), "its certificate is not trusted"),
            (self.flags(cert=None), "it asks for a client certificate"),
            (self.flags(cert="named"), "refuses a client certificate that has a CommonName"),
            (self.flags(password=None), "it asks for a user and a password"),
            (self.flags(password="wrong"), "it refused the password"),
            ([*self.flags(), "--etcd-prefix=/other/"], "needs a role with readwrite permission"),
            (["--etcd", url(no_gateway.port)], "--enable-grpc-gateway=true"),
        ):
            with self.subTest(reason), manager(free_port(), *flags) as refused:
                expect_log(refused, reason)
                self.assertFalse(leads(refused))
                self.assertNotIn("a wrong guess", log_of(refused))
