//! The experiment of the paper on web-cached multicast: ten nodes before a server of 100-minute titles.
//! The nodes' own code places and evicts the blocks and says who may share a stream. The channels are
//! counted as the paper counts them.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::sim_group::{SimGroup, number_of};
use super::{Advance, Extent, Findings, Means, chart};
use crate::overlay::placement::{
    Block, BlockAccess, BlockInfo, Chain, OriginId, PlacementStrategy,
};
use crate::sim::Table;
use crate::sim::request::numbered;
use crate::sim::zipf::{Zipf, exponential};

const NODES: usize = 10;
/// A block is a minute.
const BLOCKS_A_NODE: u64 = 100;
const BLOCKS_A_TITLE: u32 = 100;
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

/// Mean channels in use.
#[derive(Clone, Copy)]
enum Figure {
    Chained,
    Multicast,
    Unicast,
    MeanNode,
    BusiestNode,
}

/// When each of a title's latest streams began, in minutes.
#[derive(Clone, Copy)]
struct Streams {
    plain: f64,
    of_server: f64,
    of_nodes: f64,
}

/// Joins a stream that began within `reach`, or else begins one. Tells whether it began one.
fn begins(stream: &mut f64, now: f64, reach: f64) -> bool {
    let begins = now - *stream >= reach;
    *stream = if begins { now } else { *stream };
    begins
}

/// The first third of the time warms the caches.
fn run(&(rate, titles): &(f64, f64), seed: u64, minutes: f64) -> [f64; 5] {
    let (mut random, popularity) = (
        Xoshiro256PlusPlus::seed_from_u64(seed),
        Zipf::new(titles as usize, 0.7, 0.0),
    );
    let mut nodes = SimGroup::new(NODES, BLOCKS_A_NODE, &[], Chain::new);
    let mut streams = vec![
        Streams {
            plain: f64::MIN,
            of_server: f64::MIN,
            of_nodes: f64::MIN
        };
        titles as usize
    ];
    let parcel_of = |block| BlockInfo {
        block,
        size: 1,
        blocks: BLOCKS_A_TITLE,
        origin: OriginId(0),
        is_portable: true,
    };
    let (mut now, mut server, mut loads, length) =
        (0.0, [0.0; 3], [0.0; NODES], f64::from(BLOCKS_A_TITLE));
    loop {
        now += exponential(&mut random) / rate;
        if now >= minutes {
            break;
        }
        let (rank, asked) = (random.sample(&popularity), random.random_range(0..NODES));
        let (title, streams, time) = (
            numbered(rank).0,
            &mut streams[rank as usize],
            Duration::from_secs_f64(now * 60.0),
        );
        let weight = if now < minutes / 3.0 {
            0.0
        } else {
            1.5 / minutes
        };
        let (prefix, reach) = (
            nodes.placers[asked].prefix(title),
            nodes.placers[asked].reach(title),
        );

        let is_new = begins(&mut streams.of_server, now, reach.into());
        server[Figure::Chained as usize] +=
            weight * f64::from(u8::from(is_new)) * (length - f64::from(prefix));
        server[Figure::Multicast as usize] +=
            weight * f64::from(u8::from(begins(&mut streams.plain, now, 1.0))) * length;
        server[Figure::Unicast as usize] += weight * length;
        // Within a minute of another viewer, the first block's owner sends only the missed start.
        let is_patched = !begins(&mut streams.of_nodes, now, 1.0);
        for number in 0..prefix.max(1) {
            let info = parcel_of(Block { title, number });
            let minutes = if is_patched {
                f64::from(u8::from(number == 0)) * (now - streams.of_nodes)
            } else {
                1.0
            };
            loads[nodes.placers[asked]
                .owner(info.block)
                .map_or(asked, number_of)] += weight * minutes;
            nodes.placers[asked].view(
                &info,
                BlockAccess {
                    is_entry: false,
                    ..BlockAccess::WHOLE
                },
                time,
            );
        }
        // A block that the node has just taken on comes with the stream, or by itself.
        let claimed = Block {
            title,
            number: prefix,
        };
        if nodes.placers[asked].inventory().has(claimed) {
            nodes.placers[asked].set_size(claimed, 1);
            server[Figure::Chained as usize] += weight * f64::from(u8::from(!is_new));
        }
        nodes.settle(asked, time, parcel_of, |_| ());
    }
    let [chained, multicast, unicast] = server;
    [
        chained,
        multicast,
        unicast,
        loads.iter().sum::<f64>() / NODES as f64,
        loads.into_iter().fold(0.0, f64::max),
    ]
}

pub fn rerun(extent: Extent, advance: Advance) -> Findings {
    let (count, minutes) = (
        extent.runs.unwrap_or(RUNS) as usize,
        f64::from(extent.seconds.unwrap_or(SECONDS)) / 60.0,
    );
    let points: Vec<_> = RATES
        .iter()
        .flat_map(|&(_, rate)| TITLES.map(|titles| (rate, titles)))
        .collect();
    let means = Means::new(
        &points,
        &extent.run_all(&points, count, advance, |point, seed| {
            run(point, seed, minutes)
        }),
    );
    let of = |figure: Figure, rate, titles| means.of((rate, titles))[figure as usize];

    let schemes = [
        ("unicast", Figure::Unicast),
        ("multicast", Figure::Multicast),
        ("chain", Figure::Chained),
    ];
    let against = |title, rate| {
        chart(
            [title, "titles", "channels"],
            &TITLES,
            &schemes,
            |it, titles| of(it, rate, titles),
        )
    };
    let by_rate = |title, figure| {
        chart(
            [title, "titles", "channels"],
            &TITLES,
            &RATES,
            |rate, titles| of(figure, rate, titles),
        )
    };
    let charts = vec![
        against("The server, at 10 requests a minute", 10.0),
        against("The server, at 50 requests a minute", 50.0),
        by_rate("The server, under chain", Figure::Chained),
        by_rate("The mean node", Figure::MeanNode),
    ];

    let mut table = Table::new(["finding", "paper", "ours"]);
    for (rate, titles, published) in PUBLISHED {
        let saved =
            100.0 * (1.0 - of(Figure::Chained, rate, titles) / of(Figure::Multicast, rate, titles));
        let finding =
            format!("server channels saved against multicast, {rate} a minute, {titles} titles");
        table.add([finding, format!("{published:.0}%"), format!("{saved:.0}%")]);
    }
    let most = |of: &dyn Fn(f64, f64) -> f64| {
        points
            .iter()
            .map(|&(rate, titles)| of(rate, titles))
            .fold(0.0, f64::max)
    };
    for (rate, titles, _) in PUBLISHED {
        let excess = 100.0
            * (of(Figure::BusiestNode, rate, titles) / of(Figure::MeanNode, rate, titles) - 1.0);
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
        let channels = most(&|rate, titles| of(figure, rate, titles));
        table.add([
            format!("most channels of {who}"),
            format!("up to {limit}"),
            format!("{channels:.0}"),
        ]);
    }
    Findings::tabled(charts, table)
}
