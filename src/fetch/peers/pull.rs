//! Finds a holder and fetches from it, directly or along the SCRP path; and relays such a fetch for
//! others. Every wait here is short, since the origin is always there to turn to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::Stream;
use tokio::time::timeout;

use super::Peers;
use crate::fetch::feed::{Upstream, UpstreamBody};
use crate::overlay::{FillSource, MAX_HOLDERS, NodeName, OriginDelay, QueryOutcome, QueryTarget};
use crate::telemetry::PointerResult;
use crate::wire::{Fetch, Frame, FrameReader, ObjectRequest, PeerResponseHead, route};

/// The frames that a holder with nothing to send fits into one peer timeout.
const PULSES: u32 = 4;

#[derive(Clone)]
pub struct PeerFetchOptions {
    pub want: ObjectRequest,
    /// Peers that have just run out of these bytes.
    pub spent: Vec<NodeName>,
    /// Peers that a placement knows to hold their block.
    pub pointers: Vec<NodeName>,
    /// For a revalidation: only a node that asked the origin within this time can help.
    pub within: Option<Duration>,
    pub origin: OriginDelay,
    /// How long a peer that is alive may keep us waiting for the head, for more of a body, and for
    /// more of a body that is still growing.
    pub head_timeout: Duration,
    pub body_timeout: Duration,
    pub live_timeout: Duration,
}

pub enum PeerFetchResult {
    Peer(Box<PeerResponseHead>, Box<UpstreamBody>),
    /// This node is to ask the origin, for the bytes up to `until`.
    Nobody {
        until: u64,
    },
}

pub struct PeerBody {
    peers: Arc<Peers>,
    holder: NodeName,
    response: MeteredResponse,
    frames: FrameReader,
    peeked: Option<Frame>,
    timeout: Duration,
}

/// A response that is coming over one link.
struct MeteredResponse {
    response: reqwest::Response,
    counter: prometheus::IntCounter,
}

impl MeteredResponse {
    async fn chunk(&mut self) -> reqwest::Result<Option<Bytes>> {
        Ok(self
            .response
            .chunk()
            .await?
            .inspect(|bytes| self.counter.inc_by(bytes.len() as u64)))
    }
}

impl Peers {
    /// All its queries together take no longer than one deadline.
    pub(in crate::fetch) async fn find(
        self: &Arc<Self>,
        options: PeerFetchOptions,
        set_fill_source: impl Fn(FillSource),
    ) -> PeerFetchResult {
        let PeerFetchOptions { want, within, .. } = &options;
        let deadline = options
            .origin
            .deadline(&(self.settings.query_deadline_min..=self.settings.query_deadline_max));
        let (began, mut failing) = (Instant::now(), Duration::ZERO);
        if let Some(owner) = self.worthwhile_pointer(&options, deadline) {
            set_fill_source(FillSource::Peer);
            let want = ObjectRequest {
                takes_stale_head: true,
                ..want.clone()
            };
            let found = self
                .pull(
                    owner,
                    &PeerFetchOptions {
                        want,
                        ..options.clone()
                    },
                )
                .await;
            self.metrics.pointers_followed[if found.is_some() {
                PointerResult::Right
            } else {
                PointerResult::Wrong
            }]
            .inc();
            match found {
                Some(found) => return found,
                None if self.links.is_ejected(owner) => failing += began.elapsed(),
                // It is not excluded, since it may be the next to fetch the bytes.
                None => {}
            }
        }
        let mut excluded = self.links.ejected();
        excluded.extend(options.spent.clone());
        for _ in options.spent.len()..if self.chart.load().others.is_empty() {
            0
        } else {
            MAX_HOLDERS
        } {
            let Some(wait) = (deadline + failing).checked_sub(began.elapsed()) else {
                break;
            };
            let within_ms = within.map(|within| within.as_millis() as u64);
            let subject = QueryTarget {
                key: want.key.fingerprint(),
                span: want.span.clone(),
                within_ms,
                excluded: excluded.clone(),
            };
            set_fill_source(FillSource::Undecided);
            // Every node that has a stale object would offer it, so summaries cannot help with one.
            let spread = within.is_none().then_some(self.settings.query);
            let holder = match self
                .query(subject, want.clone(), spread, (deadline, wait))
                .await
            {
                QueryOutcome::Offered(holder) => holder,
                QueryOutcome::Redirected(redirect) => {
                    let round_trip = self.links.round_trip(&redirect.node).unwrap_or_default();
                    let left = (deadline + failing).saturating_sub(began.elapsed());
                    if !redirect.is_worth_following(round_trip, left, deadline, options.origin) {
                        break;
                    }
                    redirect.node
                }
                QueryOutcome::Origin { until, .. } => return PeerFetchResult::Nobody { until },
            };
            set_fill_source(FillSource::Peer);
            let pulled = Instant::now();
            if let Some(found) = self.pull(&holder, &options).await {
                return found;
            }
            // When a holder fails a crowd of nodes, the coordinator must still choose its successor.
            if self.links.is_ejected(&holder) {
                failing += pulled.elapsed();
            }
            excluded.push(holder);
        }
        PeerFetchResult::Nobody { until: u64::MAX }
    }

    /// The nearest owner, if being wrong about it would leave time for a query.
    fn worthwhile_pointer<'a>(
        &self,
        options: &'a PeerFetchOptions,
        deadline: Duration,
    ) -> Option<&'a NodeName> {
        let pointers = options
            .pointers
            .iter()
            .filter(|name| options.within.is_none() && !options.spent.contains(name));
        let distances = pointers.filter_map(|name| Some((self.links.round_trip(name)?, name)));
        distances
            .min()
            .filter(|(round_trip, _)| *round_trip <= deadline / 2)
            .map(|(_, name)| name)
    }

    pub(in crate::fetch) async fn pull(
        self: &Arc<Self>,
        holder: &NodeName,
        options: &PeerFetchOptions,
    ) -> Option<PeerFetchResult> {
        let chart = self.view();
        let hop = chart
            .table
            .next_hop(holder)
            .filter(|hop| !self.links.is_ejected(hop));
        let direct_ms = self
            .links
            .round_trip(holder)
            .map(|rtt| rtt.as_secs_f64() * 1e3);
        let by_tree = self
            .settings
            .relay
            .takes_the_tree(direct_ms, hop.and(chart.tree_rtt_ms.get(holder).copied()));
        let hop = hop.filter(|_| by_tree).unwrap_or(holder);
        self.url_of(hop)?;
        let fetch = Fetch {
            id: rand::random(),
            holder: holder.clone(),
            hops_left: chart.others.len() as u32,
            request: options.want.clone(),
            keepalive_ms: (self.settings.peer_timeout / PULSES).as_millis() as u64,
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
            timeout: options.head_timeout,
        };
        let Some(Frame::Head(supplied)) = body.frame().await else {
            return None;
        };
        let span = supplied.body_range.span.clone();
        body.timeout = if supplied.body_range.total.is_some() {
            options.body_timeout
        } else {
            options.live_timeout
        };
        // A holder that has the head and not the first bytes is no use, and says so at once.
        if !span.is_empty() && body.has_nothing().await {
            return None;
        }
        Some(PeerFetchResult::Peer(
            supplied,
            UpstreamBody::new(Upstream::Peer(Box::new(body)), span).into(),
        ))
    }

    async fn request(&self, hop: &NodeName, fetch: &Fetch) -> Option<MeteredResponse> {
        // A new connection takes round trips of its own.
        let timeout = self.settings.peer_timeout
            + 3 * self.links.round_trip(&fetch.holder).unwrap_or_default();
        let response = tokio::time::timeout(
            timeout,
            self.caller.open(&self.url_of(hop)?, route::FETCH, fetch),
        )
        .await
        .ok()?
        .ok()?;
        Some(MeteredResponse {
            response,
            counter: self.metrics.link_bytes.with_label_values(&[hop.as_str()]),
        })
    }

    fn blame(&self, holder: &NodeName, cause: &str) {
        if !self.links.is_ejected(holder) {
            tracing::warn!("avoiding peer {holder}: {cause}");
        }
        self.links.mark_failed(holder);
        self.metrics.peer_errors.inc();
    }

    /// Passes a fetch one hop toward its holder, and the response back. `None` if there is no way.
    pub async fn relay(
        self: Arc<Self>,
        mut fetch: Fetch,
    ) -> Option<impl Stream<Item = reqwest::Result<Bytes>>> {
        fetch.hops_left = fetch.hops_left.checked_sub(1)?;
        let hop = self
            .view()
            .table
            .next_hop(&fetch.holder)
            .filter(|hop| !self.links.is_ejected(hop))
            .cloned();
        let response = self
            .request(hop.as_ref().unwrap_or(&fetch.holder), &fetch)
            .await?;
        Some(futures_util::stream::try_unfold(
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
                Frame::Idle if began.elapsed() > self.timeout => return None,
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
