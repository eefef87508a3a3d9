"""A short, seeded `make soak`, and proof that its viewers notice what they are there to notice."""

import random
import unittest
from unittest import mock

from servers import connect
from soak.origin import Library, serving_library
from soak.record import GRACE_SECONDS, Record, link_of
from soak.run import soak
from soak.viewers import Viewer


class Soak(unittest.TestCase):
    def test_a_cluster_keeps_its_promises_through_every_fault(self):
        record, _ = soak(seconds=40, seed=1)
        self.assertEqual(record.details, [])
        self.assertGreater(record.counts["requests completed"], 200)

    def test_a_viewer_notices_wrong_bytes_purged_bytes_and_failures(self):
        library, record = Library(random.Random(1)), Record()

        def view(path, believed=library):
            with connect(port) as link:
                Viewer(believed, record, random.Random(1)).view(link, "node", path, None)
            return list(record.violations)

        with serving_library(library) as port:
            self.assertEqual(view("/0/0.ts"), [])
            other = Library(random.Random(1))
            other.content = lambda path, generation: library.content(path, generation + 1)
            self.assertEqual(view("/0/0.ts", other), ["wrong byte"])
            record.purged("node", {"/0/1.ts": 1}, is_pending=False, since=0)
            self.assertEqual(view("/0/1.ts"), ["wrong byte", "purged byte"])
            library.failure_mode = "cuts bodies"
            self.assertEqual(view("/0/0.ts"), ["wrong byte", "purged byte", "failure without cause"])

    def test_a_pending_node_is_excused_until_it_has_been_reconnected_for_a_while(self):
        with mock.patch("time.monotonic", return_value=0) as clock:
            record = Record()

            def floors_after(seconds):
                clock.return_value += seconds
                return [record.floor(node, "/a") for node in ("named", "unnamed", "frozen", "slow")]

            with record.disturbing(link_of("named"), link_of("unnamed"), "frozen"):
                record.purged("unnamed", {"/a": 1}, is_pending=False, since=0)
                for node in ("named", "frozen", "slow"):
                    record.purged(node, {"/a": 1}, is_pending=True, since=0)
                self.assertEqual(floors_after(0), [0, 1, 1, 0])
                self.assertEqual(floors_after(60), [0, 1, 1, 1])
            self.assertEqual(floors_after(GRACE_SECONDS - 1), [0, 1, 1, 1])
            self.assertEqual(floors_after(2), [1, 1, 1, 1])
