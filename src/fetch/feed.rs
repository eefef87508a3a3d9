//! One upstream body, with its place in the object.

use std::time::Duration;

use bytes::Bytes;

use super::origin::{OriginBody, OriginError};
use super::peers::PeerBody;
use crate::http_cache::{Slicing, Span};
use crate::overlay::NodeName;
use crate::store::SliceDigests;
use crate::telemetry::Source;

/// How long the end of a body is awaited after its last byte, so that the connection can be kept.
const END_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) enum Upstream {
    Origin(OriginBody),
    Peer(Box<PeerBody>),
}

/// Why a feed gave out before its end.
#[derive(Debug)]
pub(super) enum BodyError {
    Origin(OriginError),
    /// It failed, or had no more.
    Peer(NodeName),
    /// The bytes are not those that an earlier response gave.
    Differs,
}

pub(super) struct UpstreamBody {
    upstream: Upstream,
    /// What is yet to be handed out. It begins with `pending`.
    rest: Span,
    pending: Bytes,
    /// Bytes that arrived with the last ones that were checked.
    surplus: Bytes,
    expected: Option<(SliceDigests, Slicing)>,
    /// The end of the range that was asked for. A body of unstated length that ends there may be only that range.
    pub doubted_end: Option<u64>,
}

impl UpstreamBody {
    pub fn new(upstream: Upstream, span: Span) -> Self {
        Self {
            upstream,
            rest: span,
            pending: Bytes::new(),
            surplus: Bytes::new(),
            expected: None,
            doubted_end: None,
        }
    }

    /// Makes it hold back every byte that was seen before, until it has proved the same.
    pub fn expect(&mut self, seen: SliceDigests, slicing: Slicing) {
        self.expected = Some((seen, slicing));
    }

    pub fn source(&self) -> Source {
        match self.upstream {
            Upstream::Origin(_) => Source::Origin,
            Upstream::Peer(_) => Source::Peer,
        }
    }

    pub fn rest(&self) -> &Span {
        &self.rest
    }

    /// Up to `most` bytes from `position`, which is not before the rest. `None` if the body ends there.
    pub async fn read(&mut self, position: u64, most: usize) -> Result<Option<Bytes>, BodyError> {
        loop {
            if self.pending.is_empty() {
                match self.checked().await? {
                    Some(bytes) => self.pending = bytes,
                    None if self.rest.start == position && self.doubted_end != Some(position) => {
                        return Ok(None);
                    }
                    None => return Err(BodyError::Differs),
                }
            }
            let unwanted = position - self.rest.start;
            let count = if unwanted > 0 {
                unwanted
            } else {
                (most as u64).min(self.rest.end - position)
            };
            let bytes = self
                .pending
                .split_to(count.min(self.pending.len() as u64) as usize);
            self.rest.start += bytes.len() as u64;
            if unwanted == 0 {
                return Ok(Some(bytes));
            }
        }
    }

    async fn checked(&mut self) -> Result<Option<Bytes>, BodyError> {
        let Some((seen, slicing)) = &self.expected else {
            return self.upstream.next().await;
        };
        let index = slicing.index(self.rest.start);
        let offset = (self.rest.start - slicing.start(index)) as usize;
        let known = if offset == 0 { seen.length(index) } else { 0 };
        let mut gathered = Vec::with_capacity(known);
        loop {
            if self.surplus.is_empty() {
                match self.upstream.next().await? {
                    Some(bytes) => self.surplus = bytes,
                    None if known == 0 => return Ok(None),
                    None => return Err(BodyError::Differs),
                }
            }
            if known == 0 {
                // No further than the next slice, which may have been seen.
                return Ok(Some(
                    self.surplus
                        .split_to(self.surplus.len().min(slicing.size as usize - offset)),
                ));
            }
            gathered.extend_from_slice(
                &self
                    .surplus
                    .split_to(self.surplus.len().min(known - gathered.len())),
            );
            if gathered.len() == known {
                return if seen.matches(index, &gathered) {
                    Ok(Some(gathered.into()))
                } else {
                    Err(BodyError::Differs)
                };
            }
        }
    }

    /// Ends a feed, and tells whether it held more than it said.
    pub async fn overran(mut self) -> bool {
        let goes_on = async {
            !self.pending.is_empty()
                || !self.surplus.is_empty()
                || matches!(self.upstream.next().await, Ok(Some(_)))
        };
        self.rest.is_empty()
            && tokio::time::timeout(END_TIMEOUT, goes_on)
                .await
                .unwrap_or(false)
    }
}

impl Upstream {
    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        match self {
            Self::Origin(body) => body.next().await.map_err(BodyError::Origin),
            Self::Peer(body) => body.next().await.map_err(BodyError::Peer),
        }
    }
}
