//! Tasks and connections behind a box.

use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;

/// Starts a task on the current runtime, and discards its result.
pub fn spawn(task: impl Future + Send + 'static) -> JoinHandle<()> {
    let task: Pin<Box<dyn Future<Output = ()> + Send>> = Box::pin(async {
        task.await;
    });
    tokio::spawn(task)
}

/// Something that can be read and written.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// A connection of any type, plain or TLS.
pub type BoxedIo = Box<dyn Io>;
