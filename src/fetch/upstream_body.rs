//! The body of a response from the origin or a peer, with its place in the object.

use std::time::Duration;

use bytes::Bytes;

use super::origin::{OriginBody, Received};
use super::peers::PeerBody;
use crate::http_cache::{Slicing, Span};
use crate::plan::{BodyError, ErrorKind, FetchError, Invalidation};
use crate::store::SliceDigests;
use crate::telemetry::Source;

/// How long the end of a body is awaited after its last byte, so that the connection can be kept.
const END_TIMEOUT: Duration = Duration::from_secs(1);

/// A body whose place in the object is not yet decided.
pub(super) enum RawBody {
    Origin(OriginBody),
    Peer(Box<PeerBody>),
}

impl RawBody {
    pub fn source(&self) -> Source {
        match self {
            Self::Origin(_) => Source::Origin,
            Self::Peer(_) => Source::Peer,
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        match self {
            Self::Origin(body) => body.next().await.map_err(BodyError::Other),
            Self::Peer(body) => body.next().await.map_err(BodyError::Peer),
        }
    }
}

/// A body that is read by offsets in the object.
pub struct UpstreamBody {
    raw: RawBody,
    /// The bytes that are yet to be handed out. They begin with `pending`.
    rest: Span,
    pending: Bytes,
    /// Bytes that arrived together with the last ones that were checked against a digest.
    unchecked: Bytes,
    expected: Option<(SliceDigests, Slicing)>,
    /// See [`crate::plan::BodySpans::doubted_end`].
    pub(super) doubted_end: Option<u64>,
}

fn replaced(cause: &'static str) -> BodyError {
    BodyError::Other(FetchError::new(
        ErrorKind::Invalidated(Invalidation::Replaced),
        cause,
    ))
}

impl UpstreamBody {
    pub(super) fn new(raw: RawBody, span: Span) -> Self {
        Self {
            raw,
            rest: span,
            pending: Bytes::new(),
            unchecked: Bytes::new(),
            expected: None,
            doubted_end: None,
        }
    }

    pub fn from_peer(body: PeerBody, span: Span) -> Self {
        Self::new(RawBody::Peer(Box::new(body)), span)
    }

    /// Makes it hold back every byte that has a digest, until the byte has proved to be the same.
    pub(super) fn expect(&mut self, digests: SliceDigests, slicing: Slicing) {
        self.expected = Some((digests, slicing));
    }

    pub(super) fn source(&self) -> Source {
        self.raw.source()
    }

    pub fn rest(&self) -> &Span {
        &self.rest
    }

    /// Up to `most` bytes from `position`, which must not lie before the rest. `None` if the body ends there.
    pub async fn read(&mut self, position: u64, most: usize) -> Result<Option<Bytes>, BodyError> {
        loop {
            if self.pending.is_empty() {
                self.pending = match self.next_checked().await? {
                    Some(bytes) => bytes,
                    None if self.rest.start < position => {
                        return Err(replaced("the body ended before the wanted byte"));
                    }
                    None if self.doubted_end == Some(position) => {
                        return Err(replaced("the body may be only a range"));
                    }
                    None => return Ok(None),
                };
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

    /// As [`Self::read`], for as many bytes as `space` has. They may be received straight into it.
    pub(super) async fn read_into(
        &mut self,
        position: u64,
        space: &mut [u8],
    ) -> Result<Option<Received>, BodyError> {
        let most = (self.rest.end - position).min(space.len() as u64) as usize;
        let is_next =
            position == self.rest.start && self.pending.is_empty() && self.expected.is_none();
        if is_next && let RawBody::Origin(body) = &mut self.raw {
            match body
                .receive(&mut space[..most])
                .await
                .map_err(BodyError::Other)?
            {
                Some(Received::InPlace(count)) => {
                    self.rest.start += count as u64;
                    return Ok(Some(Received::InPlace(count)));
                }
                Some(Received::Bytes(bytes)) => self.pending = bytes,
                None => {}
            }
        }
        Ok(self.read(position, most).await?.map(Received::Bytes))
    }

    async fn next_checked(&mut self) -> Result<Option<Bytes>, BodyError> {
        let Some((digests, slicing)) = &self.expected else {
            return self.raw.next().await;
        };
        let index = slicing.index(self.rest.start);
        let offset = (self.rest.start - slicing.start(index)) as usize;
        let digested = if offset == 0 {
            digests.length(index)
        } else {
            0
        };
        let mut gathered = Vec::with_capacity(digested);
        loop {
            if self.unchecked.is_empty() {
                self.unchecked = match self.raw.next().await? {
                    Some(bytes) => bytes,
                    None if digested == 0 => return Ok(None),
                    None => return Err(replaced("the body is shorter than before")),
                };
            }
            if digested == 0 {
                // No further than the next slice, which may have a digest.
                let count = self.unchecked.len().min(slicing.size as usize - offset);
                return Ok(Some(self.unchecked.split_to(count)));
            }
            let count = self.unchecked.len().min(digested - gathered.len());
            gathered.extend_from_slice(&self.unchecked.split_to(count));
            if gathered.len() == digested {
                if !digests.matches(index, &gathered) {
                    return Err(replaced("its bytes differ"));
                }
                return Ok(Some(gathered.into()));
            }
        }
    }

    /// Ends a body, and tells whether it held more than it said.
    pub(super) async fn overran(mut self) -> bool {
        if !self.rest.is_empty() {
            return false;
        }
        if !self.pending.is_empty() || !self.unchecked.is_empty() {
            return true;
        }
        matches!(
            tokio::time::timeout(END_TIMEOUT, self.raw.next()).await,
            Ok(Ok(Some(_)))
        )
    }
}
