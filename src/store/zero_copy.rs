//! Sends cached bytes to one socket without copying them. hyper passes body buffers through
//! untouched, so one that lies in the arena or is a view of a file is recognised by its address.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use socket2::Socket;
use tokio::time::{Sleep, sleep};

use super::arena::Loans;
use super::disk::{MIN_ZERO_COPY, OpenFile};
use super::memory::Memory;

/// The most bytes of a file that are checked and sent in one call.
const MAX_SENDFILE: usize = 1 << 20;
/// How often a socket is asked whether it still holds lent pages. The interval grows while it does.
const LOAN_CHECKS: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(4);

/// The result of an attempt to send.
pub enum Sent {
    /// `holds_back` says that the kernel was told that more will follow.
    Bytes { count: usize, holds_back: bool },
    /// None of the buffers is a cached one, so the caller must copy them.
    NotCached,
    /// A file's pages have left the page cache. Try again after [`ZeroCopy::poll_ready`].
    Reloading,
}

/// One socket's state for sending without a copy.
pub struct ZeroCopy {
    loans: Option<Loans>,
    /// The next check of the loans, with the interval before it.
    loan_check: Option<(Pin<Box<Sleep>>, Duration)>,
    /// The file that is being sent. The rest of a buffer may be too short to be looked up.
    file: Option<Arc<OpenFile>>,
    reload: Option<BoxFuture<'static, io::Result<()>>>,
    is_reloaded: bool,
}

impl ZeroCopy {
    pub fn new(memory: &Memory) -> Self {
        Self {
            loans: memory.arena().cloned().map(Loans::new),
            loan_check: None,
            file: None,
            reload: None,
            is_reloaded: false,
        }
    }

    /// Ready when a send may be tried. Fails if a file is damaged.
    pub fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(reload) = &mut self.reload {
            let result = ready!(reload.as_mut().poll(context));
            self.reload = None;
            self.is_reloaded = result.is_ok();
            result?;
        }
        Poll::Ready(Ok(()))
    }

    /// Ready once the socket holds no lent page. Must be polled whenever the task wakes.
    pub fn poll_loans(&mut self, socket: &Socket, context: &mut Context<'_>) -> Poll<()> {
        while let Some(loans) = self.loans.as_mut().filter(|loans| loans.count() > 0) {
            let mut interval = LOAN_CHECKS.start;
            if let Some((timer, last_interval)) = &mut self.loan_check {
                ready!(timer.as_mut().poll(context));
                let before = loans.count();
                loans.end_finished(socket);
                if loans.count() == before {
                    interval = (2 * *last_interval).min(LOAN_CHECKS.end);
                }
            }
            self.loan_check = (loans.count() > 0).then(|| (Box::pin(sleep(interval)), interval));
        }
        Poll::Ready(())
    }

    /// Ends the loans that are over, without waiting for the next check.
    pub fn end_finished_loans(&mut self, socket: &Socket) {
        if let Some(loans) = self.loans.as_mut().filter(|loans| loans.count() > 0) {
            loans.end_finished(socket);
        }
    }

    /// Sends from `buffers`, up to the first that is a cached one. `is_responding` says that the
    /// response has more than these.
    pub fn send(
        &mut self,
        socket: &Socket,
        buffers: &[IoSlice<'_>],
        is_responding: bool,
    ) -> io::Result<Sent> {
        if let Some(first) = buffers.first()
            && let Some(file) = self
                .file
                .take()
                .filter(|file| file.offset_of(first).is_some())
        {
            return self.send_file(socket, file, first);
        }
        for (position, buffer) in buffers.iter().enumerate() {
            if buffer.len() < MIN_ZERO_COPY {
                continue;
            }
            if let Some(loans) = self
                .loans
                .as_mut()
                .filter(|loans| loans.is_in_arena(buffer))
            {
                let more_follows = is_responding || position + 1 < buffers.len();
                let (count, holds_back) =
                    loans.send(socket, &buffers[..=position], more_follows)?;
                return Ok(Sent::Bytes { count, holds_back });
            }
            match OpenFile::viewed_by(buffer) {
                Some(file) if position == 0 => return self.send_file(socket, file, buffer),
                Some(file) => {
                    let count = socket.send_vectored(&buffers[..position])?;
                    self.file = Some(file);
                    return Ok(Sent::Bytes {
                        count,
                        holds_back: false,
                    });
                }
                None => {}
            }
        }
        Ok(Sent::NotCached)
    }

    /// `view` was verified in the page cache when it was made, but a slow viewer takes it much later.
    fn send_file(&mut self, socket: &Socket, file: Arc<OpenFile>, view: &[u8]) -> io::Result<Sent> {
        let offset = file.offset_of(view).ok_or(io::ErrorKind::InvalidInput)?;
        let length = view.len().min(MAX_SENDFILE);
        let range = offset..offset + length;
        self.file = Some(file.clone());
        if !std::mem::take(&mut self.is_reloaded) && !file.is_sendable(range.clone()) {
            self.reload = Some(Box::pin(async move {
                let device = file.device().clone();
                let reloaded = device.read_in_turn(move || file.reload(range)).await;
                reloaded.map_err(|cause| {
                    tracing::warn!("aborting a response from the disk: {cause}");
                    io::Error::other(cause)
                })
            }));
            return Ok(Sent::Reloading);
        }
        let count = sendfile(socket, &file, offset, &view[..length])?;
        if count == view.len() {
            self.file = None;
        }
        Ok(Sent::Bytes {
            count,
            holds_back: false,
        })
    }
}

/// Where `sendfile` is refused, the kernel copies from the mapping instead.
#[cfg(target_os = "linux")]
fn sendfile(socket: &Socket, file: &OpenFile, offset: usize, view: &[u8]) -> io::Result<usize> {
    use nix::errno::Errno;
    match nix::sys::sendfile::sendfile(socket, file.file()?, Some(&mut (offset as _)), view.len()) {
        Err(Errno::EINTR) => socket.send(view),
        Err(cause @ (Errno::EPERM | Errno::EACCES | Errno::ENOSYS | Errno::EINVAL)) => {
            static LOGGED: std::sync::Once = std::sync::Once::new();
            LOGGED.call_once(|| {
                tracing::info!("copying to sockets, since sendfile does not work: {cause}")
            });
            super::copied_sends::count();
            socket.send(view)
        }
        sent => Ok(sent?),
    }
}

#[cfg(not(target_os = "linux"))]
fn sendfile(socket: &Socket, _file: &OpenFile, _offset: usize, view: &[u8]) -> io::Result<usize> {
    socket.send(view)
}
