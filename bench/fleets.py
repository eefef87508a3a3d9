"""The clusters that bench/cluster.py compares: five sites, each one process with one worker and an empty cache.

nginx does not slice here. Viewers ask for whole segments, so slices would only cost it round trips.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from links import Link, relaying
from servers import (
    Process,
    Server,
    address,
    free_port,
    has_joined,
    manager_command,
    nginx_command,
    node_command,
    scratch,
    serving,
    url,
    wait_until,
)

SITES = 5
CACHE_MIB = 512


@dataclass(frozen=True)
class Network:
    """Round trips in seconds: between any two sites, and from each site to the origin."""

    site_rtt: float
    origin_rtt: float


@dataclass(frozen=True)
class Fleet:
    sites: list[Server]
    origin_link: int
    relays: Process


def spancast_node(origin: int, *flags: str) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    return serving(
        node_command(origin, port, free_port(), "--memory", f"{CACHE_MIB}MiB", "--threads", "1", *flags), port
    )


@contextlib.contextmanager
def _spancast(origin: int, network: Network, *, settings: Sequence[str] = ()) -> Iterator[Fleet]:
    to_origin, to_manager = Link(origin, network.origin_rtt), Link(free_port(), network.site_rtt)
    to_peers = {f"site{site}": Link(free_port(), network.site_rtt) for site in range(SITES)}
    with contextlib.ExitStack() as stack:
        relays = stack.enter_context(relaying(to_origin, to_manager, *to_peers.values()))
        stack.enter_context(serving(manager_command(to_manager.target), to_manager.target))
        sites = []
        for name, link in to_peers.items():
            peering = ("--peer-listen", address(link.target), "--peer-advertise", address(link.port))
            flags = ("--name", name, "--manager", url(to_manager.port), *peering, *settings)
            sites.append(stack.enter_context(spancast_node(to_origin.port, *flags)))
        wait_until(lambda: has_joined(to_manager.target, to_peers), "a tree over every site")
        yield Fleet(sites, to_origin.port, relays)


@contextlib.contextmanager
def _nginx_site(port: int, origin: int, servers: str) -> Iterator[Server]:
    with scratch() as home:
        settings = f"""
            proxy_cache_path {home}/cache keys_zone=c:8m max_size={CACHE_MIB}m use_temp_path=off;
            proxy_cache_key $request_uri; proxy_cache_lock on; proxy_cache_revalidate on;
            proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffers 32 64k;
            proxy_next_upstream error timeout http_502; proxy_connect_timeout 1s;
            upstream origin {{ server {address(origin)}; keepalive 64; }}
            {servers}"""
        with serving(nginx_command(home, settings), port) as server:
            yield server


def _cache_of_origin(port: int) -> str:
    return f"server {{ listen {address(port)}; location / {{ proxy_cache c; proxy_pass http://origin; }} }}"


@contextlib.contextmanager
def _independent(origin: int, network: Network) -> Iterator[Fleet]:
    to_origin = Link(origin, network.origin_rtt)
    with relaying(to_origin) as relays, contextlib.ExitStack() as stack:
        ports = [free_port() for _ in range(SITES)]
        sites = [stack.enter_context(_nginx_site(port, to_origin.port, _cache_of_origin(port))) for port in ports]
        yield Fleet(sites, to_origin.port, relays)


@contextlib.contextmanager
def _sharded(origin: int, network: Network, *, entries_cache: bool) -> Iterator[Fleet]:
    """Each site is an entry point and a shard. An entry point forwards to the shard that owns the URL."""
    to_origin = Link(origin, network.origin_rtt)
    # nginx builds its ring from the shards' addresses, so every site must list the same ones. A link
    # knows its own site by the address that the site connects from, and does not delay it.
    to_shards = [Link(free_port(), network.site_rtt, same_host=f"127.0.0.{2 + site}") for site in range(SITES)]
    ring = " ".join(f"server {address(link.port)};" for link in to_shards)
    # Under the shard's key, an entry point would hold the lock that its own shard then waits for.
    caching = "proxy_cache c; proxy_cache_key entry$request_uri;" if entries_cache else ""
    with relaying(to_origin, *to_shards) as relays, contextlib.ExitStack() as stack:
        sites = []
        for link in to_shards:
            port = free_port()
            servers = f"""
                {_cache_of_origin(link.target)}
                upstream shards {{ hash $request_uri consistent; {ring} keepalive 64; }}
                server {{
                    listen {address(port)};
                    location / {{ {caching} proxy_bind {link.same_host}; proxy_pass http://shards; }}
                }}"""
            sites.append(stack.enter_context(_nginx_site(port, to_origin.port, servers)))
        yield Fleet(sites, to_origin.port, relays)


FLEETS: dict[str, Callable[[int, Network], contextlib.AbstractContextManager[Fleet]]] = {
    "spancast": _spancast,
    "spancast-edge": partial(_spancast, settings=("--placement", "edge")),
    "nginx-independent": _independent,
    "nginx-sharded": partial(_sharded, entries_cache=False),
    "nginx-tiered": partial(_sharded, entries_cache=True),
}
