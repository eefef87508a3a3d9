//! Records a parsed playlist in the look-ahead's tables, under the keys that viewers will request.

use std::collections::HashMap;
use std::sync::Arc;

use super::hosts::KnownHosts;
use crate::http_cache::playlist::{Manifest, SegmentRef, Site};
use crate::http_cache::{Key, Span};
use crate::node::lookahead::{SegmentId, span_of};
use crate::node::state::Node;

impl Node {
    pub(super) fn record_order(&self, hosts: &KnownHosts, manifest: &Manifest) {
        let lookahead = &self.lookahead;
        let key_of = |segment: &SegmentRef| hosts.key(&segment.site, &segment.target);
        for track in &manifest.tracks {
            // A live playlist has no first block.
            if !manifest.is_live {
                self.record_title(hosts, track);
            }
            self.link(hosts, track, |key, span| {
                lookahead.segment_id(key, span.start)
            });
        }
        self.link(hosts, &manifest.parts, |key, span| {
            lookahead.part_id(key, span)
        });
        let templates = manifest.live_templates.iter();
        let keyed = templates.filter_map(|it| Some((key_of(&it.pattern)?, it.clone())));
        lookahead.set_live_templates(keyed.collect());
        for index in &manifest.indexes {
            if let Some(file) = key_of(index) {
                lookahead.set_index(&file, span_of(index));
            }
        }
        let variables = Arc::new(manifest.variables.clone());
        for playlist in manifest.playlists.iter().filter_map(key_of) {
            lookahead.set_imports(&playlist, &variables);
        }
    }

    /// Tells chain placement which files make up one title. Byte-range segments are already parts
    /// of one file.
    fn record_title(&self, hosts: &KnownHosts, track: &[SegmentRef]) {
        let Some(chain_placement) = self.chain_placement() else {
            return;
        };
        if track.iter().any(|segment| segment.span.is_some()) {
            return;
        }
        let keys: Vec<_> = track
            .iter()
            .filter(|segment| !matches!(segment.site, Site::Foreign(_)))
            .filter_map(|segment| hosts.key(&segment.site, &segment.target))
            .collect();
        if keys.len() > 1 {
            chain_placement.blocks.learn(&keys);
        }
    }

    /// Makes each segment the successor of the last one on the same site. A successor is fetched
    /// under the viewer's Host, so a link across sites would turn an ad's path into a local one.
    fn link(
        &self,
        hosts: &KnownHosts,
        segments: &[SegmentRef],
        id_of: impl Fn(&Key, &Span) -> SegmentId,
    ) {
        let mut last_on_site = HashMap::new();
        for segment in segments {
            let Some(key) = hosts.key(&segment.site, &segment.target) else {
                continue;
            };
            let id = id_of(&key, &span_of(segment));
            let Some(previous) = last_on_site.insert(&segment.site, id) else {
                continue;
            };
            // A foreign host may use the same paths as this node's content, whose order must stay.
            let is_foreign = matches!(segment.site, Site::Foreign(_));
            if !is_foreign || !self.lookahead.has_successor(previous) {
                self.lookahead.set_successor(previous, segment);
            }
        }
    }
}
