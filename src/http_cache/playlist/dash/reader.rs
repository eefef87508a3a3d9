//! Walks down a manifest's periods and adaptation sets to each representation.

use roxmltree::Node;

use super::addressing::Addressing;
use super::base_urls::{Base, bases_of, mirrors};
use super::periods::{Period, RESOLVE_TO_ZERO, periods};
use super::representation::Representation;
use super::xml::{children, remote_url, with_root};
use crate::http_cache::playlist::builder::ManifestBuilder;
use crate::http_cache::playlist::manifest::{SkipReason, Unreadable};

/// Adds the manifest's URLs to `builder`.
pub(in crate::http_cache::playlist) fn read(
    text: &str,
    builder: &mut ManifestBuilder,
) -> Result<(), Unreadable> {
    with_root(text, |root| {
        builder.manifest.is_live = root.attribute("type").map(str::trim) == Some("dynamic");
        builder.mirrors = mirrors(root, &builder.url);
        let own = Base {
            url: builder.url.clone(),
            availability_offset: 0.0,
        };
        let bases = bases_of(root, &[own], builder);
        for period in periods(root) {
            read_period(&period, &bases, builder);
        }
    })
}

/// Whether an element is in another document. If so, it is skipped.
fn skip_if_remote(element: Node, builder: &mut ManifestBuilder) -> bool {
    let Some(url) = remote_url(element) else {
        return false;
    };
    if url != RESOLVE_TO_ZERO {
        builder.skip(url, SkipReason::RemoteElement);
    }
    true
}

fn read_period(period: &Period, above: &[Base], builder: &mut ManifestBuilder) {
    let is_empty = period.length.is_some_and(|length| length.is_zero());
    if skip_if_remote(period.element, builder) || is_empty {
        return;
    }
    let period_bases = bases_of(period.element, above, builder);
    let period_addressing = Addressing::default().below(period.element);
    for set in children(period.element, "AdaptationSet") {
        if skip_if_remote(set, builder) {
            continue;
        }
        let set_bases = bases_of(set, &period_bases, builder);
        let set_addressing = period_addressing.below(set);
        for element in children(set, "Representation") {
            let id = element.attribute("id").unwrap_or_default();
            let name = format!("Representation {id:?}");
            let mut bases = bases_of(element, &set_bases, builder);
            if builder.is_full() {
                builder.skip(&name, SkipReason::OverLimit);
                continue;
            }
            let addressing = set_addressing.below(element);
            if !builder.is_for_look_ahead() {
                bases.truncate(1);
            }
            for base in &bases {
                builder.count_work(addressing.list_bytes());
                let representation = Representation {
                    element,
                    period,
                    addressing: &addressing,
                    base,
                };
                if let Err(reason) = representation.read(builder) {
                    builder.skip(&name, reason);
                }
            }
        }
    }
}
