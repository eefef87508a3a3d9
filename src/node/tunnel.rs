//! Carries a WebSocket between a viewer and the origin.

use std::io;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::limiters::OpenRequest;

const BUFFER: usize = 8 << 10;

/// The two sides of a WebSocket, each of which becomes available once its upgrade completes.
pub struct Tunnel {
    pub viewer: OnUpgrade,
    pub origin: OnUpgrade,
    pub idle_timeout: Duration,
    /// Counts against the client's `connection_limit`.
    pub open_request: Option<OpenRequest>,
}

impl Tunnel {
    /// Copies bytes both ways until both sides have closed, one fails, or no bytes have moved for
    /// `idle_timeout`.
    pub async fn run(self) {
        let idle_timeout = self.idle_timeout;
        let _open_request = self.open_request;
        let upgrades = async { tokio::try_join!(self.viewer, self.origin) };
        let Ok(Ok((viewer, origin))) = timeout(idle_timeout, upgrades).await else {
            return;
        };
        let (from_viewer, to_viewer) = split(TokioIo::new(viewer));
        let (from_origin, to_origin) = split(TokioIo::new(origin));
        let progress = Notify::new();
        let copy_both_ways = async {
            tokio::try_join!(
                copy(from_viewer, to_origin, &progress),
                copy(from_origin, to_viewer, &progress)
            )
        };
        let until_idle =
            async { while timeout(idle_timeout, progress.notified()).await.is_ok() {} };
        tokio::select! {
            _ = copy_both_ways => {}
            () = until_idle => {}
        }
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    progress: &Notify,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    while let count @ 1.. = from.read(&mut buffer).await? {
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
        progress.notify_one();
    }
    to.shutdown().await
}
