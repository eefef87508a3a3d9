"""Run the interop tests, as `make interop` does. Arguments are unittest's, such as `-k dash` or `--failfast`."""

import sys
import unittest
from pathlib import Path

from servers import unwind_on_sigterm


class CountingResult(unittest.TextTestResult):
    """Counts passes, which `testsRun` does not give once a fixture has failed."""

    passed = 0

    def addSuccess(self, test: unittest.TestCase) -> None:
        super().addSuccess(test)
        self.passed += 1


class Runner(unittest.TextTestRunner):
    resultclass = CountingResult


def main() -> int:
    unwind_on_sigterm()
    argv = [sys.argv[0], "discover", "--verbose", "--start-directory", str(Path(__file__).parent), *sys.argv[1:]]
    result = unittest.main(module=None, argv=argv, testRunner=Runner, exit=False).result
    # A test that did not run and pass has failed: nothing here may skip.
    others = (result.failures, result.errors, result.skipped, result.expectedFailures, result.unexpectedSuccesses)
    failed = sum(map(len, others))
    print(f"{result.passed} passed, {failed} failed")
    return int(failed > 0 or result.passed == 0)


if __name__ == "__main__":
    raise SystemExit(main())
