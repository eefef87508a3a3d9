//! Finds a holder and fetches from it, directly or along the SCRP path; and relays such a fetch for
//! others. Every wait here is short, since the origin is always there to turn to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::Stream;
use tokio::time::timeout;

use super::Peers;
use crate::fetch::feed::{Feed, Upstream};
use crate::overlay::{Finding, Leg, MAX_HOLDERS, NodeName, OriginDelay, Subject};
use crate::telemetry::PointerResult;
use crate::wire::{Fetch, Frame, FrameReader, Supplied, Want, route};

/// The frames that a holder with nothing to send fits into one peer timeout.
const PULSES: u32 = 4;

#[derive(Clone)]
pub struct Errand {
    pub want: Want,
    /// Peers that have just run out of these bytes.
    pub spent: Vec<NodeName>,
    /// Peers that a placement knows to hold their block.
    pub pointers: Vec<NodeName>,
    /// For a revalidation: only a node that asked the origin within this time can help.
    pub within: Option<Duration>,
    pub origin: OriginDelay,
    /// How long a peer that is alive may keep us waiting for the head, for more of a body, and for
    /// more of a body that is still growing.
    pub head_patience: Duration,
    pub body_patience: Duration,
    pub live_patience: Duration,
}

pub enum Found {
    Peer(Box<Supplied>, Box<Feed>),
    /// This node is to ask the origin, for the bytes up to `until`.
    Nobody {
        until: u64,
    },
}

pub struct PeerBody {
    peers: Arc<Peers>,
    holder: NodeName,
    response: Inflow,
    frames: FrameReader,
    peeked: Option<Frame>,
    patience: Duration,
}

/// A reply that is coming over one link.
struct Inflow {
    response: reqwest::Response,
    counter: prometheus::IntCounter,
}

impl Inflow {
    async fn chunk(&mut self) -> reqwest::Result<Option<Bytes>> {
        Ok(self.response.chunk().await?.inspect(|bytes| self.counter.inc_by(bytes.len() as u64)))
    }
}

impl Peers {
    /// All its queries together take no longer than one deadline.
    pub(in crate::fetch) async fn find(self: &Arc<Self>, errand: Errand, set_leg: impl Fn(Leg)) -> Found {
        let Errand { want, within, .. } = &errand;
        let deadline = errand.origin.deadline(&(self.settings.query_deadline_min..=self.settings.query_deadline_max));
        let (began, mut failing) = (Instant::now(), Duration::ZERO);
        if let Some(keeper) = self.worthwhile_pointer(&errand, deadline) {
            set_leg(Leg::Peer);
            let want = Want { takes_stale_head: true, ..want.clone() };
            let found = self.pull(keeper, &Errand { want, ..errand.clone() }).await;
            self.metrics.pointers_followed[if found.is_some() { PointerResult::Right } else { PointerResult::Wrong }]
                .inc();
            match found {
                Some(found) => return found,
                None if self.links.is_avoided(keeper) => failing += began.elapsed(),
                // It is not shunned, since it may be the next to fetch the bytes.
                None => {}
            }
        }
        let mut shunned = self.links.avoided();
        shunned.extend(errand.spent.clone());
        for _ in errand.spent.len()..if self.chart.load().others.is_empty() { 0 } else { MAX_HOLDERS } {
            let Some(wait) = (deadline + failing).checked_sub(began.elapsed()) else { break };
            let within_ms = within.map(|within| within.as_millis() as u64);
            let subject =
                Subject { key: want.key.fingerprint(), span: want.span.clone(), within_ms, shunned: shunned.clone() };
            set_leg(Leg::Undecided);
            // Every node that has a stale object would offer it, so summaries cannot help with one.
            let spread = within.is_none().then_some(self.settings.query);
            let holder = match self.query(subject, want.clone(), spread, (deadline, wait)).await {
                Finding::Offered(holder) => holder,
                Finding::Referred(referral) => {
                    let round_trip = self.links.round_trip(&referral.node).unwrap_or_default();
                    let left = (deadline + failing).saturating_sub(began.elapsed());
                    if !referral.is_worth_following(round_trip, left, deadline, errand.origin) {
                        break;
                    }
                    referral.node
                }
                Finding::Origin { until, .. } => return Found::Nobody { until },
            };
            set_leg(Leg::Peer);
            let pulled = Instant::now();
            if let Some(found) = self.pull(&holder, &errand).await {
                return found;
            }
            // When a holder fails a crowd of nodes, the arbiter must still choose its successor.
            if self.links.is_avoided(&holder) {
                failing += pulled.elapsed();
            }
            shunned.push(holder);
        }
        Found::Nobody { until: u64::MAX }
    }

    /// The nearest keeper, if being wrong about it would leave time for a query.
    fn worthwhile_pointer<'a>(&self, errand: &'a Errand, deadline: Duration) -> Option<&'a NodeName> {
        let pointers = errand.pointers.iter().filter(|name| errand.within.is_none() && !errand.spent.contains(name));
        let distances = pointers.filter_map(|name| Some((self.links.round_trip(name)?, name)));
        distances.min().filter(|(round_trip, _)| *round_trip <= deadline / 2).map(|(_, name)| name)
    }

    pub(in crate::fetch) async fn pull(self: &Arc<Self>, holder: &NodeName, errand: &Errand) -> Option<Found> {
        let chart = self.chart();
        let hop = chart.table.next_hop(holder).filter(|hop| !self.links.is_avoided(hop));
        let direct_ms = self.links.round_trip(holder).map(|rtt| rtt.as_secs_f64() * 1e3);
        let by_tree = self.settings.relay.takes_the_tree(direct_ms, hop.and(chart.tree_rtt_ms.get(holder).copied()));
        let hop = hop.filter(|_| by_tree).unwrap_or(holder);
        self.url_of(hop)?;
        let fetch = Fetch {
            id: rand::random(),
            holder: holder.clone(),
            hops_left: chart.others.len() as u32,
            want: errand.want.clone(),
            pulse_ms: (self.settings.peer_timeout / PULSES).as_millis() as u64,
        };
        let mut taken = self.request(hop, &fetch).await;
        // The fault may be the relay's, and the holder sound.
        if taken.is_none() && hop != holder {
            taken = self.request(holder, &fetch).await;
        }
        let Some(response) = taken else {
            self.blame(holder, "it did not take the fetch");
            return None;
        };
        let frames = FrameReader::new(self.caller.keys.clone(), fetch.id);
        let mut body = PeerBody {
            peers: self.clone(),
            holder: holder.clone(),
            response,
            frames,
            peeked: None,
            patience: errand.head_patience,
        };
        let Some(Frame::Head(supplied)) = body.frame().await else { return None };
        let span = supplied.extent.span.clone();
        body.patience = if supplied.extent.total.is_some() { errand.body_patience } else { errand.live_patience };
        // A holder that has the head and not the first bytes is no use, and says so at once.
        if !span.is_empty() && body.has_nothing().await {
            return None;
        }
        Some(Found::Peer(supplied, Feed::new(Upstream::Peer(Box::new(body)), span).into()))
    }

    async fn request(&self, hop: &NodeName, fetch: &Fetch) -> Option<Inflow> {
        // A new connection takes round trips of its own.
        let patience = self.settings.peer_timeout + 3 * self.links.round_trip(&fetch.holder).unwrap_or_default();
        let response = timeout(patience, self.caller.open(&self.url_of(hop)?, route::FETCH, fetch)).await.ok()?.ok()?;
        Some(Inflow { response, counter: self.metrics.link_bytes.with_label_values(&[hop.as_str()]) })
    }

    fn blame(&self, holder: &NodeName, cause: &str) {
        if !self.links.is_avoided(holder) {
            tracing::warn!("avoiding peer {holder}: {cause}");
        }
        self.links.failed(holder);
        self.metrics.peer_errors.inc();
    }

    /// Passes a fetch one hop toward its holder, and the reply back. `None` if there is no way.
    pub async fn relay(self: Arc<Self>, mut fetch: Fetch) -> Option<impl Stream<Item = reqwest::Result<Bytes>>> {
        fetch.hops_left = fetch.hops_left.checked_sub(1)?;
        let hop = self.chart().table.next_hop(&fetch.holder).filter(|hop| !self.links.is_avoided(hop)).cloned();
        let response = self.request(hop.as_ref().unwrap_or(&fetch.holder), &fetch).await?;
        Some(futures_util::stream::try_unfold((self, response), |(peers, mut response)| async move {
            let Some(bytes) = response.chunk().await? else { return Ok(None) };
            peers.metrics.relayed_bytes.inc_by(bytes.len() as u64);
            Ok(Some((bytes, (peers, response))))
        }))
    }
}

impl PeerBody {
    /// The next bytes, or `None` where a growing object ends. The error names a holder that gave out.
    pub async fn next(&mut self) -> Result<Option<Bytes>, NodeName> {
        match self.frame().await {
            Some(Frame::Data(bytes)) => {
                self.peers.metrics.peer_bytes.inc_by(bytes.len() as u64);
                Ok(Some(bytes))
            }
            Some(Frame::Complete) => Ok(None),
            _ => Err(self.holder.clone()),
        }
    }

    async fn has_nothing(&mut self) -> bool {
        self.peeked = self.any_frame().await;
        matches!(self.peeked, None | Some(Frame::End))
    }

    /// The next frame that is not a pulse; `None` if the holder has failed or is taking too long.
    async fn frame(&mut self) -> Option<Frame> {
        let began = Instant::now();
        loop {
            match self.any_frame().await? {
                Frame::Idle if began.elapsed() > self.patience => return None,
                Frame::Idle => {}
                frame => return Some(frame),
            }
        }
    }

    async fn any_frame(&mut self) -> Option<Frame> {
        if let Some(frame) = self.peeked.take() {
            return Some(frame);
        }
        let cause = loop {
            match self.frames.read() {
                Ok(Some(frame)) => return Some(frame),
                Ok(None) => {}
                Err(_) => break "its reply is not sound",
            }
            match timeout(self.peers.settings.peer_timeout, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => self.frames.feed(chunk),
                Ok(Ok(None)) => return Some(Frame::End),
                Ok(Err(_)) => break "its reply was cut",
                Err(_) => break "it fell silent",
            }
        };
        self.peers.blame(&self.holder, cause);
        None
    }
}
