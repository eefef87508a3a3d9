//! Connections to an origin that can be taken from hyper, so that a large body is received straight
//! into its slices. hyper reads only into a buffer of its own, which costs a copy, and many small
//! reads unless that buffer is large for every connection.
//!
//! hyper sees a connection that has been taken as closed. When the body has ended, the connector
//! hands the connection to hyper again, as if it were new.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBuf, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Service, ServiceExt};

use crate::support::spawn;

/// How long an idle connection is kept.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// Opens plain or TLS connections.
pub(super) type Dialer = HttpsConnector<HttpConnector>;
type Stream = Box<MaybeHttpsStream<TokioIo<TcpStream>>>;

/// The connections that were taken and are idle again, oldest first.
struct Returned {
    streams: Mutex<Vec<(Stream, Instant)>>,
    capacity: usize,
}

/// Gives hyper a connection that was returned, or else a new one.
#[derive(Clone)]
pub(super) struct Connector {
    dialer: Dialer,
    returned: Arc<Returned>,
}

/// A connection that hyper is using. Each of its responses has a clone among its extensions.
#[derive(Clone)]
pub(super) struct SharedConnection(Arc<Shared>);

/// What hyper's task and a response's body share.
struct Shared {
    /// `None` once it has been taken. The waker is that of hyper's task.
    stream: Mutex<(Option<Stream>, Waker)>,
    returned: Weak<Returned>,
    has_responded: AtomicBool,
}

/// hyper's end of a connection. Dropping it closes the connection, even if a response is still held.
pub(super) struct HyperIo(SharedConnection);

/// A connection that has been taken from hyper in the middle of a body.
pub(super) struct TakenConnection {
    stream: Stream,
    returned: Weak<Returned>,
}

/// Whether the origin has neither closed an idle connection nor sent anything on it.
fn is_quiet(stream: &mut Stream) -> bool {
    let mut context = Context::from_waker(Waker::noop());
    Pin::new(stream)
        .poll_read(&mut context, ReadBuf::new(&mut [0]).unfilled())
        .is_pending()
}

impl Connector {
    /// Keeps up to `capacity` connections that are returned.
    pub fn new(dialer: Dialer, capacity: usize) -> Self {
        let streams = Mutex::default();
        let returned = Arc::new(Returned { streams, capacity });
        if capacity > 0 {
            spawn(close_expired(Arc::downgrade(&returned)));
        }
        Self { dialer, returned }
    }

    fn take_returned(&self) -> Option<Stream> {
        loop {
            let (mut stream, _) = self.returned.streams.lock().pop()?;
            if is_quiet(&mut stream) {
                return Some(stream);
            }
        }
    }
}

async fn close_expired(returned: Weak<Returned>) {
    while let Some(returned) = returned.upgrade() {
        let is_usable = |(stream, since): &mut (Stream, Instant)| {
            since.elapsed() < IDLE_TIMEOUT && is_quiet(stream)
        };
        returned.streams.lock().retain_mut(is_usable);
        drop(returned);
        sleep(EXPIRY_INTERVAL).await;
    }
}

impl Service<Uri> for Connector {
    type Response = HyperIo;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<HyperIo, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connector = self.clone();
        Box::pin(async move {
            let returned = connector.take_returned();
            let has_responded = AtomicBool::new(returned.is_some());
            let stream = match returned {
                Some(stream) => stream,
                None => Box::new(connector.dialer.oneshot(uri).await?),
            };
            Ok(HyperIo(SharedConnection(Arc::new(Shared {
                stream: Mutex::new((Some(stream), Waker::noop().clone())),
                returned: Arc::downgrade(&connector.returned),
                has_responded,
            }))))
        })
    }
}

impl SharedConnection {
    /// Notes a response, and tells whether an earlier one came over this connection.
    pub fn note_response(&self) -> bool {
        self.0.has_responded.swap(true, Relaxed)
    }

    /// Calls `poll_body`, and takes the connection if that is pending. hyper is then still in the
    /// middle of this body: it cannot have finished it and sent another request, since that needs
    /// the lock which is held here.
    pub fn take_if_pending<T>(
        &self,
        poll_body: impl FnOnce() -> Poll<T>,
    ) -> (Poll<T>, Option<TakenConnection>) {
        let (stream, hypers_waker) = &mut *self.0.stream.lock();
        let polled = poll_body();
        let Some(stream) = stream.take_if(|_| polled.is_pending()) else {
            return (polled, None);
        };
        hypers_waker.wake_by_ref();
        let returned = self.0.returned.clone();
        (polled, Some(TakenConnection { stream, returned }))
    }
}

impl TakenConnection {
    /// Returns 0 if the origin has closed the connection.
    pub async fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(space);
        std::future::poll_fn(|context| {
            Pin::new(&mut self.stream).poll_read(context, buffer.unfilled())
        })
        .await?;
        Ok(buffer.filled().len())
    }

    /// Keeps the connection for another request. Its body must have been read to the end.
    pub fn give_back(self) {
        if let Some(returned) = self.returned.upgrade() {
            let mut streams = returned.streams.lock();
            if streams.len() < returned.capacity {
                streams.push((self.stream, Instant::now()));
            }
        }
    }
}

impl HyperIo {
    /// Polls the stream, or gives `if_taken`.
    fn poll<T>(
        &self,
        context: &mut Context<'_>,
        if_taken: T,
        poll: impl FnOnce(Pin<&mut Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (Some(stream), waker) = &mut *self.0.0.stream.lock() else {
            return Poll::Ready(Ok(if_taken));
        };
        waker.clone_from(context.waker());
        poll(Pin::new(stream), context)
    }
}

impl Drop for HyperIo {
    fn drop(&mut self) {
        *self.0.0.stream.lock() = (None, Waker::noop().clone());
    }
}

impl Connection for HyperIo {
    fn connected(&self) -> Connected {
        Connected::new().extra(self.0.clone())
    }
}

impl Read for HyperIo {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(context, (), |stream, context| {
            stream.poll_read(context, buffer)
        })
    }
}

impl Write for HyperIo {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, 0, |stream, context| {
            stream.poll_write(context, bytes)
        })
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, 0, |stream, context| {
            stream.poll_write_vectored(context, buffers)
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, (), Write::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, (), Write::poll_shutdown)
    }
}
