//! Fetches from one peer, directly or along the tree, and relays such fetches for other nodes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use futures_util::{Stream, stream};
use http::StatusCode;
use tokio::time::timeout;

use super::body::{MeteredResponse, Pace, PeerBody};
use super::state::Peers;
use crate::fetch::origin::{Origin, UpstreamRequest};
use crate::overlay::{NodeName, Rate, SpeedWindow};
use crate::plan::{PeerError, PeerErrorKind, PeerHead, PeerPass};
use crate::store::Purges;
use crate::telemetry::{Fallback, MissLog};
use crate::wire::{Fetch, Frame, HomeRequest, ObjectRequest, route};

/// How many keep-alive frames a holder with nothing to send fits into one peer timeout.
const KEEPALIVES: u32 = 4;
/// The two least waits in [`PeerTimeouts`]. A few times the origin's usual delay is added to each.
const HEAD_TIMEOUT: Duration = Duration::from_millis(750);
const BODY_TIMEOUT: Duration = Duration::from_secs(3);
/// In place of `HEAD_TIMEOUT`. A home's request to the origin stands for this node's own, so
/// giving up on it early would only make a slow origin do its work twice.
const HOME_HEAD_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a peer that is alive may keep this node waiting. It may itself be waiting for the origin.
#[derive(Clone, Copy)]
pub struct PeerTimeouts {
    head: Duration,
    head_from_home: Duration,
    body: Duration,
    /// For more of an object that is still growing.
    live_body: Duration,
    /// Whether the origin could take over, and its rate in bytes a second if that has been measured.
    has_origin: bool,
    origin_rate: Option<f64>,
}

/// How a peer's response begins.
pub enum PeerResponse {
    Stored(Box<PeerHead>),
    /// Only from a home.
    Passed(PeerPass),
}

impl PeerTimeouts {
    /// For a peer that has said that it holds the bytes.
    pub const FOR_STORED_BYTES: Self = Self {
        head: BODY_TIMEOUT,
        body: BODY_TIMEOUT,
        head_from_home: BODY_TIMEOUT,
        live_body: BODY_TIMEOUT,
        has_origin: false,
        origin_rate: None,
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
            head_from_home: head
                .max(HOME_HEAD_TIMEOUT + slack)
                .min(origin.timeout_for(request)),
            live_body: origin.timeout(),
            has_origin: true,
            origin_rate: Rate::seconds_per_byte(origin.rates()).map(f64::recip),
        }
    }
}

impl Peers {
    /// Returns once the holder has sent its head, and has shown that it has the first bytes.
    pub async fn fetch(
        self: &Arc<Self>,
        holder: &NodeName,
        request: ObjectRequest,
        home: Option<Box<HomeRequest>>,
        timeouts: PeerTimeouts,
        purges: &Purges,
        log: Option<MissLog<'_>>,
    ) -> Result<(PeerResponse, PeerBody), PeerError> {
        let requested = SystemTime::now();
        let head_timeout = if home.is_some() {
            timeouts.head_from_home
        } else {
            timeouts.head
        };
        let fetch = Fetch {
            id: rand::random(),
            holder: holder.clone(),
            hops_left: self.view().others.len() as u32,
            request,
            keepalive_ms: (self.settings.peer_timeout / KEEPALIVES).as_millis() as u64,
            home,
        };
        let interruptions = self.interruptions.load(Relaxed);
        let response = self.send_to_holder(&fetch, log).await?;
        let mut body = PeerBody::new(
            self.clone(),
            holder.clone(),
            response,
            fetch.id,
            head_timeout,
        );
        let pace = |overall| {
            timeouts.has_origin.then_some(Pace {
                origin_rate: timeouts.origin_rate,
                overall,
                interruptions,
            })
        };
        body.pace = pace(None);
        let invalid = || self.mark_failed(holder, "its headers are not valid".to_owned());
        let sent = match body.frame().await? {
            Frame::Head(sent) => sent,
            Frame::Pass(sent)
                if fetch
                    .home
                    .as_ref()
                    .is_some_and(|home| home.is_viewers_request) =>
            {
                let pass = PeerPass {
                    status: StatusCode::from_u16(sent.status).map_err(|_| invalid())?,
                    headers: sent.headers.to_headers().ok_or_else(invalid)?,
                    why: sent.why,
                    received: SystemTime::now(),
                };
                // No other source can continue this body, and the home holds it to the origin's timeout.
                body.pace = None;
                body.idle_timeout = Duration::MAX;
                return Ok((PeerResponse::Passed(pass), body));
            }
            Frame::Declined(other) => {
                return Err(body.error(PeerErrorKind::Declined(other), "it declined"));
            }
            _ => return Err(body.error(PeerErrorKind::Miss, "it does not have the object")),
        };
        let head = sent.head.to_head(requested).ok_or_else(invalid)?;
        if sent.body_range.total.is_some() {
            body.idle_timeout = timeouts.body;
            body.pace = pace(Some(SpeedWindow::default()));
        } else {
            body.idle_timeout = timeouts.live_body;
        }
        if !sent.body_range.span.is_empty() {
            body.expect_bytes().await?;
        }
        let response = PeerHead {
            is_purged_here: purges.rejects_peer_copy(&fetch.request.key, &head),
            head,
            version: sent.version,
            body_range: sent.body_range,
            requested,
            home: sent.home,
        };
        Ok((PeerResponse::Stored(Box::new(response)), body))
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
