//! Puts the files that a warmed playlist names into the response, with all that is left out.

use std::collections::HashSet;
use std::fmt::Display;

use crate::fetch::CacheRequest;
use crate::http_cache::playlist::{Manifest, Site};
use crate::node::routes::host_of;
use crate::wire::{Prefetched, Skipped};

/// Reports that nothing in a playlist can be followed.
pub(super) fn skip_contents(done: &mut Prefetched, reason: impl Display) {
    done.skipped += 1;
    done.skips.push(Skipped {
        url: "its contents".to_owned(),
        reason: reason.to_string(),
    });
}

/// `playlist` is the request after any redirects, and `first_host` the Host before them.
pub(super) fn list_files(
    done: &mut Prefetched,
    manifest: Manifest,
    playlist: &CacheRequest,
    first_host: &str,
) {
    let segments = manifest.tracks.iter().flatten();
    let files = manifest.playlists.iter().chain(&manifest.others);
    let own_host = host_of(&playlist.headers);
    let mut seen = HashSet::from([(own_host, playlist.target.as_str())]);
    for file in files.chain(segments) {
        let host = match &file.site {
            Site::Other(host) => host,
            Site::Same | Site::Foreign(_) => own_host,
        };
        if !seen.insert((host, &file.target)) {
            continue;
        }
        if host == first_host {
            done.urls.push(file.target.clone());
        } else {
            done.other_urls
                .push(format!("http://{host}{}", file.target));
        }
    }
    done.skipped = manifest.skipped + done.other_urls.len();
    for skip in manifest.skips {
        done.skips.push(Skipped {
            url: skip.url,
            reason: skip.reason.to_string(),
        });
    }
    done.variables = manifest.variables;
    if done.urls.is_empty() && done.skipped == 0 {
        skip_contents(done, "the playlist names no files");
    }
}
