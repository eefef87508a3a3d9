//! Random viewers ask for the same things straight from an origin and through a node on default
//! settings. Each file has its own random quirks. No viewer may notice a difference.
//!
//! `DIFFERENTIAL_SEEDS=100` runs that many seeds.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const FILES: usize = 24;
const VIEWERS: usize = 6;
const REQUESTS: usize = 40;
/// The first file is longer than all buffers, so that a pause reaches the origin.
const LONG: u64 = 48 * MIB;
const LONG_PAUSE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Validator {
    Etag,
    WeakEtagAndDate,
    Date,
    /// Each response has another date.
    Replicas,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ranges {
    Honoured,
    Ignored,
    Required,
    /// At most a million bytes in a response.
    Limited,
    /// The request must carry its own range in another header too.
    Signed,
}

#[derive(Debug)]
struct Quirks {
    version: u64,
    size: AtomicU64,
    validator: Validator,
    ranges: Ranges,
    caching: &'static str,
    /// The status that viewers without the cookie get.
    refuses_strangers: Option<u16>,
    refuses_head: bool,
    varies_on_coding: bool,
    has_checksum: bool,
    has_slow_clock: bool,
    is_in_storage: bool,
    /// It is a recording, to which viewers append before they ask for the new bytes.
    grows: bool,
}

/// One request, which is sent both ways.
#[derive(Debug)]
struct Visit {
    line: String,
    headers: Vec<String>,
    /// The bytes that the viewer is after, if it named a range.
    span: Option<Range<u64>>,
    pause: Duration,
    leaves_after: Option<u64>,
}

impl Quirks {
    fn random(rng: &mut StdRng, number: usize) -> Self {
        use {Ranges::*, Validator::*};
        let caching = *["", "", "max-age=600", "no-cache", "private"]
            .choose(rng)
            .unwrap();
        let is_guarded = caching != "max-age=600" && rng.random_bool(0.4);
        let grows = number > 0 && rng.random_bool(0.15);
        let size = *[700, MIB, 2 * MIB + 5, 5 * MIB - 1].choose(rng).unwrap();
        let mut quirks = Self {
            version: number as u64,
            size: AtomicU64::new(if number == 0 { LONG } else { size }),
            validator: if grows {
                Etag
            } else {
                *[Etag, Etag, WeakEtagAndDate, Date, Replicas, None]
                    .choose(rng)
                    .unwrap()
            },
            ranges: if grows {
                Honoured
            } else {
                *[
                    Honoured, Honoured, Honoured, Ignored, Required, Limited, Signed,
                ]
                .choose(rng)
                .unwrap()
            },
            caching,
            refuses_strangers: is_guarded.then(|| *[403, 404, 302].choose(rng).unwrap()),
            refuses_head: rng.random_bool(0.2),
            varies_on_coding: rng.random_bool(0.3),
            has_checksum: rng.random_bool(0.3),
            has_slow_clock: rng.random_bool(0.2),
            is_in_storage: rng.random_bool(0.2),
            grows,
        };
        // Short responses that never agree cannot be joined, and a node joins them.
        if quirks.validator == Replicas && quirks.ranges == Limited {
            quirks.validator = Date;
        }
        quirks
    }

    /// Answers as the origin. `storage` is the URL of the host that it may redirect to.
    fn respond(&self, exchange: &mut Exchange, storage: &str) {
        if let Some(status) = self.refuses_strangers
            && exchange.header("cookie") != "session=paid"
        {
            return exchange.response(status, &["Location: /login"], "members only");
        }
        let range = exchange.header("range");
        if exchange.request.method == "HEAD" && self.refuses_head {
            exchange.response(404, &[], "");
        } else if self.ranges == Ranges::Required && range.is_empty() {
            exchange.response(400, &[], "a range is needed");
        } else if self.ranges == Ranges::Signed && range != exchange.header("x-signed") {
            exchange.response(403, &[], "wrong signature");
        } else if self.is_in_storage {
            let location = format!("Location: {storage}{}", exchange.request.target);
            exchange.response(307, &[&location], "");
        } else {
            self.send_file(exchange);
        }
    }

    fn send_file(&self, exchange: &mut Exchange) {
        let size = self.size.load(SeqCst);
        let etag = match self.validator {
            Validator::Etag => format!("\"{size}\""),
            Validator::WeakEtagAndDate => format!("W/\"{size}\""),
            _ => String::new(),
        };
        let lag = if self.has_slow_clock { 3600 } else { 0 };
        let mut lines = vec!["Content-Type: video/mp4".to_owned(), dated("Date", lag)];
        lines.push(match self.validator {
            _ if self.grows => dated("Last-Modified", lag),
            Validator::Replicas => dated("Last-Modified", 90_000 + 9 * exchange.number as u64),
            Validator::None => String::new(),
            _ => "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT".to_owned(),
        });
        for (name, value) in [
            ("ETag", etag.as_str()),
            ("Cache-Control", self.caching),
            (
                "Vary",
                if self.varies_on_coding {
                    "Accept-Encoding"
                } else {
                    ""
                },
            ),
        ] {
            if !value.is_empty() {
                lines.push(format!("{name}: {value}"));
            }
        }
        let range = exchange
            .range(size)
            .filter(|_| self.ranges != Ranges::Ignored);
        let mut span = range.clone().unwrap_or(0..size);
        let status = if !etag.is_empty() && exchange.header("if-none-match") == etag {
            304
        } else if span.is_empty() {
            return exchange.response(416, &[&format!("Content-Range: bytes */{size}")], "");
        } else if range.is_some() {
            if self.ranges == Ranges::Limited {
                span.end = span.end.min(span.start + 1_000_000);
            }
            lines.push(format!(
                "Content-Range: bytes {}-{}/{size}",
                span.start,
                span.end - 1
            ));
            206
        } else {
            200
        };
        if self.has_checksum && status != 304 {
            lines.push(format!("Content-MD5: {span:?}"));
        }
        let lines: Vec<_> = lines.iter().map(String::as_str).collect();
        if status == 304 {
            exchange.head(304, &lines);
        } else {
            exchange.response(status, &lines, content(self.version, span));
        }
    }
}

impl Visit {
    fn random(rng: &mut StdRng, number: usize, file: &Quirks) -> Self {
        let size = file.size.load(SeqCst);
        let start = rng.random_range(0..size);
        let end = rng.random_range(start..size) + 1;
        let closed = |span: Range<u64>| (format!("{}-{}", span.start, span.end - 1), span);
        let range = match rng.random_range(0..7) {
            _ if file.grows && rng.random_bool(0.5) => {
                let added = rng.random_range(1..300 * KIB);
                let old = file.size.fetch_add(added, SeqCst);
                Some(closed(old..old + added))
            }
            // A recording's other requests may get an older length, as from any cache.
            _ if file.grows => Some(closed(start..end)),
            0 => Some(("0-".to_owned(), 0..size)),
            1 => Some((format!("{start}-"), start..size)),
            2 => Some((format!("-{}", size - start), start..size)),
            3 => Some(closed(start..end)),
            4 if rng.random_bool(0.3) => Some(closed(size..size + 9)),
            _ => None,
        };
        let is_head = range.is_none() && rng.random_bool(0.4);
        let mut headers: Vec<_> = [
            [
                "Cookie: session=paid",
                "Cookie: session=paid",
                "Cookie: session=free",
                "X-None: 1",
            ],
            [
                "Accept-Encoding: gzip, br",
                "Accept-Encoding: identity",
                "X-None: 1",
                "X-None: 1",
            ],
            [
                "Cache-Control: no-cache",
                "X-None: 1",
                "X-None: 1",
                "X-None: 1",
            ],
        ]
        .map(|choices| choices.choose(rng).unwrap().to_string())
        .into();
        if let Some((text, _)) = &range {
            headers.extend(["Range", "X-Signed"].map(|name| format!("{name}: bytes={text}")));
        }
        Self {
            line: format!("{} /{number}", if is_head { "HEAD" } else { "GET" }),
            headers,
            span: range.map(|(_, span)| span),
            pause: Duration::from_millis(if rng.random_bool(0.1) { 50 } else { 0 }),
            leaves_after: rng.random_bool(0.15).then(|| rng.random_range(1..MIB)),
        }
    }

    /// Follows a redirect to storage, as a player does.
    fn send(&self, address: SocketAddr, storage: Option<SocketAddr>) -> Response {
        let headers: Vec<_> = self.headers.iter().map(String::as_str).collect();
        let mut stream = send_request(address, &self.line, &headers, "");
        if let (307, Some(storage)) = (stream.head().status, storage) {
            return self.send(storage, None);
        }
        stream.read_to(1);
        std::thread::sleep(self.pause);
        let Some(length) = self.leaves_after else {
            return stream.response();
        };
        let is_whole = stream.read_to(length);
        let Response {
            status,
            headers,
            body,
            ..
        } = stream.head();
        Response {
            status: *status,
            headers: headers.clone(),
            body: body.clone(),
            is_whole,
        }
    }
}

/// The bytes that a 200 or 206 says it has.
fn stated_span(response: &Response) -> Option<Range<u64>> {
    if response.status == 200 {
        return Some(0..response.header("content-length").parse().ok()?);
    }
    let stated = response.header("content-range");
    let (first, last) = stated
        .strip_prefix("bytes ")?
        .split('/')
        .next()?
        .split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()? + 1)
}

/// What the viewer would notice, if anything.
fn difference(
    file: &Quirks,
    visit: &Visit,
    direct: &Response,
    cached: &Response,
) -> Option<&'static str> {
    let is_served = |response: &Response| matches!(response.status, 200 | 206);
    if !cached.is_whole {
        return Some("a broken response");
    }
    if !is_served(cached) {
        let is_past_the_end = visit
            .span
            .as_ref()
            .is_some_and(|span| span.start >= file.size.load(SeqCst));
        let is_right = cached.status == direct.status
            || (cached.status == 416 && is_past_the_end && is_served(direct));
        return (!is_right).then_some("another status");
    }
    if direct.text() == "members only"
        || (file.refuses_strangers.is_some() && !visit.headers[0].ends_with("paid"))
    {
        return Some("a stranger was served");
    }
    let Some(span) = stated_span(cached) else {
        return Some("no length");
    };
    if !matches!(&*cached.header("content-md5"), "")
        && cached.header("content-md5") != format!("{span:?}")
    {
        return Some("a checksum of other bytes");
    }
    // A cache may give more than an origin that limits ranges, or less than one that ignores them.
    let wanted = visit.span.clone().unwrap_or(0..file.size.load(SeqCst));
    let least_end = stated_span(direct).map_or(wanted.end, |direct| direct.end.min(wanted.end));
    let is_like_direct = stated_span(direct) == Some(span.clone());
    if !is_like_direct
        && (span.start != wanted.start || span.end < least_end || span.end > wanted.end)
    {
        return Some("another range");
    }
    let mut length = (span.end - span.start).min(visit.leaves_after.unwrap_or(u64::MAX));
    if visit.line.starts_with("HEAD") {
        length = 0;
    }
    if cached.body != content(file.version, span.start..span.start + length) {
        return Some("wrong bytes");
    }
    (cached.header("content-type") != "video/mp4").then_some("another type")
}

fn address_of(origin: &Origin) -> SocketAddr {
    origin.url["http://".len()..].parse().unwrap()
}

fn compare(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let files: Arc<[_]> = (0..FILES)
        .map(|number| Quirks::random(&mut rng, number))
        .collect();
    let number_in = |exchange: &Exchange| exchange.request.target[1..].parse::<usize>().unwrap();
    let stored = files.clone();
    let storage = Origin::start(move |exchange| stored[number_in(exchange)].send_file(exchange));
    let (served, storage_url) = (files.clone(), storage.url.clone());
    let origin =
        Origin::start(move |exchange| served[number_in(exchange)].respond(exchange, &storage_url));
    let node = Node::with(
        &origin,
        &format!("--follow-redirects {}", address_of(&storage)),
    );

    crowd(VIEWERS, |viewer| {
        let mut rng = StdRng::seed_from_u64(seed << 8 | viewer as u64);
        for turn in 0..if viewer == 0 { 3 } else { REQUESTS } {
            let number = if viewer == 0 {
                0
            } else {
                rng.random_range(1..FILES)
            };
            let file = &files[number];
            let mut visit = Visit::random(&mut rng, number, file);
            let direct = visit.send(address_of(&origin), Some(address_of(&storage)));
            if viewer == 0 && turn == 1 {
                visit.pause = LONG_PAUSE;
            }
            let cached = visit.send(node.address, None);
            if let Some(what) = difference(file, &visit, &direct, &cached) {
                panic!(
                    "seed {seed}: {what}\n{file:?}\n{visit:?}\ndirect: {direct}\ncached: {cached}"
                );
            }
        }
    });
    assert!(node.metric("requests_total{outcome=\"hit") > 0);
}

#[test]
fn no_viewer_can_tell_a_node_from_its_origin() {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").map_or(2, |count| count.parse().unwrap());
    let seeds: Vec<u64> = (1..=seeds).collect();
    for pair in seeds.chunks(2) {
        crowd(pair.len(), |position| compare(pair[position]));
    }
}
