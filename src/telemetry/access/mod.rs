//! The access log. A request only copies its text into a bounded queue; a thread of the log's own
//! formats and writes it.

mod line;

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use http::request::Parts;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::oneshot;

pub use self::line::AccessFormat;
use self::line::Line;
use super::labels::{Outcome, Source};

const QUEUE: usize = 8192;
/// The writer rests this long after a small batch, so that a request seldom has to wake it.
const REST: Duration = Duration::from_millis(10);
/// As in nginx: the viewer left before there was a response.
const VIEWER_LEFT: u16 = 499;

/// What the log's thread is sent.
enum Message {
    Line(Box<Line>),
    Flushed(oneshot::Sender<()>),
}

/// A handle on the log's thread.
#[derive(Clone)]
pub struct AccessLog {
    queue: SyncSender<Message>,
    format: AccessFormat,
    dropped: IntCounter,
}

/// A request's line, which is logged when this is dropped.
pub struct Entry {
    line: Option<Box<Line>>,
    began: Instant,
    log: AccessLog,
    reason: Option<ReasonSlot>,
}

/// Where a miss leaves its last fallback or failure, for its request's line.
#[derive(Clone, Default)]
pub struct ReasonSlot(Arc<Mutex<Option<&'static str>>>);

impl ReasonSlot {
    pub(super) fn set(&self, reason: &'static str) {
        *self.0.lock() = Some(reason);
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path)
}

impl AccessLog {
    /// `-` is standard output.
    pub fn open(path: &Path, format: AccessFormat, dropped: IntCounter) -> Result<Self> {
        let file = (path != Path::new("-")).then(|| open(path)).transpose();
        let file =
            file.with_context(|| format!("cannot open {} (--access-log)", path.display()))?;
        let (queue, lines) = sync_channel(QUEUE);
        let writer = Writer {
            path: path.to_owned(),
            file,
            format,
            dropped: dropped.clone(),
            is_failing: false,
        };
        std::thread::Builder::new()
            .name("access-log".to_owned())
            .spawn(move || writer.run(&lines))?;
        Ok(Self {
            queue,
            format,
            dropped,
        })
    }

    /// The texts are given apart from the request, since they must hold no token.
    pub fn begin(&self, request: &Parts, viewer: IpAddr, target: &[u8], referer: &[u8]) -> Entry {
        let line = Line::new(
            request,
            viewer,
            target,
            referer,
            SystemTime::now(),
            VIEWER_LEFT,
        );
        Entry {
            line: Some(line.into()),
            began: Instant::now(),
            log: self.clone(),
            reason: None,
        }
    }

    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        let queue = self.queue.clone();
        tokio::task::spawn_blocking(move || queue.send(Message::Flushed(done)).is_ok());
        let _ = flushed.await;
    }
}

impl Entry {
    pub fn set_target(&mut self, target: &[u8]) {
        if let Some(line) = &mut self.line {
            line.set_target(target);
        }
    }

    /// `None` if the log's format has no reason.
    pub fn reason_slot(&mut self) -> Option<ReasonSlot> {
        match self.log.format {
            AccessFormat::Json => Some(self.reason.get_or_insert_default().clone()),
            AccessFormat::Combined => None,
        }
    }

    /// `reason` is why the request was no hit. A fallback or failure in the slot replaces it.
    pub fn responded(
        &mut self,
        status: u16,
        outcome: Outcome,
        source: Option<Source>,
        reason: Option<&'static str>,
    ) {
        if let Some(line) = &mut self.line {
            line.status = status;
            line.outcome = Some(outcome);
            line.source = source;
            line.reason = reason;
            line.first_byte = Some(self.began.elapsed());
        }
    }

    pub fn sent(&mut self, bytes: usize) {
        if let Some(line) = &mut self.line {
            line.bytes += bytes as u64;
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Some(mut line) = self.line.take() else {
            return;
        };
        line.duration = self.began.elapsed();
        if let Some(slot) = &self.reason {
            line.reason = slot.0.lock().or(line.reason);
        }
        if self.log.queue.try_send(Message::Line(line)).is_err() {
            self.log.dropped.inc();
        }
    }
}

/// The state of the log's thread.
struct Writer {
    path: PathBuf,
    file: Option<File>,
    format: AccessFormat,
    dropped: IntCounter,
    is_failing: bool,
}

impl Writer {
    fn run(mut self, messages: &Receiver<Message>) {
        while let Ok(first) = messages.recv() {
            let mut text = String::new();
            let mut count = 0;
            let mut waiting = Vec::new();
            for message in std::iter::once(first).chain(messages.try_iter().take(QUEUE / 8)) {
                match message {
                    Message::Line(line) => {
                        line.write(self.format, &mut text);
                        count += 1;
                    }
                    Message::Flushed(done) => waiting.push(done),
                }
            }
            let written = self.write(text.as_bytes());
            if let Err(cause) = &written {
                self.dropped.inc_by(count);
                if !self.is_failing {
                    tracing::warn!(
                        "cannot write the access log {}: {cause}",
                        self.path.display()
                    );
                }
            }
            self.is_failing = written.is_err();
            for done in waiting {
                let _ = done.send(());
            }
            if count < QUEUE as u64 / 8 {
                std::thread::sleep(REST);
            }
        }
    }

    /// A file that has been rotated away is begun anew, with no need for a signal.
    fn write(&mut self, text: &[u8]) -> io::Result<()> {
        let Some(file) = &mut self.file else {
            return io::stdout().write_all(text);
        };
        if self.path.metadata().ok().map(|named| named.ino()) != Some(file.metadata()?.ino())
            && let Ok(new) = open(&self.path)
        {
            *file = new;
        }
        file.write_all(text)
    }
}
