//! The upper bound for `race.py`: one thread that answers every request with the same bytes, in the
//! cheapest way that we know. `bare PORT SIZE`; built by rustc alone, and for Linux.

use std::io::{self, IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;

const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;
const MOST_COPIED: usize = 16 << 10;
const PIPE_SIZE: i32 = 1 << 20;
/// EPOLLIN, EPOLLOUT and EPOLLET.
const EVENTS: u32 = 1 | 4 | 1 << 31;
const EPOLL_CTL_ADD: i32 = 1;
const F_SETPIPE_SZ: i32 = 1031;
const MADV_HUGEPAGE: i32 = 14;
const SPLICE_F_NONBLOCK: u32 = 2;
const SPLICE_F_MORE: u32 = 4;

/// The kernel's `epoll_event`: what happened, and the number of the connection.
#[derive(Clone, Copy)]
#[cfg_attr(target_arch = "x86_64", repr(C, packed))]
#[cfg_attr(not(target_arch = "x86_64"), repr(C))]
struct Event(u32, u64);

unsafe extern "C" {
    safe fn epoll_create1(flags: i32) -> i32;
    safe fn epoll_ctl(epoll: i32, operation: i32, fd: i32, event: &Event) -> i32;
    fn epoll_wait(epoll: i32, events: *mut Event, most: i32, timeout: i32) -> i32;
    fn fcntl(fd: i32, command: i32, ...) -> i32;
    fn madvise(address: *mut u8, length: usize, advice: i32) -> i32;
    fn vmsplice(pipe: i32, buffers: &IoSlice, count: usize, flags: u32) -> isize;
    safe fn splice(
        from: i32,
        _: Option<&mut i64>,
        to: i32,
        _: Option<&mut i64>,
        length: usize,
        flags: u32,
    ) -> isize;
}

/// One client connection, and what it has yet to be sent.
struct Viewer {
    socket: TcpStream,
    /// The pages of the response wait in it until the socket can take them.
    pipe: (io::PipeReader, io::PipeWriter),
    piped: usize,
    unpiped: &'static [u8],
}

impl Viewer {
    fn serve(&mut self, response: &'static [u8], is_readable: bool) -> io::Result<()> {
        if is_readable {
            if self.socket.read(&mut [0; 512])? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if response.len() <= MOST_COPIED {
                return self.socket.write_all(response);
            }
            // A long response was measured to cost less if it begins with a small packet.
            let opening = if response.len() > PIPE_SIZE as usize {
                self.socket.write(&response[..response.len() % PAGE])?
            } else {
                0
            };
            self.unpiped = &response[opening..];
        }
        let count = |result: isize| usize::try_from(result).map_err(|_| io::Error::last_os_error());
        while self.piped + self.unpiped.len() > 0 {
            if self.piped == 0 {
                let (pipe, bytes) = (self.pipe.1.as_raw_fd(), IoSlice::new(self.unpiped));
                // SAFETY: it reads one buffer, whose bytes never change.
                self.piped = count(unsafe { vmsplice(pipe, &bytes, 1, SPLICE_F_NONBLOCK) })?;
                self.unpiped = &self.unpiped[self.piped..];
            }
            let flags = SPLICE_F_NONBLOCK
                | if self.unpiped.is_empty() {
                    0
                } else {
                    SPLICE_F_MORE
                };
            let (from, to) = (self.pipe.0.as_raw_fd(), self.socket.as_raw_fd());
            self.piped -= count(splice(from, None, to, None, self.piped, flags))?;
        }
        Ok(())
    }
}

fn response_on_huge_pages(size: usize) -> &'static [u8] {
    let headers = format!("HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n");
    let buffer = vec![0_u8; size + 3 * HUGE_PAGE].leak();
    let first = buffer.as_ptr().align_offset(HUGE_PAGE);
    let buffer = &mut buffer[first..];
    // SAFETY: the addresses are ours, and the advice changes no byte.
    unsafe { madvise(buffer.as_mut_ptr(), buffer.len(), MADV_HUGEPAGE) };
    buffer.fill(b'x');
    buffer[..headers.len()].copy_from_slice(headers.as_bytes());
    &buffer[..headers.len() + size]
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, port, size] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: bare PORT SIZE".into());
    };
    let (listener, response) = (
        TcpListener::bind(("127.0.0.1", port.parse()?))?,
        response_on_huge_pages(size.parse()?),
    );
    let (epoll, mut events, mut viewers) = (
        epoll_create1(0),
        [Event(0, 0); 256],
        Vec::<Option<Viewer>>::new(),
    );
    epoll_ctl(
        epoll,
        EPOLL_CTL_ADD,
        listener.as_raw_fd(),
        &Event(1, u64::MAX),
    );
    loop {
        // SAFETY: it writes at most that many events.
        let count = unsafe { epoll_wait(epoll, events.as_mut_ptr(), events.len() as i32, -1) };
        for &Event(happened, number) in &events[..count.max(0) as usize] {
            let Some(place) = viewers.get_mut(number as usize) else {
                let (socket, pipe) = (listener.accept()?.0, io::pipe()?);
                socket.set_nonblocking(true).and(socket.set_nodelay(true))?;
                // SAFETY: the command takes one integer.
                unsafe { fcntl(pipe.1.as_raw_fd(), F_SETPIPE_SZ, PIPE_SIZE) };
                epoll_ctl(
                    epoll,
                    EPOLL_CTL_ADD,
                    socket.as_raw_fd(),
                    &Event(EVENTS, viewers.len() as u64),
                );
                viewers.push(Some(Viewer {
                    socket,
                    pipe,
                    piped: 0,
                    unpiped: &[],
                }));
                continue;
            };
            place.take_if(|viewer| {
                viewer
                    .serve(response, happened & 1 != 0)
                    .is_err_and(|cause| cause.kind() != io::ErrorKind::WouldBlock)
            });
        }
    }
}
