//! Moves objects over the links: chooses a path, and takes the first byte along it link by link.

use std::time::Duration;

use super::cluster::Cluster;
use super::node::Event;
use super::scheme::Upstream;
use super::topology::Hop;
use crate::sim::Request;

impl Cluster<'_> {
    /// The one-way delay between two nodes, on the path that an object takes from one to the other.
    pub(super) fn peer_delay(&self, holder: usize, requester: usize) -> Duration {
        self.topology.path_delay(&self.peer_path(holder, requester))
    }

    /// Starts sending an object from one node to another.
    pub(super) fn send_from_peer(&mut self, holder: usize, requester: usize, request: Request) {
        let path = self.peer_path(holder, requester);
        self.start_transfer(request, &path, false, Duration::ZERO);
    }

    /// Has the origin send an object, once a request that is sent now has reached it and it has
    /// begun its response.
    pub(super) fn send_from_origin(&mut self, requester: usize, request: Request) {
        let path = self.path(self.rules.origin, requester, self.rules.as_published);
        let delay = self.topology.path_delay(&path) + self.rules.origin_delay;
        self.start_transfer(request, &path, true, delay);
    }

    /// The sites that an object passes from one node to another.
    fn peer_path(&self, holder: usize, requester: usize) -> Vec<usize> {
        let uses_tree = match self.rules.upstream {
            _ if self.rules.as_published => true,
            Upstream::Search(_) => {
                let direct_ms = self.topology.rtt_ms(requester, holder);
                let tree_ms = self.overlay.rtt_ms(requester, holder);
                self.rules.relay.uses_tree(Some(direct_ms), tree_ms)
            }
            Upstream::Origin | Upstream::Owner | Upstream::Shield => false,
        };
        self.path(holder, requester, uses_tree)
    }

    fn path(&self, from: usize, to: usize, uses_tree: bool) -> Vec<usize> {
        if uses_tree {
            self.overlay.path(from, to)
        } else {
            vec![from, to]
        }
    }

    /// Puts an object's first byte at the start of `path` after `delay`, and records the path's hop
    /// count for the eviction policy and the report.
    fn start_transfer(
        &mut self,
        mut request: Request,
        path: &[usize],
        is_from_origin: bool,
        delay: Duration,
    ) {
        let hops = self.topology.hop_count(path) + u32::from(is_from_origin);
        request.provenance.hops = hops;
        self.counts.hops += u64::from(hops);
        let remaining = self.topology.links_along(path, is_from_origin);
        let destination = path[path.len() - 1];
        self.schedule(delay, destination, Event::Data { request, remaining });
    }

    /// Takes an object's first byte over the next of the remaining links to `site`. In the paper's
    /// experiment, where objects do not queue, it takes the byte over all of them.
    pub(super) fn cross_link(&mut self, site: usize, request: Request, mut remaining: Vec<Hop>) {
        let mut delay = Duration::ZERO;
        while let Some(hop) = remaining.pop() {
            let queueing = self.links.send(hop.link, request.size, self.events.now);
            delay += hop.delay;
            // The wait at the next link depends on its queue when the first byte gets there, so
            // that link is left for a later event.
            if !self.rules.as_published {
                delay += queueing;
                break;
            }
        }
        self.schedule(delay, site, Event::Data { request, remaining });
    }
}
