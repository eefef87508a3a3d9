"""Each way to install spancast gives a binary whose demo runs outside the checkout and does what it prints."""

import contextlib
import json
import re
import unittest
from collections.abc import Iterator
from pathlib import Path

from harness import run
from servers import CHECKOUT, environment, scratch, spancast_binary, started

TARGET = CHECKOUT / "target"


def cargo(*arguments: str | Path) -> str:
    return run("cargo", *arguments, cwd=CHECKOUT, seconds=1800)


def install(root: Path, *source: str | Path) -> str:
    """A debug build, so it reuses the dependencies of `cargo test` and leaves the release binary alone."""
    # Cargo names a build after its profile, not its folder. A profile of its own keeps this one and the
    # checkout's from being mistaken for each other.
    apart = ("--config", "profile.dev.package.spancast.debug=false")
    cargo("install", "--locked", "--debug", "--target-dir", TARGET, "--root", root, *apart, *source)
    return str(root / "bin/spancast")


def unpack_crate(folder: Path) -> None:
    cargo("package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", TARGET)
    (package,) = json.loads(cargo("metadata", "--no-deps", "--format-version", "1"))["packages"]
    crate = TARGET / f"package/spancast-{package['version']}.crate"
    # -m: the archive's fixed dates would make an earlier run's build look current.
    run("tar", "-xzmf", crate, "--strip-components", "1", "-C", folder)


class Demo(unittest.TestCase):
    @contextlib.contextmanager
    def demo(self, binary: str) -> Iterator[list[str]]:
        """Run the demo and give the curl commands it prints. It must then stop cleanly on SIGTERM."""
        with started([binary, "demo"]) as process:
            process.wait_until(lambda: b"Ctrl-C" in process.stdout.read_bytes(), "the demo's last line")
            yield re.findall(r"^ *(curl .*)$", process.stdout.read_text(), re.MULTILINE)
            process.leader.terminate()
            self.assertEqual(process.leader.wait(timeout=30), 0, "exit status after SIGTERM")

    def expect_a_miss_a_peer_hit_and_a_hit(self, commands: list[str]) -> None:
        outcomes = ("detail=origin", "detail=peer", "; hit")
        self.assertEqual(len(commands), len(outcomes), commands)
        with scratch() as folder:
            for command, outcome in zip(commands, outcomes, strict=True):
                self.assertRegex(command, r"http://(127\.0\.0\.1|localhost):\d+/")
                headers = run("sh", "-c", command, cwd=folder, env=environment(), seconds=30)
                self.assertRegex(headers, rf"(?m)^(?i:cache-status):.*{outcome}", command)

    def test_an_install_from_git_runs_the_demo(self) -> None:
        """This one tests the last commit, not the working tree."""
        with scratch() as root, self.demo(install(root, "--git", CHECKOUT.as_uri())) as commands:
            self.expect_a_miss_a_peer_hit_and_a_hit(commands)

    def test_an_install_from_the_packaged_crate_runs_the_demo(self) -> None:
        with scratch() as root:
            with scratch() as source:
                unpack_crate(source)
                binary = install(root, "--path", source)
            with self.demo(binary) as commands:
                self.expect_a_miss_a_peer_hit_and_a_hit(commands)

    def test_a_second_demo_finds_free_ports(self) -> None:
        with self.demo(spancast_binary()) as first, self.demo(spancast_binary()) as second:
            self.expect_a_miss_a_peer_hit_and_a_hit(second)
            self.expect_a_miss_a_peer_hit_and_a_hit(first)
