//! Zero-copy sending of arena pages, by vmsplice and splice.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Once;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice, vmsplice};
use nix::unistd::pipe2;

const PIPE_SIZE: i32 = 1 << 20;
/// Through a smaller pipe, as a user gets whose quota of pipe pages is used up, copying is cheaper.
const MIN_PIPE_SIZE: i32 = 64 << 10;
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// A per-thread pipe for sending arena pages by vmsplice and splice. It must be empty after each
/// call, or one viewer's bytes would reach the next.
pub struct SplicePipe {
    read_end: OwnedFd,
    write_end: OwnedFd,
    dev_null: File,
}

/// The state of this thread's pipe.
enum State {
    Closed,
    Open(SplicePipe),
    /// It could not be opened or used, as in a sandbox that forbids splice.
    FailedAt(Instant),
}

thread_local! {
    static STATE: RefCell<State> = const { RefCell::new(State::Closed) };
}

fn failed(cause: io::Error) -> State {
    static LOGGED: Once = Once::new();
    LOGGED.call_once(|| tracing::info!("copying to sockets, since splice does not work: {cause}"));
    State::FailedAt(Instant::now())
}

impl SplicePipe {
    fn open() -> io::Result<Self> {
        let (read_end, write_end) = pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
        if fcntl(&write_end, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE)).is_err()
            && fcntl(&write_end, FcntlArg::F_GETPIPE_SZ)? < MIN_PIPE_SIZE
        {
            return Err(io::Error::other("fs.pipe-user-pages-soft is used up"));
        }
        Ok(Self {
            read_end,
            write_end,
            dev_null: File::options().write(true).open("/dev/null")?,
        })
    }

    /// Lends the pages of `bytes` to a socket. They must never be written again. Returns `None` if
    /// the caller must copy them instead.
    pub fn send(socket: &impl AsFd, bytes: &[u8], more_follows: bool) -> io::Result<Option<usize>> {
        STATE.with_borrow_mut(|state| {
            let must_open = match state {
                State::Closed => true,
                State::Open(_) => false,
                State::FailedAt(time) => time.elapsed() >= RETRY_INTERVAL,
            };
            if must_open {
                *state = Self::open().map_or_else(failed, State::Open);
            }
            let State::Open(pipe) = &*state else {
                return Ok(None);
            };
            let nonblocking = SpliceFFlags::SPLICE_F_NONBLOCK;
            // SAFETY: vmsplice into a pipe only reads the bytes.
            let queued =
                match unsafe { vmsplice(&pipe.write_end, &[IoSlice::new(bytes)], nonblocking) } {
                    Ok(queued) => queued,
                    Err(cause) => {
                        *state = failed(cause.into());
                        return Ok(None);
                    }
                };
            let mut flags = nonblocking;
            flags.set(
                SpliceFFlags::SPLICE_F_MORE,
                more_follows || queued < bytes.len(),
            );
            let sent = splice(&pipe.read_end, None, socket, None, queued, flags);
            // Discard what the socket did not take, or else close the pipe.
            let unsent = queued - sent.unwrap_or(0);
            if unsent > 0
                && splice(
                    &pipe.read_end,
                    None,
                    &pipe.dev_null,
                    None,
                    unsent,
                    nonblocking,
                ) != Ok(unsent)
            {
                *state = State::Closed;
            }
            match sent {
                Ok(sent) => Ok(Some(sent)),
                Err(Errno::EINTR) => Ok(None),
                Err(cause @ (Errno::EPERM | Errno::EACCES | Errno::ENOSYS | Errno::EINVAL)) => {
                    *state = failed(cause.into());
                    Ok(None)
                }
                Err(cause) => Err(cause.into()),
            }
        })
    }
}
