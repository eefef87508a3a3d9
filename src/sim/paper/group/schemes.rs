//! How each scheme of the experiment serves a request.

use std::collections::BTreeSet;
use std::time::Duration;

use foldhash::HashMap;

use super::mesh::{Mesh, ROUTERS};
use super::{OBJECTS_A_SERVER, parcel_of};
use crate::eviction::{EntryId, PolicyKind};
use crate::overlay::placement::{BlockAccess, BlockInfo, Decision, GroupMember, PlacementStrategy};
use crate::sim::cache::Cache;
use crate::sim::paper::sim_group::{Cost, SimGroup, number_of};
use crate::sim::request::numbered;
use crate::sim::{Capacity, Request};

/// The age of the most popular object at the router beside its server. It doubles at each hop from
/// there, and falls in proportion to popularity. The paper gives no values.
const BASE_AGE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    pub lookups: u64,
    pub hits: u64,
    /// The links that requests have crossed, and their data again on the way back.
    pub hops: u64,
    /// The links that data has crossed to change owners.
    pub moves: u64,
    /// The links that notices have crossed on their way up to a head.
    pub notices: u64,
}

pub trait Scheme {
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
    /// Asks the routers on the way to the server until one has the object. Returns those that had not.
    fn walk(
        &mut self,
        way: impl Iterator<Item = usize>,
        mut has: impl FnMut(usize) -> bool,
    ) -> Vec<usize> {
        let mut is_hit = false;
        let missed: Vec<_> = way
            .take_while(|&router| !{
                is_hit = has(router);
                is_hit
            })
            .collect();
        self.hits += u64::from(is_hit);
        self.lookups += missed.len() as u64 + u64::from(is_hit);
        self.hops += missed.len() as u64 + 1;
        missed
    }
}

/// LRU at every router. An object is stored at each that it passes, or only at the most central of them.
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
        let missed = counts.walk(mesh.way_to(info.origin, edge), |router| {
            self.caches[router].look_up(&request, drop)
        });
        let central = missed
            .iter()
            .rev()
            .max_by_key(|&&router| mesh.betweenness[router]);
        for &router in missed
            .iter()
            .filter(|&router| !self.is_central_only || Some(router) == central)
        {
            self.caches[router].store(&request, drop);
        }
    }
}

/// Age-based caching: a full router stores an object only in place of one whose age has run out.
pub struct Aged {
    routers: Vec<Ages>,
    capacity: usize,
    exponent: f64,
}

/// When each object's age runs out, by object and by time.
type Ages = (HashMap<EntryId, Duration>, BTreeSet<(Duration, EntryId)>);

impl Aged {
    pub fn new(capacity: u64, exponent: f64) -> Self {
        Self {
            routers: vec![Default::default(); ROUTERS],
            capacity: capacity as usize,
            exponent,
        }
    }
}

impl Scheme for Aged {
    fn serve(
        &mut self,
        mesh: &Mesh,
        edge: usize,
        info: &BlockInfo,
        now: Duration,
        counts: &mut Counts,
    ) {
        let id = EntryId(info.block.title);
        let popularity = ((id.0 % OBJECTS_A_SERVER + 1) as f64).powf(-self.exponent);
        for router in counts.walk(mesh.way_to(info.origin, edge), |router| {
            self.routers[router].0.contains_key(&id)
        }) {
            let (ends, by_end) = &mut self.routers[router];
            if ends.len() >= self.capacity {
                let Some(oldest) = by_end.first().copied().filter(|&(end, _)| end <= now) else {
                    continue;
                };
                by_end.remove(&oldest);
                ends.remove(&oldest.1);
            }
            let hops = mesh.way_to(info.origin, router).count() as i32 - 1;
            let end = now + BASE_AGE.mul_f64(popularity * 2.0_f64.powi(hops));
            ends.insert(id, end);
            by_end.insert((end, id));
        }
    }
}

/// The nodes' own placement, under LRU.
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

    /// Toward the server, until a router's pointer turns the request toward a member of its group.
    fn way(&self, mesh: &Mesh, edge: usize, info: &BlockInfo) -> Vec<usize> {
        let mut way = Vec::new();
        for router in mesh.way_to(info.origin, edge) {
            let (member, name) = (&self.0.placers[router], &self.0.names[router]);
            if let Some((group, owner)) = member
                .group(info.origin)
                .zip(member.owner(info.block, info.origin))
            {
                way.extend(
                    std::iter::successors(Some(name), |&member| group.hop(member, owner))
                        .map(number_of),
                );
                break;
            }
            way.push(router);
        }
        way
    }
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
        let (way, peers) = (self.way(mesh, edge, info), &mut self.0);
        let missed = counts.walk(way.iter().copied(), |router| {
            peers.placers[router].inventory().has(info.block)
        });
        let holder = way.get(missed.len()).copied();
        let own_group = peers.placers[edge].group(info.origin).cloned();
        let is_outside = |router: &usize| {
            own_group
                .as_ref()
                .is_none_or(|group| !group.has(&peers.names[*router]))
        };
        let mut stirred: Vec<_> = holder
            .filter(is_outside)
            .into_iter()
            .chain([edge])
            .collect();
        stirred.dedup();
        stirred
            .iter()
            .for_each(|&router| peers.placers[router].view(info, BlockAccess::WHOLE, now));
        // A member stores nothing for those outside its group. A router in no group stores all that passes.
        for &router in &missed {
            if router != edge && peers.placers[router].group(info.origin).is_some() {
                continue;
            }
            let owner = match peers.placers[router].place(info, holder.is_none(), now) {
                Decision::Keep => router,
                Decision::HandOff(owner) => number_of(&owner),
                Decision::Pass => continue,
            };
            let group = own_group.as_ref().filter(|_| !missed.contains(&owner));
            let way = group.map(|group| {
                std::iter::successors(Some(&peers.names[edge]), |&it| {
                    group.hop(it, &peers.names[owner])
                })
            });
            counts.moves += way.map_or(0, |way| way.count() as u64 - 1);
            peers.give(owner, info, now);
            stirred.push(owner);
        }
        let mut released = Vec::new();
        for router in stirred.into_iter().rev() {
            peers.settle(
                router,
                now,
                |block| parcel_of(block.title),
                |cost| match cost {
                    Cost::Move => counts.moves += 1,
                    Cost::Release { at, origin } => released.push((at, origin)),
                },
            );
        }
        for (at, origin) in released {
            let group = peers.placers[at].group(origin);
            counts.notices +=
                group.map_or(0, |group| group.way_up(&peers.names[at]).count() as u64 - 1);
        }
    }
}
