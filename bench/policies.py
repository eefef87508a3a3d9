"""Compare eviction policies on the generated workloads, and on any traces that are named.

    make bench-policies ARGS='web07.txt.zst access.log'

Each row is the hit ratio at 1, 2, 5, 10 and 20% of the distinct objects, averaged. The last column
is hc-lru's worst margin, at any of those capacities, over the better of LRU and S3-FIFO. The exit
status is 1 if that is below -1 point, or if hc-lru has no fewer misses than S3-FIFO on average.
"""

import argparse
import json
import statistics
import subprocess
from pathlib import Path

from servers import spancast_binary

WORKLOADS = ("zipf", "fading", "live", "hourly", "abandon", "scan")
POLICIES = ("hc-lru", "s3-fifo", "sieve", "lru", "fifo", "lfu", "hc-lru-classic", "rp-crp", "belady")


def hit_ratios(source: list[str]) -> dict[str, list[float]]:
    """Each policy's hit ratio at each capacity, in percent."""
    command = [spancast_binary(), "sim", "trace", "--json", "--policy", ",".join(POLICIES), *source]
    rows = json.loads(subprocess.check_output(command))
    return {
        policy: [100 * (1 - row["misses"] / row["requests"]) for row in rows if row["policy"] == policy]
        for policy in POLICIES
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("traces", nargs="*", type=Path)
    parser.add_argument("--seed", default="1", help="of the workloads; default: %(default)s")
    args = parser.parse_args()
    sources = [(trace.name.split(".")[0], [str(trace)]) for trace in args.traces]
    sources += [(workload, ["--workload", workload, "--seed", args.seed]) for workload in WORKLOADS]

    print("| |", " | ".join(f"`{policy}`" for policy in POLICIES), "| Worst margin |")
    print("| --- " * (len(POLICIES) + 2) + "|")
    margins, gains = [], []
    for name, source in sources:
        ratios = hit_ratios(source)
        contests = list(zip(ratios["hc-lru"], ratios["s3-fifo"], ratios["lru"], strict=True))
        margins.append(min(ours - max(s3_fifo, lru) for ours, s3_fifo, lru in contests))
        gains += [ours - s3_fifo for ours, s3_fifo, _ in contests]
        means = " | ".join(f"{statistics.mean(ratios[policy]):.1f}" for policy in POLICIES)
        print(f"| {name} | {means} | {margins[-1]:+.2f} |", flush=True)
    print(f"\nhc-lru less S3-FIFO: {statistics.mean(gains):+.2f} points on average")
    return int(min(margins) < -1 or statistics.mean(gains) <= 0)


if __name__ == "__main__":
    raise SystemExit(main())
