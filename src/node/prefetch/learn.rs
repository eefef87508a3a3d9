//! Learns from a playlist that a viewer was served, and prefetches what a player starts with.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::playlist::Playlist;
use super::segment::Evidence;
use crate::fetch::CacheRequest;
use crate::http_cache::playlist::{Manifest, Purpose, SegmentRef, Site, Variables};
use crate::node::routes::Route;
use crate::node::state::Node;
use crate::store::ObjectPin;
use crate::support::spawn;

const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a playlist waits for the variables of a multivariant playlist that is still being read.
const IMPORT_WAIT: Duration = Duration::from_millis(250);

/// The `count` segments or parts that a player requests first after it has loaded a playlist.
fn first_wanted<'a>(manifest: &'a Manifest, query: &str, count: usize) -> &'a [SegmentRef] {
    let has = |name: &str| query.split('&').any(|it| it.starts_with(name));
    let newest = |list: &'a [SegmentRef]| &list[list.len().saturating_sub(count)..];
    if manifest.is_live && !manifest.parts.is_empty() {
        if has("_HLS_part=") {
            return newest(&manifest.parts);
        }
        // Only a blocking reload shows whether the player takes parts or whole segments.
        if !has("_HLS_msn=") {
            return &[];
        }
    }
    match &manifest.tracks[..] {
        [track] if manifest.is_live => newest(track),
        [track] => &track[..count.min(track.len())],
        // With several tracks, the player's choice is unknown until it requests a segment.
        _ => &[],
    }
}

impl Node {
    /// Reads a playlist in the background, unless this version of it has just been read.
    pub(super) fn learn_from(self: &Arc<Self>, route: &Arc<Route>, request: &Arc<CacheRequest>) {
        let lookahead = &self.lookahead;
        let store = &self.fetcher.store;
        let Some(served) = store.get_in_memory(&request.key, &request.headers) else {
            return;
        };
        let imports = lookahead.imports_of(&request.key);
        let id = (&request.key, served.version, &imports);
        let id = lookahead.hasher.hash_one(id);
        if lookahead.recently_read.contains_key(&id) {
            return;
        }
        let Ok(permit) = lookahead.playlist_permits.clone().try_acquire_owned() else {
            return;
        };
        lookahead.recently_read.insert(&id, ());
        let served = served.pin();
        let node = self.clone();
        let route = route.clone();
        let request = request.clone();
        spawn(timeout(TIMEOUT, async move {
            let _permit = permit;
            node.learn_and_start(&route, &request, served).await
        }));
    }

    async fn learn_and_start(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &CacheRequest,
        served: ObjectPin,
    ) -> Option<()> {
        let playlist = self.read_playlist(request, served).await.ok()?;
        let mut imports = self.lookahead.imports_of(&request.key);
        let mut manifest = self.learn(&playlist, imports.clone()).await?;
        if manifest.lacks_imports {
            sleep(IMPORT_WAIT).await;
            let newer = self.lookahead.imports_of(&request.key);
            if newer != imports {
                imports = newer;
                manifest = self.learn(&playlist, imports.clone()).await?;
            }
        }
        let query = request.target.query().unwrap_or_default();
        for segment in first_wanted(&manifest, query, route.prefetch) {
            if segment.site == Site::Same {
                self.prefetch_segment(route, request, segment, Evidence::Named);
            }
        }
        if route.prefetch > 0 {
            self.share_with_peers(&playlist, &manifest, &imports);
        }
        Some(())
    }

    /// Parses a playlist, and records what it tells of a player's requests.
    pub(super) async fn learn(
        self: &Arc<Self>,
        playlist: &Playlist,
        imports: Arc<Variables>,
    ) -> Option<Manifest> {
        let _permit = self.lookahead.parser_permits.acquire().await.ok()?;
        let parsed = playlist.parse(Purpose::LookAhead, imports).await;
        let key = &playlist.request.key;
        let manifest = parsed
            .inspect_err(|cause| tracing::debug!("no look-ahead from {key}: {cause}"))
            .ok()?;
        let node = self.clone();
        let hosts = playlist.hosts.clone();
        let record = move || {
            node.record_order(&hosts, &manifest);
            manifest
        };
        tokio::task::spawn_blocking(record).await.ok()
    }
}
