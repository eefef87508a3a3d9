//! An origin that does exactly what a test's handler says, right or wrong.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use super::viewer::Framing;
use super::{Certificate, FRESH, Gate, Headers, KIB, content};

type Handler = Arc<dyn Fn(&mut Exchange) + Send + Sync>;

trait Link: Read + Write + Send {}
impl<T: Read + Write + Send> Link for T {}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

struct Shared {
    handler: Mutex<Handler>,
    requests: Mutex<Vec<Request>>,
    sent: AtomicU64,
}

pub struct Origin {
    pub url: String,
    shared: Arc<Shared>,
}

pub struct Exchange {
    pub request: Request,
    /// Counts from 1 over the whole origin, and over this connection.
    pub number: usize,
    pub on_connection: usize,
    link: BufReader<Box<dyn Link>>,
    is_closed: bool,
    shared: Arc<Shared>,
}

impl Origin {
    pub fn start(handler: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Self {
        Self::listen(Arc::new(handler), None)
    }

    pub fn serving(file: File) -> Self {
        Self::start(move |x| x.file(&file))
    }

    pub fn secure(certificate: &Certificate, file: File) -> Self {
        Self::listen(
            Arc::new(move |x| x.file(&file)),
            Some(certificate.server_config()),
        )
    }

    fn listen(handler: Handler, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!(
            "{}://{}",
            if tls.is_some() { "https" } else { "http" },
            listener.local_addr().unwrap()
        );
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
                let link: Box<dyn Link> = match tls.clone() {
                    Some(tls) => Box::new(rustls::StreamOwned::new(
                        rustls::ServerConnection::new(tls).unwrap(),
                        stream,
                    )),
                    None => Box::new(stream),
                };
                let (request, link, shared) =
                    (Request::default(), BufReader::new(link), shared.clone());
                std::thread::spawn(|| {
                    Exchange {
                        request,
                        number: 0,
                        on_connection: 0,
                        link,
                        is_closed: false,
                        shared,
                    }
                    .run()
                });
            }
        });
        origin
    }

    pub fn set(&self, handler: impl Fn(&mut Exchange) + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(handler);
    }

    pub fn serve(&self, file: File) {
        self.set(move |x| x.file(&file));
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

    /// Body bytes.
    pub fn sent(&self) -> u64 {
        self.shared.sent.load(SeqCst)
    }
}

impl Exchange {
    fn run(mut self) -> Option<()> {
        while !self.is_closed {
            let (first, headers) = Headers::read(&mut self.link)?;
            let (mut words, mut body) = (first.split(' ').map(str::to_owned), Vec::new());
            let mut framing = Framing::of(&headers).unwrap_or(Framing::Length(0));
            while framing.read(&mut self.link, &mut body, u64::MAX)? {}
            self.request = Request {
                method: words.next()?,
                target: words.next()?,
                headers,
                body,
            };
            let mut requests = self.shared.requests.lock().unwrap();
            requests.push(self.request.clone());
            (self.number, self.on_connection) = (requests.len(), self.on_connection + 1);
            drop(requests);
            let handler = self.shared.handler.lock().unwrap().clone();
            handler(&mut self);
        }
        None
    }

    pub fn header(&self, name: &str) -> String {
        self.request.headers.get(name)
    }

    /// Sends back whatever comes, until the other side closes.
    pub fn echo(&mut self) {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = self.link.read(&mut buffer) {
            self.raw(&buffer[..count]);
        }
        self.close();
    }

    pub fn close(&mut self) {
        self.is_closed = true;
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        let link = self.link.get_mut();
        self.is_closed =
            self.is_closed || link.write_all(bytes).and_then(|()| link.flush()).is_err();
    }

    pub fn head(&mut self, status: u16, lines: &[&str]) {
        let lines: String = lines
            .iter()
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\r\n"])
            .collect();
        self.raw(format!("HTTP/1.1 {status} Scripted\r\n{lines}\r\n").as_bytes());
    }

    pub fn write(&mut self, bytes: &[u8]) {
        if self.request.method != "HEAD" && !self.is_closed {
            self.shared.sent.fetch_add(bytes.len() as u64, SeqCst);
            self.raw(bytes);
        }
    }

    /// An empty chunk ends the body.
    pub fn chunk(&mut self, bytes: &[u8]) {
        self.raw(format!("{:x}\r\n", bytes.len()).as_bytes());
        self.write(bytes);
        self.raw(b"\r\n");
    }

    pub fn response(&mut self, status: u16, lines: &[&str], body: impl AsRef<[u8]>) {
        self.head(
            status,
            &[
                lines,
                &[&format!("Content-Length: {}", body.as_ref().len())],
            ]
            .concat(),
        );
        self.write(body.as_ref());
    }

    /// The one range that was asked for, cut to `size`.
    pub fn range(&self, size: u64) -> Option<Range<u64>> {
        let range = self.header("range");
        Some(match range.strip_prefix("bytes=")?.split_once('-')? {
            ("", count) => size.saturating_sub(count.parse().ok()?)..size,
            (first, "") => first.parse().ok()?..size,
            (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()? + 1),
        })
    }

    /// Answers as a static server would.
    pub fn file(&mut self, file: &File) {
        let etag = file
            .etag
            .as_ref()
            .map(|etag| format!("ETag: {etag}"))
            .unwrap_or_default();
        let mut lines: Vec<&str> = file
            .lines
            .iter()
            .map(String::as_str)
            .chain([&*etag, &*file.caching])
            .collect();
        if file.etag == Some(self.header("if-none-match")) {
            return self.head(304, &lines);
        }
        let applies =
            self.header("if-range").is_empty() || file.etag == Some(self.header("if-range"));
        let range = self.range(file.size).filter(|_| file.has_ranges && applies);
        let span = range.clone().unwrap_or(0..file.size);
        if range.is_some() && span.is_empty() {
            return self.response(416, &[&format!("Content-Range: bytes */{}", file.size)], "");
        }
        let stated = format!(
            "Content-Range: bytes {}-{}/{}",
            span.start,
            span.end.max(1) - 1,
            file.size
        );
        let length = format!("Content-Length: {}", span.end - span.start);
        lines.extend([&*length, if range.is_some() { &stated } else { "" }]);
        self.head(if range.is_some() { 206 } else { 200 }, &lines);
        let end = span.end.min(span.start.saturating_add(file.cut_after));
        let mut position = span.start;
        while position < end && !self.is_closed && self.request.method != "HEAD" {
            let hold = file.hold.as_ref();
            hold.filter(|(offset, _)| position >= *offset)
                .inspect(|(_, gate)| gate.wait());
            let stop = hold
                .map(|(offset, _)| *offset)
                .filter(|&offset| offset > position)
                .unwrap_or(end);
            let next = end.min(stop).min(position + 256 * KIB);
            self.write(&content(file.version, position..next));
            position = next;
        }
        self.is_closed |= end < span.end && self.request.method != "HEAD";
    }
}

#[derive(Clone)]
pub struct File {
    size: u64,
    version: u64,
    etag: Option<String>,
    caching: String,
    lines: Vec<String>,
    has_ranges: bool,
    cut_after: u64,
    hold: Option<(u64, Gate)>,
}

/// Version 1 of a file, fresh for ten minutes, with a strong ETag.
pub fn film(size: u64) -> File {
    let (lines, caching) = (vec!["Content-Type: video/mp4".to_owned()], FRESH.to_owned());
    File {
        size,
        version: 0,
        etag: None,
        caching,
        lines,
        has_ranges: true,
        cut_after: u64::MAX,
        hold: None,
    }
    .version(1)
}

impl File {
    pub fn version(self, version: u64) -> Self {
        Self {
            version,
            etag: Some(format!("\"v{version}\"")),
            ..self
        }
    }

    /// Other bytes under the same validator, or under none.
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

    /// As a plain web server sends an old file: with Last-Modified, and no Cache-Control.
    pub fn without_lifetime(self) -> Self {
        Self {
            caching: "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT".to_owned(),
            ..self
        }
    }

    pub fn with(mut self, line: &str) -> Self {
        self.lines.push(line.to_owned());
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
