//! An origin that does exactly what a test's handler says, right or wrong.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use super::viewer::Framing;
use super::{Certificate, FRESH, Gate, Headers, KIB, content, dated};

/// A test's script for responding to one request.
type Handler = Arc<dyn Fn(&mut Exchange) + Send + Sync>;

/// A connection, with or without TLS.
trait Connection: Read + Write + Send {}
impl<T: Read + Write + Send> Connection for T {}

/// A request as the origin received it.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

/// The state that an origin shares with its connection threads.
struct Shared {
    handler: Mutex<Handler>,
    requests: Mutex<Vec<Request>>,
    sent: AtomicU64,
}

/// A scripted HTTP/1.1 server on loopback that records every request.
pub struct Origin {
    pub url: String,
    shared: Arc<Shared>,
}

/// The current request on a connection, and the means for a handler to respond to it.
pub struct Exchange {
    pub request: Request,
    /// The request's position among all that the origin has received, from 1.
    pub number: usize,
    /// The request's position on this connection, from 1.
    pub on_connection: usize,
    connection: BufReader<Box<dyn Connection>>,
    is_closed: bool,
    shared: Arc<Shared>,
}

impl Origin {
    pub fn start(handler: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Self {
        Self::listen(Arc::new(handler), None)
    }

    pub fn serving(file: File) -> Self {
        Self::start(move |exchange| exchange.file(&file))
    }

    /// Like `serving`, over TLS.
    pub fn secure(certificate: &Certificate, file: File) -> Self {
        Self::listen(
            Arc::new(move |exchange| exchange.file(&file)),
            Some(certificate.server_config()),
        )
    }

    fn listen(handler: Handler, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            handler: handler.into(),
            requests: Mutex::default(),
            sent: 0.into(),
        });
        let origin = Self {
            url,
            shared: shared.clone(),
        };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                stream.set_nodelay(true).unwrap();
                let connection: Box<dyn Connection> = match tls.clone() {
                    Some(tls) => Box::new(rustls::StreamOwned::new(
                        rustls::ServerConnection::new(tls).unwrap(),
                        stream,
                    )),
                    None => Box::new(stream),
                };
                let exchange = Exchange {
                    request: Request::default(),
                    number: 0,
                    on_connection: 0,
                    connection: BufReader::new(connection),
                    is_closed: false,
                    shared: shared.clone(),
                };
                std::thread::spawn(|| exchange.run());
            }
        });
        origin
    }

    /// Replaces the handler for later requests.
    pub fn set(&self, handler: impl Fn(&mut Exchange) + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(handler);
    }

    pub fn serve(&self, file: File) {
        self.set(move |exchange| exchange.file(&file));
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().unwrap().len()
    }

    pub fn last(&self) -> Request {
        self.requests().pop().unwrap()
    }

    /// Returns the number of body bytes sent so far.
    pub fn sent(&self) -> u64 {
        self.shared.sent.load(SeqCst)
    }
}

impl Exchange {
    /// Serves the connection's requests until either side closes it.
    fn run(mut self) -> Option<()> {
        while !self.is_closed {
            let (request_line, headers) = Headers::read(&mut self.connection)?;
            let mut words = request_line.split(' ').map(str::to_owned);
            let mut body = Vec::new();
            let mut framing = Framing::of(&headers).unwrap_or(Framing::Length(0));
            while framing.read(&mut self.connection, &mut body, u64::MAX)? {}
            self.request = Request {
                method: words.next()?,
                target: words.next()?,
                headers,
                body,
            };
            let mut requests = self.shared.requests.lock().unwrap();
            requests.push(self.request.clone());
            self.number = requests.len();
            self.on_connection += 1;
            drop(requests);
            let handler = self.shared.handler.lock().unwrap().clone();
            handler(&mut self);
        }
        None
    }

    pub fn header(&self, name: &str) -> String {
        self.request.headers.get(name)
    }

    /// Echoes all bytes received, until the other side closes.
    pub fn echo(&mut self) {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = self.connection.read(&mut buffer) {
            self.raw(&buffer[..count]);
        }
        self.close();
    }

    /// Stops writing, and closes the connection when the handler returns.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// Writes bytes unchanged, without counting them as body bytes.
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.is_closed {
            return;
        }
        let connection = self.connection.get_mut();
        let result = connection
            .write_all(bytes)
            .and_then(|()| connection.flush());
        self.is_closed = result.is_err();
    }

    /// Sends the status line and the header lines, leaving out empty ones.
    pub fn head(&mut self, status: u16, headers: &[&str]) {
        let lines: String = headers
            .iter()
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\r\n"])
            .collect();
        self.raw(format!("HTTP/1.1 {status} Scripted\r\n{lines}\r\n").as_bytes());
    }

    /// Sends body bytes, unless the request is a HEAD request.
    pub fn write(&mut self, bytes: &[u8]) {
        if self.request.method != "HEAD" && !self.is_closed {
            self.shared.sent.fetch_add(bytes.len() as u64, SeqCst);
            self.raw(bytes);
        }
    }

    /// Sends one chunk of a chunked body. An empty chunk ends the body.
    pub fn chunk(&mut self, bytes: &[u8]) {
        self.raw(format!("{:x}\r\n", bytes.len()).as_bytes());
        self.write(bytes);
        self.raw(b"\r\n");
    }

    /// Sends a complete response with a Content-Length.
    pub fn response(&mut self, status: u16, headers: &[&str], body: impl AsRef<[u8]>) {
        let length = format!("Content-Length: {}", body.as_ref().len());
        self.head(status, &[headers, &[&length]].concat());
        self.write(body.as_ref());
    }

    /// Returns the single range that was requested, with its end clamped to `size`.
    pub fn range(&self, size: u64) -> Option<Range<u64>> {
        let range = self.header("range");
        let span = match range.strip_prefix("bytes=")?.split_once('-')? {
            ("", count) => size.saturating_sub(count.parse().ok()?)..size,
            (first, "") => first.parse().ok()?..size,
            (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()? + 1),
        };
        Some(span)
    }

    /// Responds with `file` as a static server would, honouring If-None-Match, If-Range and Range.
    pub fn file(&mut self, file: &File) {
        let etag = file
            .etag
            .as_ref()
            .map(|etag| format!("ETag: {etag}"))
            .unwrap_or_default();
        let mut headers: Vec<&str> = file
            .headers
            .iter()
            .map(String::as_str)
            .chain([&*etag, &*file.caching])
            .collect();
        if file.etag == Some(self.header("if-none-match")) {
            return self.head(304, &headers);
        }
        let if_range_passes =
            self.header("if-range").is_empty() || file.etag == Some(self.header("if-range"));
        let range = if file.has_ranges && if_range_passes {
            self.range(file.size)
        } else {
            None
        };
        let span = range.clone().unwrap_or(0..file.size);
        if range.is_some() && span.is_empty() {
            return self.response(416, &[&format!("Content-Range: bytes */{}", file.size)], "");
        }
        let content_range = format!(
            "Content-Range: bytes {}-{}/{}",
            span.start,
            span.end.max(1) - 1,
            file.size
        );
        let length = format!("Content-Length: {}", span.end - span.start);
        headers.push(&length);
        if range.is_some() {
            headers.push(&content_range);
            self.head(206, &headers);
        } else {
            self.head(200, &headers);
        }
        self.write_file_body(file, span);
    }

    /// Sends `span` of the file, pausing and stopping early as the file specifies.
    fn write_file_body(&mut self, file: &File, span: Range<u64>) {
        if self.request.method == "HEAD" {
            return;
        }
        let end = span.end.min(span.start.saturating_add(file.cut_after));
        let mut position = span.start;
        while position < end && !self.is_closed {
            let mut next = end.min(position + 256 * KIB);
            if let Some((held_offset, gate)) = &file.hold {
                if position >= *held_offset {
                    gate.wait();
                } else {
                    next = next.min(*held_offset);
                }
            }
            self.write(&content(file.version, position..next));
            position = next;
        }
        if end < span.end {
            self.close();
        }
    }
}

/// A file for an origin to serve: its content, its headers and any faults in sending it.
#[derive(Clone)]
pub struct File {
    size: u64,
    version: u64,
    etag: Option<String>,
    /// The header line that determines freshness.
    caching: String,
    headers: Vec<String>,
    has_ranges: bool,
    cut_after: u64,
    /// The offset at which the body pauses, and the gate that resumes it.
    hold: Option<(u64, Gate)>,
}

/// Returns version 1 of a file, fresh for ten minutes, with a strong ETag.
pub fn film(size: u64) -> File {
    File {
        size,
        version: 0,
        etag: None,
        caching: FRESH.to_owned(),
        headers: vec!["Content-Type: video/mp4".to_owned()],
        has_ranges: true,
        cut_after: u64::MAX,
        hold: None,
    }
    .version(1)
}

impl File {
    /// Changes the content and the ETag.
    pub fn version(self, version: u64) -> Self {
        Self {
            version,
            etag: Some(format!("\"v{version}\"")),
            ..self
        }
    }

    /// Changes the content, but leaves the validator (or its absence) unchanged.
    pub fn secretly(self, version: u64) -> Self {
        Self { version, ..self }
    }

    pub fn etag(self, etag: Option<&str>) -> Self {
        Self {
            etag: etag.map(str::to_owned),
            ..self
        }
    }

    pub fn caching(self, directives: &str) -> Self {
        Self {
            caching: format!("Cache-Control: {directives}"),
            ..self
        }
    }

    /// Sends Last-Modified and no Cache-Control, as a plain web server does for an old file.
    pub fn without_lifetime(self) -> Self {
        Self {
            caching: "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT".to_owned(),
            ..self
        }
    }

    /// Sends a Last-Modified of that age, and no Cache-Control.
    pub fn modified(self, seconds_ago: u64) -> Self {
        Self {
            caching: dated("Last-Modified", seconds_ago),
            ..self
        }
    }

    pub fn typed(mut self, content_type: &str) -> Self {
        self.headers[0] = format!("Content-Type: {content_type}");
        self
    }

    /// Adds a header line.
    pub fn with(mut self, line: &str) -> Self {
        self.headers.push(line.to_owned());
        self
    }

    pub fn without_ranges(self) -> Self {
        Self {
            has_ranges: false,
            ..self
        }
    }

    /// Closes the connection after this much of each body.
    pub fn cut_after(self, cut_after: u64) -> Self {
        Self { cut_after, ..self }
    }

    /// Sends nothing from `offset` on until the gate opens.
    pub fn held_at(self, offset: u64, gate: &Gate) -> Self {
        Self {
            hold: Some((offset, gate.clone())),
            ..self
        }
    }
}
