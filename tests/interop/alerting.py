"""Runs the shipped alerts over a real node's series, without waiting for them to fire."""

import contextlib
import json
import re
from collections.abc import Iterator

from harness import Node, run
from servers import CHECKOUT, get, scratch

MINUTES = 20
ABOUT_ORIGINS = 'count by (alertname) (ALERTS{alertstate="firing", alertname=~".*(Origin|Credentials).*"})'


def scrape(node: Node) -> dict[str, float]:
    samples = re.findall(r"^(spancast_.*) (\S+)$", get(node.admin, "/metrics").decode(), re.MULTILINE)
    return {series: float(value) for series, value in samples}


@contextlib.contextmanager
def raising(node: Node, *alerts: str) -> Iterator[None]:
    """If each minute went as this block does, these alerts about origins must fire, and no others."""
    before = scrape(node)
    yield
    series = []
    for name, value in scrape(node).items():
        is_counter = name.partition("{")[0].endswith("_total")
        step = value - before.get(name, 0) if is_counter else 0
        series.append({"series": name, "values": f"{value:f}+{step:f}x{MINUTES}"})
    expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
    check = {"expr": ABOUT_ORIGINS, "eval_time": f"{MINUTES}m", "exp_samples": expected}
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    with scratch() as home:
        rules = [str(CHECKOUT / "grafana/alerts.yml")]
        (home / "case.yml").write_text(json.dumps({"rule_files": rules, "tests": [case]}))
        run("promtool", "test", "rules", home / "case.yml")
