//! Has the peers that a playlist names read it too. A steered player takes the playlist from one
//! node and the segments from another, which would otherwise never learn their order.

use std::collections::BTreeSet;
use std::time::Duration;

use super::playlist::Playlist;
use crate::http_cache::is_blocking_reload;
use crate::http_cache::playlist::{Manifest, Variables};
use crate::node::routes::host_of;
use crate::node::state::Node;
use crate::support::spawn;
use crate::wire::{Prefetch, Prefetched, route};

const TIMEOUT: Duration = Duration::from_secs(10);

impl Node {
    /// The peers warm the playlist alone, and do not pass it on.
    pub(super) fn share_with_peers(
        &self,
        playlist: &Playlist,
        manifest: &Manifest,
        imports: &Variables,
    ) {
        let Some(membership) = &self.membership else {
            return;
        };
        let request = &playlist.request;
        if request.target.query().is_some_and(is_blocking_reload) {
            return;
        }
        let root = match host_of(&request.headers) {
            "" => String::new(),
            host => format!("http://{host}"),
        };
        let authorities = manifest.authorities.iter();
        let names: BTreeSet<_> = authorities
            .filter_map(|authority| playlist.hosts.peer_at(authority))
            .collect();
        for name in names {
            let Ok(permit) = self.lookahead.peer_call_permits.clone().try_acquire_owned() else {
                return;
            };
            let message = Prefetch {
                url: format!("{root}{}", request.target),
                from: 0,
                node: None,
                headers: Vec::new(),
                variables: imports.clone(),
            };
            let peers = membership.peers.clone();
            let name = name.clone();
            spawn(async move {
                let _permit = permit;
                peers
                    .call::<Prefetched>(&name, route::PREFETCH, &message, TIMEOUT)
                    .await
            });
        }
    }
}
