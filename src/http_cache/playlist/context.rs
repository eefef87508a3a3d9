//! All that reading a playlist depends on, apart from its text.

use std::time::SystemTime;

use url::Url;

use super::manifest::Variables;
use super::segment::Site;

/// The request for a playlist, and what its reader knows.
pub struct Context<'a> {
    pub host: &'a str,
    pub target: &'a str,
    pub purpose: Purpose,
    pub hosts: &'a dyn Hosts,
    /// The variables of the multivariant playlist that listed this one.
    pub imports: &'a Variables,
    pub now: SystemTime,
}

/// What a playlist is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To fetch each file once. References to foreign hosts are skipped.
    Fetch,
    /// To learn which request follows which, under every URL that a player might use.
    LookAhead,
}

/// Tells which absolute URLs name content that this node serves.
pub trait Hosts {
    fn local_url(&self, url: &Url) -> Option<LocalUrl>;
}

/// How to request the content of an absolute URL from this node.
pub struct LocalUrl {
    pub site: Site,
    pub target: String,
    /// False if the URL leads a player to a peer or to the origin.
    pub leads_here: bool,
}

/// Knows no host but the playlist's.
struct NoHosts;

impl Hosts for NoHosts {
    fn local_url(&self, _: &Url) -> Option<LocalUrl> {
        None
    }
}

impl<'a> Context<'a> {
    /// A context with no other hosts and no variables, at the start of 1970.
    pub fn plain(host: &'a str, target: &'a str) -> Self {
        static NO_VARIABLES: Variables = Variables::new();
        Self {
            host,
            target,
            purpose: Purpose::Fetch,
            hosts: &NoHosts,
            imports: &NO_VARIABLES,
            now: SystemTime::UNIX_EPOCH,
        }
    }
}
