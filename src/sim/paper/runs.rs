//! Runs an experiment's points under several seeds, and averages the results.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::sim::request::numbered;

/// The seed and the size of a rerun. Where a field is `None`, the experiment's default applies.
#[derive(Clone, Copy)]
pub struct RunOptions {
    pub seed: u64,
    pub runs: Option<u32>,
    pub seconds: Option<u32>,
}

/// A callback that is given the number of runs done so far, and the total.
pub type Progress<'a> = &'a (dyn Fn(usize, usize) + Sync);

impl RunOptions {
    pub fn seed_for_run(self, run: usize) -> u64 {
        numbered(self.seed).0 ^ run as u64
    }

    /// Runs each point under several seeds, on all cores. The outcomes are ordered by point, then
    /// by seed.
    pub fn run_all<P: Sync, T: Send>(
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
pub struct Means<'a, P, const N: usize> {
    points: &'a [P],
    figures: Vec<[f64; N]>,
}

impl<'a, P: PartialEq, const N: usize> Means<'a, P, N> {
    pub fn new(points: &'a [P], runs: &[[f64; N]]) -> Self {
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
    pub fn get(&self, point: P) -> [f64; N] {
        self.points
            .iter()
            .position(|known| *known == point)
            .map_or([f64::NAN; N], |at| self.figures[at])
    }
}
