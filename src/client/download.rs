//! Downloads a file, and fails over to the next node until it is complete. A download is resumed
//! only with a strong validator, so that two versions are never joined.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use http::header::{CONTENT_RANGE, IF_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::{Client, Response};
use tokio::time::timeout;

use crate::config::Validation;
use crate::http_cache::{Coverage, Head, RangeSpec, Span, Timing, Version, parse_content_range};
use crate::wire::ListedNode;

/// The timeout for response headers. It is longer than a node's default timeout for its origin.
const HEADER_TIMEOUT: Duration = Duration::from_secs(35);
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// How many times each node is tried without progress before the download fails.
const ROUNDS: usize = 2;

/// The destination of a download. A file is written under a temporary name, and renamed when it is
/// complete.
pub enum Output {
    Stream(Box<dyn Write>),
    File {
        file: File,
        temporary: PathBuf,
        path: PathBuf,
    },
}

impl Output {
    pub fn open(path: &Path) -> Result<Self> {
        let context = || format!("cannot write {}", path.display());
        if path == "-" {
            return Ok(Self::Stream(Box::new(io::stdout())));
        }
        // A device or a pipe must not be replaced by a file.
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return Ok(Self::Stream(Box::new(
                File::options()
                    .write(true)
                    .open(path)
                    .with_context(context)?,
            )));
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let temporary =
            path.with_file_name(format!(".spancast-{:08x}.part", rand::random::<u32>()));
        Ok(Self::File {
            file: File::create_new(&temporary).with_context(context)?,
            temporary,
            path,
        })
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Stream(stream) => stream,
            Self::File { file, .. } => file,
        }
    }

    fn restart(&mut self) -> Result<()> {
        match self {
            Self::Stream(_) => {
                bail!("the download cannot be resumed, and what was written cannot be taken back")
            }
            Self::File { file, .. } => Ok(file.set_len(0).and_then(|()| file.rewind())?),
        }
    }

    fn finish(mut self) -> io::Result<()> {
        match &mut self {
            Self::Stream(stream) => stream.flush(),
            Self::File {
                temporary, path, ..
            } => fs::rename(temporary, path),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Self::File { temporary, .. } = self {
            let _ = fs::remove_file(temporary);
        }
    }
}

/// A download in progress.
pub struct Download {
    client: Client,
    target: String,
    range: Option<RangeSpec>,
    output: Output,
    bar: ProgressBar,
    written: u64,
    /// The range that is still missing, and the validator to send in `If-Range`. `None` if the
    /// download cannot be resumed.
    remaining: Option<(Span, HeaderValue)>,
}

/// The reason why an attempt failed.
enum Failure {
    /// The node failed; another may succeed.
    Node(anyhow::Error),
    /// No other node would do better.
    Final(anyhow::Error),
}

impl Download {
    pub fn new(
        client: Client,
        target: String,
        range: Option<RangeSpec>,
        output: Output,
    ) -> Result<Self> {
        let style = ProgressStyle::with_template(
            "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
        )?;
        Ok(Self {
            client,
            target,
            range,
            output,
            bar: ProgressBar::no_length().with_style(style),
            written: 0,
            remaining: None,
        })
    }

    /// Returns the number of bytes written, and the node that sent the last of them.
    pub async fn run(mut self, nodes: &[ListedNode]) -> Result<(u64, &ListedNode)> {
        let mut failure = anyhow!("no node is ready");
        let mut attempts_without_progress = 0;
        let mut furthest = 0;
        for node in nodes.iter().cycle() {
            self.bar.set_message(node.name.to_string());
            match self.fetch_from(node).await {
                Ok(()) => {
                    self.bar.finish_and_clear();
                    self.output.finish().context("cannot finish the file")?;
                    return Ok((self.written, node));
                }
                Err(Failure::Final(cause)) => return Err(cause),
                Err(Failure::Node(cause)) => {
                    failure = cause.context(format!("node {} failed", node.name))
                }
            }
            if self.remaining.is_some() && self.written > furthest {
                attempts_without_progress = 0;
            } else {
                attempts_without_progress += 1;
            }
            furthest = furthest.max(self.written);
            if attempts_without_progress >= ROUNDS * nodes.len() {
                break;
            }
            self.bar.suspend(|| eprintln!("{failure:#}"));
        }
        Err(failure)
    }

    async fn fetch_from(&mut self, node: &ListedNode) -> Result<(), Failure> {
        let failed = |cause: reqwest::Error| Failure::Node(cause.without_url().into());
        let timed_out = |_| Failure::Node(anyhow!("it timed out"));
        let request = self
            .client
            .get(format!("{}{}", node.url, self.target))
            .headers(self.request_headers());
        let mut response = timeout(HEADER_TIMEOUT, request.send())
            .await
            .map_err(timed_out)?
            .map_err(failed)?;
        let (mut position, wanted) = self.accept_response(&response)?;
        while position < wanted.end {
            let Some(bytes) = timeout(BODY_TIMEOUT, response.chunk())
                .await
                .map_err(timed_out)?
                .map_err(failed)?
            else {
                break;
            };
            let within =
                |offset: u64| offset.saturating_sub(position).min(bytes.len() as u64) as usize;
            let kept = &bytes[within(wanted.start)..within(wanted.end)];
            self.output
                .writer()
                .write_all(kept)
                .context("cannot write the output")
                .map_err(Failure::Final)?;
            position += bytes.len() as u64;
            self.written += kept.len() as u64;
            if let Some((remaining, _)) = &mut self.remaining {
                remaining.start += kept.len() as u64;
            }
            self.bar.set_position(self.written);
        }
        Ok(())
    }

    fn request_headers(&self) -> HeaderMap {
        let range = match &self.remaining {
            Some((remaining, _)) => Some(RangeSpec::From {
                start: remaining.start,
                end: remaining.end,
            }),
            None => self.range,
        };
        let mut headers = HeaderMap::new();
        if let Some(range) = range
            && let Ok(value) = HeaderValue::try_from(format!("bytes={range}"))
        {
            headers.insert(RANGE, value);
        }
        if let Some((_, validator)) = &self.remaining {
            headers.insert(IF_RANGE, validator.clone());
        }
        headers
    }

    /// Checks a response, and restarts the output unless the response continues what was written.
    /// Returns the offset of the body in the file, and the range of the file that is wanted.
    fn accept_response(&mut self, response: &Response) -> Result<(u64, Span), Failure> {
        let status = response.status();
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(Failure::Node(anyhow!("it responded with {status}")));
        }
        if !status.is_success() {
            return Err(Failure::Final(anyhow!("the response is {status}")));
        }
        let content_range = response
            .headers()
            .get(CONTENT_RANGE)
            .and_then(|value| parse_content_range(value.as_bytes()));
        let (start, wanted) = match (content_range, self.range, response.content_length()) {
            (Some((span, _)), ..) if status == StatusCode::PARTIAL_CONTENT => (span.start, span),
            (_, None, length) => (0, 0..length.unwrap_or(u64::MAX)),
            (_, Some(RangeSpec::Suffix(_)), None) => {
                return Err(Failure::Final(anyhow!("the file has no end yet")));
            }
            (_, Some(range), length) => {
                let span = range
                    .within(length.unwrap_or(u64::MAX))
                    .context("the range lies past the end of the file");
                (0, span.map_err(Failure::Final)?)
            }
        };
        let validator = strong_validator(response.headers());
        let continues = |(remaining, known): &(Span, HeaderValue)| {
            remaining.start == wanted.start && Some(known) == validator.as_ref()
        };
        if !self.remaining.as_ref().is_some_and(continues) {
            if self.remaining.take().is_some() && status == StatusCode::PARTIAL_CONTENT {
                return Err(Failure::Node(anyhow!("it sent a part of another version")));
            }
            if std::mem::take(&mut self.written) > 0 {
                self.output.restart().map_err(Failure::Final)?;
            }
            if response.content_length().is_some() {
                self.bar.set_length(wanted.end - wanted.start);
            }
        }
        self.remaining = validator.map(|validator| (wanted.clone(), validator));
        Ok((start, wanted))
    }
}

fn strong_validator(headers: &HeaderMap) -> Option<HeaderValue> {
    let now = SystemTime::now();
    let head = Head::new(
        StatusCode::OK,
        headers,
        &HeaderMap::new(),
        Coverage::Whole,
        Timing {
            requested: now,
            received: now,
        },
        &Default::default(),
    );
    Version::validated(&head, Validation::Strict)?;
    head.etag
        .or_else(|| headers.get(http::header::LAST_MODIFIED).cloned())
}
