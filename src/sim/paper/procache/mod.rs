//! The experiment of the ProCache paper: three regions share a budget over a month of three-hour slots.
//! As there, each scheme is told the coming slot's requests. Ours also runs as on a node, by its forecast.

mod demand;

use std::time::Duration;

use self::demand::{DAY, Demand, EDGE, ORIGINS, REGIONS, seconds};
use super::{Advance, Extent, Findings, Means, chart};
use crate::overlay::placement::{
    BlockInfo, BudgetController, BudgetState, GIB, GreedyOrder, Inventory, Item, Pinning,
    PlacementStrategy, SlotPlan, best_of_both,
};
use crate::sim::Table;

const SLOT: Duration = Duration::from_secs(3 * 3600);
const SECONDS: u32 = 31 * 24 * 3600;
const RUNS: u32 = 5;
/// The budget and each region's capacity, in percent of all titles' size, and the paper's seconds a request.
const SETTINGS: [(f64, f64, f64); 3] = [(0.7, 1.4, 137.2), (1.0, 2.1, 123.5), (2.0, 4.1, 100.5)];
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

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    ProCache,
    Forecast,
    FixedRegion,
    FixedSlot,
    Popularity,
    ValueFirst,
    DensityFirst,
}

// The places of a run's figures. Shares are of all that is cached, in percent.
const DELAY: usize = 0;
const HIT_RATIO: usize = 1;
const SPEND: usize = 2;
const REGION_SHARES: usize = 3;
const ORIGIN_SHARES: usize = REGION_SHARES + REGIONS.len();
const HOUR_SHARES: usize = ORIGIN_SHARES + ORIGINS.len();
const FIGURES: usize = HOUR_SHARES + DAY.len();

struct Regions {
    scheme: Scheme,
    /// In bytes: the budget for all, and the capacity of each.
    budget: u64,
    capacity: u64,
    /// One for each region if their budgets are fixed, or else one.
    accounts: Vec<BudgetController>,
    nodes: Vec<Pinning>,
}

impl Regions {
    fn new(scheme: Scheme, budget: u64, capacity: u64) -> Self {
        let count = if scheme == Scheme::FixedRegion {
            REGIONS.len()
        } else {
            1
        };
        let account = |_| {
            BudgetController::new(
                BudgetState::default(),
                Some(budget as f64 / GIB / count as f64),
                None,
                SLOT,
            )
        };
        let nodes = REGIONS
            .map(|_| Pinning::new(Inventory::new("region".into(), capacity)))
            .into();
        Self {
            scheme,
            budget,
            capacity,
            accounts: (0..count).map(account).collect(),
            nodes,
        }
    }

    /// The titles that each region holds in a slot.
    fn choose(
        &mut self,
        titles: &[BlockInfo],
        requests: &[Vec<f64>; 3],
        slot: u32,
    ) -> Vec<Vec<usize>> {
        let item = |(title, requests): (&BlockInfo, &f64)| {
            let [far, near] = seconds(title);
            let each = if self.scheme == Scheme::Popularity {
                title.size as f64
            } else {
                far - near
            };
            Item {
                value: requests * each,
                size: title.size,
            }
        };
        let savings: Vec<Vec<_>> = requests
            .iter()
            .map(|asked| titles.iter().zip(asked).map(item).collect())
            .collect();
        if self.scheme == Scheme::FixedSlot {
            return self.share_one_slot(&savings);
        }
        let (mut sets, mut pledges) = (Vec::new(), Vec::new());
        for (region, (savings, node)) in savings.iter().zip(&mut self.nodes).enumerate() {
            let terms = self.accounts[region % self.accounts.len()].terms(1.0);
            if self.scheme == Scheme::Forecast {
                let gain = |origin: usize| 8e-6 * (ORIGINS[origin].recip() - EDGE.recip());
                pledges.push((
                    1.0,
                    node.plan(&terms, |origin| gain(origin.0 as usize), SLOT * slot),
                ));
                node.inventory().actions.clear();
                sets.push(
                    (0..titles.len())
                        .filter(|&at| node.inventory().has(titles[at].block))
                        .collect(),
                );
                titles
                    .iter()
                    .zip(&requests[region])
                    .for_each(|(title, &requests)| node.forecast.count(title, requests));
                continue;
            }
            let values: Vec<_> = savings
                .iter()
                .map(|&it| Item {
                    value: terms.value(it.value, it.size),
                    ..it
                })
                .collect();
            let set = match self.scheme {
                Scheme::ValueFirst => GreedyOrder::Value.fill(&values, self.capacity),
                Scheme::DensityFirst | Scheme::Popularity => {
                    GreedyOrder::Density.fill(&values, self.capacity)
                }
                _ => best_of_both(&values, self.capacity),
            };
            pledges.push((
                1.0,
                SlotPlan::new(
                    set.iter().map(|&at| titles[at].size).sum(),
                    savings,
                    self.capacity,
                ),
            ));
            sets.push(set);
        }
        let shares = pledges.chunks(REGIONS.len() / self.accounts.len());
        self.accounts
            .iter_mut()
            .zip(shares)
            .for_each(|(accounts, pledges)| _ = accounts.close_slot(pledges));
        sets
    }

    /// One knapsack over what fits in each region, with the slot's budget as its capacity.
    fn share_one_slot(&self, savings: &[Vec<Item>]) -> Vec<Vec<usize>> {
        let fitting = |region: usize| {
            best_of_both(&savings[region], self.capacity)
                .into_iter()
                .map(move |at| (region, at))
        };
        let (candidates, mut sets): (Vec<_>, _) = (
            (0..REGIONS.len()).flat_map(fitting).collect(),
            vec![Vec::new(); REGIONS.len()],
        );
        let items: Vec<_> = candidates
            .iter()
            .map(|&(region, at)| savings[region][at])
            .collect();
        best_of_both(&items, self.budget)
            .into_iter()
            .map(|at| candidates[at])
            .for_each(|(region, at)| sets[region].push(at));
        sets
    }
}

fn run(&(scheme, budget): &(Scheme, f64), seed: u64, slots: u32) -> [f64; FIGURES] {
    let mut demand = Demand::new(seed);
    let capacity = SETTINGS
        .iter()
        .find(|it| it.0 == budget)
        .map_or(budget, |it| it.1);
    let library = demand.titles.iter().map(|title| title.size).sum::<u64>() as f64;
    let [budget, capacity] = [budget, capacity].map(|percent| (library * percent / 100.0) as u64);
    let (mut regions, mut sums, mut asked) =
        (Regions::new(scheme, budget, capacity), [0.0; FIGURES], 0.0);
    for slot in 0..slots {
        let (requests, titles) = (demand.next_slot(slot as usize), &demand.titles);
        for (region, (set, requests)) in regions
            .choose(titles, &requests, slot)
            .into_iter()
            .zip(&requests)
            .enumerate()
        {
            asked += requests.iter().sum::<f64>();
            sums[DELAY] += titles
                .iter()
                .zip(requests)
                .map(|(title, requests)| requests * seconds(title)[0])
                .sum::<f64>();
            for (title, requests) in set.into_iter().map(|at| (&titles[at], requests[at])) {
                let ([far, near], hour) = (seconds(title), slot as usize % DAY.len());
                sums[DELAY] -= requests * (far - near);
                sums[HIT_RATIO] += 100.0 * requests;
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
        DELAY | HIT_RATIO => sums[figure] / asked,
        SPEND => sums[SPEND] / (budget as f64 * f64::from(slots)),
        _ => 100.0 * sums[figure] / sums[SPEND].max(1.0),
    })
}

pub fn rerun(extent: Extent, advance: Advance) -> Findings {
    let slots = extent
        .seconds
        .unwrap_or(SECONDS)
        .div_ceil(SLOT.as_secs() as u32);
    let (count, budgets) = (
        extent.runs.unwrap_or(RUNS) as usize,
        SETTINGS.map(|(budget, ..)| budget),
    );
    let points: Vec<_> = SCHEMES
        .iter()
        .flat_map(|&(_, scheme)| budgets.map(|budget| (scheme, budget)))
        .collect();
    let means = Means::new(
        &points,
        &extent.run_all(&points, count, advance, |point, seed| {
            run(point, seed, slots)
        }),
    );
    let of = |figure: usize, scheme, budget| means.of((scheme, budget))[figure];

    let by_budget = |title, unit, figure| {
        chart(
            [title, "budget in %", unit],
            &budgets,
            &SCHEMES,
            |it, budget| of(figure, it, budget),
        )
    };
    let shares = |title, x_name, first: usize, xs: &[f64]| {
        let figure = |x| first + xs.iter().position(|&known| known == x).unwrap_or(0);
        chart(
            [title, x_name, "percent of what is cached"],
            xs,
            &SCHEMES[..5],
            |it, x| of(figure(x), it, budgets[2]),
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
        let ours = of(DELAY, Scheme::ProCache, budget);
        table.add([
            format!("seconds a request at a budget of {budget:.1}%"),
            format!("{published}"),
            format!("{ours:.1}"),
        ]);
    }
    let extreme = |figure, sign: f64| {
        let score = |scheme| {
            sign * budgets
                .iter()
                .map(|&budget| of(figure, scheme, budget))
                .sum::<f64>()
        };
        SCHEMES
            .iter()
            .min_by(|a, b| score(a.1).total_cmp(&score(b.1)))
            .map_or("", |(name, _)| *name)
    };
    table.add(["least delay", "ProCache", extreme(DELAY, 1.0)]);
    table.add(["most delay", "popularity", extreme(DELAY, -1.0)]);
    table.add(["best hit ratio", "popularity", extreme(HIT_RATIO, -1.0)]);
    let ours = [0, 1, 2].map(|region| of(REGION_SHARES + region, Scheme::ProCache, budgets[2]));
    let [published, ours] =
        [PUBLISHED_SHARES, ours].map(|shares| shares.map(|share| format!("{share:.1}")).join(", "));
    table.add(["regions' percent of what is cached", &published, &ours]);
    Findings::tabled(
        charts,
        format_args!("The demand is generated; the paper's is not public.\n{table}"),
    )
}
