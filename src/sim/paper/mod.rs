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

/// A paper whose experiment can be rerun.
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

/// The seed and the size of a rerun. Where a field is `None`, the experiment's default applies.
#[derive(Clone, Copy)]
pub struct RunOptions {
    pub seed: u64,
    pub runs: Option<u32>,
    pub seconds: Option<u32>,
}

/// A callback that is given the number of runs done so far, and the total.
type Progress<'a> = &'a (dyn Fn(usize, usize) + Sync);

impl RunOptions {
    fn seed_for_run(self, run: usize) -> u64 {
        numbered(self.seed).0 ^ run as u64
    }

    /// Runs each point under several seeds, on all cores. The outcomes are ordered by point, then
    /// by seed.
    fn run_all<P: Sync, T: Send>(
        self,
        points: &[P],
        seeds: usize,
        progress: Progress,
        run: impl Fn(&P, u64) -> T + Sync,
    ) -> Vec<T> {
        let runs = points.len() * seeds;
        let next = AtomicUsize::new(0);
        let finished = Mutex::new(Vec::new());
        let work = || loop {
            let number = next.fetch_add(1, Relaxed);
            if number >= runs {
                break;
            }
            let outcome = run(&points[number / seeds], self.seed_for_run(number % seeds));
            finished.lock().push((number, outcome));
            progress(number, runs);
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(work);
            }
        });
        let mut finished = finished.into_inner();
        finished.sort_by_key(|(number, _)| *number);
        finished.into_iter().map(|(_, outcome)| outcome).collect()
    }
}

/// The `N` figures of each point of an experiment, averaged over its runs. A point is one
/// combination of the experiment's parameters.
struct Means<'a, P, const N: usize> {
    points: &'a [P],
    figures: Vec<[f64; N]>,
}

impl<'a, P: PartialEq, const N: usize> Means<'a, P, N> {
    fn new(points: &'a [P], runs: &[[f64; N]]) -> Self {
        let mean = |runs: &[[f64; N]]| {
            std::array::from_fn(|at| runs.iter().map(|run| run[at] / runs.len() as f64).sum())
        };
        let runs_per_point = runs.len() / points.len();
        Self {
            points,
            figures: runs.chunks(runs_per_point).map(mean).collect(),
        }
    }

    /// The figures of a point; NaN if it was not run.
    fn get(&self, point: P) -> [f64; N] {
        self.points
            .iter()
            .position(|known| *known == point)
            .map_or([f64::NAN; N], |at| self.figures[at])
    }
}

/// Builds a chart with a line for each of `series`. `y` gives a series' value at an x.
fn chart<L: Copy>(
    [title, x_name, y_name]: [&str; 3],
    xs: &[f64],
    series: &[(&str, L)],
    y: impl Fn(L, f64) -> f64,
) -> Chart {
    let line = |&(name, key): &(&str, L)| Line {
        name: name.to_owned(),
        ys: xs.iter().map(|&x| y(key, x)).collect(),
    };
    Chart {
        title: title.to_owned(),
        x_name: x_name.to_owned(),
        y_name: y_name.to_owned(),
        xs: xs.to_vec(),
        is_x_logarithmic: false,
        lines: series.iter().map(line).collect(),
    }
}

/// The output of a rerun: text to print, and charts to draw.
pub struct Findings {
    pub text: String,
    pub charts: Vec<Chart>,
}

impl Findings {
    /// Findings whose text is each chart as a table, followed by `summary`.
    fn with_tables(charts: Vec<Chart>, summary: impl Display) -> Self {
        let tables = charts
            .iter()
            .map(|chart| format!("{}, {}\n{}\n", chart.title, chart.y_name, chart.table()));
        Self {
            text: format!("{}{summary}", tables.collect::<String>()),
            charts,
        }
    }
}

impl Paper {
    pub fn rerun(self, options: RunOptions, progress: Progress) -> Result<Findings> {
        match self {
            Self::Scrp => scrp::rerun(options, progress),
            Self::RpCrp => Ok(rp_crp::rerun(options, progress)),
            Self::Group => Ok(group::rerun(options, progress)),
            Self::Chain => Ok(chain::rerun(options, progress)),
            Self::Procache => Ok(procache::rerun(options, progress)),
        }
    }
}
