//! Resolves references for the parsers, and enforces the limits on what one playlist yields.

use std::collections::HashSet;

use url::{Position, Url};

use super::context::{Context, Purpose};
use super::manifest::{Manifest, Skip, SkipReason};
use super::segment::{SegmentRef, Site};
use crate::http_cache::range::Span;
use crate::http_cache::signing::without_token;

/// The most URLs that one playlist yields.
pub(super) const MAX_SEGMENTS: usize = 50_000;
/// The most bytes in all the URLs that one playlist yields.
const MAX_TOTAL_URL_BYTES: usize = 4 << 20;
pub(super) const MAX_URL_BYTES: usize = 8 << 10;
/// The most bytes that may be gone through for things that need not yield a URL, such as a timeline
/// or a base URL that thousands of elements inherit.
const MAX_WORK: usize = 128 << 20;
const MAX_NAMED_SKIPS: usize = 100;
const MAX_SKIP_CHARS: usize = 300;
const MAX_AUTHORITIES: usize = 1000;

/// How sure it is that a player which uses a URL comes to this node. The surest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Nearness {
    ThisNode,
    PeerOrOrigin,
    /// An unknown host that the playlist gives as one of several with the same content.
    Mirror,
    Foreign,
}

/// A [`Manifest`] being built.
pub(super) struct ManifestBuilder<'a> {
    pub(super) context: &'a Context<'a>,
    /// The playlist's own URL.
    pub(super) url: Url,
    pub(super) manifest: Manifest,
    /// The authorities of [`Nearness::Mirror`].
    pub(super) mirrors: HashSet<String>,
    reference_count: usize,
    url_bytes: usize,
    work: usize,
    has_named_limit: bool,
}

/// A URL's host, and its port unless that is the default.
pub(super) fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

/// Whether a reference holds its own content, and so names no file (RFC 2397).
pub(super) fn is_data_url(reference: &str) -> bool {
    let scheme = reference.trim_start().get(..5);
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("data:"))
}

/// Resolves a reference. `None` unless that gives an HTTP URL of a sane length.
pub(super) fn join(base: &Url, reference: &str) -> Option<Url> {
    if reference.len() > MAX_URL_BYTES {
        return None;
    }
    let url = base.join(reference.trim()).ok()?;
    if !matches!(url.scheme(), "http" | "https") || url.as_str().len() > MAX_URL_BYTES {
        return None;
    }
    Some(url)
}

impl<'a> ManifestBuilder<'a> {
    pub(super) fn new(context: &'a Context<'a>) -> Option<Self> {
        let host = match context.host {
            "" => "localhost",
            host => host,
        };
        Some(Self {
            context,
            url: Url::parse(&format!("http://{host}{}", context.target)).ok()?,
            manifest: Manifest::default(),
            mirrors: HashSet::new(),
            reference_count: 0,
            url_bytes: 0,
            work: 0,
            has_named_limit: false,
        })
    }

    pub(super) fn is_for_look_ahead(&self) -> bool {
        self.context.purpose == Purpose::LookAhead
    }

    pub(super) fn is_full(&self) -> bool {
        self.reference_count >= MAX_SEGMENTS
            || self.url_bytes >= MAX_TOTAL_URL_BYTES
            || self.work >= MAX_WORK
    }

    pub(super) fn count_work(&mut self, bytes: usize) {
        self.work = self.work.saturating_add(bytes);
    }

    /// Records that something is left out. It counts towards the limits like any reference.
    pub(super) fn skip(&mut self, url: &str, reason: SkipReason) {
        self.reference_count += 1;
        self.manifest.skipped += 1;
        if reason == SkipReason::OverLimit {
            if self.has_named_limit {
                return;
            }
            self.has_named_limit = true;
        } else if self.manifest.skips.len() >= MAX_NAMED_SKIPS {
            return;
        }
        let url = url.chars().take(MAX_SKIP_CHARS).collect();
        self.manifest.skips.push(Skip { url, reason });
    }

    /// Finds the target on this node for a URL.
    pub(super) fn locate(&mut self, url: &Url) -> (Nearness, SegmentRef) {
        let mut target = url[Position::BeforePath..Position::AfterQuery].to_owned();
        let mut site = Site::Same;
        let mut nearness = Nearness::ThisNode;
        let authority = authority(url);
        if authority != self::authority(&self.url) {
            let authorities = &mut self.manifest.authorities;
            if authorities.len() < MAX_AUTHORITIES && !authorities.contains(authority) {
                authorities.insert(authority.to_owned());
            }
            if let Some(local) = self.context.hosts.local_url(url) {
                site = local.site;
                target = local.target;
                if !local.leads_here {
                    nearness = Nearness::PeerOrOrigin;
                }
            } else if url.host() == self.url.host() {
                // Another port of the playlist's host, such as the one for TLS.
            } else if self.mirrors.contains(authority) {
                nearness = Nearness::Mirror;
            } else {
                nearness = Nearness::Foreign;
                site = Site::Foreign(authority.to_owned());
            }
        }
        let segment = SegmentRef {
            site,
            target: without_token(&target),
            span: None,
        };
        (nearness, segment)
    }

    /// Resolves a reference as a player would. `None` if it names no file, or is skipped.
    pub(super) fn resolve(
        &mut self,
        base: &Url,
        reference: &str,
        span: Option<Span>,
    ) -> Option<SegmentRef> {
        if is_data_url(reference) {
            return None;
        }
        if self.is_full() {
            self.skip(reference, SkipReason::OverLimit);
            return None;
        }
        let Some(url) = join(base, reference) else {
            self.url_bytes += reference.len().min(MAX_URL_BYTES);
            self.skip(reference, SkipReason::InvalidUrl);
            return None;
        };
        self.url_bytes += url.as_str().len();
        if span.as_ref().is_some_and(Span::is_empty) {
            self.skip(url.as_str(), SkipReason::EmptyRange);
            return None;
        }
        let (nearness, segment) = self.locate(&url);
        if nearness == Nearness::Foreign && !self.is_for_look_ahead() {
            self.skip(url.as_str(), SkipReason::ForeignHost);
            return None;
        }
        self.reference_count += 1;
        Some(SegmentRef { span, ..segment })
    }

    /// Adds a reference to [`Manifest::others`].
    pub(super) fn add_other(&mut self, base: &Url, reference: &str, span: Option<Span>) {
        if let Some(other) = self.resolve(base, reference, span) {
            self.manifest.others.push(other);
        }
    }
}
