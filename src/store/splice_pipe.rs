//! Gives a socket the pages of a slice, by way of a pipe that each thread keeps.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice, vmsplice};
use nix::unistd::pipe2;
use socket2::SockRef;

use super::arena::Arena;

const PIPE_SIZE: i32 = 1 << 20;

/// Its pipe is empty between calls.
pub struct SplicePipe {
    exit: OwnedFd,
    entry: OwnedFd,
    sink: File,
}

enum State {
    Closed,
    Open(SplicePipe),
    /// Some sandboxes forbid the calls.
    Forbidden,
}

thread_local! {
    static STATE: RefCell<State> = const { RefCell::new(State::Closed) };
}

impl SplicePipe {
    fn open() -> io::Result<Self> {
        let (exit, entry) = pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
        let _ = fcntl(&entry, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE));
        Ok(Self {
            exit,
            entry,
            sink: File::options().write(true).open("/dev/null")?,
        })
    }

    /// Writes to a socket, without a copy if the arena holds the bytes.
    pub fn send(
        arena: &Arena,
        socket: &impl AsFd,
        bytes: &[u8],
        more_follows: bool,
    ) -> io::Result<usize> {
        let copy = || SockRef::from(socket).send(bytes);
        if !arena.holds(bytes) {
            return copy();
        }
        STATE.with_borrow_mut(|state| {
            if let State::Closed = state {
                *state = Self::open().map_or(State::Closed, State::Open);
            }
            let State::Open(Self { exit, entry, sink }) = &*state else {
                return copy();
            };
            // SAFETY: the pipe's writing end only reads the bytes, and the arena never changes them.
            let lent = match unsafe {
                vmsplice(
                    entry,
                    &[IoSlice::new(bytes)],
                    SpliceFFlags::SPLICE_F_NONBLOCK,
                )
            } {
                Ok(lent) => lent,
                Err(cause) => {
                    *state = if matches!(cause, Errno::EPERM | Errno::ENOSYS) {
                        State::Forbidden
                    } else {
                        State::Closed
                    };
                    return copy();
                }
            };
            let mut flags = SpliceFFlags::SPLICE_F_NONBLOCK;
            flags.set(
                SpliceFFlags::SPLICE_F_MORE,
                more_follows || lent < bytes.len(),
            );
            let sent = splice(exit, None, socket, None, lent, flags);
            // What the socket did not take must never reach the next viewer.
            let left = lent - sent.unwrap_or(0);
            if left > 0
                && splice(
                    exit,
                    None,
                    sink,
                    None,
                    left,
                    SpliceFFlags::SPLICE_F_NONBLOCK,
                ) != Ok(left)
            {
                *state = State::Closed;
            }
            match sent {
                Err(Errno::EINTR) => copy(),
                sent => Ok(sent?),
            }
        })
    }
}
