//! What a node remembers in order to prefetch segments. `prefetch/ahead.rs` acts on it.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use http::header::RANGE;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use prometheus::IntCounter;
use tokio::sync::Semaphore;

use crate::fetch::CacheRequest;
use crate::http_cache::playlist::SegmentRef;
use crate::http_cache::{Key, RangeSpec, parse_range};
use crate::telemetry::{NodeMetrics, PrefetchResult};

const MAX_FETCHES: usize = 32;
const MAX_PLAYLIST_READS: usize = 2;
const MAX_SUCCESSOR_BYTES: u64 = 16 << 20;
const SUCCESSOR_OVERHEAD: u32 = 280;
const MAX_RECENT: u64 = 20_000;
/// How long a prefetched segment may go unused before it counts as wasted, and how long a parsed
/// playlist is not parsed again.
const RECENT_TTL: Duration = Duration::from_secs(60);

/// The state of segment prefetching: the order of segments, and what was prefetched recently.
pub struct Lookahead {
    /// The segment that follows each segment.
    pub successors: Cache<SegmentId, Arc<SegmentRef>>,
    /// Recent prefetches that no viewer has requested yet.
    pub fetched: Cache<SegmentId, Arc<PrefetchRecord>>,
    /// Hashes of the key and version of recently parsed playlists.
    pub read_playlists: Cache<u64, ()>,
    pub fetch_permits: Arc<Semaphore>,
    pub playlist_permits: Arc<Semaphore>,
    pub hasher: foldhash::quality::RandomState,
    used_bytes: IntCounter,
    wasted_bytes: IntCounter,
}

/// A hash of a segment's cache key and the offset of its first byte.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SegmentId(u64);

/// The byte count of one prefetch. It is added to the used or the wasted bytes on drop, when the
/// fetch has ended and the segment has been either requested or forgotten.
pub struct PrefetchRecord {
    pub bytes: AtomicU64,
    pub is_used: AtomicBool,
    used_bytes: IntCounter,
    wasted_bytes: IntCounter,
}

impl Drop for PrefetchRecord {
    fn drop(&mut self) {
        let counter = if *self.is_used.get_mut() {
            &self.used_bytes
        } else {
            &self.wasted_bytes
        };
        counter.inc_by(*self.bytes.get_mut());
    }
}

fn recent_cache<K, V>() -> Cache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    Cache::builder()
        .max_capacity(MAX_RECENT)
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(RECENT_TTL)
        .build()
}

impl Lookahead {
    pub fn new(metrics: &NodeMetrics) -> Self {
        let successors = Cache::builder()
            .max_capacity(MAX_SUCCESSOR_BYTES)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, segment: &Arc<SegmentRef>| {
                SUCCESSOR_OVERHEAD + segment.target.len() as u32
            })
            .build();
        Self {
            successors,
            fetched: recent_cache(),
            read_playlists: recent_cache(),
            fetch_permits: Semaphore::new(MAX_FETCHES).into(),
            playlist_permits: Semaphore::new(MAX_PLAYLIST_READS).into(),
            hasher: Default::default(),
            used_bytes: metrics.prefetched_bytes[PrefetchResult::Used].clone(),
            wasted_bytes: metrics.prefetched_bytes[PrefetchResult::Wasted].clone(),
        }
    }

    /// Counts expired prefetches as wasted. An idle moka cache does not drop expired entries by
    /// itself.
    pub fn count_expired(&self) {
        self.fetched.run_pending_tasks();
    }

    pub fn new_record(&self) -> Arc<PrefetchRecord> {
        Arc::new(PrefetchRecord {
            bytes: AtomicU64::new(0),
            is_used: AtomicBool::new(false),
            used_bytes: self.used_bytes.clone(),
            wasted_bytes: self.wasted_bytes.clone(),
        })
    }

    /// The id of the segment that `request` is for.
    pub fn requested_id(&self, request: &CacheRequest) -> SegmentId {
        let range = request.headers.get(RANGE);
        let ranges = range.and_then(|range| parse_range(range.as_bytes()));
        let start = match ranges.as_deref() {
            Some(&[RangeSpec::From { start, .. }]) => start,
            _ => 0,
        };
        self.id(&request.key, start)
    }

    /// The id of `segment`, if it were requested with the origin and headers of `template`.
    pub fn segment_id(&self, template: &CacheRequest, segment: &SegmentRef) -> SegmentId {
        let key = template.origin.key(&template.headers, &segment.target);
        let start = segment.span.as_ref().map_or(0, |span| span.start);
        self.id(&key, start)
    }

    fn id(&self, key: &Key, start: u64) -> SegmentId {
        SegmentId(self.hasher.hash_one((key, start)))
    }
}
