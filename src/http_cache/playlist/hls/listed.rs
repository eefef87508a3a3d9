//! The playlists that a playlist lists. A multivariant playlist may give the same stream on several
//! hosts, as redundant variants or as the pathways of content steering (RFC 8216bis §7).

use std::collections::{HashMap, HashSet};

use crate::http_cache::playlist::builder::{
    MAX_SEGMENTS, ManifestBuilder, Nearness, authority, join,
};

/// A reference to another playlist, with its variables substituted.
pub(super) struct Listed<'a> {
    pub(super) reference: String,
    /// The `PATHWAY-ID`, if it is a variant that has one.
    pub(super) pathway: Option<&'a str>,
}

/// Adds the playlists to the manifest, without those that are only another CDN's copy.
pub(super) fn add_playlists(listed: &[Listed], builder: &mut ManifestBuilder) {
    let base = builder.url.clone();
    let urls: Vec<_> = listed
        .iter()
        .take(MAX_SEGMENTS)
        .map(|playlist| join(&base, &playlist.reference))
        .collect();

    let mut first_hosts = HashMap::new();
    let mut mirrors = HashSet::new();
    let mut served_pathways = HashSet::new();
    let mut foreign_pathways = Vec::new();
    for (playlist, url) in listed.iter().zip(&urls) {
        let Some(url) = url else { continue };
        let host = authority(url);
        let (nearness, segment) = builder.locate(url);
        let first_host = *first_hosts.entry(segment.target).or_insert(host);
        if first_host != host {
            mirrors.extend([first_host, host]);
        }
        match playlist.pathway {
            Some(pathway) if nearness == Nearness::Foreign => {
                foreign_pathways.push((pathway, host));
            }
            Some(pathway) => {
                served_pathways.insert(pathway);
            }
            None => {}
        }
    }
    // A player stays within one pathway, so it needs nothing from the others while it uses ours.
    let mut other_cdns = HashSet::new();
    for (pathway, host) in foreign_pathways {
        if !served_pathways.is_empty() && !served_pathways.contains(pathway) {
            other_cdns.insert(host);
        }
    }
    let mirrors = mirrors.difference(&other_cdns);
    builder.mirrors = mirrors.map(|&host| host.to_owned()).collect();

    for (position, playlist) in listed.iter().enumerate() {
        if let Some(Some(url)) = urls.get(position)
            && other_cdns.contains(authority(url))
            && !builder.is_for_look_ahead()
        {
            continue;
        }
        if let Some(resolved) = builder.resolve(&base, &playlist.reference, None) {
            builder.manifest.playlists.push(resolved);
        }
    }
}
