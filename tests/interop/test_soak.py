"""A short, seeded `make soak`, and proof that its viewers notice what they are there to notice."""

import random
import unittest

from servers import connect
from soak.origin import Library, serving_library
from soak.record import Record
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
            record.floors["/0/1.ts"] = 1
            self.assertEqual(view("/0/1.ts"), ["wrong byte", "purged byte"])
            library.failure_mode = "cuts bodies"
            self.assertEqual(view("/0/0.ts"), ["wrong byte", "purged byte", "failure without cause"])
