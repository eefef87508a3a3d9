//! A viewer that sends what it is told, and notices a body that breaks off.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;

use super::{Headers, TIMEOUT, content};

pub(super) enum Framing {
    Length(u64),
    /// With what is left of the current chunk.
    Chunked(u64),
    UntilClosed,
}

impl Framing {
    pub fn of(headers: &Headers) -> Option<Self> {
        let is_chunked = headers.get("transfer-encoding") == "chunked";
        is_chunked.then_some(Self::Chunked(0)).or(headers
            .get("content-length")
            .parse()
            .ok()
            .map(Self::Length))
    }

    /// Reads up to `most` bytes. Tells whether there may be more; `None` if the body broke off.
    pub fn read(
        &mut self,
        reader: &mut impl BufRead,
        body: &mut Vec<u8>,
        most: u64,
    ) -> Option<bool> {
        if let Self::Chunked(left @ 0) = self {
            let mut line = String::new();
            while line.trim().is_empty() {
                (reader.read_line(&mut line).ok()? > 0).then_some(())?;
            }
            *left = u64::from_str_radix(line.strip_suffix("\r\n")?.trim(), 16).ok()?;
            if *left == 0 {
                *self = Self::Length(0);
                reader.read_line(&mut line).ok()?;
            }
        }
        let mut endless = u64::MAX;
        let is_endless = matches!(self, Self::UntilClosed);
        let left = match self {
            Self::Length(0) => return Some(false),
            Self::Length(left) | Self::Chunked(left) => left,
            Self::UntilClosed => &mut endless,
        };
        let arrived = reader
            .fill_buf()
            .inspect_err(|cause| assert_ne!(cause.kind(), ErrorKind::WouldBlock, "a hang"))
            .ok()?;
        let count = (arrived.len() as u64).min(most).min(*left);
        body.extend_from_slice(&arrived[..count as usize]);
        reader.consume(count as usize);
        *left -= count;
        (count > 0 || is_endless).then_some(count > 0)
    }
}

/// A request that has been sent.
pub struct Stream {
    reader: BufReader<TcpStream>,
    is_head: bool,
    begun: Option<(Response, Framing)>,
}

#[derive(Default)]
pub struct Response {
    /// Zero if no head came.
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub is_whole: bool,
}

/// Sends `request`, such as `GET /a`, with header lines and a body.
pub fn ask(address: SocketAddr, request: &str, lines: &[&str], body: &str) -> Stream {
    let length = if body.is_empty() {
        String::new()
    } else {
        format!("Content-Length: {}\r\n", body.len())
    };
    let lines: String = lines.iter().flat_map(|line| [line, "\r\n"]).collect();
    Stream::raw(
        address,
        &format!("{request} HTTP/1.1\r\nHost: viewer.test\r\n{lines}{length}\r\n{body}"),
    )
}

impl Stream {
    pub fn raw(address: SocketAddr, text: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut stream = Self {
            reader: BufReader::with_capacity(256 << 10, socket),
            is_head: text.starts_with("HEAD"),
            begun: None,
        };
        stream.send(text);
        stream
    }

    /// A server that is refusing the request may not take all of it.
    pub fn send(&mut self, text: &str) {
        let _ = self.reader.get_mut().write_all(text.as_bytes());
    }

    pub fn head(&mut self) -> &Response {
        let (response, _) = self.begun.get_or_insert_with(|| {
            let (first, headers) = Headers::read(&mut self.reader).unwrap_or_default();
            let status = first
                .split(' ')
                .nth(1)
                .map_or(0, |status| status.parse().unwrap());
            let is_bodiless = self.is_head || [0, 100, 204, 304].contains(&status);
            let framing = if is_bodiless {
                Framing::Length(0)
            } else {
                Framing::of(&headers).unwrap_or(Framing::UntilClosed)
            };
            (
                Response {
                    status,
                    headers,
                    ..Response::default()
                },
                framing,
            )
        });
        response
    }

    /// Reads until the body so far has `length` bytes, or ends. Tells whether it is unbroken.
    pub fn read_to(&mut self, length: u64) -> bool {
        self.head();
        let (Response { body, .. }, framing) = self.begun.as_mut().unwrap();
        while (body.len() as u64) < length {
            let most = length - body.len() as u64;
            match framing.read(&mut self.reader, body, most) {
                Some(true) => {}
                ended => return ended.is_some(),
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

    /// The rest of the response. The connection may then carry another.
    pub fn response(&mut self) -> Response {
        let is_whole = self.read_to(u64::MAX);
        let (response, _) = self.begun.take().unwrap();
        Response {
            is_whole: is_whole && response.status > 0,
            ..response
        }
    }

    /// Bytes that follow a 101.
    pub fn take(&mut self, count: usize) -> String {
        let mut bytes = vec![0; count];
        self.reader.read_exact(&mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    /// Waits for the server to close the connection.
    pub fn is_closed(&mut self) -> bool {
        !self
            .reader
            .read_to_end(&mut Vec::new())
            .is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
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

    #[track_caller]
    pub fn expect(&self, status: u16) -> &Self {
        assert!(
            self.status == status && self.is_whole,
            "wanted {status}, got {self}"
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

    /// Expects the first bytes of a version, and then a break that shows.
    #[track_caller]
    pub fn expect_broken(&self, version: u64) {
        assert!(
            !self.is_whole && self.body == content(version, 0..self.body.len() as u64),
            "not a clean break: {self}"
        );
    }

    /// Expects Cache-Status to say so. A stale hit is a hit only if `words` says that it is stale.
    #[track_caller]
    pub fn by(&self, words: &str) -> &Self {
        let status = self.header("cache-status");
        let is_stale_unasked = status.contains("hit; detail=stale") && !words.contains("stale");
        assert!(
            status.contains(words) && !is_stale_unasked,
            "wanted {words:?}, got {self}"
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
