//! A manager and its nodes on a simulated clock, through hours of seeded crashes, restarts, duplicate
//! names, one-way links and partitions.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Contact, KnownNode, Loss, Roster};
use crate::config::NodeName;
use crate::http_cache::{Cursor, Purge, PurgeLog};

const STEP: Duration = Duration::from_secs(2);
const STEPS_IN_AN_HOUR: u32 = 1800;

struct Node {
    known: KnownNode,
    contact: Contact,
    purges: Option<Cursor>,
    /// The instances in its view of the cluster.
    view: Vec<u64>,
    has_joined: bool,
    losses: Vec<Loss>,
    is_expired: bool,
}

struct World {
    random: StdRng,
    now: Duration,
    /// By host. The manager's host comes after the last of these.
    nodes: Vec<Option<Node>>,
    /// `None` while the manager is down.
    roster: Option<Roster>,
    stored: Vec<KnownNode>,
    log: PurgeLog,
    /// The pairs of hosts between which nothing gets from the first to the second.
    cuts: BTreeSet<(usize, usize)>,
}

impl World {
    fn new(seed: u64, size: usize) -> Self {
        let mut world = Self {
            random: StdRng::seed_from_u64(seed),
            now: STEP,
            nodes: (0..size).map(|_| None).collect(),
            roster: Some(Roster::default()),
            stored: Vec::new(),
            log: PurgeLog::at(Cursor::initial(seed)),
            cuts: BTreeSet::new(),
        };
        for host in 0..size {
            world.start(host, host);
        }
        world.run(4);
        world
    }

    fn start(&mut self, host: usize, name: usize) {
        self.nodes[host] = Some(Node {
            known: KnownNode {
                name: name.to_string().as_str().into(),
                instance: self.random.random(),
                peer_url: format!("http://host-{host}:7080"),
                cluster_size: None,
            },
            contact: Contact::default(),
            purges: None,
            view: Vec::new(),
            has_joined: false,
            losses: Vec::new(),
            is_expired: false,
        });
    }

    fn start_manager(&mut self) {
        let mut roster = Roster::default();
        roster.load(self.stored.clone(), self.now);
        self.roster = Some(roster);
    }

    /// Cuts every link between these hosts and the rest.
    fn isolate(&mut self, hosts: &[usize]) {
        for other in (0..=self.nodes.len()).filter(|other| !hosts.contains(other)) {
            self.cuts.extend(
                hosts
                    .iter()
                    .flat_map(|&host| [(host, other), (other, host)]),
            );
        }
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        !self.cuts.contains(&(from, to))
    }

    fn send_heartbeats(&mut self) {
        let manager = self.nodes.len();
        // Of two nodes with one name, the first is the member.
        let mut names = BTreeSet::new();
        let live = (0..manager).filter(|&host| self.reaches(host, manager));
        let live = live.filter_map(|host| self.nodes[host].as_ref());
        let members: Vec<_> = live
            .filter(|node| names.insert(&node.known.name))
            .map(|node| node.known.instance)
            .collect();
        for host in 0..manager {
            let arrives = self.reaches(host, manager);
            let is_answered = self.reaches(manager, host);
            let Some(node) = &mut self.nodes[host] else {
                continue;
            };
            let size = node
                .view
                .contains(&node.known.instance)
                .then_some(node.view.len());
            let report = node.contact.report(size, self.now);
            let Some(roster) = self.roster.as_mut().filter(|_| arrives) else {
                continue;
            };
            node.known.cluster_size = report.cluster_size;
            roster.heard(node.known.clone(), report, node.purges, self.now);
            if is_answered {
                node.contact.leader_responded(report, self.now);
                node.purges = Some(self.log.end());
                node.view = members.clone();
                node.has_joined = true;
                node.is_expired = false;
            }
        }
    }

    fn send_pings(&mut self) {
        let size = self.nodes.len();
        for (from, to) in (0..size * size).map(|pair| (pair / size, pair % size)) {
            let Some(peer) = self.nodes[to]
                .as_ref()
                .filter(|_| from != to && self.reaches(from, to) && self.reaches(to, from))
            else {
                continue;
            };
            let KnownNode { name, instance, .. } = peer.known.clone();
            let counts = peer.contact.counts(self.now);
            if let Some(node) = self.nodes[from]
                .as_mut()
                .filter(|node| node.view.contains(&instance))
            {
                node.contact.peer_responded(&name, counts, false, self.now);
            }
        }
    }

    fn run(&mut self, steps: u32) {
        for _ in 0..steps {
            self.now += STEP;
            self.send_heartbeats();
            self.send_pings();
            for node in self.nodes.iter_mut().flatten() {
                let loss = node.contact.check(self.now);
                node.losses.extend(loss);
                node.is_expired |= loss == Some(Loss::Expired);
            }
            if let Some(roster) = &mut self.roster {
                roster.tick(self.now);
                self.stored = roster.nodes();
            }
        }
    }

    /// Returns the pending names, having checked that they include every node that would serve the old bytes.
    fn purge(&mut self) -> Vec<NodeName> {
        let purge: Purge = serde_json::from_str(r#"{"prefix": "/"}"#).unwrap();
        self.log.push(purge.rule().unwrap());
        self.run(2);
        let roster = self.roster.as_ref().unwrap();
        let (_, unconfirmed) = roster.confirmations(&self.log, self.log.end(), self.now);
        let mut pending: Vec<_> = unconfirmed.into_iter().map(|it| it.node.name).collect();
        pending.sort();
        for node in self.nodes.iter().flatten() {
            let serves_old_bytes =
                node.has_joined && !node.is_expired && node.purges != Some(self.log.end());
            assert!(
                !serves_old_bytes || pending.contains(&node.known.name),
                "{:?} was overlooked",
                node.known
            );
        }
        pending
    }

    fn losses(&self) -> Vec<&[Loss]> {
        self.nodes
            .iter()
            .flatten()
            .map(|node| &node.losses[..])
            .collect()
    }

    fn add_fault(&mut self) {
        let size = self.nodes.len();
        let host = self.random.random_range(0..size);
        match self.random.random_range(0..9) {
            0 => self.nodes[host] = None,
            1 => self.start(host, host),
            2 => self.start(host, 0),
            3 => self.roster = None,
            4 => self.cuts.clear(),
            5 | 6 => {
                let hosts: Vec<_> = (0..size).filter(|_| self.random.random()).collect();
                self.isolate(&hosts);
            }
            _ => {
                for _ in 0..size {
                    let mut any = || self.random.random_range(0..=size);
                    self.cuts.insert((any(), any()));
                }
            }
        }
    }
}

#[test]
fn whatever_the_faults_a_purge_names_every_node_that_would_serve_the_old_bytes() {
    let mut expired = 0;
    for seed in 0..24 {
        let mut world = World::new(seed, 1 + seed as usize % 6);
        for _ in 0..12 {
            world.add_fault();
            let steps = [1, 5, 300, 1600, 1900][world.random.random_range(0..5)];
            world.run(steps);
            if world.roster.is_none() && world.random.random() {
                world.start_manager();
            }
            if world.roster.is_some() {
                world.purge();
            }
            expired += world
                .nodes
                .iter()
                .flatten()
                .filter(|node| node.is_expired)
                .count();
        }
    }
    assert!(expired > 20, "{expired}");
}

#[test]
fn a_manager_that_is_merely_down_stops_nobody() {
    for size in [1, 2, 5] {
        let mut world = World::new(1, size);
        world.roster = None;
        if size == 5 {
            world.nodes[0] = None;
        }
        world.run(3 * STEPS_IN_AN_HOUR);
        assert!(world.losses().concat().is_empty());
    }
}

#[test]
fn a_cut_off_minority_is_pending_until_it_has_stopped_serving_and_a_majority_until_it_is_back() {
    let mut world = World::new(1, 5);
    world.isolate(&[0, 1]);
    assert_eq!(world.purge(), ["0".into(), "1".into()]);
    world.run(STEPS_IN_AN_HOUR);
    assert_eq!(world.purge(), []);
    assert_eq!(
        world.losses()[..3],
        [&[Loss::Expired][..], &[Loss::Expired], &[]]
    );

    let mut world = World::new(1, 5);
    world.isolate(&[0, 1, 2]);
    world.run(5);
    world.start_manager();
    world.run(2 * STEPS_IN_AN_HOUR);
    assert_eq!(world.purge().len(), 3);
    assert!(world.losses().concat().is_empty());
    world.cuts.clear();
    assert_eq!(world.purge(), []);
}

#[test]
fn a_restart_leaves_nothing_pending_and_a_dead_node_can_be_dismissed() {
    let mut world = World::new(1, 3);
    world.start(0, 0);
    assert_eq!(world.purge(), []);
    world.roster = None;
    world.start(1, 1);
    world.start_manager();
    assert_eq!(world.purge(), []);

    world.nodes[2] = None;
    assert_eq!(world.purge(), ["2".into()]);
    let roster = world.roster.as_mut().unwrap();
    assert!(!roster.dismiss(&"1".into(), world.now) && roster.dismiss(&"2".into(), world.now));
    assert_eq!(world.purge(), []);
}
