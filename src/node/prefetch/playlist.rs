//! Reads a playlist out of the cache.

use std::sync::Arc;

use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::playlist::{self, MAX_PLAYLIST, Manifest};
use crate::node::routes::host_of;
use crate::node::state::Node;
use crate::store::ObjectPin;

impl Node {
    /// Reads and parses a playlist. Returns `None` if the object is not a playlist, is too large,
    /// or cannot be read to its end.
    pub(super) async fn read_playlist(
        &self,
        request: &Arc<CacheRequest>,
        object: ObjectPin,
    ) -> Option<Manifest> {
        if object.length().is_some_and(|length| length > MAX_PLAYLIST) {
            return None;
        }
        let mut reader = Reader::new(&self.fetcher, request, object, 0..MAX_PLAYLIST + 1, false);
        let mut text = Vec::new();
        while let Some(bytes) = reader.next().await.ok()? {
            text.extend_from_slice(&bytes);
        }
        if text.len() as u64 > MAX_PLAYLIST {
            return None;
        }
        let request = request.clone();
        let read =
            move || playlist::read(&text, host_of(&request.headers), request.target.as_str());
        tokio::task::spawn_blocking(read).await.ok()?
    }
}
