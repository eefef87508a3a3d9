//! Short forms for the parsers' tests.

use url::Url;

use super::context::{Context, Hosts, LocalUrl};
use super::manifest::{Manifest, SkipReason};
use super::segment::{SegmentRef, Site};

/// A cluster in which this node is `here`, and `peer` is another.
pub struct TwoNodes;

impl Hosts for TwoNodes {
    fn local_url(&self, url: &Url) -> Option<LocalUrl> {
        let leads_here = match url.host_str()? {
            "here" => true,
            "peer" => false,
            _ => return None,
        };
        Some(LocalUrl {
            site: Site::Same,
            target: url.path().to_owned(),
            leads_here,
        })
    }
}

/// The context of a request to `here` for `/a/list`, under the Host `cdn`.
pub fn context() -> Context<'static> {
    Context {
        hosts: &TwoNodes,
        ..Context::plain("cdn", "/a/list")
    }
}

/// The references as `target` or `target@start..end`, with spaces between them.
pub fn describe<'a>(segments: impl IntoIterator<Item = &'a SegmentRef>) -> String {
    let describe_one = |segment: &SegmentRef| match &segment.span {
        Some(span) => format!("{}@{span:?}", segment.target),
        None => segment.target.clone(),
    };
    let described: Vec<_> = segments.into_iter().map(describe_one).collect();
    described.join(" ")
}

/// Describes the playlists, the other files and the segments, without the folder `/a/`.
pub fn files(manifest: &Manifest) -> String {
    let segments = manifest.tracks.iter().flatten();
    let all = manifest.playlists.iter().chain(&manifest.others);
    describe(all.chain(segments)).replace("/a/", "")
}

pub fn skips(manifest: &Manifest) -> Vec<(&str, SkipReason)> {
    let skips = manifest.skips.iter();
    skips.map(|skip| (&*skip.url, skip.reason)).collect()
}
