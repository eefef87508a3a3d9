//! Fetches from one peer, directly or along the tree, and relays such fetches for other nodes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::time::timeout;

use super::body::{MeteredResponse, PeerBody};
use super::state::Peers;
use crate::fetch::origin::{Origin, UpstreamRequest};
use crate::overlay::NodeName;
use crate::plan::{PeerError, PeerErrorKind, PeerHead};
use crate::store::Purges;
use crate::telemetry::{Fallback, MissLog};
use crate::wire::{Fetch, Frame, ObjectRequest, route};

/// How many keep-alive frames a holder with nothing to send fits into one peer timeout.
const KEEPALIVES: u32 = 4;
/// The two least waits in [`PeerTimeouts`]. A few times the origin's usual delay is added to each.
const HEAD_TIMEOUT: Duration = Duration::from_millis(750);
const BODY_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a peer that is alive may keep this node waiting. It may itself be waiting for the origin.
#[derive(Clone, Copy)]
pub struct PeerTimeouts {
    head: Duration,
    body: Duration,
    /// For more of an object that is still growing.
    live_body: Duration,
}

impl PeerTimeouts {
    /// For a peer that has said that it holds the bytes.
    pub const FOR_STORED_BYTES: Self = Self {
        head: BODY_TIMEOUT,
        body: BODY_TIMEOUT,
        live_body: BODY_TIMEOUT,
    };

    pub(in crate::fetch) fn allowing_for_origin(origin: &Origin, request: UpstreamRequest) -> Self {
        let slack = 3 * origin
            .delay(request.key)
            .upper_estimate()
            .unwrap_or(HEAD_TIMEOUT);
        let head = if request.is_blocking_reload {
            origin.timeout_for(request)
        } else {
            HEAD_TIMEOUT + slack
        };
        Self {
            head,
            body: BODY_TIMEOUT + slack,
            live_body: origin.timeout(),
        }
    }
}

impl Peers {
    /// Returns once the holder has sent its head, and has shown that it has the first bytes.
    pub async fn fetch(
        self: &Arc<Self>,
        holder: &NodeName,
        request: ObjectRequest,
        timeouts: PeerTimeouts,
        purges: &Purges,
        log: Option<MissLog<'_>>,
    ) -> Result<(PeerHead, PeerBody), PeerError> {
        let requested = SystemTime::now();
        let fetch = Fetch {
            id: rand::random(),
            holder: holder.clone(),
            hops_left: self.view().others.len() as u32,
            request,
            keepalive_ms: (self.settings.peer_timeout / KEEPALIVES).as_millis() as u64,
        };
        let response = self.send_to_holder(&fetch, log).await?;
        let mut body = PeerBody::new(
            self.clone(),
            holder.clone(),
            response,
            fetch.id,
            timeouts.head,
        );
        let Frame::Head(sent) = body.frame().await? else {
            return Err(body.error(PeerErrorKind::Miss, "it does not have the object"));
        };
        let Some(head) = sent.head.to_head(requested) else {
            return Err(self.mark_failed(holder, "its headers are not valid".to_owned()));
        };
        body.idle_timeout = if sent.body_range.total.is_some() {
            timeouts.body
        } else {
            timeouts.live_body
        };
        if !sent.body_range.span.is_empty() {
            body.expect_bytes().await?;
        }
        let is_purged_here = purges.rejects_peer_copy(&fetch.request.key, &head);
        Ok((
            PeerHead {
                head,
                version: sent.version,
                body_range: sent.body_range,
                requested,
                is_purged_here,
            },
            body,
        ))
    }

    /// The neighbour to send a fetch through, if the way along the tree is the one to take.
    fn relay_for(&self, holder: &NodeName) -> Option<NodeName> {
        let view = self.view();
        let hop = view
            .table
            .next_hop(holder)
            .filter(|hop| *hop != holder && !self.links.is_ejected(hop))?;
        let direct_ms = self
            .links
            .round_trip(holder)
            .map(|rtt| rtt.as_secs_f64() * 1e3);
        let tree_ms = view.tree_rtt_ms.get(holder).copied();
        if self.settings.relay.uses_tree(direct_ms, tree_ms) {
            Some(hop.clone())
        } else {
            None
        }
    }

    async fn send_to_holder(
        &self,
        fetch: &Fetch,
        log: Option<MissLog<'_>>,
    ) -> Result<MeteredResponse, PeerError> {
        let holder = &fetch.holder;
        if let Some(relay) = self.relay_for(holder) {
            match self.send_fetch(&relay, fetch).await {
                Ok(response) => return Ok(response),
                // The fault may be the relay's, and the holder healthy.
                Err(cause) => {
                    if let Some(log) = log {
                        let cause = format!("peer {relay}: {cause:#}");
                        log.because(Some(&cause))
                            .fall_back(Fallback::RelayFailed, "go straight to the holder");
                    }
                }
            }
        } else if let Err(cause) = self.url_of(holder) {
            return Err(PeerError {
                peer: holder.clone(),
                kind: PeerErrorKind::Failed,
                cause: cause.to_string(),
            });
        }
        let sent = self.send_fetch(holder, fetch).await;
        sent.map_err(|cause| {
            self.mark_failed(holder, format!("it did not take the fetch: {cause:#}"))
        })
    }

    async fn send_fetch(&self, hop: &NodeName, fetch: &Fetch) -> anyhow::Result<MeteredResponse> {
        // A new connection takes round trips of its own.
        let limit = self.settings.peer_timeout
            + 3 * self.links.round_trip(&fetch.holder).unwrap_or_default();
        let url = self.url_of(hop)?;
        let response = timeout(limit, self.rpc.open(&url, route::FETCH, fetch))
            .await
            .context("no response in time")??;
        Ok(MeteredResponse {
            response,
            counter: self.metrics.link_bytes.with_label_values(&[hop.as_str()]),
        })
    }

    /// Passes another node's fetch one hop toward its holder, and the response back.
    pub async fn relay(
        self: Arc<Self>,
        mut fetch: Fetch,
    ) -> anyhow::Result<impl Stream<Item = reqwest::Result<Bytes>>> {
        fetch.hops_left = fetch
            .hops_left
            .checked_sub(1)
            .context("it has made too many hops")?;
        let view = self.view();
        let hop = view
            .table
            .next_hop(&fetch.holder)
            .filter(|hop| !self.links.is_ejected(hop));
        let response = self
            .send_fetch(hop.unwrap_or(&fetch.holder), &fetch)
            .await?;
        Ok(stream::try_unfold(
            (self, response),
            |(peers, mut response)| async move {
                let Some(bytes) = response.chunk().await? else {
                    return Ok(None);
                };
                peers.metrics.relayed_bytes.inc_by(bytes.len() as u64);
                Ok(Some((bytes, (peers, response))))
            },
        ))
    }
}
