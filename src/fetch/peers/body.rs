//! The frames of a peer's response to a fetch.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prometheus::IntCounter;
use tokio::time::{Instant, timeout};

use super::state::Peers;
use crate::overlay::NodeName;
use crate::plan::{PeerError, PeerErrorKind};
use crate::telemetry::Causes;
use crate::wire::{Frame, FrameReader};

/// A response whose bytes are counted against the link that it comes over.
pub(super) struct MeteredResponse {
    pub response: reqwest::Response,
    pub counter: IntCounter,
}

impl MeteredResponse {
    pub async fn chunk(&mut self) -> reqwest::Result<Option<Bytes>> {
        let chunk = self.response.chunk().await?;
        if let Some(bytes) = &chunk {
            self.counter.inc_by(bytes.len() as u64);
        }
        Ok(chunk)
    }
}

/// The body of a peer's response.
pub struct PeerBody {
    peers: Arc<Peers>,
    holder: NodeName,
    response: MeteredResponse,
    frames: FrameReader,
    peeked: Option<Frame>,
    /// How long the holder may send nothing but keep-alive frames.
    pub(super) idle_timeout: Duration,
}

impl PeerBody {
    pub(super) fn new(
        peers: Arc<Peers>,
        holder: NodeName,
        response: MeteredResponse,
        fetch_id: u64,
        idle_timeout: Duration,
    ) -> Self {
        let frames = FrameReader::new(peers.rpc.keys.clone(), fetch_id);
        Self {
            peers,
            holder,
            response,
            frames,
            peeked: None,
            idle_timeout,
        }
    }

    /// The next bytes, or `None` where a growing object ends.
    pub async fn next(&mut self) -> Result<Option<Bytes>, PeerError> {
        match self.frame().await? {
            Frame::Data(bytes) => {
                self.peers.metrics.peer_bytes.inc_by(bytes.len() as u64);
                Ok(Some(bytes))
            }
            Frame::Complete => Ok(None),
            _ => Err(self.error(PeerErrorKind::Miss, "it has no more of the object")),
        }
    }

    /// Waits for one frame, and fails if that ends the response.
    pub(super) async fn expect_bytes(&mut self) -> Result<(), PeerError> {
        match self.any_frame().await? {
            Frame::End => Err(self.error(
                PeerErrorKind::Miss,
                "it has the headers, and not the first bytes",
            )),
            frame => {
                self.peeked = Some(frame);
                Ok(())
            }
        }
    }

    pub(super) fn error(&self, kind: PeerErrorKind, cause: &str) -> PeerError {
        PeerError {
            peer: self.holder.clone(),
            kind,
            cause: cause.to_owned(),
        }
    }

    /// The next frame that is not a keep-alive.
    pub(super) async fn frame(&mut self) -> Result<Frame, PeerError> {
        let began = Instant::now();
        loop {
            match self.any_frame().await? {
                Frame::Idle if began.elapsed() > self.idle_timeout => {
                    return Err(self.error(PeerErrorKind::Slow, "its own fetch is taking too long"));
                }
                Frame::Idle => {}
                frame => return Ok(frame),
            }
        }
    }

    async fn any_frame(&mut self) -> Result<Frame, PeerError> {
        if let Some(frame) = self.peeked.take() {
            return Ok(frame);
        }
        let peer_timeout = self.peers.settings.peer_timeout;
        let cause = loop {
            match self.frames.read() {
                Ok(Some(frame)) => return Ok(frame),
                Ok(None) => {}
                Err(invalid) => break invalid.to_string(),
            }
            match timeout(peer_timeout, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => self.frames.feed(chunk),
                Ok(Ok(None)) => return Ok(Frame::End),
                Ok(Err(cause)) => {
                    break format!("its response was cut: {}", Causes(&cause.without_url()));
                }
                Err(_) => break format!("it sent nothing for {peer_timeout:?}"),
            }
        };
        Err(self.peers.mark_failed(&self.holder, cause))
    }
}
