//! Decides which absolute URLs in a playlist name content that this node serves. No host is ever
//! contacted because a playlist names it: a URL only becomes a target on one of the routes.

use std::collections::HashMap;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderValue};
use url::{Position, Url};

use crate::fetch::{CacheRequest, Origin};
use crate::http_cache::playlist::{Hosts, LocalUrl, Site};
use crate::http_cache::{Key, host_name};
use crate::node::routes::{Routes, host_of};
use crate::node::state::Node;
use crate::overlay::NodeName;

/// The hosts that count as this node's, as seen from the request for one playlist.
pub(super) struct KnownHosts {
    routes: Arc<Routes>,
    /// The playlist's origin and Host.
    origin: Arc<Origin>,
    host: String,
    /// The host and port of this node's public URL, if it has one.
    own_authority: Option<String>,
    /// The nodes on each host, with their ports. This node comes first.
    nodes: HashMap<String, Vec<(u16, Member)>>,
    tls_port: Option<u16>,
}

/// A node of the cluster.
enum Member {
    ThisNode,
    Peer(NodeName),
}

fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

impl Node {
    pub(super) fn known_hosts(&self, playlist: &CacheRequest) -> KnownHosts {
        let settings = &self.settings;
        let own_url = match &settings.cluster.advertise {
            Some(url) => Some(url.to_string()),
            None if settings.listen.ip().is_unspecified() => None,
            None => Some(format!("http://{}", settings.listen)),
        };
        let own_url = own_url.and_then(|url| Url::parse(&url).ok());
        let mut nodes: HashMap<_, Vec<_>> = HashMap::new();
        let mut add = |url: &Url, member| {
            let host = host_name(authority(url)).into_owned();
            let port = url.port_or_known_default().unwrap_or_default();
            nodes.entry(host).or_default().push((port, member));
        };
        if let Some(url) = &own_url {
            add(url, Member::ThisNode);
        }
        if let Some(membership) = &self.membership {
            let view = membership.peers.view();
            // The manager has replaced an unspecified address in this URL with the real one.
            if let Some(Ok(url)) = view.own_url.as_deref().map(Url::parse) {
                add(&url, Member::ThisNode);
            }
            for (name, member) in &view.others {
                if let Ok(url) = Url::parse(&member.url) {
                    add(&url, Member::Peer(name.clone()));
                }
            }
        }
        KnownHosts {
            routes: self.routes.load_full(),
            origin: playlist.origin.clone(),
            host: host_of(&playlist.headers).to_owned(),
            own_authority: own_url.map(|url| authority(&url).to_owned()),
            nodes,
            tls_port: settings.tls.tls_listen.map(|address| address.port()),
        }
    }
}

impl KnownHosts {
    /// The origin and the cache key of a request, if a route takes it.
    fn find(&self, host: &str, target: &str) -> Option<(&Arc<Origin>, Key)> {
        let headers = HeaderMap::from_iter([(HOST, HeaderValue::from_str(host).ok()?)]);
        let found = self.routes.find(&headers, target.parse().ok()?).ok()?;
        let origin = &found.route.origin;
        Some((origin, origin.key(&headers, found.target.as_str())))
    }

    /// The cache key that a viewer's request for a playlist's reference would have.
    pub(super) fn key(&self, site: &Site, target: &str) -> Option<Key> {
        let found = match site {
            Site::Same => self.find(&self.host, target),
            Site::Other(host) => self.find(host, target),
            Site::Foreign(host) => self
                .find(host, target)
                .or_else(|| self.find(&self.host, target)),
        };
        Some(found?.1)
    }

    /// The site of a target that viewers request under `host`.
    fn site(&self, host: &str, target: &str) -> Option<Site> {
        let (origin, key) = self.find(host, target)?;
        match self.find(&self.host, target) {
            Some((own_origin, own_key)) if Arc::ptr_eq(origin, own_origin) && key == own_key => {
                Some(Site::Same)
            }
            _ => Some(Site::Other(host.to_owned())),
        }
    }

    /// The node that a host and port lead to. A URL with no port may
    /// lead through a proxy, or to the port for TLS.
    fn node_at(&self, authority: &str) -> Option<&Member> {
        let nodes = self.nodes.get(&*host_name(authority))?;
        let port = authority.rsplit_once(':');
        let port = port.and_then(|(_, port)| port.parse::<u16>().ok());
        let found = match nodes.iter().find(|(known, _)| Some(*known) == port) {
            None if port.is_none() || port == self.tls_port => nodes.first(),
            exact => exact,
        };
        Some(&found?.1)
    }

    /// The other node of the cluster that a host and port lead to.
    pub(super) fn peer_at(&self, authority: &str) -> Option<&NodeName> {
        match self.node_at(authority)? {
            Member::Peer(name) => Some(name),
            Member::ThisNode => None,
        }
    }

    fn on_origin(&self, url: &Url) -> Option<LocalUrl> {
        let target = self.origin.local_target(&url[..Position::AfterQuery])?;
        // Outside this route's prefix, the same target may lead to another origin.
        let (origin, _) = self.find(&self.host, &target)?;
        if origin.producer != self.origin.producer {
            return None;
        }
        Some(LocalUrl {
            site: Site::Same,
            target,
            leads_here: false,
        })
    }
}

impl Hosts for KnownHosts {
    fn local_url(&self, url: &Url) -> Option<LocalUrl> {
        let host = authority(url);
        let node = self.node_at(host);
        if node.is_none()
            && let Some(local) = self.on_origin(url)
        {
            return Some(local);
        }
        let target = &url[Position::BeforePath..Position::AfterQuery];
        let site = match node {
            Some(Member::ThisNode) => self.site(host, target).unwrap_or(Site::Same),
            // The viewers who come to this node use its name where the playlist has the peer's.
            Some(Member::Peer(_)) => {
                let own = self.own_authority.as_deref().unwrap_or(&self.host);
                self.site(own, target).unwrap_or(Site::Same)
            }
            None if self.routes.names_host(host) => self.site(host, target)?,
            None => return None,
        };
        Some(LocalUrl {
            site,
            target: target.to_owned(),
            leads_here: !matches!(node, Some(Member::Peer(_))),
        })
    }
}
