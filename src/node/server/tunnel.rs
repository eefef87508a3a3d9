//! Carries a WebSocket between a viewer and the origin.

use std::io;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::sync::Notify;
use tokio::time::timeout;

const BUFFER: usize = 8 << 10;

pub struct Tunnel {
    pub viewer: OnUpgrade,
    pub origin: OnUpgrade,
}

impl Tunnel {
    /// Ends when both sides have closed, one fails, or nothing has passed either way for `idle`.
    pub async fn carry(self, idle: Duration) {
        let Ok(Ok((viewer, origin))) =
            timeout(idle, async { tokio::try_join!(self.viewer, self.origin) }).await
        else {
            return;
        };
        let [(from_viewer, to_viewer), (from_origin, to_origin)] =
            [viewer, origin].map(|side| split(TokioIo::new(side)));
        let moved = Notify::new();
        tokio::select! {
            _ = async { tokio::try_join!(pour(from_viewer, to_origin, &moved), pour(from_origin, to_viewer, &moved)) } => {}
            () = async { while timeout(idle, moved.notified()).await.is_ok() {} } => {}
        }
    }
}

async fn pour(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    moved: &Notify,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    while let count @ 1.. = from.read(&mut buffer).await? {
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
        moved.notify_one();
    }
    to.shutdown().await
}
