//! Sends arena bytes to one socket, and remembers which pages the socket may still hold. A few
//! unsent bytes keep a whole huge page in memory, unseen in the resident size, so such a page stays
//! counted until the socket has let go.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc;
use socket2::Socket;

use super::allocator::Arena;
use super::pages::Page;
use super::splice_pipe::SplicePipe;
use crate::store::copied_sends;

/// With more loans than this, a send also ends those that are over.
const MAX_UNCHECKED: usize = 16;

/// Bytes of one page that a socket was given.
struct Loan {
    page: Arc<Page>,
    bytes: usize,
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.page.loans.fetch_sub(1, Relaxed);
    }
}

/// The pages that one socket has been lent, oldest first.
pub struct Loans {
    arena: Arc<Arena>,
    loans: VecDeque<Loan>,
    bytes: usize,
    check_at: usize,
}

impl Loans {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self {
            arena,
            loans: VecDeque::new(),
            bytes: 0,
            check_at: MAX_UNCHECKED,
        }
    }

    pub fn count(&self) -> usize {
        self.loans.len()
    }

    pub fn is_in_arena(&self, bytes: &[u8]) -> bool {
        self.arena.slots.space.offset_of(bytes).is_some()
    }

    /// Sends from `buffers`, of which the last lies in the arena. Returns the number of bytes sent,
    /// and whether the kernel was told that more follows.
    pub fn send(
        &mut self,
        socket: &Socket,
        buffers: &[IoSlice<'_>],
        more_follows: bool,
    ) -> io::Result<(usize, bool)> {
        let Some((last, before)) = buffers.split_last() else {
            return Ok((0, false));
        };
        let Some((slot, offset)) = self.arena.slots.find(last) else {
            return Ok((socket.send_vectored(buffers)?, false));
        };
        let is_sent_again = slot.copied.load(Relaxed) >= slot.length;
        if is_sent_again && self.may_lend(&slot.extent.pages) {
            // The headers are sent at once. Holding them back for the body saves a packet, but
            // costs more when measured.
            if !before.is_empty() {
                return Ok((socket.send_vectored(before)?, false));
            }
            if !slot.is_lent.load(Relaxed) {
                slot.is_lent.store(true, Relaxed);
            }
            if let Some(sent) = SplicePipe::send(socket, last, more_follows)? {
                for page in &slot.extent.pages {
                    let range = page.range();
                    self.add(
                        page,
                        range
                            .end
                            .min(offset + sent)
                            .saturating_sub(range.start.max(offset)),
                    );
                }
                if self.loans.len() > self.check_at {
                    self.end_finished(socket);
                }
                return Ok((sent, more_follows));
            }
            copied_sends::count();
        }
        let sent = socket.send_vectored(buffers)?;
        let skipped: usize = before.iter().map(|buffer| buffer.len()).sum();
        slot.copied.fetch_add(sent.saturating_sub(skipped), Relaxed);
        Ok((sent, false))
    }

    fn may_lend(&self, pages: &[Arc<Page>]) -> bool {
        let awaits_split = |page: &Arc<Page>| page.awaits_split.load(Relaxed);
        let is_held_up = pages.iter().any(awaits_split)
            || self.arena.wasted_bytes() > self.arena.max_lending_waste;
        if is_held_up {
            self.arena.reclaim_waste();
        }
        !is_held_up
    }

    fn add(&mut self, page: &Arc<Page>, bytes: usize) {
        if bytes > 0 {
            page.loans.fetch_add(1, Relaxed);
            self.bytes += bytes;
            let page = page.clone();
            self.loans.push_back(Loan { page, bytes });
        }
    }

    /// Ends the loans whose bytes have left the socket.
    pub fn end_finished(&mut self, socket: &Socket) {
        let unacknowledged = unacknowledged_bytes(socket);
        while let Some(oldest) = self.loans.front()
            && self.bytes - oldest.bytes >= unacknowledged
        {
            self.bytes -= oldest.bytes;
            self.loans.pop_front();
        }
        self.check_at = self.loans.len() + MAX_UNCHECKED;
    }
}

/// The bytes that a socket has been given and its peer has not acknowledged.
pub fn unacknowledged_bytes(socket: &Socket) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one int, and the pointer is to one.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
    // A connection that was reset has dropped its bytes, but still counts them.
    if bytes > 0 && socket.peer_addr().is_err() {
        return 0;
    }
    bytes as usize
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::store::arena::allocator::MIN_REGION_SIZE;
    use crate::store::quota::Quota;

    fn connection() -> (Socket, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let viewer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        (listener.accept().unwrap().0.into(), viewer)
    }

    #[test]
    fn a_slow_viewer_keeps_its_bytes_whether_they_were_copied_or_lent() {
        let (socket, mut viewer) = connection();
        let arena = Arena::new(1 << 20, 1, 1 << 30).unwrap();
        let quota = Quota::new(0);
        let mut expected = Vec::new();
        let mut addresses = Vec::new();
        for (filler, sends) in [(1, 1), (2, 2), (3, 2)] {
            let reused = arena.reuse(8192, || quota.empty_charge());
            assert_eq!(
                reused.is_some(),
                filler == 2,
                "only what was never lent is reused"
            );
            let mut slot = reused
                .or_else(|| arena.allocate(8192, quota.empty_charge()))
                .unwrap();
            slot.append(&[filler; 8192]).unwrap();
            let mut loans = Loans::new(arena.clone());
            for _ in 0..sends {
                let sent = loans.send(&socket, &[IoSlice::new(&slot.bytes())], false);
                assert_eq!(sent.unwrap().0, 8192);
                expected.extend([filler; 8192]);
            }
            assert_eq!(loans.count(), sends - 1);
            addresses.push(slot.bytes().as_ptr());
            drop((slot, loans));
            if filler == 2 {
                // Ends the region, so that its addresses are used again.
                drop(
                    arena
                        .allocate(MIN_REGION_SIZE, quota.empty_charge())
                        .unwrap(),
                );
                assert!(arena.free_spare());
            }
        }
        let mut received = vec![0; expected.len()];
        viewer.read_exact(&mut received).unwrap();
        assert!(received == expected && addresses.iter().all(|&at| at == addresses[0]));
    }

    #[test]
    fn a_page_stays_counted_while_a_socket_holds_a_part_of_it() {
        const SIZE: usize = 2 << 20;
        let (socket, viewer) = connection();
        socket.set_nonblocking(true).unwrap();
        let arena = Arena::new(1 << 20, 1, 1 << 30).unwrap();
        let mut slot = arena.allocate(SIZE, Quota::new(0).empty_charge()).unwrap();
        slot.advance(SIZE);
        let bytes = slot.bytes();
        arena
            .slots
            .find(&bytes)
            .unwrap()
            .0
            .copied
            .store(SIZE, Relaxed);
        let mut loans = Loans::new(arena.clone());
        while loans.send(&socket, &[IoSlice::new(&bytes)], false).is_ok() {}
        drop((slot, bytes));
        loans.end_finished(&socket);
        assert!(!arena.reclaim_waste());
        assert_eq!(arena.wasted_bytes(), SIZE as u64);

        drop(viewer);
        while socket.peer_addr().is_ok() {
            std::thread::yield_now();
        }
        loans.end_finished(&socket);
        assert_eq!((loans.count(), arena.wasted_bytes()), (0, 0));
    }
}
