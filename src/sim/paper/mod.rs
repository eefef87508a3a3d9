//! The papers' experiments, rerun on our code.

mod chain;
mod group;
mod procache;
mod rp_crp;
mod scrp;
mod sim_group;

use std::fmt::Display;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use parking_lot::Mutex;

use super::request::numbered;
use super::{Chart, Line};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Paper {
    /// The tree, its tables and HC_LRU
    Scrp,
    /// Eviction by real-time popularity
    RpCrp,
    /// Cooperative caching in groups
    Group,
    /// Chained prefixes, with patching
    Chain,
    /// Caching under a shared budget
    Procache,
}

/// How much of an experiment to run. What is `None` is left to the experiment.
#[derive(Clone, Copy)]
pub struct Extent {
    pub seed: u64,
    pub runs: Option<u32>,
    pub seconds: Option<u32>,
}

/// Is told how many runs have ended, and of how many.
type Advance<'a> = &'a (dyn Fn(usize, usize) + Sync);

impl Extent {
    fn seed_of(self, run: usize) -> u64 {
        numbered(self.seed).0 ^ run as u64
    }

    /// Runs each point under several seeds, on all cores. The outcomes are in that order.
    fn run_all<P: Sync, T: Send>(
        self,
        points: &[P],
        seeds: usize,
        advance: Advance,
        run: impl Fn(&P, u64) -> T + Sync,
    ) -> Vec<T> {
        let (runs, next, ended) = (
            points.len() * seeds,
            AtomicUsize::new(0),
            Mutex::new(Vec::new()),
        );
        let work = || {
            for number in std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
                .take_while(|&number| number < runs)
            {
                let outcome = run(&points[number / seeds], self.seed_of(number % seeds));
                ended.lock().push((number, outcome));
                advance(number, runs);
            }
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
        let mut ended = ended.into_inner();
        ended.sort_by_key(|(number, _)| *number);
        ended.into_iter().map(|(_, outcome)| outcome).collect()
    }
}

/// The figures of each point of an experiment, averaged over its runs.
struct Means<'a, P, const N: usize>(&'a [P], Vec<[f64; N]>);

impl<'a, P: PartialEq, const N: usize> Means<'a, P, N> {
    fn new(points: &'a [P], runs: &[[f64; N]]) -> Self {
        let mean = |runs: &[[f64; N]]| {
            std::array::from_fn(|at| runs.iter().map(|run| run[at] / runs.len() as f64).sum())
        };
        Self(
            points,
            runs.chunks(runs.len() / points.len()).map(mean).collect(),
        )
    }

    fn of(&self, point: P) -> [f64; N] {
        self.0
            .iter()
            .position(|known| *known == point)
            .map_or([f64::NAN; N], |at| self.1[at])
    }
}

/// A chart with a line for each of `names`, whose height `y` gives.
fn chart<L: Copy>(
    [title, x_name, y_name]: [&str; 3],
    xs: &[f64],
    names: &[(&str, L)],
    y: impl Fn(L, f64) -> f64,
) -> Chart {
    let line = |&(name, it): &(&str, L)| Line {
        name: name.to_owned(),
        ys: xs.iter().map(|&x| y(it, x)).collect(),
    };
    let [title, x_name, y_name] = [title, x_name, y_name].map(str::to_owned);
    Chart {
        title,
        x_name,
        y_name,
        xs: xs.to_vec(),
        is_x_logarithmic: false,
        lines: names.iter().map(line).collect(),
    }
}

pub struct Findings {
    pub text: String,
    pub charts: Vec<Chart>,
}

impl Findings {
    /// Each chart as a table, and then what is said of them.
    fn tabled(charts: Vec<Chart>, verdict: impl Display) -> Self {
        let tables = charts
            .iter()
            .map(|chart| format!("{}, {}\n{}\n", chart.title, chart.y_name, chart.table()));
        Self {
            text: format!("{}{verdict}", tables.collect::<String>()),
            charts,
        }
    }
}

impl Paper {
    pub fn rerun(self, extent: Extent, advance: Advance) -> Result<Findings> {
        match self {
            Self::Scrp => scrp::rerun(extent, advance),
            Self::RpCrp => Ok(rp_crp::rerun(extent, advance)),
            Self::Group => Ok(group::rerun(extent, advance)),
            Self::Chain => Ok(chain::rerun(extent, advance)),
            Self::Procache => Ok(procache::rerun(extent, advance)),
        }
    }
}
