"""The examples in config/ do what nginx does when it is set up for the same job.

Each server stands before its own copy of one origin, and gets the same requests. Viewers must get the same answers, and
the origins the same requests. No lifetime or limit here is short enough to run out during a test.
"""

import contextlib
import gzip
import http.client
import subprocess
import unittest
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from harness import Handler, own_origin
from servers import (
    CHECKOUT,
    Response,
    address,
    environment,
    free_port,
    nginx_command,
    scratch,
    serving,
    spancast_binary,
)

EXAMPLE_ORIGIN = "127.0.0.1:8000"
SITE = "tv.example"
OTHER_CLIENT = "127.0.0.2"
ROOTS = ("/", "/?list-type=2", "//", "/./", "/.", "/%2F")  # A store may list its bucket for each.
FROM_ORIGIN = "X-From-Origin"  # Tells the origin's responses from a server's own pages.


@dataclass(frozen=True)
class Request:
    target: str
    status: int  # Stated, so that the two servers cannot agree on a mistake in the test.
    method: str = "GET"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None
    client: str = "127.0.0.1"

    def send(self, port: int) -> Response:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10, source_address=(self.client, 0))
        with contextlib.closing(connection):
            connection.request(self.method, self.target, self.body, {"Host": SITE, **self.headers})
            return Response.read(connection)


def twice(target: str, status: int, headers: Mapping[str, str] | None = None) -> list[Request]:
    return [Request(target, status, headers=headers or {})] * 2


@dataclass
class Side:
    """One server, what its viewer got, and what its origin was asked."""

    port: int = 0
    responses: list[Response] = field(default_factory=list)
    asked: list[tuple[str, str, http.client.HTTPMessage]] = field(default_factory=list)

    def origin_requests(self, headers: Sequence[str]) -> list[tuple[str | None, ...]]:
        return [(method, target, *(sent[name] for name in headers)) for method, target, sent in self.asked]


def recording_origin(side: Side, headers: Mapping[str, str]) -> contextlib.AbstractContextManager[int]:
    """An origin whose bodies name the request, and whose status is chosen by a word in the path."""

    class Origin(Handler):
        def answer(self) -> None:
            upload = self.rfile.read(int(self.headers["Content-Length"] or 0))
            target = self.requestline.split()[1]  # `self.path` has its leading slashes merged.
            side.asked.append((self.command, target, self.headers))
            path = unquote(target.partition("?")[0])
            words = {"missing": 404, "private": 403, "moved": 302, "broken": 500}
            status = next((status for word, status in words.items() if word in path), 200)
            kind = "application/vnd.apple.mpegurl" if path.endswith(".m3u8") else "application/octet-stream"
            sent = {FROM_ORIGIN: "1", "Content-Type": kind}
            if status == 200:
                sent |= {"Accept-Ranges": "bytes", **headers}
            if status == 302:
                sent["Location"] = "https://elsewhere.example/new"
            # Long enough to be compressed. As a playlist it lists nothing to prefetch.
            body = f"#EXTM3U\n# {self.command} {target} {self.headers['Cookie']} {len(upload)}".ljust(2000)
            self.reply(status, sent, body.encode())

        do_GET = do_POST = do_PUT = do_DELETE = answer

    return own_origin(Origin)


@contextlib.contextmanager
def nginx(site: str, origin: int) -> Iterator[int]:
    port = free_port()
    with scratch() as home:
        block = f"""
            proxy_cache_path {home}/cache keys_zone=cache:1m;
            limit_req_zone $binary_remote_addr zone=clients:1m rate=1r/m;
            upstream origin {{ server {address(origin)}; }}
            server {{ listen {address(port)}; proxy_http_version 1.1; {site} }}"""
        with serving(nginx_command(home, block), port):
            yield port


@contextlib.contextmanager
def spancast(config: str, origin: int) -> Iterator[int]:
    port = free_port()
    with scratch() as home:
        file = home / "node.toml"
        file.write_text(config.replace(EXAMPLE_ORIGIN, address(origin)))
        listeners = ["--listen", address(port), "--admin-listen", address(free_port())]
        with serving([spancast_binary(), "serve", "--config", str(file), *listeners], port):
            yield port


def example(name: str) -> str:
    return (CHECKOUT / f"config/{name}.toml").read_text()


def both(
    config: str, site: str, requests: Sequence[Request], origin_sends: Mapping[str, str] | None = None
) -> tuple[Side, Side]:
    """Send the requests to nginx, and then to spancast."""
    theirs, ours = Side(), Side()
    for side, server, settings in ((theirs, nginx, site), (ours, spancast, config)):
        with recording_origin(side, origin_sends or {}) as origin, server(settings, origin) as port:
            side.responses = [request.send(port) for request in requests]
    return theirs, ours


def outcome(response: Response, headers: Sequence[str]) -> dict[str, object]:
    """What must be the same from both servers."""
    seen: dict[str, object] = {"status": response.status}
    if location := response.headers["Location"]:
        parts = urlsplit(location)
        seen["location"] = (parts.hostname or SITE, parts.path, parts.query)
    if response.headers[FROM_ORIGIN]:
        seen |= {name: response.headers[name] for name in headers}
    if response.headers[FROM_ORIGIN] or response.status == 200:
        is_gzip = response.headers["Content-Encoding"] == "gzip"
        seen["body"] = gzip.decompress(response.body) if is_gzip else response.body
    return seen


class SameAsNginx(unittest.TestCase):
    maxDiff = None

    def compare(
        self,
        config: str,
        site: str,
        requests: Sequence[Request],
        *,
        origin_sends: Mapping[str, str] | None = None,
        request_headers: Sequence[str] = (),
        response_headers: Sequence[str] = (),
    ) -> Side:
        """Also compares the named headers, as the origin and the viewer get them. Returns spancast's side."""
        theirs, ours = both(config, site, requests, origin_sends)
        for request, expected, got in zip(requests, theirs.responses, ours.responses, strict=True):
            with self.subTest(request=request):
                self.assertEqual(expected.status, request.status, "nginx")
                self.assertEqual(outcome(got, response_headers), outcome(expected, response_headers))
        self.assertEqual(ours.origin_requests(request_headers), theirs.origin_requests(request_headers))
        return ours

    def test_examples_have_no_warnings(self) -> None:
        for name in ("object-storage", "packager", "hls-edge", "bucket-gateway", "video-site"):
            with self.subTest(name):
                command = [spancast_binary(), "check", "--config", CHECKOUT / f"config/{name}.toml"]
                done = subprocess.run(command, env=environment(), timeout=30, capture_output=True, check=True)
                self.assertNotIn(b"warning", done.stdout + done.stderr)

    def test_object_storage(self) -> None:
        site = """
            location = / { return 404; }
            location / {
                if ($request_method !~ ^(GET|HEAD)$) { return 405; }
                set $args "";
                proxy_pass http://origin/my-bucket/;
                proxy_cache cache; proxy_cache_key $uri; proxy_cache_valid 200 48h;
                proxy_set_header Authorization "";
                proxy_ignore_headers Set-Cookie; proxy_hide_header Set-Cookie; proxy_hide_header x-amz-request-id;
                add_header Cache-Control "public, max-age=31536000";
                add_header Access-Control-Allow-Origin * always;
            }"""
        page = {"Origin": "https://social.example"}
        requests = [
            *twice("/media/a.jpg", 200, page),
            Request("/media/a.jpg?acl", 200, headers=page),
            Request("/media/a.jpg", 200, "HEAD", page),
            Request("/media/a.jpg", 206, headers={**page, "Range": "bytes=10-29"}),
            *twice("/media/b.jpg?v=1", 200, {**page, "Authorization": "Bearer viewer"}),
            *twice("/media/caf%C3%A9%20au%20lait.jpg", 200, page),
            Request("/media/missing.jpg", 404, headers=page),
            *twice("/media/broken.jpg", 500, page),
            Request("/media/a.jpg", 405, "PUT", body=b"new"),
            Request("/media/a.jpg", 405, "DELETE"),
            *[Request(target, 404) for target in ROOTS],
            Request("/../other-bucket/a.jpg", 400),
        ]
        ours = self.compare(
            example("object-storage"),
            site,
            requests,
            origin_sends={"Set-Cookie": "store=1", "x-amz-request-id": "7"},
            request_headers=["Authorization"],
            response_headers=["Set-Cookie", "x-amz-request-id", "Cache-Control", "Access-Control-Allow-Origin"],
        )
        self.assertEqual([response.headers["X-Cache-Status"] for response in ours.responses[:2]], ["miss", "hit"])

    def test_packager(self) -> None:
        site = r"""
            proxy_set_header Host $http_host;
            proxy_cache_key $host$uri; proxy_cache_valid 404 10s;
            location / { proxy_pass http://origin; }
            location ~* \.(m3u8|mpd)$ { proxy_pass http://origin; proxy_cache cache; gzip on; gzip_types *; }
            location ~ /(seg|fragment|init)-[^/]+\.(ts|m4s|mp4)$ { proxy_pass http://origin; proxy_cache cache; }
            location = /status { allow 127.0.0.0/8; deny all; return 200 "ok\n"; }"""
        takes_gzip = {"Accept-Encoding": "gzip"}
        requests = [
            *twice("/film/index.m3u8?viewer=1", 200, takes_gzip),
            Request("/film/index.m3u8?viewer=2", 200),
            Request("/film/index.m3u8", 200, headers={"Host": "other.example"}),
            *twice("/film/manifest.mpd", 200),
            *twice("/film/seg-1-v1.ts", 200, takes_gzip),
            Request("/film/seg-1-v1.ts?viewer=2", 200),
            *twice("/film/seg%2D2-v1.ts", 200),
            *twice("/film/fragment-1-v1%2Em4s", 200),
            *twice("/film/init-v1.mp4", 200),
            *twice("/missing/seg-9-v1.ts", 404),
            *twice("/broken/seg-9-v1.ts", 500),
            *twice("/film/whole.mp4?from=10", 200),
            *twice("/film//poster.jpg?as=.m3u8", 200),
            Request("/report", 200, "POST", body=b"played"),
            Request("/status", 200),
            Request("/status/more", 200),
        ]
        ours = self.compare(
            example("packager"),
            site,
            requests,
            origin_sends={"Cache-Control": "max-age=3600"},
            request_headers=["Host"],
            response_headers=["Content-Encoding", "Cache-Control"],
        )
        self.assertEqual(len({response.headers["X-Request-Id"] for response in ours.responses}), len(requests))

    def test_hls_edge(self) -> None:
        site = r"""
            proxy_set_header Host $http_host; proxy_cache cache;
            location / { return 404; }
            location ~* \.m3u8$ {
                proxy_pass http://origin; proxy_cache_key $host$uri?$args; proxy_cache_valid 200 302 404 10s;
            }
            location ~* \.ts$ {
                proxy_pass http://origin; proxy_cache_key $host$uri;
                proxy_cache_valid 200 302 60m; proxy_cache_valid 404 10s;
            }"""
        requests = [
            *twice("/live/show.m3u8", 200),
            *twice("/live/show.m3u8?session=1", 200),
            *twice("/live/show.m3u8?session=2", 200),
            *twice("/live/show-1.ts?session=1", 200),
            Request("/live/show-1.ts?session=2", 200),
            Request("/live/show-1.ts", 200, "HEAD"),
            *twice("/live/show-4.%74s", 200),
            Request("/live/show-1.ts", 200, headers={"Host": "other.example"}),
            *twice("/live//show-2.ts", 200),
            *twice("/live/SHOW-3.TS", 200),
            *twice("/live/moved.m3u8", 302),
            *twice("/live/moved.ts", 302),
            *twice("/live/missing.m3u8", 404),
            *twice("/live/missing.ts", 404),
            *twice("/live/broken.ts", 500),
            Request("/", 404),
            Request("/api/streams?as=.m3u8", 404),
            Request("/api/streams%3F.m3u8x", 404),
            Request("/live/show.ts/more", 404),
            Request("/api/streams", 404, "POST", body=b"{}"),
        ]
        self.compare(example("hls-edge"), site, requests, request_headers=["Host"])

    def test_bucket_gateway(self) -> None:
        site = """
            if ($request_method !~ ^(GET|HEAD)$) { return 405; }
            location = / { return 404; }
            location = /health { return 200; }
            location ~ ^/soap(/|$) { return 404; }
            location ~ /[^/.]+$ { return 302 $uri/; }
            location / {
                set $args "";
                proxy_pass http://origin/my-bucket/;
                proxy_pass_request_headers off; proxy_hide_header x-amz-request-id;
                proxy_cache cache; proxy_cache_key $uri;
                proxy_cache_valid 200 302 1h; proxy_cache_valid 404 1m; proxy_cache_valid 403 30s;
            }"""
        viewer = {"Cookie": "session=1", "Authorization": "Bearer viewer", "x-amz-acl": "public-read", "X-Other": "1"}
        requests = [
            Request("/docs/a.pdf", 405, "DELETE"),
            Request("/docs/a.pdf", 405, "PUT", body=b"new"),
            *twice("/docs/a.pdf?versionId=1", 200, viewer),
            Request("/docs/a.pdf", 200),
            Request("/docs/a.pdf", 200, "HEAD"),
            Request("/docs/a.pdf", 206, headers={"Range": "bytes=10-29"}),
            Request("/docs/a.pdf", 200, headers={"Cache-Control": "no-cache"}),
            *twice("/docs/a%20b.pdf", 200),
            *twice("/docs/moved.pdf", 302),
            *twice("/docs/missing.pdf", 404),
            *twice("/docs/private.pdf", 403),
            *twice("/docs/broken.pdf", 500),
            Request("/docs", 302),
            Request("/docs/old?page=2", 302),
            Request("//elsewhere.example/docs", 302),
            *twice("/docs/", 200),
            *[Request(target, 404) for target in ROOTS],
            Request("/health", 200),
            Request("/%68ealth?probe=1", 200),
            Request("/soap", 404),
            Request("/so%61p/", 404),
            Request("//soap/", 404),
            Request("/soap.jpg", 200),
        ]
        ours = self.compare(
            example("bucket-gateway"),
            site,
            requests,
            origin_sends={"x-amz-request-id": "7"},
            request_headers=list(viewer),
            response_headers=["x-amz-request-id"],
        )
        self.assertEqual(ours.responses[0].headers["Allow"], "GET, HEAD")

    def test_video_site(self) -> None:
        site = """
            proxy_set_header Host $http_host; proxy_set_header X-Real-IP "";
            location / {
                proxy_pass http://origin; client_max_body_size 8g;
                proxy_set_header Host $http_host; proxy_set_header X-Real-IP $remote_addr;
            }
            location ~ ^/static/(thumbnails|avatars)/(.+)$ {
                rewrite ^/static/(.+)$ /images/$1 break;
                proxy_pass http://origin; proxy_cache cache; proxy_cache_valid 200 2h;
                add_header Access-Control-Allow-Origin * always; add_header Cache-Control "public, max-age=7200";
            }
            location /static/videos/ {
                proxy_pass http://origin; proxy_cache cache; proxy_cache_valid 200 1d;
                add_header Access-Control-Allow-Origin * always; limit_rate 800k; limit_rate_after 2m;
            }"""
        page = {"Origin": "https://blog.example"}
        requests = [
            *twice("/api/videos?page=2", 200, {"Cookie": "session=1", "X-Real-IP": "192.0.2.1"}),
            Request("/api//videos/a%2Fb", 200, client=OTHER_CLIENT),
            Request("/api/upload", 200, "POST", body=bytes(2 << 20)),
            Request("/api/upload", 413, "POST", {"Content-Length": str((8 << 30) + 1)}),
            Request("/api/videos/1", 200, "DELETE"),
            *twice("/moved", 302),
            *twice("/missing", 404),
            *twice("/static/thumbnails/a.jpg", 200, page),
            *twice("/static/thumbnails/a.jpg?v=2", 200, page),
            *twice("/static/avatars/caf%C3%A9%20%3F.png", 200, page),
            Request("/static//avatars/b.png", 200, headers=page),
            Request("/static/%61vatars/c.png", 200, headers=page),
            Request("/static/thumbnails/missing.jpg", 404, headers=page),
            *twice("/static/videos/a.mp4", 200, {**page, "X-Real-IP": "192.0.2.1"}),
            *twice("/tracker/socket", 200),
        ]
        self.compare(
            example("video-site"),
            site,
            requests,
            request_headers=["Host", "X-Real-IP"],
            response_headers=["Access-Control-Allow-Origin", "Cache-Control"],
        )

    def test_access_rules(self) -> None:
        config = f"""
            origin = "http://{EXAMPLE_ORIGIN}"
            default_ttl = "1h"
            bypass_cookie = ["session"]
            [[route]]
            prefix = "/limited/"
            rate_limit = "1/m"
            rate_burst = 3
            [[route]]
            prefix = "/office/"
            allow = ["{OTHER_CLIENT}"]
            deny = ["all"]
            [[route]]
            prefix = "/public/"
            deny = ["{OTHER_CLIENT}"]
            [[route]]
            prefix = "/embed/"
            allow_referer = ["none", "*.{SITE}"]"""
        site = f"""
            proxy_cache cache; proxy_cache_valid 200 1h;
            proxy_cache_bypass $cookie_session; proxy_no_cache $cookie_session;
            location / {{ proxy_pass http://origin; }}
            location /limited/ {{
                proxy_pass http://origin; limit_req zone=clients burst=2 nodelay; limit_req_status 429;
            }}
            location /office/ {{ proxy_pass http://origin; allow {OTHER_CLIENT}; deny all; }}
            location /public/ {{ proxy_pass http://origin; deny {OTHER_CLIENT}; }}
            location /embed/ {{
                proxy_pass http://origin; valid_referers none *.{SITE}; if ($invalid_referer) {{ return 403; }}
            }}"""
        requests = [
            *[Request("/limited/a.ts", status) for status in (200, 200, 200, 429, 429)],
            Request("/limited/a.ts", 200, client=OTHER_CLIENT),
            Request("/office/a.ts", 200, client=OTHER_CLIENT),
            *[Request(target, 403) for target in ("/office/a.ts", "/%6Fffice/a.ts", "//office/a.ts", "/office%2Fa.ts")],
            Request("/office/a.ts", 403, headers={"X-Forwarded-For": OTHER_CLIENT}),
            Request("/public/a.ts", 200),
            Request("/public/a.ts", 403, client=OTHER_CLIENT),
            Request("/embed/a.ts", 200),
            Request("/embed/a.ts", 200, headers={"Referer": f"https://www.{SITE}:8443/watch"}),
            Request("/embed/a.ts", 403, headers={"Referer": f"https://www.{SITE}.other.example/"}),
            Request("/embed/a.ts", 403, headers={"Referer": f"https://other.example/www.{SITE}"}),
            *twice("/page", 200, {"Cookie": "session=1"}),
            *twice("/page", 200),
            Request("/page", 200, headers={"Cookie": "theme=dark; session=2"}),
            Request("/page", 200, headers={"Cookie": "old_session=3"}),
        ]
        self.compare(config, site, requests)


class UnlikeNginx(unittest.TestCase):
    """The differences in the handling of paths that docs/nginx.md states."""

    CONFIG = f'origin = "http://{EXAMPLE_ORIGIN}"\ndefault_ttl = "1h"'
    BLOCK = "location / { proxy_pass http://origin; proxy_cache cache; proxy_cache_key $uri; proxy_cache_valid 1h; }"

    def test_each_spelling_of_a_path_has_its_own_key(self) -> None:
        targets = ["/live/a.ts", "/live/%61.ts", "/live//a.ts"]
        theirs, ours = both(self.CONFIG, self.BLOCK, [Request(target, 200) for target in targets * 2])
        self.assertEqual(theirs.origin_requests([]), [("GET", targets[0])])
        self.assertEqual(ours.origin_requests([]), [("GET", target) for target in targets])

    def test_a_parent_segment_is_refused_where_routes_differ(self) -> None:
        config = f'{self.CONFIG}\n[[route]]\nprefix = "/office/"\ndeny = ["all"]'
        site = f"{self.BLOCK} location /office/ {{ deny all; }}"
        theirs, ours = both(config, site, [Request("/live/../office/a.ts", 400), Request("/live/../a.ts", 400)])
        self.assertEqual([response.status for response in theirs.responses], [403, 200])
        self.assertEqual([response.status for response in ours.responses], [400, 400])
        self.assertEqual(ours.asked, [])
