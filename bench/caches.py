"""The caches in the race, each with one ordinary set-up for video, one worker and no access log.

nginx and Traffic Server slice everything outside /whole/. spancast needs no such hint.
"""

import contextlib
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from servers import Server, address, free_port, nginx_command, node_command, scratch, serving, url

MEMORY_MIB = 2048


def _spancast(_home: Path, port: int, origin: int) -> list[str]:
    return node_command(origin, port, free_port(), "--memory", f"{MEMORY_MIB}MiB", "--threads", "1")


def _nginx(home: Path, port: int, origin: int) -> list[str]:
    # Fastest of the settings tried: no sendfile for tiny bodies, and no tcp_nopush (40 ms stalls on loopback).
    site = f"""
        proxy_cache_path {home}/cache keys_zone=c:32m max_size={MEMORY_MIB}m use_temp_path=off;
        upstream origin {{ server {address(origin)}; keepalive 64; }}
        server {{
            listen {address(port)};
            proxy_cache c; proxy_cache_lock on; proxy_cache_revalidate on; proxy_http_version 1.1;
            proxy_cache_background_update on; proxy_set_header Connection "";
            location /whole/playlist/ {{ sendfile off; proxy_pass http://origin; }}
            location /whole/ {{ proxy_pass http://origin; }}
            location / {{
                slice 1m; proxy_cache_key $uri$is_args$args$slice_range;
                proxy_set_header Range $slice_range; proxy_set_header Connection "";
                proxy_pass http://origin;
            }}
        }}"""
    return nginx_command(home, site)


def _varnish(home: Path, port: int, origin: int) -> list[str]:
    return [
        *("varnishd", "-F", "-j", "none", "-T", "none", "-n", str(home / "varnish")),
        *("-a", address(port), "-b", address(origin), "-s", f"malloc,{MEMORY_MIB}m", "-p", "thread_pools=1"),
    ]


def _traffic_server(home: Path, port: int, origin: int) -> list[str]:
    etc = home / "etc"
    shutil.copytree("/etc/trafficserver", etc)
    for name in ("log", "run", "cache"):
        (home / name).mkdir()
    layout = {
        "prefix": "/usr",
        "exec_prefix": "/usr",
        "bindir": "/usr/bin",
        "sbindir": "/usr/sbin",
        "includedir": "/usr/include",
        "libdir": "/usr/lib/trafficserver",
        "libexecdir": "/usr/lib/trafficserver/modules",
        "sysconfdir": etc,
        "datadir": home / "cache",
        "cachedir": home / "cache",
        "localstatedir": home / "run",
        "runtimedir": home / "run",
        "logdir": home / "log",
    }
    settings = {
        "admin.user_id": "STRING trafficserver",
        "cache.enable_read_while_writer": "INT 1",
        "cache.ram_cache.size": f"INT {MEMORY_MIB << 20}",
        "cache.ram_cache.use_seen_filter": "INT 0",
        "crash_log_helper": "STRING NULL",
        "dns.nameservers": "STRING 127.0.0.1",
        "dns.resolv_conf": "STRING NULL",
        "exec_thread.affinity": "INT 0",
        "exec_thread.autoconfig": "INT 0",
        "exec_thread.limit": "INT 1",
        "http.background_fill_active_timeout": "INT 0",
        "http.background_fill_completed_threshold": "FLOAT 0.0",
        "http.cache.max_open_read_retries": "INT 200",
        "http.cache.max_open_write_retries": "INT 200",
        "http.cache.open_write_fail_action": "INT 5",
        "http.server_ports": f"STRING {port}:ip-in=127.0.0.1",
        "http.wait_for_cache": "INT 2",
        "log.logging_enabled": "INT 0",
    }
    (home / "runroot.yaml").write_text("".join(f"{key}: {path}\n" for key, path in layout.items()))
    (etc / "records.config").write_text(
        "".join(f"CONFIG proxy.config.{key} {value}\n" for key, value in settings.items())
    )
    (etc / "storage.config").write_text(f"{home}/cache {2 * MEMORY_MIB}M\n")
    (etc / "remap.config").write_text(
        f"map {url(port, '/whole/')} {url(origin, '/whole/')}\n"
        f"map {url(port, '/')} {url(origin, '/')} @plugin=slice.so @plugin=cache_range_requests.so\n"
    )
    subprocess.run(["chmod", "-R", "a+rwX", home], check=True)  # It drops root before it writes.
    return ["traffic_server", f"--run-root={home}/runroot.yaml"]


CACHES: dict[str, Callable[[Path, int, int], list[str]]] = {
    "spancast": _spancast,
    "nginx": _nginx,
    "varnish": _varnish,
    "ats": _traffic_server,
}


@contextlib.contextmanager
def cache(name: str, origin: int, cpu: int) -> Iterator[Server]:
    """Run the named cache, empty and pinned to one CPU, in front of the origin's port."""
    port = free_port()
    with scratch() as home, serving(CACHES[name](home, port, origin), port, cpu) as server:
        yield server
