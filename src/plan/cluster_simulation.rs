//! Planners and searches of a whole cluster on a simulated clock, with seeded loss, delay, reordering,
//! partitions and mixed epochs.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::error::PeerErrorKind;
use super::model::{ModelEvent, ModelMiss};
use super::step::{Action, PeerQuery};
use super::testing::TestCluster;
use crate::overlay::{
    DEFAULT_ALPHA, Epoch, FillSource, Measurement, Message, Network, NodeName, QueryId, QueryMode,
    Search, SearchAction, Tree, coordinator_among,
};

const DEADLINE_MS: u64 = 250;
const KEY: u64 = 0x1234_5678_9abc_def0;

/// What is wrong with the network.
#[derive(Clone, Copy, Default)]
struct Faults {
    loss: f64,
    duplication: f64,
    max_delay_ms: u64,
    /// Nodes below this number cannot reach the others.
    partition: usize,
    mixed_epochs: bool,
}

const HEALTHY: Faults = Faults {
    loss: 0.0,
    duplication: 0.0,
    max_delay_ms: 5,
    partition: 0,
    mixed_epochs: false,
};

enum Event {
    Miss(usize),
    Deliver {
        from: usize,
        to: usize,
        message: Message<()>,
    },
    Fetch {
        node: usize,
        holder: usize,
    },
}

/// A cluster in which some nodes miss one key.
struct World {
    random: StdRng,
    faults: Faults,
    names: Vec<NodeName>,
    nodes: Vec<Search<()>>,
    holders: Vec<usize>,
    mode: QueryMode,
    events: BTreeMap<(u64, u64), Event>,
    now_ms: u64,
    messages: usize,
    /// When each open query began.
    open_queries: BTreeMap<QueryId, u64>,
    misses: BTreeMap<usize, ModelMiss>,
    sources: BTreeMap<usize, FillSource>,
    /// Who streams from whom.
    follows: BTreeMap<usize, usize>,
    query_times_ms: Vec<u64>,
}

fn number(name: &NodeName) -> usize {
    name.as_str().parse().unwrap()
}

impl World {
    fn new(seed: u64, size: usize, faults: Faults) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let names: Vec<NodeName> = (0..size)
            .map(|number| number.to_string().as_str().into())
            .collect();
        let trees = [1, 2].map(|_| {
            let mut network = Network::default();
            for (a, b) in (0..size).flat_map(|a| (0..a).map(move |b| (a, b))) {
                network.add(
                    &names[a],
                    &names[b],
                    Measurement {
                        rtt_ms: random.random_range(1.0..50.0),
                        hops: None,
                    },
                );
            }
            Tree::spanning(&network, DEFAULT_ALPHA).tables()
        });
        let node = |name: &NodeName| {
            let mut search = Search::new(name.clone());
            let tree = usize::from(faults.mixed_epochs && random.random());
            search.install_table(Epoch(tree as u64 + 1), &trees[tree][name]);
            search
        };
        Self {
            nodes: names.iter().map(node).collect(),
            random,
            faults,
            names,
            holders: Vec::new(),
            mode: QueryMode::Summaries,
            events: BTreeMap::new(),
            now_ms: 0,
            messages: 0,
            open_queries: BTreeMap::new(),
            misses: BTreeMap::new(),
            sources: BTreeMap::new(),
            follows: BTreeMap::new(),
            query_times_ms: Vec::new(),
        }
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.now_ms)
    }

    fn exchange_summaries(&mut self) {
        let size = self.names.len();
        for &holder in &self.holders {
            self.nodes[holder].summaries.own.insert(KEY);
        }
        for (from, to) in (0..size.pow(3)).map(|n| (n / size % size, n % size)) {
            if let Some((epoch, summary)) = self.nodes[from].summary_for(&self.names[to]) {
                self.nodes[to]
                    .summaries
                    .handle_summary(self.names[from].clone(), epoch, summary);
            }
        }
    }

    fn schedule(&mut self, max_delay_ms: u64, event: Event) {
        let at = self.now_ms + 1 + self.random.random_range(0..=max_delay_ms);
        self.events.insert((at, self.random.random()), event);
    }

    /// Gives an event to a node's planner, and carries out its action.
    fn plan(&mut self, node: usize, event: ModelEvent) {
        let cluster = TestCluster {
            deadline: Duration::from_millis(DEADLINE_MS),
            ..TestCluster::default()
        };
        let now = self.now();
        match self
            .misses
            .entry(node)
            .or_default()
            .next(event, &cluster, now)
            .action
        {
            Action::Query(query) => self.query(node, query),
            Action::FetchFromPeer(request) => {
                self.sources.insert(node, FillSource::Peer);
                self.schedule(
                    self.faults.max_delay_ms,
                    Event::Fetch {
                        node,
                        holder: number(&request.peer),
                    },
                );
            }
            Action::FetchFromOrigin(_) => {
                self.sources.insert(node, FillSource::Origin);
            }
            Action::Store(_) => {}
            action => panic!("the planner chose to {action}"),
        }
    }

    fn query(&mut self, node: usize, query: PeerQuery) {
        // Under mixed epochs, nodes also disagree on who the coordinator is.
        let mut known = self.names.clone();
        known.retain(|_| !self.faults.mixed_epochs || self.random.random_bool(0.7));
        let coordinator = coordinator_among(known.iter(), KEY).unwrap_or(&self.names[node]);
        let id = QueryId(self.random.random());
        let params = query.into_params(id, KEY, (), self.mode, || coordinator.clone());
        self.open_queries.insert(params.id, self.now_ms);
        self.sources.insert(node, FillSource::Undecided);
        let now = self.now();
        let actions = self.nodes[node].start_query(params, now);
        self.act(node, actions);
    }

    fn act(&mut self, node: usize, actions: Vec<SearchAction<()>>) {
        for action in actions {
            match action {
                SearchAction::Send { to, message } => self.send(node, number(&to), message),
                SearchAction::Finish { id, outcome } => {
                    let began = self.open_queries.remove(&id).expect("a query ends once");
                    assert!(
                        self.now_ms <= began + DEADLINE_MS,
                        "a query outlived its deadline"
                    );
                    self.query_times_ms.push(self.now_ms - began);
                    self.plan(node, ModelEvent::QueryEnded(outcome));
                }
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, message: Message<()>) {
        let Faults {
            loss,
            duplication,
            max_delay_ms,
            partition,
            ..
        } = self.faults;
        self.messages += 1;
        let arrives = (from < partition) == (to < partition) && !self.random.random_bool(loss);
        let copies = if self.random.random_bool(duplication) {
            2
        } else {
            1
        };
        if arrives {
            for _ in 0..copies {
                self.schedule(
                    max_delay_ms,
                    Event::Deliver {
                        from,
                        to,
                        message: message.clone(),
                    },
                );
            }
        }
    }

    fn can_supply(&self, node: usize) -> bool {
        self.holders.contains(&node)
            || self
                .sources
                .get(&node)
                .is_some_and(|source| source.may_be_followed())
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Miss(node) => self.plan(node, ModelEvent::Start),
            Event::Deliver { from, to, message } => {
                let holds = self.can_supply(to);
                let now = self.now();
                let actions = self.nodes[to].receive(self.names[from].clone(), message, holds, now);
                self.act(to, actions);
            }
            Event::Fetch { node, holder } if self.can_supply(holder) => {
                self.follows.insert(node, holder);
                self.plan(node, ModelEvent::PeerResponded(None));
            }
            // The holder waits to see whether its own query sends it to the origin.
            Event::Fetch { holder, .. }
                if self.sources.get(&holder) == Some(&FillSource::Undecided) =>
            {
                self.schedule(0, event);
            }
            Event::Fetch { node, holder } => self.plan(
                node,
                ModelEvent::PeerFailed(self.names[holder].clone(), PeerErrorKind::Miss),
            ),
        }
    }

    /// Runs until all is quiet, and returns the number of nodes that went to the origin.
    fn run(&mut self, missing: impl IntoIterator<Item = usize>) -> usize {
        for node in missing {
            self.schedule(5, Event::Miss(node));
        }
        while !self.events.is_empty() || !self.nodes.iter().all(Search::is_idle) {
            self.now_ms += 1;
            assert!(self.now_ms < 20_000, "the cluster never fell quiet");
            while let Some(due) = self
                .events
                .first_entry()
                .filter(|due| due.key().0 <= self.now_ms)
            {
                let event = due.remove();
                self.handle(event);
            }
            let now = self.now();
            for node in 0..self.nodes.len() {
                let actions = self.nodes[node].tick(now);
                self.act(node, actions);
            }
        }
        assert!(self.open_queries.is_empty(), "a query never ended");
        self.sources
            .values()
            .filter(|&&source| source == FillSource::Origin)
            .count()
    }
}

#[test]
fn under_any_faults_every_query_ends_nothing_loops_and_no_fill_waits_on_itself() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let size = random.random_range(2..12);
        let faults = Faults {
            loss: random.random_range(0.0..0.4),
            duplication: random.random_range(0.0..0.2),
            max_delay_ms: random.random_range(0..300),
            partition: random.random_range(0..size),
            mixed_epochs: random.random(),
        };
        let mut world = World::new(seed, size, faults);
        world.holders = (0..size).filter(|_| random.random_bool(0.1)).collect();
        let missing: Vec<_> = (0..size)
            .filter(|node| !world.holders.contains(node))
            .collect();
        world.run(missing.clone());
        assert!(
            world.messages <= world.query_times_ms.len() * size * 10,
            "seed {seed}: {} messages",
            world.messages
        );
        for node in missing {
            let source = world.follows.get(&node).copied().unwrap_or(node);
            assert!(
                !world.follows.contains_key(&source),
                "seed {seed}: a chain of fills"
            );
            assert!(
                world.can_supply(source),
                "seed {seed}: {node} was left without a source"
            );
        }
    }
}

#[test]
fn a_premiere_sends_one_node_to_the_origin() {
    for seed in 0..50 {
        let mut world = World::new(seed, 9, HEALTHY);
        if seed % 2 == 0 {
            world.exchange_summaries();
        }
        assert_eq!(world.run(0..9), 1, "seed {seed}");
        assert!(
            world.query_times_ms.iter().all(|&took| took < DEADLINE_MS),
            "declines end a miss early"
        );
    }
}

#[test]
fn summaries_find_what_a_flood_finds_with_fewer_messages() {
    let messages = |mode, holders: &[usize]| {
        let mut world = World::new(3, 40, HEALTHY);
        world.mode = mode;
        world.holders = holders.to_vec();
        world.exchange_summaries();
        assert_eq!(world.run([0]), usize::from(holders.is_empty()));
        world.messages
    };
    assert_eq!(messages(QueryMode::Flood, &[]), 2 * 39 + 2);
    assert_eq!(messages(QueryMode::Summaries, &[]), 2);
    assert!(messages(QueryMode::Summaries, &[17]) * 3 < messages(QueryMode::Flood, &[17]));
}

#[test]
fn a_silent_cluster_costs_one_deadline() {
    let mut world = World::new(
        1,
        5,
        Faults {
            loss: 1.0,
            ..HEALTHY
        },
    );
    assert_eq!(world.run([2]), 1);
    assert_eq!(world.query_times_ms, [DEADLINE_MS]);
}

#[test]
fn a_popular_key_costs_few_messages_and_a_stale_claim_does_not_hide_a_holder() {
    for seed in 0..10 {
        let mut world = World::new(
            seed,
            40,
            Faults {
                max_delay_ms: 0,
                ..HEALTHY
            },
        );
        world.holders = (1..40).step_by(3).collect();
        world.exchange_summaries();
        assert_eq!(world.run([0]), 0);
        assert!(
            world.messages < 20,
            "seed {seed}: {} messages",
            world.messages
        );
        world.holders = vec![37];
        assert_eq!(world.run([3]), 0, "seed {seed}");
        assert_eq!(world.follows[&3], 37, "seed {seed}");
    }
}
