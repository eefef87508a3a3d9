"""Abuse a cluster of seven nodes with disks, and verify every byte that it serves.

    make soak ARGS='--seconds 60 --seed 2'

Viewers ask for films, segments and a live channel, while nodes and the manager are killed, frozen and
restarted, a node is overloaded, a disk fills or is emptied, the origin fails and replaces files, purges land
and the config reloads. Partitions cut nodes off from the manager and from each other, but not from viewers or
the origin.

A request may fail, visibly, only if its own node or the origin was failing or its file was replaced or
purged. Once a purge is acknowledged no node may serve the old bytes, except a cut-off node that a 202 names
as pending, until 3 s after it can reach the manager again. The exit status is 1 if any promise was broken.
"""

import argparse
import logging

from servers import some_of, unwind_on_sigterm

from .faults import FAMILIES
from .run import PLACEMENTS, soak


def main() -> int:
    parser = argparse.ArgumentParser("soak", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=600, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    parser.add_argument(
        "--placements",
        type=some_of(sorted({"edge", *PLACEMENTS})),
        default=",".join(PLACEMENTS),
        help="one for each node; the first two are never restarted; default: %(default)s",
    )
    parser.add_argument(
        "--faults",
        type=some_of(FAMILIES),
        default=",".join(FAMILIES),
        help="with fewer, they overlap more often and fewer failures are allowed; default: %(default)s",
    )
    parser.add_argument("--verbose", action="store_true", help="log each fault and purge, and each process's own log")
    args = parser.parse_args()
    if args.seconds < 2 or len(args.placements) < 3:
        parser.error("give at least 2 seconds and 3 placements")
    logging.basicConfig(level=logging.INFO if args.verbose else logging.WARNING, format="%(asctime)s %(message)s")
    unwind_on_sigterm()
    record, uses = soak(args.seconds, args.seed, args.placements, args.faults)
    print(*(f"{count:>15,} {what}" for what, count in sorted(record.counts.items())), sep="\n")
    print(f"{record.longest_wait:>13.1f} s the longest request\n", *uses, "", *record.details, sep="\n")
    print(", ".join(f"{count} x {promise}" for promise, count in record.violations.items()) or "clean")
    return int(bool(record.violations))


if __name__ == "__main__":
    raise SystemExit(main())
