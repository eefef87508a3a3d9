"""Outside clients over TLS and HTTP/2, an origin whose address changes, and the documented signature."""

import base64
import contextlib
import hmac
import http.server
import os
import threading
import time
import unittest
from collections.abc import Iterator

from harness import node, run
from servers import fetch, free_port, get, scratch, serving, spancast_binary, static_origin, url, wait_until

FILM = os.urandom(5 << 20)


@contextlib.contextmanager
def origin_saying(word: bytes, host: str, port: int) -> Iterator[None]:
    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(word)))
            self.end_headers()
            self.wfile.write(word)

        def log_message(self, *_) -> None:
            pass

    with http.server.ThreadingHTTPServer((host, port), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class Protocols(unittest.TestCase):
    def setUp(self) -> None:
        self.home = self.enterContext(scratch())
        (self.home / "www/show 1").mkdir(parents=True)
        (self.home / "www/show 1/film.mp4").write_bytes(FILM)
        self.origin = self.enterContext(static_origin(self.home / "www"))

    def certificate(self, name: str, *key: str) -> list[str]:
        chain, secret = self.home / f"{name}.pem", self.home / f"{name}.key"
        subject = ("-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}")
        run("openssl", "req", "-x509", "-nodes", "-newkey", *key, *subject, "-keyout", secret, "-out", chain)
        return ["--tls-cert", str(chain), "--tls-key", str(secret)]

    def test_curl_and_h2load_get_the_film_by_every_protocol(self) -> None:
        port, saved, path = free_port(), self.home / "saved", "/show%201/film.mp4"
        flags = self.certificate("rsa.test", "rsa:2048")
        flags += self.certificate("ec.test", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
        with node(self.origin.port, "--tls-listen", str(port), *flags) as edge:

            def secure(name: str) -> list[str]:
                trust = ["--cacert", str(self.home / f"{name}.pem")]
                return [*trust, "--resolve", f"{name}:{port}:127.0.0.1", f"https://{name}:{port}{path}"]

            for version, arguments in [
                ("2", secure("ec.test")),
                ("2", ["--tls-max", "1.2", *secure("rsa.test")]),
                ("1.1", ["--http1.1", *secure("ec.test")]),
                ("2", ["--http2-prior-knowledge", url(edge.port, path)]),
                ("1.1", ["--http2", url(edge.port, path)]),
            ]:
                saved.unlink(missing_ok=True)
                spoken = run("curl", "-sSf", "--noproxy", "*", "-o", saved, "-w", "%{http_version}", *arguments)
                self.assertEqual((spoken, saved.read_bytes() == FILM), (version, True), arguments)
            for base in (f"https://127.0.0.1:{port}", url(edge.port)):
                report = run("h2load", "-n", "64", "-c", "4", "-m", "8", base + path)
                self.assertIn("64 succeeded, 0 failed", report)
                self.assertIn(f"({64 * len(FILM)}) data", report)

    def test_a_token_made_as_the_manual_says_is_accepted(self) -> None:
        key, expiry = "0123456789abcdef", int(time.time()) + 600
        (self.home / "key").write_text(key)

        def token(scope: str, query: str, path: str) -> str:
            mac = hmac.digest(key.encode(), f"1\n{expiry}\n{scope}\n{query}\n{path}".encode(), "sha256")
            return f"sctoken=1.{expiry}.{scope}.{base64.urlsafe_b64encode(mac).decode().rstrip('=')}"

        with node(self.origin.port, "--signing-key-file", str(self.home / "key")) as edge:
            self.assertTrue(get(edge.port, f"/show%201/film.mp4?v=1&{token('u', 'v=1', '/show 1/film.mp4')}") == FILM)
            self.assertTrue(get(edge.port, f"/{token('1', '', '/show 1/')}/show%201/film.mp4") == FILM)
            self.assertEqual(fetch(edge.port, f"/{token('1', '', '/show 2/')}/show%201/film.mp4").status, 403)

    def test_a_changed_address_is_followed_while_the_old_one_still_answers(self) -> None:
        hosts, origin, port = self.home / "hosts", free_port(), free_port()
        hosts.write_text("127.0.0.1 origin.test\n")
        command = [spancast_binary(), "serve", "--origin", f"http://origin.test:{origin}", "--dns-interval", "1s"]
        command += ["--listen", str(port), "--admin-listen", "0"]
        with (
            origin_saying(b"old", "127.0.0.1", origin),
            origin_saying(b"new", "127.0.0.2", origin),
            serving(command, port, env={"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(hosts)}),
        ):
            self.assertEqual(get(port, "/"), b"old")
            # nss_wrapper notices a change by the second of the file's time.
            hosts.write_text("127.0.0.2 origin.test\n")
            os.utime(hosts, (0, 1))
            wait_until(lambda: get(port, "/") == b"new", "the new address")
