//! The experiment of the ProCache paper: three regions share a budget over a month of three-hour
//! slots. As in the paper, each scheme knows the coming slot's requests. Ours also runs as it does
//! on a node, from its own forecast.

mod demand;
mod regions;

use self::demand::{DAY, Demand, ORIGIN_RATES, REGIONS, delivery_seconds};
use self::regions::{Regions, SLOT, Scheme};
use super::findings::{Findings, chart};
use super::runs::{Means, Progress, RunOptions};
use crate::sim::Table;

const SECONDS: u32 = 31 * 24 * 3600;
const RUNS: u32 = 5;
/// The budget and each region's capacity, in percent of all titles' size, and the paper's seconds
/// per request.
const SETTINGS: [(f64, f64, f64); 3] = [(0.7, 1.4, 137.2), (1.0, 2.1, 123.5), (2.0, 4.1, 100.5)];
/// The paper's percentage of all cached bytes that each region holds.
const PUBLISHED_SHARES: [f64; 3] = [13.8, 33.6, 52.6];
const SCHEMES: [(&str, Scheme); 7] = [
    ("ProCache", Scheme::ProCache),
    ("by forecast", Scheme::Forecast),
    ("fixed a region", Scheme::FixedRegion),
    ("fixed a slot", Scheme::FixedSlot),
    ("popularity", Scheme::Popularity),
    ("value first", Scheme::ValueFirst),
    ("density first", Scheme::DensityFirst),
];

// Indices into a run's figures. Shares are of all that is cached, in percent.
const DELAY: usize = 0;
const HIT_RATIO: usize = 1;
const SPEND: usize = 2;
const REGION_SHARES: usize = 3;
const ORIGIN_SHARES: usize = REGION_SHARES + REGIONS.len();
const HOUR_SHARES: usize = ORIGIN_SHARES + ORIGIN_RATES.len();
const FIGURES: usize = HOUR_SHARES + DAY.len();

/// Measures all figures once.
fn run(&(scheme, budget): &(Scheme, f64), seed: u64, slots: u32) -> [f64; FIGURES] {
    let mut demand = Demand::new(seed);
    let capacity = SETTINGS
        .iter()
        .find(|&&(known, ..)| known == budget)
        .map_or(budget, |&(_, capacity, _)| capacity);
    let library = demand.titles.iter().map(|title| title.size).sum::<u64>() as f64;
    let to_bytes = |percent: f64| (library * percent / 100.0) as u64;
    let budget = to_bytes(budget);
    let mut regions = Regions::new(scheme, budget, to_bytes(capacity));
    let mut sums = [0.0; FIGURES];
    let mut total_requests = 0.0;
    for slot in 0..slots {
        let requests = demand.next_slot(slot as usize);
        let titles = &demand.titles;
        let hour = slot as usize % DAY.len();
        let cached = regions.choose(titles, &requests, slot);
        for (region, requests) in requests.iter().enumerate() {
            total_requests += requests.iter().sum::<f64>();
            // The delay if nothing were cached, less what each cached title saves.
            sums[DELAY] += titles
                .iter()
                .zip(requests)
                .map(|(title, requests)| requests * delivery_seconds(title)[0])
                .sum::<f64>();
            for &at in &cached[region] {
                let title = &titles[at];
                let [from_origin, from_cache] = delivery_seconds(title);
                sums[DELAY] -= requests[at] * (from_origin - from_cache);
                sums[HIT_RATIO] += 100.0 * requests[at];
                for figure in [
                    SPEND,
                    REGION_SHARES + region,
                    ORIGIN_SHARES + title.origin.0 as usize,
                    HOUR_SHARES + hour,
                ] {
                    sums[figure] += 100.0 * title.size as f64;
                }
            }
        }
    }
    std::array::from_fn(|figure| match figure {
        DELAY | HIT_RATIO => sums[figure] / total_requests,
        SPEND => sums[SPEND] / (budget as f64 * f64::from(slots)),
        _ => 100.0 * sums[figure] / sums[SPEND].max(1.0),
    })
}

pub fn rerun(options: RunOptions, progress: Progress) -> Findings {
    let slots = options
        .seconds
        .unwrap_or(SECONDS)
        .div_ceil(SLOT.as_secs() as u32);
    let runs = options.runs.unwrap_or(RUNS) as usize;
    let budgets = SETTINGS.map(|(budget, ..)| budget);
    let points: Vec<_> = SCHEMES
        .iter()
        .flat_map(|&(_, scheme)| budgets.map(|budget| (scheme, budget)))
        .collect();
    let results = options.run_all(&points, runs, progress, |point, seed| {
        run(point, seed, slots)
    });
    let means = Means::new(&points, &results);
    let mean = |figure: usize, scheme, budget| means.get((scheme, budget))[figure];

    let by_budget = |title, unit, figure| {
        chart(
            [title, "budget in %", unit],
            &budgets,
            &SCHEMES,
            |scheme, budget| mean(figure, scheme, budget),
        )
    };
    let shares = |title, x_name, first: usize, xs: &[f64]| {
        let figure = |x| first + xs.iter().position(|&known| known == x).unwrap_or(0);
        chart(
            [title, x_name, "percent of what is cached"],
            xs,
            &SCHEMES[..5],
            |scheme, x| mean(figure(x), scheme, budgets[2]),
        )
    };
    let charts = vec![
        by_budget("Mean delivery time", "seconds a request", DELAY),
        by_budget("Hit ratio", "percent", HIT_RATIO),
        by_budget("Mean spend", "percent of the budget", SPEND),
        shares(
            "Regions, at a budget of 2%",
            "demand",
            REGION_SHARES,
            &[1.0, 2.0, 4.0],
        ),
        shares(
            "Origins, at a budget of 2%",
            "origin, quickest first",
            ORIGIN_SHARES,
            &[1.0, 2.0, 3.0, 4.0, 5.0],
        ),
        shares(
            "Hours, at a budget of 2%",
            "hour",
            HOUR_SHARES,
            &[0.0, 3.0, 6.0, 9.0, 12.0, 15.0, 18.0, 21.0],
        ),
    ];

    let mut table = Table::new(["finding", "paper", "ours"]);
    for (budget, _, published) in SETTINGS {
        let ours = mean(DELAY, Scheme::ProCache, budget);
        table.add([
            format!("seconds a request at a budget of {budget:.1}%"),
            format!("{published}"),
            format!("{ours:.1}"),
        ]);
    }
    // The scheme with the lowest sum over all budgets; with a sign of −1, the highest.
    let extreme = |figure, sign: f64| {
        let score = |scheme| {
            let figures = budgets.iter().map(|&budget| mean(figure, scheme, budget));
            sign * figures.sum::<f64>()
        };
        SCHEMES
            .iter()
            .min_by(|a, b| score(a.1).total_cmp(&score(b.1)))
            .map_or("", |(name, _)| *name)
    };
    table.add(["least delay", "ProCache", extreme(DELAY, 1.0)]);
    table.add(["most delay", "popularity", extreme(DELAY, -1.0)]);
    table.add(["best hit ratio", "popularity", extreme(HIT_RATIO, -1.0)]);
    let ours = [0, 1, 2].map(|region| mean(REGION_SHARES + region, Scheme::ProCache, budgets[2]));
    let list = |shares: [f64; 3]| shares.map(|share| format!("{share:.1}")).join(", ");
    table.add([
        "regions' percent of what is cached",
        &list(PUBLISHED_SHARES),
        &list(ours),
    ]);
    Findings::with_tables(
        charts,
        format_args!("The demand is generated; the paper's is not public.\n{table}"),
    )
}
