//! `BaseURL` elements (§5.6). Several at one level are alternatives that lead to the same files.

use std::collections::HashSet;

use roxmltree::Node;
use url::Url;

use super::xml::children;
use crate::http_cache::playlist::builder::{ManifestBuilder, authority, is_data_url, join};
use crate::http_cache::playlist::manifest::SkipReason;
use crate::http_cache::playlist::segment::Site;

/// The most alternatives with different paths that are followed.
const MAX_ALTERNATIVES: usize = 4;

/// One URL against which a level's references are resolved.
#[derive(Clone)]
pub(super) struct Base {
    pub(super) url: Url,
    /// The sum of `availabilityTimeOffset` down to this level, in seconds.
    pub(super) availability_offset: f64,
}

fn availability_offset(element: Node) -> Option<f64> {
    element
        .attribute("availabilityTimeOffset")?
        .trim()
        .parse()
        .ok()
}

fn reference(element: Node) -> String {
    let texts = element.children().filter(Node::is_text);
    texts.filter_map(|text| text.text()).collect()
}

/// The hosts that `level` gives as alternatives to each other.
fn alternative_hosts(level: Node, base: &Url) -> HashSet<String> {
    let hosts: HashSet<_> = children(level, "BaseURL")
        .filter_map(|element| join(base, &reference(element)))
        .map(|url| authority(&url).to_owned())
        .collect();
    if hosts.len() > 1 {
        hosts
    } else {
        HashSet::new()
    }
}

/// The hosts that are alternatives for the whole presentation. Those that only some periods list
/// may be an ad server's.
pub(super) fn mirrors(root: Node, base: &Url) -> HashSet<String> {
    let mut in_every_period: Option<HashSet<String>> = None;
    for period in children(root, "Period") {
        let sets = children(period, "AdaptationSet");
        let representations =
            children(period, "AdaptationSet").flat_map(|set| children(set, "Representation"));
        let levels = [period].into_iter().chain(sets).chain(representations);
        let mut hosts: HashSet<_> = levels
            .flat_map(|level| alternative_hosts(level, base))
            .collect();
        if let Some(earlier) = &in_every_period {
            hosts.retain(|host| earlier.contains(host));
        }
        in_every_period = Some(hosts);
    }
    let mut mirrors = alternative_hosts(root, base);
    mirrors.extend(in_every_period.unwrap_or_default());
    mirrors
}

/// The bases of `level`, given those of the level above. The best for this node comes first, and no
/// two lead to the same cache keys. It is empty if the level names no file, or a limit is reached.
pub(super) fn bases_of(level: Node, above: &[Base], builder: &mut ManifestBuilder) -> Vec<Base> {
    if builder.is_full() {
        return Vec::new();
    }
    let inherited_bytes = above.iter().map(|base| base.url.as_str().len()).sum();
    builder.count_work(inherited_bytes);
    if children(level, "BaseURL").next().is_none() {
        return above.to_vec();
    }
    let mut best = Vec::new();
    let mut invalid = None;
    for element in children(level, "BaseURL") {
        if builder.is_full() {
            break;
        }
        builder.count_work(inherited_bytes);
        let reference = reference(element);
        for parent in above {
            let Some(url) = join(&parent.url, &reference) else {
                invalid = Some(reference.clone());
                continue;
            };
            let (nearness, location) = builder.locate(&url);
            let offset = availability_offset(element).unwrap_or(0.0);
            let base = Base {
                url,
                availability_offset: parent.availability_offset + offset,
            };
            best.push((nearness, location, base));
            best.sort_by_key(|(nearness, ..)| *nearness);
            let mut seen = HashSet::new();
            best.retain(|(_, location, _)| {
                let other_site = match &location.site {
                    Site::Other(host) => Some(host.clone()),
                    Site::Same | Site::Foreign(_) => None,
                };
                seen.insert((other_site, location.target.clone()))
            });
            best.truncate(MAX_ALTERNATIVES);
        }
    }
    if best.is_empty()
        && let Some(reference) = invalid
        && !is_data_url(&reference)
    {
        builder.skip(reference.trim(), SkipReason::InvalidUrl);
    }
    best.into_iter().map(|(.., base)| base).collect()
}
