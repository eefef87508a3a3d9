//! Collapses the requests that lack one object's head into one upstream request. It runs as a task
//! of its own, so it outlives the viewer who began it.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashMap;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Fetcher;
use super::origin::OriginError;
use super::passing::PassThrough;
use super::request::CacheRequest;
use crate::http_cache::forwarding::has_range_or_conditions;
use crate::http_cache::{Head, Key, PurgeSeq, Usability, VaryKey, is_transient_error};
use crate::overlay::FillSource;
use crate::store::ObjectPin;
use crate::telemetry::Source;

/// A waiter whom one opening did not suit, say for its variant, joins one more before it goes alone.
const MAX_WAITS: usize = 2;

pub enum MissResult {
    Cached(CachedResponse),
    Uncacheable(Box<PassThrough>),
}

#[derive(Clone)]
pub struct CachedResponse {
    pub object: ObjectPin,
    /// A head for this viewer alone, in place of the stored one.
    pub own_head: Option<Arc<Head>>,
    /// Who gave the head.
    pub source: Source,
    /// The object was here, and has been confirmed.
    pub revalidated: bool,
    pub is_collapsed: bool,
}

impl CachedResponse {
    pub fn new(object: ObjectPin, source: Source) -> Self {
        Self {
            object,
            own_head: None,
            source,
            revalidated: false,
            is_collapsed: false,
        }
    }
}

#[derive(Clone)]
enum Stage {
    Asking(FillSource),
    Cached(CachedResponse),
    Failed(OriginError),
    /// The response was for one viewer.
    Private,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct CollapseKey {
    key: Key,
    vary_key: VaryKey,
    is_head_request: bool,
}

#[derive(Default)]
pub(super) struct InFlight(Mutex<HashMap<CollapseKey, (watch::Receiver<Stage>, PurgeSeq)>>);

/// An opening's place in the table, which it gives up however it ends.
struct LeaderGuard {
    fetcher: Arc<Fetcher>,
    topic: CollapseKey,
    stage: watch::Sender<Stage>,
}

impl Drop for LeaderGuard {
    fn drop(&mut self) {
        let entry = self.fetcher.openings.0.lock().remove(&self.topic);
        drop(entry);
    }
}

impl Fetcher {
    /// Gets a usable head for a request that found none, or found only `stale`.
    pub async fn open(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        mut stale: Option<ObjectPin>,
    ) -> Result<MissResult, OriginError> {
        let mark = self.uncacheable.get(&request.key.fingerprint());
        if let Some(refusal) = mark.filter(|_| has_range_or_conditions(&request.headers)) {
            return Ok(MissResult::Uncacheable(Box::new(
                self.pass(request, None, refusal).await?,
            )));
        }
        // An origin that gives no lifetime wants to see every request.
        let is_always_checked = stale
            .as_ref()
            .is_some_and(|stale| stale.head().freshness.lifetime.is_zero());
        let goes_alone = mark.is_some()
            || is_always_checked
            || request.directives.no_cache
            || request.directives.no_store;
        for _ in 0..if goes_alone { 0 } else { MAX_WAITS } {
            let topic = self.topic(&request.key, &request.headers, request.is_head_request());
            let (mut stage, purge_seq) = match self.join(topic) {
                Ok(joined) => joined,
                Err(lead) => {
                    let led = tokio::spawn(lead.run(request.clone(), stale));
                    return led.await.unwrap_or(Err(OriginError::Broken));
                }
            };
            let is_after_purge = purge_seq != self.store.purges.purge_seq();
            let ended = stage
                .wait_for(|stage| !matches!(stage, Stage::Asking(_)))
                .await
                .map(|stage| stage.clone());
            match ended {
                Ok(Stage::Cached(stored)) if stored.object.head().freshness.lifetime.is_zero() => {
                    // The origin sees this request too, but need not send the bytes again.
                    stale = Some(stored.object)
                        .filter(|object| self.suits(object, request, is_after_purge))
                        .or(stale);
                    break;
                }
                Ok(Stage::Cached(stored))
                    if self.suits(&stored.object, request, is_after_purge) =>
                {
                    return Ok(MissResult::Cached(CachedResponse {
                        is_collapsed: true,
                        ..stored
                    }));
                }
                Ok(Stage::Cached(_)) => {}
                Ok(Stage::Failed(error)) => return Err(error),
                _ => break,
            }
        }
        self.open_at_origin(
            request,
            stale.as_ref(),
            request.first_run(self.store.slicing),
        )
        .await
    }

    /// Revalidates an object that is being served stale, unless that is under way.
    pub fn revalidate_in_background(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: ObjectPin,
    ) {
        if let Err(lead) =
            self.join(self.topic(&request.key, &request.headers, request.is_head_request()))
        {
            tokio::spawn(lead.run(request.clone(), Some(stale)));
        }
    }

    /// Waits, on a peer's behalf, for an opening that does not itself wait on a peer.
    pub(super) async fn follow_opening(&self, key: &Key, headers: &HeaderMap) -> Option<ObjectPin> {
        let topic = self.topic(key, headers, false);
        let (mut stage, _) = self.openings.0.lock().get(&topic).cloned()?;
        match &*stage
            .wait_for(|stage| {
                !matches!(
                    stage,
                    Stage::Asking(FillSource::Undecided | FillSource::Origin)
                )
            })
            .await
            .ok()?
        {
            Stage::Cached(stored) => Some(stored.object.clone()),
            _ => None,
        }
    }

    fn topic(&self, key: &Key, headers: &HeaderMap, is_head_request: bool) -> CollapseKey {
        CollapseKey {
            key: key.clone(),
            vary_key: self.store.likely_vary_key(key, headers).unwrap_or_default(),
            is_head_request,
        }
    }

    /// The opening that is under way, or else the duty to lead one.
    fn join(
        self: &Arc<Self>,
        topic: CollapseKey,
    ) -> Result<(watch::Receiver<Stage>, PurgeSeq), LeaderGuard> {
        match self.openings.0.lock().entry(topic.clone()) {
            Entry::Occupied(running) => Ok(running.get().clone()),
            Entry::Vacant(place) => {
                let (stage, watched) = watch::channel(Stage::Asking(FillSource::Undecided));
                place.insert((watched, self.store.purges.purge_seq()));
                Err(LeaderGuard {
                    fetcher: self.clone(),
                    topic,
                    stage,
                })
            }
        }
    }

    fn suits(&self, object: &ObjectPin, request: &CacheRequest, is_after_purge: bool) -> bool {
        self.store.is_valid(object)
            && object.head().vary_key.matches(&request.headers)
            && request.is_served_by(object)
            && (!is_after_purge || is_fresh(object, request))
    }
}

fn is_fresh(object: &ObjectPin, request: &CacheRequest) -> bool {
    object
        .head()
        .freshness
        .usability(&request.directives, SystemTime::now())
        == Usability::Fresh
}

impl LeaderGuard {
    async fn run(
        self,
        request: Arc<CacheRequest>,
        stale: Option<ObjectPin>,
    ) -> Result<MissResult, OriginError> {
        let Self { fetcher, stage, .. } = &self;
        // An opening may have ended between the viewer's look at the store and this one's start.
        let meanwhile = fetcher
            .store
            .get_in_memory(&request.key, &request.headers)
            .map(|object| object.pin());
        let opened = match meanwhile
            .filter(|object| is_fresh(object, &request) && request.is_served_by(object))
        {
            Some(object) => Ok(MissResult::Cached(CachedResponse::new(
                object,
                Source::Memory,
            ))),
            None => {
                fetcher
                    .open_anywhere(&request, stale.as_ref(), |fill_source| {
                        drop(stage.send_replace(Stage::Asking(fill_source)))
                    })
                    .await
            }
        };
        let ended = match &opened {
            Ok(MissResult::Cached(stored)) if stored.own_head.is_none() => {
                Stage::Cached(stored.clone())
            }
            // A crowd must not descend on an origin that is overloaded.
            Ok(MissResult::Uncacheable(passed))
                if passed.status != StatusCode::TOO_MANY_REQUESTS
                    && is_transient_error(passed.status, &passed.headers) =>
            {
                Stage::Failed(OriginError::Trouble(passed.status))
            }
            Ok(_) => Stage::Private,
            Err(error) => Stage::Failed(*error),
        };
        // Out of the table first, so that a waiter who tries again does not meet this opening.
        let stage = stage.clone();
        drop(self);
        stage.send_replace(ended);
        opened
    }
}
