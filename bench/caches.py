"""The caches in the race, each with one ordinary set-up for video, one worker and no access log.

nginx and Traffic Server slice everything outside /whole/. spancast needs no such hint.
"""

import contextlib
import shutil
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from servers import Server, address, free_port, nginx_command, node_command, scratch, serving, url

DISK_MIB = 4096


@dataclass(frozen=True)
class Setup:
    memory_mib: int = 2048
    has_disk: bool = False
    is_secure: bool = False
    is_http2: bool = False


def _certificate(home: Path) -> Path:
    """One file with a self-signed certificate and its key."""
    path = home / "certificate.pem"
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost"
    subprocess.run([*request.split(), "-keyout", path, "-out", path], check=True, capture_output=True)
    return path


def _spancast(home: Path, port: int, origin: int, setup: Setup) -> list[str]:
    flags = ["--memory", f"{setup.memory_mib}MiB", "--threads", "1"]
    if setup.has_disk:
        flags += ["--disk", str(home / "disk"), "--disk-size", f"{DISK_MIB}MiB"]
    if setup.is_secure:
        flags += ["--tls-listen", address(port), "--tls-cert", str(_certificate(home))]
    return node_command(origin, free_port() if setup.is_secure else port, free_port(), *flags)


def _nginx(home: Path, port: int, origin: int, setup: Setup) -> list[str]:
    # Fastest of the settings tried: no sendfile for tiny bodies, no tcp_nopush (40 ms stalls on loopback),
    # and large buffers where bodies pass through the process. Its memory is the page cache, which has no limit.
    size, protocols = DISK_MIB if setup.has_disk else setup.memory_mib, "http2" if setup.is_http2 else ""
    tuning = "output_buffers 2 128k; http2_chunk_size 16k;" if setup.is_secure or setup.is_http2 else ""
    if setup.is_secure:
        protocols, pem = f"ssl {protocols}", _certificate(home)
        tuning += f"ssl_certificate {pem}; ssl_certificate_key {pem}; ssl_protocols TLSv1.3; ssl_buffer_size 128k;"
    elif setup.is_http2:
        tuning += "sendfile off;"
    site = f"""
        proxy_cache_path {home}/cache keys_zone=c:32m max_size={size}m use_temp_path=off;
        upstream origin {{ server {address(origin)}; keepalive 64; }}
        server {{
            listen {address(port)} {protocols} backlog=4096; {tuning}
            proxy_cache c; proxy_cache_lock on; proxy_cache_revalidate on; proxy_http_version 1.1;
            proxy_cache_background_update on; proxy_set_header Connection "";
            proxy_buffers 16 128k; proxy_busy_buffers_size 256k; proxy_temp_file_write_size 256k;
            location /whole/playlist/ {{ sendfile off; proxy_pass http://origin; }}
            location /whole/ {{ proxy_pass http://origin; }}
            location / {{
                slice 1m; proxy_cache_key $uri$is_args$args$slice_range;
                proxy_set_header Range $slice_range; proxy_set_header Connection "";
                proxy_pass http://origin;
            }}
        }}"""
    return nginx_command(home, site)


def _varnish(home: Path, port: int, origin: int, setup: Setup) -> list[str]:
    storage = f"malloc,{setup.memory_mib}m"
    return [
        *("varnishd", "-F", "-j", "none", "-T", "none", "-n", str(home / "varnish"), "-p", "feature=+http2"),
        *("-a", address(port), "-b", address(origin), "-s", storage, "-p", "thread_pools=1"),
    ]


def _traffic_server(home: Path, port: int, origin: int, setup: Setup) -> list[str]:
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
        "cache.ram_cache.size": f"INT {setup.memory_mib << 20}",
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
        "http.server_ports": f"STRING {port}:ip-in=127.0.0.1{':ssl' if setup.is_secure else ''}",
        "http.wait_for_cache": "INT 2",
        "log.logging_enabled": "INT 0",
        "ssl.server.cert.path": "STRING /",
    }
    (home / "runroot.yaml").write_text("".join(f"{key}: {path}\n" for key, path in layout.items()))
    (etc / "records.config").write_text(
        "".join(f"CONFIG proxy.config.{key} {value}\n" for key, value in settings.items())
    )
    (etc / "storage.config").write_text(f"{home}/cache {DISK_MIB}M\n")
    certificates = f"dest_ip=* ssl_cert_name={_certificate(home)}\n" if setup.is_secure else ""
    (etc / "ssl_multicert.config").write_text(certificates)
    root = f"{'https' if setup.is_secure else 'http'}://{address(port)}"
    (etc / "remap.config").write_text(
        f"map {root}/whole/ {url(origin, '/whole/')}\n"
        f"map {root}/ {url(origin, '/')} @plugin=slice.so @plugin=cache_range_requests.so\n"
    )
    subprocess.run(["chmod", "-R", "a+rwX", home], check=True)  # It drops root before it writes.
    return ["traffic_server", f"--run-root={home}/runroot.yaml"]


CACHES: dict[str, Callable[[Path, int, int, Setup], list[str]]] = {
    "spancast": _spancast,
    "nginx": _nginx,
    "varnish": _varnish,
    "ats": _traffic_server,
}


def can_run(name: str, setup: Setup) -> bool:
    """Varnish has no TLS and loses its file at a restart, and Traffic Server has HTTP/2 only with TLS."""
    if name == "varnish" and setup.has_disk:
        return False
    return name != ("varnish" if setup.is_secure else "ats" if setup.is_http2 else None)


@contextlib.contextmanager
def cache(name: str, origin: int, setup: Setup, cpu: int) -> Iterator[tuple[Server, Path]]:
    """Run the named cache, empty and pinned to one CPU, in front of the origin's port. Gives its folder too."""
    port = free_port()
    with scratch() as home, serving(CACHES[name](home, port, origin, setup), port, cpu) as server:
        yield server, home
