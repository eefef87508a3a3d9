"""A short, seeded `make soak`, and proof that its viewers notice what they are there to notice."""

import random
import unittest

from servers import connect
from soak.ledger import Ledger
from soak.origin import Library, serving_library
from soak.run import soak
from soak.viewers import Viewer


class Soak(unittest.TestCase):
    def test_a_cluster_keeps_its_promises_through_every_fault(self):
        ledger, _ = soak(seconds=40, seed=1)
        self.assertEqual(ledger.details, [])
        self.assertGreater(ledger.counts["requests answered whole"], 200)

    def test_a_viewer_notices_wrong_bytes_purged_bytes_and_failures(self):
        library, ledger = Library(random.Random(1)), Ledger()

        def view(path, believed=library):
            with connect(port) as link:
                Viewer(believed, ledger, random.Random(1)).view(link, "node", path, None)
            return list(ledger.violations)

        with serving_library(library) as port:
            self.assertEqual(view("/0/0.ts"), [])
            other = Library(random.Random(1))
            other.content = lambda path, generation: library.content(path, generation + 1)
            self.assertEqual(view("/0/0.ts", other), ["wrong byte"])
            ledger.floors["/0/1.ts"] = 1
            self.assertEqual(view("/0/1.ts"), ["wrong byte", "purged byte"])
            library.trouble = "cuts bodies"
            self.assertEqual(view("/0/0.ts"), ["wrong byte", "purged byte", "failure without cause"])
