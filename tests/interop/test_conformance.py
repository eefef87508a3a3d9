"""One node against the public HTTP caching suite: Mark Nottingham's http-cache-tests, from npm.

A case counts only if those it depends on pass. Left out: cases for browsers only, Surrogate-Control, and
the packaged cases that the suite's authors have since reversed or withdrawn; for those, RFC 9111 decides.
"""

import json
import re
import sys
import unittest
from pathlib import Path

from harness import node, run
from servers import CHECKOUT, environment, free_port, scratch, serving, url

VERSION = "0.4.5"

OUTDATED = re.compile(
    r"""
      age-parse-(nonnumeric|negative|float|prefix-twoline|dup-.*|.*parameter)
    | stale-close-.*
    | status-599-must-understand
    | freshness-max-age-ignore-quoted-all.*
    | invalidate-.*-(location|cl)
    | 304-etag-update-response-(
        Clear-Site-Data|ETag|Content-(Encoding|Location|MD5|Range|Security-Policy|Type)
        |Expires|Public-Key-Pins|Set-Cookie2?|X-Frame.*|X-XSS.*
      )
    """,
    re.VERBOSE,
)

# The suite's origin has no setting for its address, and would listen on every interface.
LOOPBACK_ONLY = """
const { Server } = require('net'), listen = Server.prototype.listen
Server.prototype.listen = function (port) { return listen.call(this, Number(port), '127.0.0.1') }
"""
LIST_CASES = "import groups from './tests/index.mjs'; console.log(JSON.stringify(groups.flatMap(g => g.tests)))"


def install_suite() -> Path:
    prefix = CHECKOUT / f"target/http-cache-tests-{VERSION}"
    finished = prefix / "installed"
    if not finished.exists():
        flags = ("--ignore-scripts", "--no-audit", "--no-fund", "--prefix", prefix)
        run("npm", "install", *flags, f"http-cache-tests@{VERSION}", seconds=600)
        finished.touch()
    return prefix / "node_modules/http-cache-tests"


def run_suite(suite: Path) -> dict[str, object]:
    """Each case's result: `True`, or what went wrong."""
    origin = free_port()
    with scratch() as home:
        preload = home / "loopback.cjs"
        preload.write_text(LOOPBACK_ONLY)
        server = ["node", "--require", str(preload), str(suite / "server/server.mjs")]
        settings = {"npm_config_protocol": "http", "npm_config_port": str(origin), "npm_config_pidfile": "pid"}
        with serving(server, origin, env=settings), node(origin) as cache:
            env = environment({"npm_config_base": url(cache.port), "npm_package_config_id": ""})
            return json.loads(run("node", "--no-warnings", suite / "cli.mjs", cwd=home, env=env, seconds=600))


class Conformance(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        suite = install_suite()
        listed = json.loads(run("node", "--input-type=module", "--eval", LIST_CASES, cwd=suite))
        cls.cases = {case["id"]: case for case in listed}
        cls.results = run_suite(suite)

    def fault(self, name: str) -> str | None:
        if (result := self.results.get(name)) is not True:
            return str(result or "did not run")
        for other in self.cases[name].get("depends_on", []):
            if fault := self.fault(other):
                return f"depends on {other}: {fault}"
        return None

    def expect_share(self, kind: str, floor: float) -> None:
        names = [
            name
            for name, case in self.cases.items()
            if case.get("kind", "required") == kind and not case.get("browser_only") and not OUTDATED.fullmatch(name)
        ]
        faults = [f"  {name}: {fault}" for name in names if (fault := self.fault(name))]
        passed = len(names) - len(faults)
        print(f"{passed} of {len(names)}", *faults, sep="\n", file=sys.stderr)
        self.assertGreaterEqual(passed / len(names), floor, f"too few {kind} cases pass")

    def test_required_behaviour(self) -> None:
        self.expect_share("required", 0.97)

    def test_optimal_behaviour(self) -> None:
        self.expect_share("optimal", 0.85)
