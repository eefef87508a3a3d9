//! The driver of a miss: it gives each event to the planner, logs the reason, and carries out the action.
//! It decides nothing itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use http::StatusCode;
use http::header::CONTENT_ENCODING;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::facts::{KeyCluster, snapshot};
use super::fetcher::Fetcher;
use super::fill::Fill;
use super::in_flight::LeaderProgress;
use super::peers::Peers;
use super::request::CacheRequest;
use super::result::{CachedResponse, MissResult, PassThrough};
use super::upstream_body::{RawBody, UpstreamBody};
use crate::eviction::Worth;
use crate::http_cache::{Head, PurgeSeq, Visibility};
use crate::overlay::FillSource;
use crate::plan::{
    Action, Append, BodySpans, Cluster, ErrorKind, Event, Facts, FetchError, Invalidation,
    NewObject, OriginHead, OriginRequest, Pass, PeerQuery, PeerRequest, Planner, Reason,
};
use crate::store::{FillGuard, Object, ObjectMeta, ObjectPin, Store};
use crate::support::spawn;
use crate::telemetry::{Causes, Source};

/// One miss, from its first upstream request to the last byte of its fill.
pub(super) struct Miss {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    planner: Planner,
    began: Instant,
    /// While the request waits for headers: the copy that it found, and then the one that it stored.
    object: Option<ObjectPin>,
    /// While the request waits for headers, if others wait on it.
    waiters: Option<watch::Sender<LeaderProgress>>,
    fill: Option<Fill>,
    /// The body of the response that the planner is deciding on.
    body: Option<RawBody>,
    /// Where the last response came from, and the last purge before it was requested.
    source: Source,
    purge_seq: PurgeSeq,
    /// What a copy of the last response is worth.
    worth: Worth,
}

impl Miss {
    pub fn new(fetcher: &Arc<Fetcher>, request: &Arc<CacheRequest>) -> Self {
        Self {
            fetcher: fetcher.clone(),
            request: request.clone(),
            planner: Planner::default(),
            began: Instant::now(),
            object: None,
            waiters: None,
            fill: None,
            body: None,
            source: Source::Origin,
            purge_seq: fetcher.store.purges.purge_seq(),
            worth: Worth::FULL,
        }
    }

    /// Gets an object's headers, and leaves a task to receive the body that came with them.
    pub async fn fetch_headers(
        mut self,
        stale: Option<ObjectPin>,
        waiters: Option<watch::Sender<LeaderProgress>>,
    ) -> Result<MissResult, FetchError> {
        let is_leader = waiters.is_some();
        self.object = stale;
        self.waiters = waiters;
        let result = self.drive(Event::NeedHeaders { is_leader }).await?;
        // A pin counts as a reader, and a fill must notice when it has none.
        self.object = None;
        self.waiters = None;
        if self.fill.is_some() {
            spawn(self.run_fill());
        }
        result.ok_or_else(|| FetchError::local("the miss ended without a response"))
    }

    /// Starts a task that fills slices which a reader lacks. `failed_on_disk` is the start of one that
    /// the reader has tried the disk for.
    pub fn fetch_bytes(mut self, guard: FillGuard, failed_on_disk: Option<u64>) {
        self.planner.disk_failed_at = failed_on_disk;
        self.fill = Some(Fill::new(&self.fetcher, &self.request, guard, None));
        spawn(self.run_fill());
    }

    async fn run_fill(mut self) {
        let driven = match self.receive().await {
            Some(event) => self.drive(event).await,
            None => Ok(None),
        };
        let Some(fill) = self.fill else { return };
        let object = fill.object().clone();
        let store = &self.fetcher.store;
        if let Err(error) = driven {
            // Nothing has failed if the object is out of date, and a new request starts over.
            if matches!(
                error.kind,
                ErrorKind::Invalidated(_) | ErrorKind::OriginGone
            ) {
                tracing::info!("dropping {}: {}", object.key, Causes(&error));
            } else {
                tracing::warn!("cannot finish {}: {}", object.key, Causes(&error));
            }
            self.fetcher.metrics.fills_failed.inc();
            match error.kind {
                _ if object.is_invalidated() => {}
                ErrorKind::Invalidated(Invalidation::Replaced) => {
                    store.mark_replaced(&object, SystemTime::now())
                }
                ErrorKind::Invalidated(why) => store.invalidate_object(&object, why),
                ErrorKind::OriginGone => store.mark_gone(&object, SystemTime::now()),
                _ => {}
            }
            if error.kind.may_be_personal() {
                self.request.was_refused.store(true, Relaxed);
            }
            fill.fail(error);
        } else if let Err(why) = fill.finish().await {
            tracing::warn!("dropping {}: {why}", object.key);
            store.invalidate_object(&object, why);
        }
    }

    /// Runs until the request has its response or, in a fill, until nothing more is wanted.
    async fn drive(&mut self, mut event: Event) -> Result<Option<MissResult>, FetchError> {
        loop {
            let next = match self.plan(event) {
                Action::ReadDisk => match self.running_fill()?.read_disk().await {
                    Ok(()) => self.receive().await,
                    Err(error) => Some(Event::DiskFailed(error)),
                },
                Action::Query(query) => Some(self.query(query).await?),
                Action::FetchFromPeer(request) => Some(self.fetch_from_peer(request).await?),
                Action::FetchFromOrigin(request) => Some(self.fetch_from_origin(request).await),
                Action::Retry(pause) => {
                    self.body = None;
                    if !pause.is_zero() {
                        sleep(pause).await;
                    }
                    self.receive().await
                }
                Action::Append(append) => {
                    self.append(append)?;
                    self.receive().await
                }
                Action::Store(object) => Some(self.store(*object)),
                Action::Serve => return Ok(Some(MissResult::Cached(self.cached()?))),
                Action::Refresh { head, body } => return self.refresh(*head, body).map(Some),
                Action::ServeWithPrivateHead(head) => {
                    let private_head = Some(Arc::from(head));
                    let cached = CachedResponse {
                        private_head,
                        revalidated: true,
                        ..self.cached()?
                    };
                    return Ok(Some(MissResult::Cached(cached)));
                }
                Action::Pass(pass) => return self.pass(*pass).await.map(Some),
                Action::GiveUp(error) => return Err(error),
            };
            match next {
                Some(next) => event = next,
                None => return Ok(None),
            }
        }
    }

    /// Asks the planner, and logs and counts its reason.
    fn plan(&mut self, event: Event) -> Action {
        let store = &self.fetcher.store;
        let cluster = KeyCluster::of(&self.fetcher, &self.request);
        let facts = Facts {
            now: self.began.elapsed(),
            request: self.request.for_planner(),
            slicing: store.slicing,
            object: self
                .stored_object()
                .map(|object| snapshot(store, object, &self.request, self.fill.is_some())),
            cluster: cluster.as_ref().map(|cluster| cluster as &dyn Cluster),
        };
        let step = self.planner.next(&facts, event);
        let pool = self
            .fetcher
            .peers
            .as_ref()
            .and_then(|peers| peers.pool.as_ref());
        if let (Some(pool), Some(observation)) = (pool, step.observation) {
            pool.savings.lock().record(observation);
        }
        let log = self.request.log().because(step.cause.as_deref());
        match step.reason {
            Reason::Fallback(fallback) => log.fall_back(fallback, &step.action),
            Reason::Failed(kind) => log.fail(kind.label()),
            reason => log.step(&step.action, reason.label()),
        }
        step.action
    }

    fn stored_object(&self) -> Option<&Arc<Object>> {
        self.object
            .as_deref()
            .or(self.fill.as_ref().map(Fill::object))
    }

    fn running_fill(&mut self) -> Result<&mut Fill, FetchError> {
        self.fill
            .as_mut()
            .ok_or_else(|| FetchError::local("the planner needs a fill, and none is running"))
    }

    async fn receive(&mut self) -> Option<Event> {
        self.fill.as_mut()?.receive().await
    }

    /// Prepares for an upstream request. Peers learn from `source` whether they may wait on this miss.
    fn turn_to(&mut self, source: FillSource) {
        self.body = None;
        self.worth = Worth::FULL;
        // The response is subject to every purge after this one.
        self.purge_seq = self.fetcher.store.purges.purge_seq();
        if self.object.is_some() {
            // The planner has turned down the object that was just stored.
            self.fill = None;
        }
        if let Some(waiters) = &self.waiters {
            waiters.send_replace(LeaderProgress::Fetching(source));
        }
        if let Some(fill) = &self.fill {
            fill.set_source(source);
        }
    }

    fn peers(&self) -> Result<&Arc<Peers>, FetchError> {
        self.fetcher
            .peers
            .as_ref()
            .ok_or_else(|| FetchError::local("the planner needs peers, and there is no cluster"))
    }

    async fn query(&mut self, query: PeerQuery) -> Result<Event, FetchError> {
        self.turn_to(FillSource::Undecided);
        let wanted = self
            .fetcher
            .request_for_peer(&self.request, query.span.clone(), query.copy);
        Ok(Event::QueryEnded(self.peers()?.query(query, wanted).await))
    }

    async fn fetch_from_peer(&mut self, choice: PeerRequest) -> Result<Event, FetchError> {
        self.turn_to(FillSource::Peer);
        // What was fetched ahead must last until its viewer comes.
        if !self.request.is_prefetch {
            self.worth = choice.worth;
        }
        let (event, body) = self
            .fetcher
            .fetch_from_peer(self.peers()?, &self.request, choice)
            .await;
        self.body = body.map(|body| RawBody::Peer(Box::new(body)));
        self.source = Source::Peer;
        Ok(event)
    }

    async fn fetch_from_origin(&mut self, request: OriginRequest) -> Event {
        self.turn_to(FillSource::Origin);
        if let (Some(fill), Some(until)) = (&mut self.fill, request.fill_until) {
            fill.stop_at(until);
        }
        let conditions = match &self.object {
            Some(stale) if request.is_conditional => stale.head().revalidation_headers(),
            _ => Default::default(),
        };
        let filled = self.fill.as_ref().map(|fill| fill.object().head().clone());
        let variant = filled.as_ref().map(|head| &head.vary_key);
        let origin = &self.request.origin;
        match origin
            .fetch(
                self.request.for_origin(),
                request.range.as_ref(),
                conditions,
                variant,
            )
            .await
        {
            Ok(response) => {
                self.body = Some(RawBody::Origin(response.body));
                self.source = Source::Origin;
                Event::OriginResponded(OriginHead {
                    status: response.status,
                    headers: response.headers,
                    timing: response.timing,
                    refuses_node: response.refuses_node,
                    id: rand::random(),
                })
            }
            Err(error) => Event::OriginFailed(error),
        }
    }

    fn store(&mut self, new: NewObject) -> Event {
        let store = self.fetcher.store.clone();
        let NewObject {
            head,
            version,
            body_range,
            body,
            is_head_only,
            ranges_work,
        } = new;
        if let Some(stale) = &self.object
            && stale.version.has_strong_validator()
            && stale.version != version
        {
            let is_same_coding = head
                .header(CONTENT_ENCODING)
                .eq(stale.head().header(CONTENT_ENCODING));
            if head.status != StatusCode::OK {
                store.mark_gone(stale, head.freshness.validated_at);
            } else if is_same_coding {
                store.mark_replaced(stale, head.freshness.validated_at);
            }
        }
        let key = self.request.key.clone();
        let object = store.create(ObjectMeta {
            key,
            head,
            version,
            body_range,
            purge_seq: self.purge_seq,
            is_head_only,
        });
        if !ranges_work {
            object.mark_ranges_broken();
        }
        // The slices are claimed before the object is in the index, so that no reader starts a second fill of them.
        self.begin_fill(&store, &object, body);
        if store.insert(&object, &self.request.headers) && self.fill.is_none() {
            store.insert_metadata_only(&object);
            if let Some(disk) = &store.disk {
                disk.save_head(&object);
            }
        }
        self.fetcher.uncacheable.remove(&object.key);
        if let Some(peers) = &self.fetcher.peers {
            peers.announce(object.key.fingerprint());
        }
        self.object = Some(object);
        Event::Stored
    }

    fn begin_fill(&mut self, store: &Arc<Store>, object: &ObjectPin, spans: Option<BodySpans>) {
        let (Some(raw), Some(spans)) = (self.body.take(), spans) else {
            return;
        };
        object.set_worth(self.worth);
        let mut body = UpstreamBody::new(raw, spans.received);
        body.doubted_end = spans.doubted_end;
        let guard = store.claim(object, store.slicing.indices(&spans.kept));
        self.fill = Some(Fill::new(&self.fetcher, &self.request, guard, Some(body)));
    }

    fn cached(&self) -> Result<CachedResponse, FetchError> {
        let object = self
            .object
            .clone()
            .ok_or_else(|| FetchError::local("the planner chose an object that is not there"))?;
        Ok(CachedResponse::new(object, self.source))
    }

    fn refresh(&mut self, head: Head, body: Option<BodySpans>) -> Result<MissResult, FetchError> {
        let store = self.fetcher.store.clone();
        let cached = self.cached()?;
        self.begin_fill(&store, &cached.object, body);
        // The next viewer's revalidation may replace the head before this viewer is served.
        let is_personal = head.freshness.visibility == Visibility::PerViewer;
        let private_head = is_personal.then(|| Arc::new(head.clone()));
        store.refresh(&cached.object, head, self.purge_seq);
        Ok(MissResult::Cached(CachedResponse {
            private_head,
            revalidated: true,
            ..cached
        }))
    }

    fn append(&mut self, append: Append) -> Result<(), FetchError> {
        let raw = self
            .body
            .take()
            .ok_or_else(|| FetchError::local("the planner chose a body that is not there"))?;
        let object = self.running_fill()?.object().clone();
        object.set_worth(self.worth);
        if let Some(length) = append.length {
            object.set_length(length);
        }
        if append.is_range_ignored {
            object.mark_ranges_broken();
        }
        if append.must_restrict {
            self.fetcher.store.restrict(&object);
        }
        self.running_fill()?
            .attach(UpstreamBody::new(raw, append.span));
        Ok(())
    }

    async fn pass(&mut self, pass: Pass) -> Result<MissResult, FetchError> {
        let Pass {
            why,
            response,
            drops_stale_copy,
        } = pass;
        self.fill = None;
        if why.is_persistent() {
            self.fetcher.uncacheable.insert(&self.request.key, why);
        }
        if let Some(stale) = &self.object
            && drops_stale_copy
        {
            self.fetcher.store.remove(stale);
        }
        let passed = match (response, self.body.take()) {
            (Some((status, headers, span)), Some(body)) => PassThrough {
                status,
                headers,
                why,
                upgrade: None,
                body,
                span,
            },
            (_, unused) => {
                drop(unused);
                self.fetcher.pass(&self.request, None, why).await?
            }
        };
        Ok(MissResult::Uncacheable(Box::new(passed)))
    }
}
