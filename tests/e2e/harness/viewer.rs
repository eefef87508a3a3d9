//! A raw HTTP/1.1 client that sends exactly what a test gives it, and detects truncated bodies.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;

use super::{Headers, TIMEOUT, content};

/// How the end of a message body is marked (RFC 9112, section 6.3).
pub(super) enum Framing {
    /// Content-Length, with the number of bytes left.
    Length(u64),
    /// Chunked encoding, with the number of bytes left in the current chunk.
    Chunked(u64),
    UntilClosed,
}

impl Framing {
    pub fn of(headers: &Headers) -> Option<Self> {
        if headers.get("transfer-encoding") == "chunked" {
            return Some(Self::Chunked(0));
        }
        headers.get("content-length").parse().ok().map(Self::Length)
    }

    /// Appends up to `limit` bytes to `body`, and tells whether there may be more. Returns `None`
    /// if the body was truncated.
    pub fn read(
        &mut self,
        reader: &mut impl BufRead,
        body: &mut Vec<u8>,
        limit: u64,
    ) -> Option<bool> {
        if let Self::Chunked(left @ 0) = self {
            let mut line = String::new();
            while line.trim().is_empty() {
                if reader.read_line(&mut line).ok()? == 0 {
                    return None;
                }
            }
            *left = u64::from_str_radix(line.strip_suffix("\r\n")?.trim(), 16).ok()?;
            if *left == 0 {
                *self = Self::Length(0);
                reader.read_line(&mut line).ok()?;
            }
        }
        let mut unlimited = u64::MAX;
        let ends_at_close = matches!(self, Self::UntilClosed);
        let left = match self {
            Self::Length(0) => return Some(false),
            Self::Length(left) | Self::Chunked(left) => left,
            Self::UntilClosed => &mut unlimited,
        };
        let arrived = reader
            .fill_buf()
            .inspect_err(|cause| {
                assert_ne!(cause.kind(), ErrorKind::WouldBlock, "the read timed out")
            })
            .ok()?;
        let count = (arrived.len() as u64).min(limit).min(*left);
        body.extend_from_slice(&arrived[..count as usize]);
        reader.consume(count as usize);
        *left -= count;
        if count == 0 && !ends_at_close {
            return None;
        }
        Some(count > 0)
    }
}

/// A client connection on which a request has been sent, and whose response is read on demand.
pub struct Stream {
    reader: BufReader<TcpStream>,
    is_head_request: bool,
    /// The response so far, once its headers have been read.
    current: Option<(Response, Framing)>,
}

/// A response as the viewer received it.
#[derive(Default)]
pub struct Response {
    /// Zero if the response's headers did not arrive.
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// Whether the body was read to its proper end.
    pub is_whole: bool,
}

/// Sends `request`, such as `GET /a`, with header lines and a body.
pub fn send_request(address: SocketAddr, request: &str, headers: &[&str], body: &str) -> Stream {
    let length = if body.is_empty() {
        String::new()
    } else {
        format!("Content-Length: {}\r\n", body.len())
    };
    let lines: String = headers.iter().flat_map(|line| [line, "\r\n"]).collect();
    Stream::raw(
        address,
        &format!("{request} HTTP/1.1\r\nHost: viewer.test\r\n{lines}{length}\r\n{body}"),
    )
}

impl Stream {
    /// Connects, and sends `text` unchanged.
    pub fn raw(address: SocketAddr, text: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut stream = Self {
            reader: BufReader::with_capacity(256 << 10, socket),
            is_head_request: text.starts_with("HEAD"),
            current: None,
        };
        stream.send(text);
        stream
    }

    /// Sends more text. Errors are ignored, since a server that rejects a request may close the
    /// connection before it has read all of it.
    pub fn send(&mut self, text: &str) {
        let _ = self.reader.get_mut().write_all(text.as_bytes());
    }

    /// Waits for the status and headers, and returns the response as read so far.
    pub fn head(&mut self) -> &Response {
        let (response, _) = self.current.get_or_insert_with(|| {
            let (status_line, headers) = Headers::read(&mut self.reader).unwrap_or_default();
            let status = status_line
                .split(' ')
                .nth(1)
                .map_or(0, |status| status.parse().unwrap());
            let has_no_body = self.is_head_request || [0, 100, 204, 304].contains(&status);
            let framing = if has_no_body {
                Framing::Length(0)
            } else {
                Framing::of(&headers).unwrap_or(Framing::UntilClosed)
            };
            let response = Response {
                status,
                headers,
                ..Response::default()
            };
            (response, framing)
        });
        response
    }

    /// Reads until the body has `length` bytes or ends. Returns false if it was truncated.
    pub fn read_to(&mut self, length: u64) -> bool {
        self.head();
        let (Response { body, .. }, framing) = self.current.as_mut().unwrap();
        while (body.len() as u64) < length {
            let limit = length - body.len() as u64;
            match framing.read(&mut self.reader, body, limit) {
                Some(true) => {}
                Some(false) => return true,
                None => return false,
            }
        }
        true
    }

    /// Expects the body so far to be `span` of version 1.
    #[track_caller]
    pub fn expect_start(&mut self, span: Range<u64>) {
        self.read_to(span.end - span.start);
        assert!(
            self.head().body == content(1, span),
            "wrong start: {}",
            self.head()
        );
    }

    /// Reads the response to its end. The connection may then carry another.
    pub fn response(&mut self) -> Response {
        let is_whole = self.read_to(u64::MAX);
        let (response, _) = self.current.take().unwrap();
        Response {
            is_whole: is_whole && response.status > 0,
            ..response
        }
    }

    /// Reads `count` raw bytes, such as those that follow a 101 response.
    pub fn take(&mut self, count: usize) -> String {
        let mut bytes = vec![0; count];
        self.reader.read_exact(&mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    /// Waits for the server to close the connection. Returns false on a timeout.
    pub fn is_closed(&mut self) -> bool {
        let result = self.reader.read_to_end(&mut Vec::new());
        !result.is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
    }
}

impl Response {
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("no JSON in {self}"))
    }

    /// Expects a complete response with this status.
    #[track_caller]
    pub fn expect(&self, status: u16) -> &Self {
        assert!(
            self.status == status && self.is_whole,
            "expected {status}, got {self}"
        );
        self
    }

    #[track_caller]
    pub fn expect_file(&self, version: u64, size: u64) -> &Self {
        assert!(
            self.expect(200).body == content(version, 0..size),
            "not version {version} of {size} bytes: {self}"
        );
        self
    }

    #[track_caller]
    pub fn expect_range(&self, version: u64, span: Range<u64>, size: u64) -> &Self {
        assert_eq!(
            self.expect(206).header("content-range"),
            format!("bytes {}-{}/{size}", span.start, span.end - 1)
        );
        assert!(
            self.body == content(version, span),
            "not version {version}: {self}"
        );
        self
    }

    /// Expects a prefix of this version, truncated in a way that the viewer can detect.
    #[track_caller]
    pub fn expect_broken(&self, version: u64) {
        assert!(
            !self.is_whole && self.body == content(version, 0..self.body.len() as u64),
            "not a truncated prefix: {self}"
        );
    }

    /// Expects Cache-Status to contain `expected`. A stale hit passes only if `expected` contains
    /// "stale".
    #[track_caller]
    pub fn by(&self, expected: &str) -> &Self {
        let status = self.header("cache-status");
        let is_unexpectedly_stale =
            status.contains("hit; detail=stale") && !expected.contains("stale");
        assert!(
            status.contains(expected) && !is_unexpectedly_stale,
            "expected {expected:?}, got {self}"
        );
        self
    }
}

impl std::fmt::Display for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = if self.status >= 400 {
            self.text()
        } else {
            String::new()
        };
        write!(
            f,
            "{} with {} bytes, whole: {} {:?} {text}",
            self.status,
            self.body.len(),
            self.is_whole,
            self.headers
        )
    }
}
