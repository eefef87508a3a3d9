//! What a node remembers in order to prefetch segments. `prefetch/ahead.rs` acts on it.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use http::header::RANGE;
use prometheus::IntCounter;
use tokio::sync::Semaphore;

use crate::fetch::CacheRequest;
use crate::http_cache::playlist::SegmentRef;
use crate::http_cache::{Key, RangeSpec, parse_range};
use crate::support::LruMap;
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
    pub successors: LruMap<SegmentId, Arc<SegmentRef>>,
    /// Recent prefetches that no viewer has requested yet.
    pub fetched: LruMap<SegmentId, Arc<PrefetchRecord>>,
    /// Hashes of the key and version of recently parsed playlists.
    pub read_playlists: LruMap<u64, ()>,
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

impl Lookahead {
    pub fn new(metrics: &NodeMetrics) -> Self {
        Self {
            successors: LruMap::new(MAX_SUCCESSOR_BYTES, None),
            fetched: LruMap::new(MAX_RECENT, Some(RECENT_TTL)),
            read_playlists: LruMap::new(MAX_RECENT, Some(RECENT_TTL)),
            fetch_permits: Semaphore::new(MAX_FETCHES).into(),
            playlist_permits: Semaphore::new(MAX_PLAYLIST_READS).into(),
            hasher: Default::default(),
            used_bytes: metrics.prefetched_bytes[PrefetchResult::Used].clone(),
            wasted_bytes: metrics.prefetched_bytes[PrefetchResult::Wasted].clone(),
        }
    }

    pub fn set_successor(&self, id: SegmentId, successor: SegmentRef) {
        let weight = SUCCESSOR_OVERHEAD + successor.target.len() as u32;
        self.successors
            .insert_weighted(&id, successor.into(), weight);
    }

    /// Counts expired prefetches as wasted.
    pub fn count_expired(&self) {
        self.fetched.prune();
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
