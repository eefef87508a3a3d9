//! What a node remembers in order to prefetch segments. The files in `prefetch/` act on it.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use http::header::RANGE;
use prometheus::IntCounter;
use tokio::sync::Semaphore;

use crate::fetch::CacheRequest;
use crate::http_cache::playlist::{LiveTemplate, SegmentRef, Variables};
use crate::http_cache::{Key, RangeSpec, Span, parse_range};
use crate::support::LruMap;
use crate::telemetry::{NodeMetrics, PrefetchResult};

const MAX_FETCHES: usize = 32;
const MAX_TIMERS: usize = 256;
const MAX_PLAYLIST_READS: usize = 16;
const MAX_PARSERS: usize = 2;
const MAX_PEER_CALLS: usize = 64;
const MAX_SUCCESSOR_BYTES: u64 = 16 << 20;
/// For each of the tables of live templates, segment indexes and variables.
const MAX_TABLE_BYTES: u64 = 2 << 20;
/// What an entry in a table takes beyond its text.
const ENTRY_OVERHEAD: usize = 280;
/// How many of the last runs of digits in a key are tried as a live template's value.
const MAX_DIGIT_RUNS: usize = 12;
/// The most live templates that share a key but for one run of digits.
const MAX_SIMILAR_TEMPLATES: usize = 64;
const MAX_RECENT: u64 = 20_000;
/// How long a prefetched segment may go unused before it counts as wasted, and how long a parsed
/// playlist is not parsed again.
const RECENT_TTL: Duration = Duration::from_secs(60);
/// How long a segment whose prefetch failed is left alone, however many viewers come near it.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// The state of segment prefetching: the order of segments, and what was prefetched recently.
pub struct Lookahead {
    /// The segment that follows each segment, and the part that follows each part.
    successors: LruMap<SegmentId, Arc<SegmentRef>>,
    /// By a hash of the key's text on either side of the digits that vary.
    live_tracks: LruMap<u64, Arc<[LiveTrack]>>,
    /// Where the `sidx` box is in each file that is a whole track.
    indexes: LruMap<Key, Span>,
    /// What each listed playlist may import, by a hash of its key.
    imports: LruMap<u64, Arc<Variables>>,
    /// The prefetches that have just failed.
    pub failed: LruMap<SegmentId, ()>,
    /// The prefetches that wait for their segments to exist.
    pub scheduled: LruMap<SegmentId, ()>,
    /// Recent prefetches that no viewer has requested yet.
    pub fetched: LruMap<SegmentId, Arc<PrefetchRecord>>,
    /// Hashes of the key and version of recently parsed playlists and indexes.
    pub recently_read: LruMap<u64, ()>,
    pub fetch_permits: Arc<Semaphore>,
    pub timer_permits: Arc<Semaphore>,
    pub playlist_permits: Arc<Semaphore>,
    pub parser_permits: Semaphore,
    pub peer_call_permits: Arc<Semaphore>,
    pub hasher: foldhash::quality::RandomState,
    used_bytes: IntCounter,
    wasted_bytes: IntCounter,
}

/// A hash of a segment's cache key and the offset of its first byte. For a part, the end is hashed
/// too, since a part may begin at the same byte of the same file as its segment.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SegmentId(u64);

/// A live template, with the text of its cache keys on either side of the value.
struct LiveTrack {
    before: String,
    after: String,
    template: LiveTemplate,
}

/// A segment that a viewer is expected to request, and the time from which it exists.
pub type Upcoming = (Arc<SegmentRef>, SystemTime);

/// The one range that a request asks for, or else the whole file.
pub fn requested_span(request: &CacheRequest) -> Span {
    let range = request.headers.get(RANGE);
    let ranges = range.and_then(|range| parse_range(range.as_bytes()));
    match ranges.as_deref() {
        Some(&[RangeSpec::From { start, end }]) => start..end,
        _ => 0..u64::MAX,
    }
}

pub fn span_of(segment: &SegmentRef) -> Span {
    segment.span.clone().unwrap_or(0..u64::MAX)
}

fn weight(text_bytes: usize) -> u32 {
    (ENTRY_OVERHEAD + text_bytes).try_into().unwrap_or(u32::MAX)
}

fn is_digit(c: char) -> bool {
    c.is_ascii_digit()
}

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
            live_tracks: LruMap::new(MAX_TABLE_BYTES, None),
            indexes: LruMap::new(MAX_TABLE_BYTES, None),
            imports: LruMap::new(MAX_TABLE_BYTES, None),
            failed: LruMap::new(MAX_RECENT, Some(RETRY_AFTER)),
            scheduled: LruMap::new(MAX_RECENT, Some(RECENT_TTL)),
            recently_read: LruMap::new(MAX_RECENT, Some(RECENT_TTL)),
            fetch_permits: Semaphore::new(MAX_FETCHES).into(),
            playlist_permits: Semaphore::new(MAX_PLAYLIST_READS).into(),
            timer_permits: Semaphore::new(MAX_TIMERS).into(),
            parser_permits: Semaphore::new(MAX_PARSERS),
            peer_call_permits: Semaphore::new(MAX_PEER_CALLS).into(),
            hasher: Default::default(),
            used_bytes: metrics.prefetched_bytes[PrefetchResult::Used].clone(),
            wasted_bytes: metrics.prefetched_bytes[PrefetchResult::Wasted].clone(),
        }
    }

    pub fn has_successor(&self, id: SegmentId) -> bool {
        self.successors.contains_key(&id)
    }

    pub fn set_successor(&self, id: SegmentId, successor: &SegmentRef) {
        // Each reload of a live playlist repeats nearly all of the last.
        if self.successors.get(&id).as_deref() != Some(successor) {
            let weight = weight(successor.target.len());
            self.successors
                .insert_weighted(&id, successor.clone().into(), weight);
        }
    }

    /// What a player requests after `span` of `key`.
    pub fn next_after(&self, key: &Key, span: &Span) -> Option<Upcoming> {
        let listed = self
            .successors
            .get(&self.part_id(key, span))
            .or_else(|| self.successors.get(&self.segment_id(key, span.start)));
        match listed {
            Some(next) => Some((next, SystemTime::UNIX_EPOCH)),
            None => self.next_by_template(key.as_str()),
        }
    }

    /// Remembers one manifest's live templates. Each comes with the key of its pattern.
    pub fn set_live_templates(&self, templates: Vec<(Key, LiveTemplate)>) {
        let mut similar: HashMap<u64, Vec<LiveTrack>> = HashMap::new();
        // The newest periods come last, and matter most.
        for (key, template) in templates.into_iter().rev() {
            let Some((before, after)) = key.as_str().split_once(LiveTemplate::PLACEHOLDER) else {
                continue;
            };
            // A request does not show where the value ends and its neighbours' digits begin.
            let around = (
                before.trim_end_matches(is_digit),
                after.trim_start_matches(is_digit),
            );
            let tracks = similar.entry(self.hasher.hash_one(around)).or_default();
            if tracks.len() < MAX_SIMILAR_TEMPLATES {
                tracks.push(LiveTrack {
                    before: before.to_owned(),
                    after: after.to_owned(),
                    template,
                });
            }
        }
        for (id, tracks) in similar {
            let bytes = |track: &LiveTrack| {
                let key_bytes = track.before.len() + track.after.len();
                size_of::<LiveTrack>() + key_bytes + track.template.pattern.target.len()
            };
            let weight = weight(tracks.iter().map(bytes).sum());
            self.live_tracks.insert_weighted(&id, tracks.into(), weight);
        }
    }

    fn next_by_template(&self, key: &str) -> Option<Upcoming> {
        let next_in = |track: &LiveTrack| {
            let digits = key
                .strip_prefix(&track.before)?
                .strip_suffix(&track.after)?;
            let index = track.template.index_of(digits)?;
            track.template.segment(index.checked_add(1)?)
        };
        let mut before = key;
        for _ in 0..MAX_DIGIT_RUNS {
            let end = before.rfind(is_digit)? + 1;
            before = key[..end].trim_end_matches(is_digit);
            let id = self.hasher.hash_one((before, &key[end..]));
            if let Some(tracks) = self.live_tracks.get(&id)
                && let Some((segment, available)) = tracks.iter().find_map(next_in)
            {
                return Some((segment.into(), available));
            }
        }
        None
    }

    pub fn set_index(&self, file: &Key, span: Span) {
        self.indexes.insert_weighted(file, span, weight(0));
    }

    pub fn index_of(&self, file: &Key) -> Option<Span> {
        self.indexes.get(file)
    }

    pub fn set_imports(&self, playlist: &Key, variables: &Arc<Variables>) {
        let id = self.playlist_id(playlist);
        if variables.is_empty() {
            self.imports.remove(&id);
            return;
        }
        let bytes =
            |(name, value): (&String, &String)| 2 * size_of::<String>() + name.len() + value.len();
        let weight = weight(variables.iter().map(bytes).sum());
        self.imports.insert_weighted(&id, variables.clone(), weight);
    }

    pub fn imports_of(&self, playlist: &Key) -> Arc<Variables> {
        let id = self.playlist_id(playlist);
        self.imports.get(&id).unwrap_or_default()
    }

    /// The same for a playlist and all its blocking reloads.
    fn playlist_id(&self, key: &Key) -> u64 {
        let pieces = key.as_str().split(['?', '&']);
        let kept: Vec<_> = pieces.filter(|piece| !piece.starts_with("_HLS_")).collect();
        self.hasher.hash_one(kept)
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

    pub fn segment_id(&self, key: &Key, start: u64) -> SegmentId {
        SegmentId(self.hasher.hash_one((key, start)))
    }

    pub fn part_id(&self, key: &Key, span: &Span) -> SegmentId {
        SegmentId(self.hasher.hash_one((key, span.start, span.end)))
    }
}
