"""Disks and memory as only a kernel can show them: small, full, read-only and vanishing volumes, slow and failing
system calls, huge pages, and kills."""

import argparse
import contextlib
import json
import os
import random
import socket
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import storage
from harness import Node, metric, run
from servers import KIB, MIB, fetch, free_port, get, logged_origin, node_command, scratch, serving, started, wait_until

HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon")


class WithOrigin(unittest.TestCase):
    def setUp(self):
        self.root, self.home = self.enterContext(scratch()), self.enterContext(scratch())
        self.origin = self.enterContext(logged_origin(self.root))
        self.bodies = {"/clip": os.urandom(MIB), "/film": os.urandom(20 * MIB), "/part": os.urandom(100_000)}
        for path, body in self.bodies.items():
            (self.root / path[1:]).write_bytes(body)

    @contextlib.contextmanager
    def node(self, *flags, under=()):
        port, admin = free_port(), free_port()
        command = node_command(self.origin.port, port, admin, "--drain-delay", "0s", *flags)
        with serving([*under, *command], port) as server:
            get(admin, "/healthz")
            yield Node(port, admin, server.process)

    def view(self, node, *targets):
        """Get the targets, check their bytes, and return how many the origin had a part in."""
        before = len(self.origin.requests())
        for target in targets:
            self.assertTrue(get(node.port, target) == self.bodies[target.partition("?")[0]], target)
        return len({line.split()[3] for line in self.origin.requests()[before:]})

    def problem(self, node):
        return json.loads(get(node.admin, "/v1/status"))["disk"]["disks"][0]["problem"]

    def wait_for_writes(self, node, count):
        wait_until(lambda: metric(node.admin, "spancast_disk_written_bytes_total") >= count, "the writes")


def clips(label, count):
    return [f"/clip?{label}{number}" for number in range(count)]


class Volumes(WithOrigin):
    """The volume is a tmpfs of 80 MiB, in a mount namespace of its own."""

    def setUp(self):
        super().setUp()
        holder = self.enterContext(started(["unshare", "--map-root-user", "--mount", "sleep", "600"]))
        pid = holder.leader.pid
        holder.wait_until(lambda: Path(f"/proc/{pid}/comm").read_text() == "sleep\n", "the namespace")
        self.inside = ["nsenter", "--target", str(pid), "--user", "--mount", "--preserve-credentials"]
        self.volume = self.home / "volume"
        self.volume.mkdir()
        run(*self.inside, "mount", "-t", "tmpfs", "-o", "size=80m", "disk", self.volume)

    def on_volume(self, size="64MiB"):
        return self.node("--memory", "4MiB", "--disk", f"{self.volume}/cache", "--disk-size", size, under=self.inside)

    def fill(self):
        run(*self.inside, "sh", "-c", 'cat /dev/zero >> "$0/filler" 2>/dev/null; true', self.volume)

    def test_restarts_on_a_volume_that_is_kept_full_cost_at_most_a_file_each(self):
        with self.on_volume() as node:
            self.view(node, *clips("old", 20))
            storage.stop(node)
        for _ in range(4):
            self.fill()
            with self.on_volume() as node:
                storage.stop(node)
        with self.on_volume() as node:
            self.assertLessEqual(self.view(node, *clips("old", 20)), 4)

    def test_a_size_above_the_volume_is_fitted_and_goes_on_taking_new_content(self):
        with self.on_volume("1TiB") as node:
            self.assertIn("and not its --disk-size", node.process.stderr.read_text())
            self.view(node, *clips("old", 100))
            self.assertGreater(metric(node.admin, "spancast_disk_used_bytes"), 64 * MIB)
            self.view(node, *clips("new", 20) * 2)
            self.assertEqual(self.view(node, *clips("new", 20)), 0)
            self.assertEqual(metric(node.admin, "spancast_disk_errors_total"), 0)

    def test_a_volume_that_another_fills_is_still_read_and_still_records_purges(self):
        with self.on_volume() as node:
            self.view(node, *clips("old", 20))
            self.wait_for_writes(node, 20 * MIB)
            self.fill()
            for number in range(80):
                run("curl", "-sf", "-d", f'{{"url": "/clip?old{number}0"}}', f"http://127.0.0.1:{node.admin}/v1/purge")
            self.assertEqual(self.view(node, *clips("old", 10)), 0)
        with self.on_volume() as node:
            self.assertEqual(self.view(node, *clips("old", 20)), 1)
            run(*self.inside, "rm", self.volume / "filler")
            wait_until(lambda: metric(node.admin, "spancast_disk_capacity_bytes") == 64 * MIB, "the space to return")
            wait_until(lambda: self.problem(node) is None, "the disk to work")
            self.view(node, *clips("new", 20))
            self.assertEqual(self.view(node, *clips("new", 20)), 0)

    def test_a_read_only_volume_does_not_stop_the_start_and_returns_with_what_it_held(self):
        with self.on_volume() as node:
            self.view(node, *clips("old", 8))
            self.wait_for_writes(node, 8 * MIB)
        run(*self.inside, "mount", "-o", "remount,bind,ro", self.volume)
        with self.on_volume() as node:
            self.assertIn("Read-only file system", self.problem(node))
            self.assertEqual(self.view(node, "/film"), 1)
            run(*self.inside, "mount", "-o", "remount,bind,rw", self.volume)
            wait_until(lambda: self.problem(node) is None, "the disk to work")
            self.assertEqual(self.view(node, *clips("old", 8)), 0)

    def test_a_volume_that_is_unmounted_is_not_replaced_by_the_one_beneath(self):
        elsewhere = self.home / "elsewhere"
        elsewhere.mkdir()
        with self.on_volume() as node:
            self.view(node, *clips("old", 8), "/film")
            self.wait_for_writes(node, 28 * MIB)
            run(*self.inside, "mount", "--move", self.volume, elsewhere)
            wait_until(lambda: "no longer mounted" in (self.problem(node) or ""), "the loss to be noticed")
            self.assertEqual(self.view(node, "/film"), 1)
            self.assertEqual(list(self.volume.iterdir()), [])
            run(*self.inside, "mount", "--move", elsewhere, self.volume)
            wait_until(lambda: self.problem(node) is None, "the disk to work")
            self.assertEqual(self.view(node, *clips("old", 8)), 0)


def injecting(calls, fault, *more):
    """A prefix for a command whose system calls of these kinds get a fault."""
    return [
        "strace",
        "-fqq",
        "--seccomp-bpf",
        "-o",
        "/dev/null",
        *more,
        f"-etrace={calls}",
        f"-einject={calls}:{fault}",
    ]


class SystemCalls(WithOrigin):
    def with_disk(self, under=()):
        return self.node("--memory", "4MiB", "--disk", f"{self.home}/cache", under=under)

    def store_film(self):
        """Returns the film's two files."""
        with self.with_disk() as node:
            self.view(node, "/film")
            storage.stop(node)
        return sorted(storage.files_under(self.home / "cache/block-files"), key=lambda path: -path.stat().st_size)

    def test_slow_writes_hold_up_no_viewer_and_are_reported(self):
        with self.with_disk(injecting("pwritev", "delay_enter=2s")) as node, ThreadPoolExecutor() as viewers:
            bodies = list(viewers.map(lambda number: get(node.port, f"/film?{number}"), range(6)))
            self.assertTrue(bodies == [self.bodies["/film"]] * 6)
            self.assertGreater(metric(node.admin, "spancast_disk_skipped_bytes_total"), 32 * MIB)
            wait_until(lambda: self.problem(node) == "writes are slow", "the disk to be called slow")

    def test_one_slow_read_of_a_head_does_not_orphan_the_title(self):
        first, _ = self.store_film()
        with self.with_disk(injecting("pread64", "delay_enter=900ms:when=1", "-P", str(first))) as node:
            self.assertEqual(fetch(node.port, "/film", {"Range": "bytes=0-9"}).body, self.bodies["/film"][:10])
            self.assertEqual(self.problem(node), "reads are slow")
            wait_until(lambda: self.problem(node) is None, "the disk to work")
            self.assertEqual(len(storage.files_under(self.home / "cache/block-files")), 2)
        with self.with_disk() as node:
            self.assertEqual(self.view(node, "/film"), 0)

    def test_a_failing_read_is_reported_as_what_it_is_and_costs_no_viewer_and_no_file(self):
        first, second = self.store_film()
        with self.with_disk(injecting("pread64", "error=EIO", "-P", str(first), "-P", str(second))) as node:
            self.assertEqual(self.view(node, "/film"), 1)
            self.assertIn("Input/output error", self.problem(node))
        with self.with_disk() as node:
            self.assertEqual(self.view(node, "/film"), 0)

    def test_bytes_are_copied_where_splice_or_sendfile_is_refused(self):
        self.store_film()
        for calls in ("splice,sendfile", "vmsplice"):
            with self.with_disk(injecting(calls, "error=EPERM")) as node:
                self.assertEqual(self.view(node, *["/film"] * 4, *["/clip"] * 3), calls != "vmsplice")
                self.assertIn("copying to sockets", node.process.stderr.read_text())


class Memory(WithOrigin):
    def stall(self, node, target, headers=""):
        """A viewer who asks, and then reads nothing."""
        viewer = self.enterContext(socket.socket())
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
        viewer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1448)
        viewer.connect(("127.0.0.1", node.port))
        viewer.sendall(f"GET {target} HTTP/1.1\r\nHost: a\r\n{headers}\r\n".encode())
        viewer.recv(1, socket.MSG_PEEK)

    def huge_bytes(self):
        """Of the whole machine, mapped or not."""
        return int(HUGE_PAGES.read_text()) * 2 * MIB

    def test_stalled_viewers_pin_no_huge_pages_beyond_the_bounds(self):
        before = self.huge_bytes()
        with self.node("--memory", "32MiB", "--max-memory", "64MiB", "--threads", "1") as node:
            for number in range(150):
                # It is lent only to viewers after the first.
                get(node.port, f"/part?{number}")
                self.stall(node, f"/part?{number}", "Range: bytes=0-32767\r\n")
                for target in clips(f"passing{number}-", 2):
                    get(node.port, target)
            self.assertLessEqual(self.huge_bytes() - before, 64 * MIB)
            self.assertEqual(metric(node.admin, "spancast_requests_shed_total"), 0)

    def test_a_few_survivors_do_not_keep_their_huge_pages(self):
        before, rng = self.huge_bytes(), random.Random(1)
        with self.node("--memory", "32MiB", "--threads", "1") as node:
            for number in range(100):
                for target in [f"/part?{rng.randint(0, number)}" for _ in range(20)] + clips(f"passing{number}-", 2):
                    get(node.port, target)
            self.assertLessEqual(self.huge_bytes() - before, 36 * MIB)


class Kills(unittest.TestCase):
    def test_kills_and_damage_give_no_wrong_byte_and_no_failed_start(self):
        ((is_met, said),) = storage.kills(argparse.Namespace(kills=30, seed=1))
        self.assertTrue(is_met, said)
