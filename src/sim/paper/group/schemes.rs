//! How each scheme of the experiment serves a request.

use std::collections::BTreeSet;
use std::time::Duration;

use foldhash::HashMap;

use super::mesh::{Mesh, ROUTERS};
use super::objects::{OBJECTS_PER_SERVER, block_info};
use crate::eviction::{EntryId, PolicyKind};
use crate::overlay::NodeName;
use crate::overlay::placement::{
    BlockAccess, BlockInfo, Decision, Group, GroupMember, PlacementStrategy,
};
use crate::sim::cache::Cache;
use crate::sim::paper::sim_group::{Cost, SimGroup, node_number};
use crate::sim::request::numbered;
use crate::sim::{Capacity, Request};

/// The age of the most popular object at the router beside its server. It doubles at each hop from
/// there, and falls in proportion to popularity. The paper gives no values.
const BASE_AGE: Duration = Duration::from_secs(10);

/// The totals of one run.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    pub lookups: u64,
    pub hits: u64,
    /// The links that requests have crossed, and their data again on the way back.
    pub hops: u64,
    /// The links that data has crossed to change owners.
    pub moves: u64,
    /// The links that directory updates have crossed on their way up to a group's head node.
    pub updates: u64,
}

/// A way of caching on the routers of the mesh.
pub trait Scheme {
    /// Serves one request from the client at the router `edge`, and adds its cost to `counts`.
    fn serve(
        &mut self,
        mesh: &Mesh,
        edge: usize,
        info: &BlockInfo,
        now: Duration,
        counts: &mut Counts,
    );
}

impl Counts {
    /// Looks the object up at each router of `path` until one has it. Returns those that missed.
    fn walk(
        &mut self,
        path: impl Iterator<Item = usize>,
        mut has: impl FnMut(usize) -> bool,
    ) -> Vec<usize> {
        let mut missed = Vec::new();
        for router in path {
            self.lookups += 1;
            if has(router) {
                self.hits += 1;
                break;
            }
            missed.push(router);
        }
        self.hops += missed.len() as u64 + 1;
        missed
    }
}

/// LRU at every router. An object is stored at each router that it passes, or only at the most
/// central of them.
pub struct OnPath {
    caches: Vec<Cache>,
    is_central_only: bool,
}

impl OnPath {
    pub fn new(capacity: u64, is_central_only: bool) -> Self {
        let cache = |_| Cache::new(PolicyKind::Lru, Capacity::Objects(capacity), Duration::ZERO);
        Self {
            caches: (0..ROUTERS).map(cache).collect(),
            is_central_only,
        }
    }
}

impl Scheme for OnPath {
    fn serve(
        &mut self,
        mesh: &Mesh,
        edge: usize,
        info: &BlockInfo,
        now: Duration,
        counts: &mut Counts,
    ) {
        let request = Request::new(now, numbered(info.block.title), 1);
        let missed = counts.walk(mesh.path_to_server(info.origin, edge), |router| {
            self.caches[router].look_up(&request, |_| ())
        });
        let central = missed
            .iter()
            .rev()
            .max_by_key(|&&router| mesh.betweenness[router]);
        for router in &missed {
            if !self.is_central_only || Some(router) == central {
                self.caches[*router].store(&request, |_| ());
            }
        }
    }
}

/// Age-based caching: a full router stores an object only in place of one whose age has run out.
pub struct AgeBased {
    routers: Vec<Ages>,
    capacity: usize,
    exponent: f64,
}

/// One router's objects, with the time at which the age of each runs out.
#[derive(Clone, Default)]
struct Ages {
    expiries: HashMap<EntryId, Duration>,
    by_expiry: BTreeSet<(Duration, EntryId)>,
}

impl AgeBased {
    pub fn new(capacity: u64, exponent: f64) -> Self {
        Self {
            routers: vec![Ages::default(); ROUTERS],
            capacity: capacity as usize,
            exponent,
        }
    }
}

impl Scheme for AgeBased {
    fn serve(
        &mut self,
        mesh: &Mesh,
        edge: usize,
        info: &BlockInfo,
        now: Duration,
        counts: &mut Counts,
    ) {
        let id = EntryId(info.block.title);
        let popularity = ((id.0 % OBJECTS_PER_SERVER + 1) as f64).powf(-self.exponent);
        let missed = counts.walk(mesh.path_to_server(info.origin, edge), |router| {
            self.routers[router].expiries.contains_key(&id)
        });
        for router in missed {
            let Ages {
                expiries,
                by_expiry,
            } = &mut self.routers[router];
            if expiries.len() >= self.capacity {
                let Some(&(expiry, victim)) = by_expiry.first() else {
                    continue;
                };
                if expiry > now {
                    continue;
                }
                by_expiry.remove(&(expiry, victim));
                expiries.remove(&victim);
            }
            let hops = mesh.path_to_server(info.origin, router).count() as i32 - 1;
            let expiry = now + BASE_AGE.mul_f64(popularity * 2.0_f64.powi(hops));
            expiries.insert(id, expiry);
            by_expiry.insert((expiry, id));
        }
    }
}

/// The `group` placement that real nodes run, under LRU.
pub struct Grouped(SimGroup<GroupMember>);

impl Grouped {
    pub fn new(mesh: &Mesh, capacity: u64, theta: u32) -> Self {
        let member = |inventory| {
            GroupMember::new(inventory, PolicyKind::Lru.build(capacity, Duration::ZERO))
        };
        Self(SimGroup::new(
            ROUTERS,
            capacity,
            &mesh.groups(theta),
            member,
        ))
    }

    /// The routers that a request visits: toward the server, until a router's directory redirects
    /// the request to the block's owner in its group.
    fn request_path(&self, mesh: &Mesh, edge: usize, info: &BlockInfo) -> Vec<usize> {
        let mut path = Vec::new();
        for router in mesh.path_to_server(info.origin, edge) {
            let member = &self.0.strategies[router];
            if let Some(group) = member.group(info.origin)
                && let Some(owner) = member.owner(info.block, info.origin)
            {
                path.extend(path_in_group(group, &self.0.names[router], owner).map(node_number));
                break;
            }
            path.push(router);
        }
        path
    }
}

/// The members from one to another, both included.
fn path_in_group<'a>(
    group: &'a Group,
    from: &'a NodeName,
    to: &'a NodeName,
) -> impl Iterator<Item = &'a NodeName> {
    std::iter::successors(Some(from), move |&member| group.next_hop(member, to))
}

impl Scheme for Grouped {
    fn serve(
        &mut self,
        mesh: &Mesh,
        edge: usize,
        info: &BlockInfo,
        now: Duration,
        counts: &mut Counts,
    ) {
        let path = self.request_path(mesh, edge, info);
        let peers = &mut self.0;
        let missed = counts.walk(path.iter().copied(), |router| {
            peers.strategies[router].inventory().has(info.block)
        });
        let holder = path.get(missed.len()).copied();
        let own_group = peers.strategies[edge].group(info.origin).cloned();
        let is_in_own_group = |router: usize| {
            own_group
                .as_ref()
                .is_some_and(|group| group.has(&peers.names[router]))
        };
        // The routers whose state this request changes.
        let mut changed = Vec::new();
        if let Some(holder) = holder
            && holder != edge
            && !is_in_own_group(holder)
        {
            changed.push(holder);
        }
        changed.push(edge);
        for &router in &changed {
            peers.strategies[router].record_access(info, BlockAccess::WHOLE, now);
        }
        // A member stores nothing for clients outside its group. A router in no group stores
        // everything that passes.
        for &router in &missed {
            if router != edge && peers.strategies[router].group(info.origin).is_some() {
                continue;
            }
            let owner = match peers.strategies[router].place(info, holder.is_none(), now) {
                Decision::Keep => router,
                Decision::HandOff(owner) => node_number(&owner),
                Decision::Pass => continue,
            };
            // An owner on the request's path gets the block at no extra cost.
            if let Some(group) = &own_group
                && !missed.contains(&owner)
            {
                let members = path_in_group(group, &peers.names[edge], &peers.names[owner]);
                counts.moves += members.count() as u64 - 1;
            }
            peers.offer(owner, info, now);
            changed.push(owner);
        }
        let mut released = Vec::new();
        for router in changed.into_iter().rev() {
            peers.run_until_idle(
                router,
                now,
                |block| block_info(block.title),
                |cost| match cost {
                    Cost::Move => counts.moves += 1,
                    Cost::Release { at, origin } => released.push((at, origin)),
                },
            );
        }
        for (at, origin) in released {
            if let Some(group) = peers.strategies[at].group(origin) {
                counts.updates += group.path_to_head(&peers.names[at]).count() as u64 - 1;
            }
        }
    }
}
