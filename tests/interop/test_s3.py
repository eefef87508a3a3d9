"""A node in front of a private bucket on two S3 servers that check every signature.

MinIO is a real store. moto emulates AWS, which has other error codes, and keys that MinIO cannot hold.
The node's credentials may do anything unless a test says otherwise, so what a viewer is refused, the node has refused.
"""

import contextlib
import hashlib
import hmac
import json
import os
import random
import secrets
import time
import unittest
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from unittest import mock
from urllib.parse import quote, urlencode

from alerting import raising
from harness import Handler, Node, metric, node, own_origin, run
from servers import (
    CHECKOUT,
    Response,
    Server,
    address,
    connect,
    environment,
    fetch,
    free_port,
    get,
    scratch,
    serving,
    spancast_binary,
    url,
    wait_until,
)
from tools import conda_tools, python_tools

MOTO_PINS = ("moto[s3]==5.2.7", "boto3==1.45.5", "flask==3.1.3", "flask-cors==6.0.5", "werkzeug==3.1.9")
MINIO_PINS = ("minio-server=2025.01.20.14.49.07", "minio-client=2025.08.13.08.35.41")
REGION, BUCKET = "eu-west-1", "private"
SLICE = 64 << 10
FILM = random.Random(0).randbytes(20 * SLICE + 123)
ODD_KEYS = ("a b", "a+b", "a%20b", "100%", "été/映画 🎬.mp4", "a=b&c,d;e:f@g", "it's (1)*!~$", "what?#", "a//b")
SEGMENTS = {f"show/{index}.ts": random.Random(index).randbytes(SLICE + index) for index in range(1, 5)}
PLAYLISTS = {
    "show/master.m3u8": b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=300000\nmedia.m3u8\n",
    "show/media.m3u8": b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n%b#EXT-X-ENDLIST\n"
    % b"".join(b"#EXTINF:2,\n%d.ts\n" % index for index in range(1, 5)),
}
OBJECTS = {"film.mp4": FILM, "empty": b"", "note": b"a note", "other": b"another", **SEGMENTS, **PLAYLISTS} | {
    key: key.encode() for key in ODD_KEYS
}
NO_OTHER_CREDENTIALS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
}
NO_CALLS_HOME = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off", "MC_UPDATE": "off"}
REFUSALS = "spancast_origin_credential_refusals_total"

SITE = "https://tv.example"  # The cors_origin of config/s3.toml.
PLAYERS = {
    "Chrome's video element": {"Accept-Encoding": "identity;q=1, *;q=0", "Range": "bytes=0-"},
    "Chrome's video element, with CORS": {
        "Accept-Encoding": "identity;q=1, *;q=0",
        "Range": "bytes=9-",
        "Origin": SITE,
    },
    "Safari's video element": {"Accept-Encoding": "identity", "Range": "bytes=0-1"},
    "Safari's video element, with CORS": {"Accept-Encoding": "identity", "Range": "bytes=2-20", "Origin": SITE},
    "ffmpeg": {"Range": "bytes=0-"},
}
DECOMPRESSING_PLAYERS = {
    "a script in Chrome": {"Accept-Encoding": "gzip, deflate, br, zstd", "Origin": SITE},
    "a script in Safari": {"Accept-Encoding": "gzip, deflate, br", "Origin": SITE},
    "Safari's own HLS": {"Accept-Encoding": "gzip"},
}

# These run in moto's environment, which has boto3.
CLIENT = """
import json, pathlib, sys, boto3
endpoint, region, bucket, credentials, *arguments = sys.argv[1:]
def client(service):
    return boto3.client(service, endpoint_url=endpoint, region_name=region, **json.loads(credentials))
def show(*keys):
    names = dict(AccessKeyId="access_key_id", SecretAccessKey="secret_access_key", SessionToken="session_token")
    print(json.dumps([{"aws_" + names[name]: key[name] for name in names if name in key} for key in keys]))
"""
FILL = """
s3, home = client("s3"), pathlib.Path(arguments[0])
s3.create_bucket(Bucket=bucket, CreateBucketConfiguration={"LocationConstraint": region})
for index, key in enumerate(arguments[1:]):
    kind = {"m3u8": "application/vnd.apple.mpegurl", "ts": "video/mp2t"}.get(key.split(".")[-1], "video/mp4")
    s3.put_object(Bucket=bucket, Key=key, Body=(home / str(index)).read_bytes(), ContentType=kind)
"""
MINIO_SESSION = """
show(client("sts").assume_role(RoleArn="arn:minio:iam:::role/unused", RoleSessionName="node")["Credentials"])
"""
MOTO_USERS = """
iam = client("iam")
def policy(**statement):
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **statement}]})
anything = {"PolicyName": "anything", "PolicyDocument": policy(Action="*", Resource="*")}
keys = []
for user in ("owner", "retired"):
    iam.create_user(UserName=user)
    iam.put_user_policy(UserName=user, **anything)
    keys.append(iam.create_access_key(UserName=user)["AccessKey"])
trust = policy(Action="sts:AssumeRole", Principal={"AWS": "*"})
role = iam.create_role(RoleName="reader", AssumeRolePolicyDocument=trust)["Role"]["Arn"]
iam.put_role_policy(RoleName="reader", **anything)
keys.append(client("sts").assume_role(RoleArn=role, RoleSessionName="node")["Credentials"])
show(*keys)
"""
MOTO_REVOKE = 'client("iam").delete_access_key(UserName="retired", AccessKeyId=arguments[0])'

Credentials = Mapping[str, str]


def setUpModule() -> None:
    """No program here sees the caller's credentials, asks a metadata service for any, or contacts its makers."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "MINIO_", "MC_"))}
    unittest.enterModuleContext(mock.patch.dict(os.environ, kept | NO_OTHER_CREDENTIALS | NO_CALLS_HOME, clear=True))


def moto_tool(name: str) -> str:
    return str(python_tools("s3-tools", *MOTO_PINS) / name)


def minio_tool(name: str) -> str:
    return str(conda_tools("minio", *MINIO_PINS) / name)


def send(
    port: int, method: str, path: str, headers: Mapping[str, str] | None = None, body: str | None = None
) -> Response:
    with connect(port) as connection:
        connection.request(method, path, body, headers or {})
        return Response.read(connection)


def write_credentials(file: Path, credentials: Credentials) -> None:
    draft = file.with_suffix(".new")
    draft.write_text("[default]\n" + "".join(f"{name} = {value}\n" for name, value in credentials.items()))
    draft.replace(file)


def log_of(node: Node) -> str:
    return node.process.stdout.read_text() + node.process.stderr.read_text()


def view(port: int, path: str, headers: Mapping[str, str]) -> Response:
    """Unlike `fetch`, this adds no Accept-Encoding."""
    with connect(port) as connection:
        connection.putrequest("GET", path, skip_accept_encoding=True)
        for name, value in headers.items():
            connection.putheader(name, value)
        connection.endheaders()
        return Response.read(connection)


def store_headers(response: Response) -> list[str]:
    names = (name.lower() for name in response.headers)
    return [name for name in names if name.startswith(("x-amz-", "x-minio-", "strict-transport-security"))]


def presign(port: int, key: str, credentials: Credentials, age: int = 0) -> str:
    """The target of a link that lasts for ten minutes, and was made `age` seconds ago."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() - age))
    scope, path = f"{moment[:8]}/{REGION}/s3/aws4_request", quote(f"/{BUCKET}/{key}")
    parameters = {
        "X-Amz-Algorithm": "AWS4-HMAC-SHA256",
        "X-Amz-Credential": f"{credentials['aws_access_key_id']}/{scope}",
        "X-Amz-Date": moment,
        "X-Amz-Expires": 600,
        "X-Amz-SignedHeaders": "host",
    }
    query = urlencode(parameters)
    request = f"GET\n{path}\n{query}\nhost:{address(port)}\n\nhost\nUNSIGNED-PAYLOAD"
    statement = f"AWS4-HMAC-SHA256\n{moment}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = f"AWS4{credentials['aws_secret_access_key']}".encode()
    for part in (*scope.split("/"), statement):
        signature = hmac.digest(signature, part.encode(), "sha256")
    return f"{path}?{query}&X-Amz-Signature={signature.hex()}"


class Reading:
    """What must work on either server."""

    s3: Server
    owner: Credentials
    retired: Credentials
    session: Credentials
    odd_keys: Sequence[str]
    forged_head_status: int
    wrong_token_code: str

    @classmethod
    def boto(cls, script: str, credentials: Credentials, *arguments: str) -> str:
        place = (url(cls.s3.port), REGION, BUCKET, json.dumps(credentials))
        env = environment({"PYTHONUTF8": "1"})
        return run(moto_tool("python"), "-c", CLIENT + script, *place, *arguments, env=env)

    @classmethod
    def fill(cls, credentials: Credentials, then: str) -> list[Credentials]:
        """Make the bucket, and return the credentials that the script `then` shows."""
        keys = [key for key in OBJECTS if key in cls.odd_keys or key not in ODD_KEYS]
        with scratch() as home:
            for index, key in enumerate(keys):
                (home / str(index)).write_bytes(OBJECTS[key])
            return json.loads(cls.boto(FILL + then, credentials, str(home), *keys))

    def revoke(self, credentials: Credentials) -> None:
        raise NotImplementedError

    @property
    def forged(self) -> Credentials:
        return {**self.owner, "aws_secret_access_key": "not-the-secret-of-this-key"}

    @contextlib.contextmanager
    def serve(self, env: Mapping[str, str], *flags: str) -> Iterator[Node]:
        port, admin = free_port(), free_port()
        command = [
            *(spancast_binary(), "serve", "--listen", address(port), "--admin-listen", address(admin)),
            *("--origin", url(self.s3.port, f"/{BUCKET}"), "--slice-size", str(SLICE), *flags),
        ]
        with serving(command, port, env={name.upper(): value for name, value in env.items()}) as server:
            new = Node(port, admin, server.process)
            server.process.wait_until(new.is_ready, "the node to be ready")
            yield new

    def node(self, credentials: Credentials, *flags: str) -> contextlib.AbstractContextManager[Node]:
        return self.serve(credentials, "--s3-region", REGION, "--default-ttl", "1h", *flags)

    def expect_refusal(self, node: Node, path: str, status: int, code: str) -> None:
        before = metric(node.admin, REFUSALS)
        self.assertEqual(fetch(node.port, path).status, status)
        self.assertGreater(metric(node.admin, REFUSALS), before)
        wait_until(lambda: code in log_of(node), f"{code} in the log")

    def test_the_server_refuses_what_is_unsigned_or_wrongly_signed(self) -> None:
        self.assertIn(fetch(self.s3.port, f"/{BUCKET}/note").status, (400, 403))
        with self.node(self.forged) as node:
            self.expect_refusal(node, "/note", 502, "SignatureDoesNotMatch")
        with self.node({**self.owner, "aws_access_key_id": "nobody"}) as node:
            self.expect_refusal(node, "/note", 502, "InvalidAccessKeyId")

    def test_whole_files_are_served_and_then_hit(self) -> None:
        with self.node(self.owner) as node:
            for key in ("film.mp4", "note", "empty"):
                for outcome in ("detail=origin", "; hit"):
                    response = fetch(node.port, f"/{key}")
                    self.assertEqual((response.status, response.body), (200, OBJECTS[key]), key)
                    self.assertIn(outcome, response.headers["Cache-Status"], key)
                    self.assertEqual(store_headers(response), [])
            self.assertEqual(fetch(node.port, "/absent").status, 404)
            self.assertEqual(metric(node.admin, REFUSALS), 0)

    def test_ranges_over_many_slices(self) -> None:
        ranges = {
            f"{3 * SLICE - 1}-{11 * SLICE}": FILM[3 * SLICE - 1 : 11 * SLICE + 1],
            "-200": FILM[-200:],
            "0-0": FILM[:1],
            f"{SLICE}-": FILM[SLICE:],
        }
        with self.node(self.owner) as node:
            self.assertEqual(fetch(node.port, "/film.mp4", {"Range": f"bytes={2 * len(FILM)}-"}).status, 416)
            for wanted, expected in ranges.items():
                response = fetch(node.port, "/film.mp4", {"Range": f"bytes={wanted}"})
                self.assertEqual((response.status, response.body), (206, expected), wanted)

    def test_head_of_a_cold_object(self) -> None:
        with self.node(self.owner) as node:
            response = send(node.port, "HEAD", "/film.mp4")
            self.assertEqual((response.status, response.headers["Content-Length"]), (200, str(len(FILM))))
            self.assertEqual(response.headers["Content-Type"], "video/mp4")
            self.assertEqual(response.headers["ETag"], fetch(node.port, "/film.mp4").headers["ETag"])
        with self.node(self.forged) as node:
            self.assertEqual(send(node.port, "HEAD", "/film.mp4").status, self.forged_head_status)

    def test_keys_that_need_escaping(self) -> None:
        with self.node(self.owner) as node:
            for key in self.odd_keys:
                for target in (quote(key, safe="/+=&,;:@'()*!$"), quote(key)):
                    with self.subTest(target):
                        self.assertEqual(get(node.port, f"/{target}"), OBJECTS[key])

    def test_a_session_token(self) -> None:
        with self.node(self.session) as node:
            self.assertEqual(get(node.port, "/film.mp4"), FILM)
        with self.node({**self.session, "aws_session_token": "another"}) as node:
            self.expect_refusal(node, "/film.mp4", 502, self.wrong_token_code)

    def test_a_credentials_file_is_followed_as_it_is_rotated(self) -> None:
        with scratch() as home:
            file = home / "credentials"
            write_credentials(file, self.retired)
            with self.node({}, "--s3-credentials-file", str(file)) as node:
                self.assertEqual(get(node.port, "/note"), OBJECTS["note"])
                self.revoke(self.retired)
                self.expect_refusal(node, "/other", 502, "InvalidAccessKeyId")

                write_credentials(file, self.session)
                wait_until(lambda: fetch(node.port, "/other").body == OBJECTS["other"], "the new credentials")
                self.assertIn("; hit", fetch(node.port, "/note").headers["Cache-Status"])

    def test_viewers_cannot_write(self) -> None:
        with self.node(self.owner) as node:
            for method, path in (("PUT", "/note"), ("PUT", "/new"), ("DELETE", "/note"), ("POST", "/?delete")):
                self.assertEqual(send(node.port, method, path, body="defaced").status, 405, method)
            self.assertEqual(get(node.port, "/note"), OBJECTS["note"])
            self.assertEqual(fetch(node.port, "/new").status, 404)

    def test_viewers_get_objects_and_nothing_else(self) -> None:
        with self.node(self.owner) as node:
            for target in ("/", "/?list-type=2", "/?acl", "/?versions"):
                response = fetch(node.port, target)
                self.assertEqual((response.status, response.body), (404, b""), target)
        for flags in ((), ("--bypass",)):
            with self.node(self.owner, *flags) as node:
                for query in ("acl", "tagging", "response-content-type=text/html"):
                    response = fetch(node.port, f"/note?{query}", {"Authorization": "Bearer x", "X-Amz-Date": "never"})
                    self.assertEqual((response.body, response.headers["Content-Type"]), (OBJECTS["note"], "video/mp4"))
                self.assertNotIn(b"film.mp4", fetch(node.port, "/").body)

    def test_errors_and_logs_do_not_show_the_credentials(self) -> None:
        credentials = self.session | {"aws_secret_access_key": self.forged["aws_secret_access_key"]}
        with self.node(credentials, "--log-level", "debug", "--access-log", "-") as node:
            response = fetch(node.port, "/note")
            self.assertEqual(response.status, 502)
            wait_until(lambda: "GET /note" in log_of(node), "the access log")
            self.assertIn("SignatureDoesNotMatch", log_of(node))
            for value in credentials.values():
                self.assertNotIn(value, f"{response.headers}{response.body}{log_of(node)}")


class Moto(Reading, unittest.TestCase):
    odd_keys = ODD_KEYS
    forged_head_status = 403  # As on AWS, nothing in a response to HEAD tells this from a missing key.
    wrong_token_code = "InvalidToken"

    @classmethod
    def setUpClass(cls) -> None:
        port = free_port()
        command = [moto_tool("moto_server"), "--host", "127.0.0.1", "--port", str(port)]
        cls.s3 = cls.enterClassContext(serving(command, port))
        anyone = {"aws_access_key_id": "anyone", "aws_secret_access_key": "anything"}
        cls.owner, cls.retired, cls.session = cls.fill(anyone, then=MOTO_USERS)
        # From here on, no request goes unchecked.
        assert send(port, "POST", "/moto-api/reset-auth", {"Content-Type": "text/plain"}, "0").status == 200

    def revoke(self, credentials: Credentials) -> None:
        self.boto(MOTO_REVOKE, self.owner, credentials["aws_access_key_id"])


class Minio(Reading, unittest.TestCase):
    odd_keys = tuple(key for key in ODD_KEYS if "//" not in key)  # No file has such a name.
    forged_head_status = 502
    wrong_token_code = "InvalidTokenId"

    @classmethod
    def setUpClass(cls) -> None:
        cls.home, port = cls.enterClassContext(scratch()), free_port()
        cls.owner = {"aws_access_key_id": "owner", "aws_secret_access_key": secrets.token_hex(20)}
        command = [
            *(minio_tool("minio"), "server", str(cls.home / "data"), "--address", address(port)),
            *("--certs-dir", str(cls.home / "certs")),
        ]
        env = dict(zip(("MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"), cls.owner.values(), strict=True))
        env |= {"MINIO_SITE_REGION": REGION, "HOME": str(cls.home)}
        cls.s3 = cls.enterClassContext(serving(command, port, env=env))
        cls.s3.process.wait_until(lambda: fetch(port, "/minio/health/cluster").status == 200, "MinIO to be ready")
        (cls.session,) = cls.fill(cls.owner, then=MINIO_SESSION)
        cls.retired = cls.new_user("readwrite")

    @classmethod
    def admin(cls, kind: str, action: str, *arguments: str) -> None:
        env = environment({"MC_HOST_store": f"http://{':'.join(cls.owner.values())}@{address(cls.s3.port)}"})
        run(minio_tool("mc"), "--config-dir", cls.home / "mc", "admin", kind, action, "store", *arguments, env=env)

    @classmethod
    def new_user(cls, policy: str) -> Credentials:
        name, secret = secrets.token_hex(8), secrets.token_hex(20)
        cls.admin("user", "add", name, secret)
        cls.admin("policy", "attach", policy, "--user", name)
        return {"aws_access_key_id": name, "aws_secret_access_key": secret}

    def revoke(self, credentials: Credentials) -> None:
        self.admin("user", "disable", credentials["aws_access_key_id"])

    def test_the_stores_own_headers_do_not_reach_viewers(self) -> None:
        for key, own in (("note", "x-amz-request-id"), ("absent", "x-amz-id-2")):
            direct = fetch(self.s3.port, presign(self.s3.port, key, self.owner))
            self.assertLessEqual({own, "strict-transport-security"}, set(store_headers(direct)))
        self.assertIn("x-minio-error-code", store_headers(send(self.s3.port, "HEAD", f"/{BUCKET}/note")))
        for credentials, flags in ((self.owner, ()), (self.owner, ("--bypass",)), (self.forged, ())):
            with self.node(credentials, *flags) as node:
                for method, path, headers in (
                    *((method, path, {}) for method in ("HEAD", "GET", "GET") for path in ("/note", "/absent", "/")),
                    ("GET", "/film.mp4", {"Range": f"bytes={2 * len(FILM)}-"}),
                    ("GET", "/film.mp4", {"Range": f"bytes={SLICE}-"}),
                    ("GET", "/other", {"If-None-Match": f'"{hashlib.md5(OBJECTS["other"]).hexdigest()}"'}),
                ):
                    self.assertEqual(store_headers(send(node.port, method, path, headers)), [], (flags, method, path))

    def test_a_key_without_the_permission_gives_403(self) -> None:
        with self.node(self.new_user("writeonly")) as node:
            self.expect_refusal(node, "/note", 403, "AccessDenied")

    def test_a_disabled_or_powerless_key_raises_an_alert(self) -> None:
        user = self.new_user("readonly")
        with self.node(user) as node:
            self.revoke(user)
            with raising(node, "SpancastCredentialsRefused", "SpancastOriginErrors"):
                self.assertEqual({fetch(node.port, f"/{index}").status for index in range(20)}, {502})
        with self.node(self.new_user("writeonly")) as node, raising(node, "SpancastCredentialsRefused"):
            self.assertEqual({fetch(node.port, f"/{index}").status for index in range(20)}, {403})

    def test_some_403s_raise_no_alert(self) -> None:
        # The policy refuses other names with AccessDenied, as AWS does for objects that are missing.
        statement = {"Effect": "Allow", "Action": ["s3:GetObject"], "Resource": [f"arn:aws:s3:::{BUCKET}/note"]}
        (self.home / "policy").write_text(json.dumps({"Version": "2012-10-17", "Statement": [statement]}))
        self.admin("policy", "create", "one-object", str(self.home / "policy"))
        with self.node(self.new_user("one-object")) as node, raising(node):
            self.assertEqual(get(node.port, "/note"), OBJECTS["note"])
            self.assertEqual({fetch(node.port, f"/{index}").status for index in range(20)}, {403})
            self.assertEqual(metric(node.admin, REFUSALS), 20)

    @contextlib.contextmanager
    def example(self, credentials: Credentials, *flags: str) -> Iterator[Node]:
        """A node with the settings of config/s3.toml. `self.sign` gives its URLs."""
        self.signing = {"SPANCAST_SIGNING_KEY": secrets.token_hex(24)}
        with self.serve({**credentials, **self.signing}, "--config", str(CHECKOUT / "config/s3.toml"), *flags) as node:
            yield node

    def sign(self, key: str) -> str:
        return run(spancast_binary(), "sign", f"/{key}", env=environment(self.signing)).strip()

    def expect_hits_after_warming(self, keys: Sequence[str], players: Mapping[str, Mapping[str, str]]) -> None:
        varies = fetch(self.s3.port, presign(self.s3.port, keys[0], self.owner)).headers.get_all("Vary")
        self.assertEqual(", ".join(varies), "Origin, Accept-Encoding")
        with self.example(self.owner) as node:
            titles = ("/film.mp4", "/show/master.m3u8")
            run(spancast_binary(), "prefetch", *titles, "--admin", url(node.admin), env=environment())
            wait_until(node.is_idle, "the fills to end")
            before = metric(node.admin, "spancast_origin_requests_total")
            for key in keys:
                target = self.sign(key)
                for player, headers in players.items():
                    with self.subTest(player, key=key):
                        response = view(node.port, target, headers)
                        first, last = headers.get("Range", "bytes=0-").removeprefix("bytes=").split("-")
                        self.assertEqual(response.body, OBJECTS[key][int(first) : int(last) + 1 if last else None])
                        self.assertIn("; hit", response.headers["Cache-Status"])
                        if "Origin" in headers:
                            self.assertEqual(response.headers.get_all("Access-Control-Allow-Origin"), [SITE])
            self.assertEqual(metric(node.admin, "spancast_origin_requests_total"), before)

    def test_warmed_video_is_a_hit_for_every_player(self) -> None:
        self.expect_hits_after_warming(["film.mp4", *SEGMENTS], PLAYERS | DECOMPRESSING_PLAYERS)

    def test_warmed_playlists_are_hits_for_players_that_accept_no_compression(self) -> None:
        self.expect_hits_after_warming([*PLAYLISTS], PLAYERS)

    def test_warmed_playlists_are_hits_for_players_that_accept_gzip(self) -> None:
        self.expect_hits_after_warming([*PLAYLISTS], DECOMPRESSING_PLAYERS)

    def expect_stale_copies_once_the_key_is_spoilt(self, spoil, code: str) -> None:
        user = self.new_user("readonly")
        with self.example(user, "--default-ttl", "1s") as node:
            film, note, other = map(self.sign, ("film.mp4", "note", "other"))
            self.assertEqual((get(node.port, film), get(node.port, note)), (FILM, OBJECTS["note"]))
            wait_until(node.is_idle, "the fills to end")
            spoil(user)
            time.sleep(1)  # Both are now stale.

            self.assertEqual(get(node.port, note), OBJECTS["note"])
            response = fetch(node.port, film, {"Range": f"bytes={3 * SLICE + 1}-"})
            self.assertEqual((response.status, response.body), (206, FILM[3 * SLICE + 1 :]))
            self.assertEqual(metric(node.admin, 'spancast_fallbacks_total{reason="stale-if-error"}'), 2)
            self.expect_refusal(node, other, 502, code)

    def test_stale_copies_outlast_a_disabled_key(self) -> None:
        self.expect_stale_copies_once_the_key_is_spoilt(self.revoke, "InvalidAccessKeyId")

    def test_stale_copies_outlast_a_changed_secret(self) -> None:
        def change_secret(user: Credentials) -> None:
            self.admin("user", "add", user["aws_access_key_id"], secrets.token_hex(20))

        self.expect_stale_copies_once_the_key_is_spoilt(change_secret, "SignatureDoesNotMatch")

    @contextlib.contextmanager
    def redirected_node(self, ages: list[int]) -> Iterator[Node]:
        """Its origin redirects to presigned links. The next of `ages`, while there is one, is the age of each."""
        store, owner = self.s3.port, self.owner

        class Redirector(Handler):
            def do_GET(self) -> None:
                link = presign(store, self.path[1:], owner, ages.pop(0) if ages else 0)
                self.reply(302, {"Location": url(store, link)})

        flags = ("--follow-redirects", address(store), "--slice-size", str(SLICE), "--default-ttl", "1h")
        with own_origin(Redirector) as origin, node(origin, *flags) as new:
            yield new

    def test_redirects_to_presigned_links_are_followed_and_cached(self) -> None:
        ranges = {
            f"{3 * SLICE - 1}-{11 * SLICE}": FILM[3 * SLICE - 1 : 11 * SLICE + 1],
            "-200": FILM[-200:],
            "0-": FILM,
        }
        with self.redirected_node([]) as node:
            for wanted, expected in ranges.items():
                for is_hit in (False, True):
                    response = fetch(node.port, "/film.mp4", {"Range": f"bytes={wanted}"})
                    self.assertEqual((response.status, response.body), (206, expected), wanted)
                    self.assertEqual("; hit" in response.headers["Cache-Status"], is_hit, wanted)
                    self.assertNotIn("X-Amz-Signature", str(response.headers))
                    self.assertNotIn("strict-transport-security", store_headers(response))
                    wait_until(node.is_idle, "the fills to end")
            self.assertEqual(fetch(node.port, "/absent").status, 404)

    def test_an_expired_presigned_link_is_renewed(self) -> None:
        expired = 3600
        self.assertIn(b"expired", fetch(self.s3.port, presign(self.s3.port, "note", self.owner, expired)).body)
        ages = [expired]
        with self.redirected_node(ages) as node:
            self.assertEqual(fetch(node.port, "/film.mp4", {"Range": "bytes=0-9"}).body, FILM[:10])
            wait_until(node.is_idle, "the fill to end")
            # This time the response has begun, from the cache.
            ages.append(expired)
            self.assertEqual(get(node.port, "/film.mp4"), FILM)
            self.assertEqual(metric(node.admin, 'spancast_fallbacks_total{reason="redirect-renewed"}'), 2)

            ages += [expired, expired]
            self.assertEqual((fetch(node.port, "/note").status, ages), (403, []))
            self.assertEqual(get(node.port, "/note"), OBJECTS["note"])
