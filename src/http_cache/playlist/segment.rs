//! One reference from a playlist, resolved to a target on this node.

use crate::http_cache::range::Span;

/// A reference to a file, or to a range of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentRef {
    pub site: Site,
    pub target: String,
    pub span: Option<Span>,
}

/// The Host under which a target is requested.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Site {
    /// The playlist's, or one that gives the same cache key.
    Same,
    /// Another that this node serves, with its own route or cache keys.
    Other(String),
    /// One that this node is not known to serve. Nothing on it may be fetched until a viewer has
    /// asked this node for one of its paths.
    Foreign(String),
}
