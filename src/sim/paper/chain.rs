//! The experiment of the paper on web-cached multicast: ten nodes in front of a server of
//! 100-minute titles. The nodes' own code places and evicts the blocks, and decides who may share a
//! stream. The channels are counted as the paper counts them.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::findings::{Findings, chart};
use super::runs::{Means, Progress, RunOptions};
use super::sim_group::{SimGroup, node_number};
use crate::overlay::placement::{
    Block, BlockAccess, BlockInfo, Chain, OriginId, PlacementStrategy,
};
use crate::sim::Table;
use crate::sim::request::numbered;
use crate::sim::zipf::{Zipf, exponential};

const NODES: usize = 10;
/// A block is a minute.
const BLOCKS_PER_NODE: u64 = 100;
const BLOCKS_PER_TITLE: u32 = 100;
const SERVER_CHANNELS: f64 = 10_000.0;
const NODE_CHANNELS: f64 = 100.0;
const TITLES: [f64; 6] = [100.0, 200.0, 400.0, 600.0, 800.0, 1000.0];
const RATES: [(&str, f64); 5] = [
    ("10 a minute", 10.0),
    ("20", 20.0),
    ("50", 50.0),
    ("100", 100.0),
    ("200", 200.0),
];
/// Requests a minute, titles, and the percentage of server channels that the paper saves.
const PUBLISHED: [(f64, f64, f64); 4] = [
    (10.0, 100.0, 59.0),
    (10.0, 1000.0, 15.0),
    (50.0, 100.0, 80.0),
    (50.0, 1000.0, 22.0),
];
const SECONDS: u32 = 36_000;
const RUNS: u32 = 5;

/// An index into a run's results, each of which is a mean number of channels in use. The first
/// three are the server's, under each scheme.
#[derive(Clone, Copy)]
enum Figure {
    Chained,
    Multicast,
    Unicast,
    MeanNode,
    BusiestNode,
}

/// The times at which a title's latest streams began, in minutes.
#[derive(Clone, Copy)]
struct Streams {
    /// From the server, under plain multicast.
    multicast: f64,
    /// From the server, under chaining.
    server: f64,
    /// From the nodes that hold the prefix.
    nodes: f64,
}

/// Joins the stream if it began less than `reach` minutes ago, or else starts a new one. Tells
/// whether it started one.
fn join_or_start(began: &mut f64, now: f64, reach: f64) -> bool {
    let is_new = now - *began >= reach;
    if is_new {
        *began = now;
    }
    is_new
}

fn block_info(block: Block) -> BlockInfo {
    BlockInfo {
        block,
        size: 1,
        blocks: BLOCKS_PER_TITLE,
        origin: OriginId(0),
        is_portable: true,
    }
}

/// Measures each [`Figure`] once. The first third of the time warms the caches.
fn run(&(rate, titles): &(f64, f64), seed: u64, minutes: f64) -> [f64; 5] {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let popularity = Zipf::new(titles as usize, 0.7, 0.0);
    let mut nodes = SimGroup::new(NODES, BLOCKS_PER_NODE, &[], Chain::new);
    let never = Streams {
        multicast: f64::MIN,
        server: f64::MIN,
        nodes: f64::MIN,
    };
    let mut streams = vec![never; titles as usize];
    let length = f64::from(BLOCKS_PER_TITLE);
    let mut now = 0.0;
    let mut chained = 0.0;
    let mut multicast = 0.0;
    let mut unicast = 0.0;
    let mut node_loads = [0.0; NODES];
    loop {
        now += exponential(&mut random) / rate;
        if now >= minutes {
            break;
        }
        let rank = random.sample(&popularity);
        let node = random.random_range(0..NODES);
        let title = numbered(rank).0;
        let streams = &mut streams[rank as usize];
        let time = Duration::from_secs_f64(now * 60.0);
        // The weight turns minutes of a channel into a mean over the measured two thirds.
        let weight = if now < minutes / 3.0 {
            0.0
        } else {
            1.5 / minutes
        };
        let strategy = &mut nodes.strategies[node];
        let prefix = strategy.prefix(title);
        let reach = strategy.reach(title);

        let is_new_stream = join_or_start(&mut streams.server, now, reach.into());
        if is_new_stream {
            chained += weight * (length - f64::from(prefix));
        }
        if join_or_start(&mut streams.multicast, now, 1.0) {
            multicast += weight * length;
        }
        unicast += weight * length;
        // Within a minute of another viewer, the first block's owner sends only the missed start.
        let is_patched = !join_or_start(&mut streams.nodes, now, 1.0);
        for number in 0..prefix.max(1) {
            let info = block_info(Block { title, number });
            let minutes_sent = if !is_patched {
                1.0
            } else if number == 0 {
                now - streams.nodes
            } else {
                0.0
            };
            let sender = strategy.owner(info.block).map_or(node, node_number);
            node_loads[sender] += weight * minutes_sent;
            let access = BlockAccess {
                is_entry: false,
                ..BlockAccess::WHOLE
            };
            strategy.record_access(&info, access, time);
        }
        // A block that the node has just claimed comes with a new stream, or else costs a minute
        // of a channel.
        let claimed = Block {
            title,
            number: prefix,
        };
        if strategy.inventory().has(claimed) {
            strategy.set_size(claimed, 1);
            if !is_new_stream {
                chained += weight;
            }
        }
        nodes.run_until_idle(node, time, block_info, |_| ());
    }
    let mean_node = node_loads.iter().sum::<f64>() / NODES as f64;
    let busiest_node = node_loads.into_iter().fold(0.0, f64::max);
    [chained, multicast, unicast, mean_node, busiest_node]
}

pub fn rerun(options: RunOptions, progress: Progress) -> Findings {
    let runs = options.runs.unwrap_or(RUNS) as usize;
    let minutes = f64::from(options.seconds.unwrap_or(SECONDS)) / 60.0;
    let points: Vec<_> = RATES
        .iter()
        .flat_map(|&(_, rate)| TITLES.map(|titles| (rate, titles)))
        .collect();
    let results = options.run_all(&points, runs, progress, |point, seed| {
        run(point, seed, minutes)
    });
    let means = Means::new(&points, &results);
    let mean = |figure: Figure, rate, titles| means.get((rate, titles))[figure as usize];

    let schemes = [
        ("unicast", Figure::Unicast),
        ("multicast", Figure::Multicast),
        ("chain", Figure::Chained),
    ];
    let by_scheme = |title, rate| {
        chart(
            [title, "titles", "channels"],
            &TITLES,
            &schemes,
            |figure, titles| mean(figure, rate, titles),
        )
    };
    let by_rate = |title, figure| {
        chart(
            [title, "titles", "channels"],
            &TITLES,
            &RATES,
            |rate, titles| mean(figure, rate, titles),
        )
    };
    let charts = vec![
        by_scheme("The server, at 10 requests a minute", 10.0),
        by_scheme("The server, at 50 requests a minute", 50.0),
        by_rate("The server, under chain", Figure::Chained),
        by_rate("The mean node", Figure::MeanNode),
    ];

    let mut table = Table::new(["finding", "paper", "ours"]);
    for (rate, titles, published) in PUBLISHED {
        let saved = 100.0
            * (1.0 - mean(Figure::Chained, rate, titles) / mean(Figure::Multicast, rate, titles));
        let finding =
            format!("server channels saved against multicast, {rate} a minute, {titles} titles");
        table.add([finding, format!("{published:.0}%"), format!("{saved:.0}%")]);
    }

    for (rate, titles, _) in PUBLISHED {
        let excess = 100.0
            * (mean(Figure::BusiestNode, rate, titles) / mean(Figure::MeanNode, rate, titles)
                - 1.0);
        table.add([
            &format!("busiest node over the mean, {rate} a minute, {titles} titles"),
            "nearly even",
            &format!("+{excess:.0}%"),
        ]);
    }
    for (who, figure, limit) in [
        ("the server", Figure::Chained, SERVER_CHANNELS),
        ("a node", Figure::BusiestNode, NODE_CHANNELS),
    ] {
        let channels = points
            .iter()
            .map(|&(rate, titles)| mean(figure, rate, titles))
            .fold(0.0, f64::max);
        table.add([
            format!("most channels of {who}"),
            format!("up to {limit}"),
            format!("{channels:.0}"),
        ]);
    }
    Findings::with_tables(charts, table)
}
