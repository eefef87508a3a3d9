//! Fetches the segments that follow the one that a viewer has asked for. Playlists that pass through
//! tell what follows what; all that is remembered or under way is bounded, and a viewer never waits.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, RANGE};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use prometheus::IntCounter;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::speculative;
use crate::fetch::{CacheRequest, PlacementDriver, Reader};
use crate::http_cache::playlist::{Manifest, SegmentRef, hinted, is_playlist, is_playlist_type};
use crate::http_cache::{Key, RangeSpec, parse_range};
use crate::node::Node;
use crate::node::cache_status::CacheStatus;
use crate::node::respond::ProxyResponse;
use crate::node::routes::{Route, host_of};
use crate::overlay::placement::PlacementMode;
use crate::telemetry::{NodeMetrics, Outcome, PrefetchResult};

const MAX_FETCHES: usize = 32;
const MAX_READINGS: usize = 2;
const MAX_PIECE: u64 = 32 << 20;
/// Nor may one piece take more than one part in this many of the memory.
const MEMORY_SHARE: u64 = 16;
const MAX_SUCCESSOR_BYTES: u64 = 16 << 20;
const SUCCESSOR_OVERHEAD: u32 = 280;
const MAX_REMEMBERED: u64 = 20_000;
/// How long a fetched piece waits for a viewer, and a playlist that has been read is not read again.
const MEMORY: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Lookahead {
    successors: Cache<Place, Arc<SegmentRef>>,
    fetched: Cache<Place, Arc<Account>>,
    read_playlists: Cache<u64, ()>,
    fetches: Arc<Semaphore>,
    readings: Arc<Semaphore>,
    hasher: foldhash::quality::RandomState,
    /// For bytes that were used, and wasted.
    counters: [IntCounter; 2],
}

/// A hash of a key and the first byte that is asked for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Place(u64);

/// The bytes that one prefetch brought. They are counted once it has ended and its fate is known.
struct Account {
    bytes: AtomicU64,
    is_used: AtomicBool,
    counters: [IntCounter; 2],
}

impl Drop for Account {
    fn drop(&mut self) {
        self.counters[usize::from(!*self.is_used.get_mut())].inc_by(*self.bytes.get_mut());
    }
}

impl Lookahead {
    pub fn new(metrics: &NodeMetrics) -> Self {
        let successors = Cache::builder()
            .max_capacity(MAX_SUCCESSOR_BYTES)
            .eviction_policy(EvictionPolicy::lru());
        Self {
            successors: successors
                .weigher(|_, piece: &Arc<SegmentRef>| {
                    SUCCESSOR_OVERHEAD + piece.target.len() as u32
                })
                .build(),
            fetched: Self::remembering(),
            read_playlists: Self::remembering(),
            fetches: Semaphore::new(MAX_FETCHES).into(),
            readings: Semaphore::new(MAX_READINGS).into(),
            hasher: Default::default(),
            counters: [PrefetchResult::Used, PrefetchResult::Wasted]
                .map(|result| metrics.prefetched_bytes[result].clone()),
        }
    }

    fn remembering<
        K: std::hash::Hash + Eq + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    >() -> Cache<K, V> {
        Cache::builder()
            .max_capacity(MAX_REMEMBERED)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(MEMORY)
            .build()
    }

    /// Counts as wasted what has waited too long. An idle cache does not notice by itself.
    pub fn settle_accounts(&self) {
        self.fetched.run_pending_tasks();
    }

    fn place(&self, key: &Key, start: u64) -> Place {
        Place(self.hasher.hash_one((key, start)))
    }

    fn place_of(&self, like: &CacheRequest, piece: &SegmentRef) -> Place {
        self.place(
            &like.origin.key(&like.headers, &piece.target),
            piece.span.as_ref().map_or(0, |span| span.start),
        )
    }
}

impl Node {
    /// The chain placement, which also learns from playlists.
    pub(in crate::node) fn chain(&self) -> Option<&Arc<PlacementDriver>> {
        self.fetcher
            .placement
            .as_ref()
            .filter(|placement| placement.kind == PlacementMode::Chain)
    }

    pub(in crate::node) fn look_ahead(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &Arc<CacheRequest>,
        answer: &ProxyResponse,
    ) {
        let ahead = &self.lookahead;
        if !answer.status.is_success()
            || request.is_head_request()
            || answer.cache_status.outcome() == Outcome::Pass
        {
            return;
        }
        let is_typed = answer
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| is_playlist_type(kind.as_bytes()));
        if is_typed || is_playlist(request.key.path()) {
            return self.learn_from(route, request, answer);
        }
        if route.prefetch == 0 {
            return;
        }
        let here = match request
            .headers
            .get(RANGE)
            .and_then(|range| parse_range(range.as_bytes()))
            .as_deref()
        {
            Some(&[RangeSpec::From { start, .. }]) => ahead.place(&request.key, start),
            _ => ahead.place(&request.key, 0),
        };
        if let Some(account) = ahead
            .fetched
            .get(&here)
            .and_then(|_| ahead.fetched.remove(&here))
        {
            let was_lost = matches!(
                answer.cache_status,
                CacheStatus::Fetched {
                    is_collapsed: false,
                    revalidated: false,
                    ..
                }
            );
            account.is_used.store(!was_lost, Relaxed);
        }
        // The player knows better than the playlist, since it may be changing tracks.
        let hints = hinted(
            &request.headers,
            host_of(&request.headers),
            request.target.as_str(),
        );
        let mut pieces: Vec<_> = hints
            .into_iter()
            .take(route.prefetch)
            .map(Arc::new)
            .collect();
        while pieces.len() < route.prefetch
            && let Some(next) = ahead.successors.get(
                &pieces
                    .last()
                    .map_or(here, |last| ahead.place_of(request, last)),
            )
        {
            pieces.push(next);
        }
        pieces
            .iter()
            .for_each(|piece| self.fetch_ahead(route, request, piece));
    }

    fn learn_from(
        self: &Arc<Self>,
        route: &Arc<Route>,
        asked: &Arc<CacheRequest>,
        answer: &ProxyResponse,
    ) {
        let ahead = &self.lookahead;
        let Some(served) = self
            .fetcher
            .store
            .get_in_memory(&asked.key, &asked.headers)
            .map(|object| object.pin())
        else {
            return;
        };
        let mark = ahead.hasher.hash_one((&asked.key, served.version));
        let Some(permit) = (!ahead.read_playlists.contains_key(&mark))
            .then(|| ahead.readings.clone().try_acquire_owned().ok())
            .flatten()
        else {
            return;
        };
        ahead.read_playlists.insert(mark, ());
        let (mut headers, is_compressed) = (
            asked.headers.clone(),
            answer.headers.contains_key(CONTENT_ENCODING),
        );
        if is_compressed {
            headers.remove(ACCEPT_ENCODING);
        }
        let request = speculative(
            &asked.origin,
            &headers,
            asked.client,
            asked.target.clone(),
            None,
        );
        let (node, route, asked) = (self.clone(), route.clone(), asked.clone());
        tokio::spawn(timeout(TIMEOUT, async move {
            let object = if is_compressed {
                node.locate(&request).await.ok()?.0.object
            } else {
                served
            };
            let listing = node.read_playlist(&request, object).await?;
            let (learner, like) = (node.clone(), asked.clone());
            let listing = tokio::task::spawn_blocking(move || learner.note_order(&like, listing))
                .await
                .ok()?;
            drop(permit);
            // Which of several tracks a player will take is not known until it asks for a segment.
            if let [track] = &listing.tracks[..] {
                let skipped = if listing.is_live {
                    track.len().saturating_sub(route.prefetch)
                } else {
                    0
                };
                track
                    .iter()
                    .skip(skipped)
                    .take(route.prefetch)
                    .for_each(|piece| node.fetch_ahead(&route, &asked, piece));
            }
            Some(())
        }));
    }

    fn note_order(&self, like: &CacheRequest, listing: Manifest) -> Manifest {
        // A live playlist has no first block, and ranges are already parts of one file.
        if let Some(chain) = self.chain().filter(|_| !listing.is_live) {
            for track in listing
                .tracks
                .iter()
                .filter(|track| track.len() > 1 && track.iter().all(|it| it.span.is_none()))
            {
                chain.blocks.learn(
                    &track
                        .iter()
                        .map(|it| like.origin.key(&like.headers, &it.target))
                        .collect::<Vec<_>>(),
                );
            }
        }
        for pair in listing.tracks.iter().flat_map(|track| track.windows(2)) {
            self.lookahead.successors.insert(
                self.lookahead.place_of(like, &pair[0]),
                pair[1].clone().into(),
            );
        }
        listing
    }

    fn fetch_ahead(self: &Arc<Self>, route: &Arc<Route>, like: &CacheRequest, piece: &SegmentRef) {
        let (ahead, store, routes) = (&self.lookahead, &self.fetcher.store, self.routes.load());
        let routed = piece
            .target
            .parse()
            .ok()
            .and_then(|target| routes.find(&like.headers, target).ok());
        let Some(routed) = routed.filter(|routed| Arc::ptr_eq(routed.route, route)) else {
            return;
        };
        let (place, most) = (
            ahead.place_of(like, piece),
            MAX_PIECE.min(store.memory.limit() / MEMORY_SHARE),
        );
        if ahead.fetched.contains_key(&place) {
            return;
        }
        let span = piece
            .span
            .clone()
            .map(|span| span.start..span.end.min(span.start.saturating_add(most)));
        let request = speculative(
            &route.origin,
            &like.headers,
            like.client,
            routed.target,
            span.as_ref(),
        );
        let span = span.unwrap_or(0..most);
        let within = |length: Option<u64>| {
            span.start..span.end.min(length.unwrap_or(u64::MAX)).max(span.start)
        };
        if store
            .get_in_memory(&request.key, &request.headers)
            .is_some_and(|object| store.has_bytes(&object, &within(object.length())))
        {
            return;
        }
        let Ok(permit) = ahead.fetches.clone().try_acquire_owned() else {
            return;
        };
        let account = Arc::new(Account {
            bytes: 0.into(),
            is_used: false.into(),
            counters: ahead.counters.clone(),
        });
        if !ahead
            .fetched
            .entry(place)
            .or_insert(account.clone())
            .is_fresh()
        {
            return;
        }
        let node = self.clone();
        tokio::spawn(timeout(TIMEOUT, async move {
            let (_permit, (stored, _)) = (permit, node.locate(&request).await.ok()?);
            (stored.object.head().status == StatusCode::OK).then_some(())?;
            let mut reader = Reader::new(&node.fetcher, &request, stored.object, span, false);
            while let Some(bytes) = reader.next().await.ok()? {
                account.bytes.fetch_add(bytes.len() as u64, Relaxed);
            }
            Some(())
        }));
    }
}
