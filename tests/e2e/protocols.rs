//! TLS, HTTP/2 and WebSockets on the public ports.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use nix::sys::signal::Signal;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::harness::*;

/// The client's end of an HTTP/2 connection.
type Session = SendRequest<Full<Bytes>>;

/// Sends an HTTP/1.0 GET request over TLS, and returns the body. Returns `None` unless the node
/// presents `certificate` for `name`.
fn get_over_tls(
    address: SocketAddr,
    name: &'static str,
    certificate: &Certificate,
) -> Option<Vec<u8>> {
    let connection =
        rustls::ClientConnection::new(certificate.client_config().into(), name.try_into().unwrap())
            .unwrap();
    let mut stream =
        rustls::StreamOwned::new(connection, std::net::TcpStream::connect(address).unwrap());
    let mut response = Vec::new();
    stream
        .write_all(b"GET /a HTTP/1.0\r\n\r\n")
        .and_then(|()| stream.read_to_end(&mut response))
        .ok()?;
    let headers_end = response
        .windows(4)
        .position(|window| window == b"\r\n\r\n")?;
    Some(response.split_off(headers_end + 4))
}

async fn session(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Session {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(256 << 10);
    let (session, connection) = builder.handshake(TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    session
}

async fn cleartext(node: &Node) -> Session {
    session(TcpStream::connect(node.address).await.unwrap()).await
}

async fn send(
    session: &mut Session,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: &'static str,
) -> Response<Incoming> {
    let mut request = Request::builder()
        .method(method)
        .uri(format!("http://viewer.test{path}"));
    for &(name, value) in headers {
        request = request.header(name, value);
    }
    session
        .send_request(request.body(body.into()).unwrap())
        .await
        .unwrap()
}

/// Reads the whole body. Returns `None` if the stream is reset.
async fn body_of(response: Response<Incoming>) -> Option<Bytes> {
    Some(response.into_body().collect().await.ok()?.to_bytes())
}

#[test]
fn the_server_name_chooses_the_certificate_and_a_changed_file_replaces_it() {
    let origin = Origin::serving(film(2 * MIB));
    let [first, second, renewed] =
        ["127.0.0.1", "*.tv.test", "*.tv.test"].map(Certificate::for_name);
    let config = Config::new(format!(
        "origin = \"{}\"\ntls_listen = 0\ntls_cert = [\"1.pem\", \"2.pem\"]",
        origin.url
    ));
    config.write("1.pem", first.bundle());
    config.write("2.pem", second.bundle());
    let node = config.start();
    let address = node.process.address_after("TLS at");
    let works = |name, certificate| {
        get_over_tls(address, name, certificate).is_some_and(|body| body == content(1, 0..2 * MIB))
    };
    assert!(
        works("127.0.0.1", &first)
            && works("eu.tv.test", &second)
            && !works("eu.tv.test", &renewed)
    );
    assert_eq!(origin.last().headers.get("x-forwarded-proto"), "https");

    let mismatched = [&renewed.cert, &second.key].map(|path| std::fs::read(path).unwrap());
    config.change(&node, "2.pem", mismatched.concat());
    node.process.expect_log("is not the key of");
    assert!(works("eu.tv.test", &second));
    config.change(&node, "2.pem", renewed.bundle());
    assert!(works("eu.tv.test", &renewed));

    assert_eq!(
        send_request(address, "GET /a", &[], "").response().status,
        0
    );
    eventually("the failed handshake is counted", || {
        node.metric("tls_handshake_errors_total") > 0
    });
    assert_eq!(origin.count(), 1);
}

#[tokio::test]
async fn http2_serves_files_ranges_and_uploads_with_and_without_tls() {
    let origin = Origin::serving(film(3 * MIB));
    let certificate = Certificate::generate();
    let node = Node::with(
        &origin,
        &format!(
            "--tls-listen 0 --tls-cert {} --tls-key {}",
            certificate.cert, certificate.key
        ),
    );
    let mut config = certificate.client_config();
    config.alpn_protocols = vec![b"http/1.1".into(), b"h2".into()];
    let stream = TcpStream::connect(node.process.address_after("TLS at"))
        .await
        .unwrap();
    let secure = tokio_rustls::TlsConnector::from(Arc::new(config))
        .connect("127.0.0.1".try_into().unwrap(), stream);
    for (mut session, scheme) in [
        (cleartext(&node).await, "http"),
        (session(secure.await.unwrap()).await, "https"),
    ] {
        let paused = send(&mut session, "GET", "/a", &[], "").await;
        let range = send(
            &mut session,
            "GET",
            "/a",
            &[("range", "bytes=1048570-1048580")],
            "",
        )
        .await;
        assert_eq!(
            (range.status().as_u16(), body_of(range).await.unwrap()),
            (206, content(1, MIB - 6..MIB + 5).into())
        );
        assert_eq!(paused.headers()["content-length"], (3 * MIB).to_string());
        assert!(body_of(paused).await.unwrap() == content(1, 0..3 * MIB));

        send(
            &mut session,
            "POST",
            "/b",
            &[("cookie", "a=1"), ("cookie", "b=2")],
            "a body",
        )
        .await;
        let seen = ["cookie", "x-forwarded-host", "x-forwarded-proto"]
            .map(|name| origin.last().headers.get(name));
        assert_eq!(
            (seen, origin.last().body),
            (
                ["a=1; b=2", "viewer.test", scheme].map(String::from),
                b"a body".into()
            )
        );
        let not_cached = send(
            &mut session,
            "HEAD",
            "/c",
            &[("cache-control", "only-if-cached")],
            "",
        )
        .await;
        assert_eq!(
            (not_cached.status().as_u16(), body_of(not_cached).await),
            (504, Some(Bytes::new()))
        );
    }
}

#[tokio::test]
async fn over_http2_a_truncated_body_resets_the_stream_and_not_the_connection() {
    let origin = Origin::start(|exchange| {
        if exchange.number == 1 {
            exchange.head(200, &[FRESH, "Transfer-Encoding: chunked"]);
            exchange.chunk(b"a start");
        }
        exchange.close();
    });
    let node = Node::before(&origin);
    let mut session = cleartext(&node).await;
    assert_eq!(
        body_of(send(&mut session, "GET", "/a", &[], "").await).await,
        None
    );
    origin.serve(film(9));
    assert_eq!(
        body_of(send(&mut session, "GET", "/a", &[], "").await)
            .await
            .unwrap(),
        content(1, 0..9)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_connection_ends_when_it_is_idle_or_stalled_and_a_drain_lets_it_finish() {
    let origin = Origin::serving(film(8 * MIB));
    let gate = Gate::default();
    for (limit, method) in [("--idle-timeout", "HEAD"), ("--send-timeout", "GET")] {
        let node = Node::with(&origin, &format!("{limit} 1s"));
        let mut session = cleartext(&node).await;
        let _unread = send(&mut session, method, "/a", &[], "").await;
        eventually(limit, || node.metric("connections ") == 0);
    }
    origin.serve(film(2 * MIB).held_at(MIB, &gate));
    let mut node = Node::with(&origin, "--drain-delay 0s");
    let mut session = cleartext(&node).await;
    let response = send(&mut session, "GET", "/a", &[], "").await;
    node.process.signal(Signal::SIGTERM);
    eventually("the port closes", || {
        std::net::TcpStream::connect(node.address).is_err()
    });
    gate.open();
    assert!(body_of(response).await.unwrap() == content(1, 0..2 * MIB));
    assert_eq!(node.process.exit_code(), Some(0));
}

#[test]
fn a_websocket_passes_both_ways_until_it_falls_idle_and_is_never_cached() {
    let origin = Origin::start(|exchange| {
        match (
            &*exchange.request.target.clone(),
            &*exchange.header("upgrade"),
        ) {
            ("/closed", _) => exchange.response(403, &[FRESH], "no"),
            (_, "websocket") => {
                exchange.head(
                    101,
                    &[
                        "Connection: Upgrade",
                        "Upgrade: websocket",
                        &format!(
                            "Sec-WebSocket-Accept: {}",
                            exchange.header("sec-websocket-key")
                        ),
                    ],
                );
                exchange.raw(b"hello ");
                exchange.echo();
            }
            _ => exchange.file(&film(9)),
        }
    });
    let node = Node::with(&origin, "--idle-timeout 3s");
    let upgrade_headers = [
        "Connection: keep-alive, Upgrade",
        "Upgrade: WebSocket",
        "Sec-WebSocket-Key: k",
    ];
    node.get("/chat").expect_file(1, 9);
    let mut socket = node.open("/chat", &upgrade_headers);
    let response = socket.head();
    assert_eq!(
        (
            response.status,
            response.header("upgrade"),
            response.header("sec-websocket-accept")
        ),
        (101, "websocket".into(), "k".into())
    );
    socket.send("there");
    assert_eq!(socket.take(11), "hello there");
    assert!(socket.is_closed());

    assert_eq!(
        node.get_with("/closed", &upgrade_headers)
            .expect(403)
            .text(),
        "no"
    );
    node.get_with("/other", &["Connection: Upgrade", "Upgrade: h2c"])
        .expect_file(1, 9);
}
