//! Downloads from one node after another until the bytes are all there. A download is resumed only
//! under a strong validator, so that two versions are never joined.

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

/// Longer than a node waits for its origin.
const HEAD_TIMEOUT: Duration = Duration::from_secs(35);
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// How often each node is tried without progress.
const ROUNDS: usize = 2;

/// Where the bytes go. A file gets its name only when it is whole.
pub enum Output {
    Stream(Box<dyn Write>),
    File {
        file: File,
        draft: PathBuf,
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
        let draft = path.with_file_name(format!(".spancast-{:08x}.part", rand::random::<u32>()));
        Ok(Self::File {
            file: File::create_new(&draft).with_context(context)?,
            draft,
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
            Self::File { draft, path, .. } => fs::rename(draft, path),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Self::File { draft, .. } = self {
            let _ = fs::remove_file(draft);
        }
    }
}

pub struct Download {
    client: Client,
    target: String,
    range: Option<RangeSpec>,
    output: Output,
    bar: ProgressBar,
    written: u64,
    /// What is left of the object's bytes, and the validator that they are asked for under.
    rest: Option<(Span, HeaderValue)>,
}

/// Whether another node may do better.
enum Failure {
    Node(anyhow::Error),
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
            rest: None,
        })
    }

    /// Returns the number of bytes, and the node that gave the last of them.
    pub async fn run(mut self, nodes: &[ListedNode]) -> Result<(u64, &ListedNode)> {
        let (mut failure, mut fruitless, mut most) = (anyhow!("no node is ready"), 0, 0);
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
            fruitless = if self.rest.is_some() && self.written > most {
                0
            } else {
                fruitless + 1
            };
            most = most.max(self.written);
            if fruitless >= ROUNDS * nodes.len() {
                break;
            }
            self.bar.suspend(|| eprintln!("{failure:#}"));
        }
        Err(failure)
    }

    async fn fetch_from(&mut self, node: &ListedNode) -> Result<(), Failure> {
        let failed = |cause: reqwest::Error| Failure::Node(cause.without_url().into());
        let silent = |_| Failure::Node(anyhow!("it fell silent"));
        let request = self
            .client
            .get(format!("{}{}", node.url, self.target))
            .headers(self.request_headers());
        let mut response = timeout(HEAD_TIMEOUT, request.send())
            .await
            .map_err(silent)?
            .map_err(failed)?;
        let (mut position, wanted) = self.place(&response)?;
        while position < wanted.end {
            let Some(bytes) = timeout(BODY_TIMEOUT, response.chunk())
                .await
                .map_err(silent)?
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
            self.rest
                .iter_mut()
                .for_each(|(rest, _)| rest.start += kept.len() as u64);
            self.bar.set_position(self.written);
        }
        Ok(())
    }

    fn request_headers(&self) -> HeaderMap {
        let range = self
            .rest
            .as_ref()
            .map(|(rest, _)| RangeSpec::From {
                start: rest.start,
                end: rest.end,
            })
            .or(self.range);
        let range = range.and_then(|range| HeaderValue::try_from(format!("bytes={range}")).ok());
        let condition = self
            .rest
            .as_ref()
            .map(|(_, validator)| (IF_RANGE, validator.clone()));
        range
            .map(|range| (RANGE, range))
            .into_iter()
            .chain(condition)
            .collect()
    }

    /// Where a response's body begins in the object, and which of its bytes are wanted.
    fn place(&mut self, response: &Response) -> Result<(u64, Span), Failure> {
        let status = response.status();
        let stated = response
            .headers()
            .get(CONTENT_RANGE)
            .and_then(|value| parse_content_range(value.as_bytes()));
        let (start, wanted) = match (stated, self.range, response.content_length()) {
            _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                return Err(Failure::Node(anyhow!("it answered {status}")));
            }
            _ if !status.is_success() => {
                return Err(Failure::Final(anyhow!("the answer is {status}")));
            }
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
        let continues = |(rest, known): &(Span, HeaderValue)| {
            rest.start == wanted.start && Some(known) == validator.as_ref()
        };
        if !self.rest.as_ref().is_some_and(continues) {
            if self.rest.take().is_some() && status == StatusCode::PARTIAL_CONTENT {
                return Err(Failure::Node(anyhow!("it sent a part of another version")));
            }
            if std::mem::take(&mut self.written) > 0 {
                self.output.restart().map_err(Failure::Final)?;
            }
            response
                .content_length()
                .into_iter()
                .for_each(|_| self.bar.set_length(wanted.end - wanted.start));
        }
        self.rest = validator.map(|validator| (wanted.clone(), validator));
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
            asked: now,
            received: now,
        },
        &Default::default(),
    );
    Version::validated(&head, Validation::Strict)?;
    head.etag
        .or_else(|| headers.get(http::header::LAST_MODIFIED).cloned())
}
