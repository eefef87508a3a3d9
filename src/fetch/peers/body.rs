//! The frames of a peer's response to a fetch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use prometheus::IntCounter;
use tokio::time::{Instant, timeout};

use super::links::Received;
use super::state::Peers;
use crate::overlay::{ASSUMED_ORIGIN_RATE, NodeName, SpeedWindow, is_far_slower};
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
    /// Present if the rest of the body could come from elsewhere, should this peer be too slow.
    pub(super) pace: Option<Pace>,
}

/// What a body's rate is held to.
pub(super) struct Pace {
    /// In bytes a second, if it has been measured.
    pub origin_rate: Option<f64>,
    /// All waits for this body, which include the peer's own for its origin. `None` for an object
    /// that is still growing, and so comes at the encoder's pace.
    pub overall: Option<SpeedWindow>,
    /// [`Peers::interruptions`] when the fetch began.
    pub interruptions: u64,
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
            pace: None,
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
                Frame::Idle if self.is_interrupted() => {
                    return Err(self.error(PeerErrorKind::Miss, "it may be waiting on this node"));
                }
                Frame::Idle => {}
                frame => return Ok(frame),
            }
        }
    }

    fn is_interrupted(&self) -> bool {
        let latest = self.peers.interruptions.load(Relaxed);
        self.pace
            .as_ref()
            .is_some_and(|pace| pace.interruptions != latest)
    }

    /// Fails if the origin would be far quicker.
    fn check_pace(&mut self, bytes: usize, waited: Duration) -> Result<(), PeerError> {
        let Some(Pace {
            origin_rate,
            overall,
            ..
        }) = &mut self.pace
        else {
            return Ok(());
        };
        let peers = &self.peers;
        let now = peers.started.elapsed();
        let overall_rate = overall
            .as_mut()
            .and_then(|window| window.add(bytes, waited, now, self.idle_timeout));
        if overall_rate
            .zip(*origin_rate)
            .is_some_and(|(rate, origin_rate)| is_far_slower(rate, origin_rate))
        {
            return Err(self.error(
                PeerErrorKind::Slow,
                "its own fetch is far slower than this node's are",
            ));
        }
        let received = Received {
            bytes,
            waited: if self.frames.is_within_data() {
                waited
            } else {
                Duration::ZERO
            },
            now,
        };
        let origin_rate = origin_rate.unwrap_or(ASSUMED_ORIGIN_RATE);
        if peers.links.note_bytes(
            &self.holder,
            received,
            peers.settings.peer_timeout,
            origin_rate,
        ) {
            return Err(self.error(
                PeerErrorKind::Slow,
                "its link is far slower than the origin",
            ));
        }
        Ok(())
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
            let began = Instant::now();
            match timeout(peer_timeout, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => {
                    self.check_pace(chunk.len(), began.elapsed())?;
                    self.frames.feed(chunk);
                }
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
