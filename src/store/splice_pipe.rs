//! Zero-copy sending of arena pages, by vmsplice and splice.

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
    /// Some sandboxes forbid vmsplice.
    Forbidden,
}

thread_local! {
    static STATE: RefCell<State> = const { RefCell::new(State::Closed) };
}

impl SplicePipe {
    fn open() -> io::Result<Self> {
        let (read_end, write_end) = pipe2(OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
        let _ = fcntl(&write_end, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE));
        Ok(Self {
            read_end,
            write_end,
            dev_null: File::options().write(true).open("/dev/null")?,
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
            let State::Open(Self {
                read_end,
                write_end,
                dev_null,
            }) = &*state
            else {
                return copy();
            };
            let nonblocking = SpliceFFlags::SPLICE_F_NONBLOCK;
            // SAFETY: vmsplice into a pipe only reads the bytes, and the arena never changes them.
            let result = unsafe { vmsplice(write_end, &[IoSlice::new(bytes)], nonblocking) };
            let queued = match result {
                Ok(queued) => queued,
                Err(cause) => {
                    *state = if matches!(cause, Errno::EPERM | Errno::ENOSYS) {
                        State::Forbidden
                    } else {
                        State::Closed
                    };
                    return copy();
                }
            };
            let mut flags = nonblocking;
            flags.set(
                SpliceFFlags::SPLICE_F_MORE,
                more_follows || queued < bytes.len(),
            );
            let sent = splice(read_end, None, socket, None, queued, flags);
            // Discard what the socket did not take, or else close the pipe.
            let unsent = queued - sent.unwrap_or(0);
            if unsent > 0
                && splice(read_end, None, dev_null, None, unsent, nonblocking) != Ok(unsent)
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

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::store::arena::MIN_REGION_SIZE;
    use crate::store::quota::Quota;

    #[test]
    fn a_slow_viewer_keeps_its_bytes_when_the_addresses_are_reused() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut viewer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, _) = listener.accept().unwrap();
        let arena = Arena::new(1 << 20, 1).unwrap();
        let quota = Quota::new(0);
        let take = |length| arena.take(length, quota.empty_charge());
        let addresses = [1, 2].map(|filler| {
            let mut slot = take(MIN_REGION_SIZE).unwrap();
            assert!(take(1).is_none());
            slot.append(&[filler; 8192]).unwrap();
            assert!(arena.holds(&slot.bytes()) && !arena.holds(&[filler]));
            assert_eq!(
                SplicePipe::send(&arena, &socket, &slot.bytes(), false).unwrap(),
                8192
            );
            slot.bytes().as_ptr()
        });
        let mut received = [0; 16384];
        viewer.read_exact(&mut received).unwrap();
        assert!(addresses[0] == addresses[1] && received == *[[1; 8192], [2; 8192]].as_flattened());
    }
}
