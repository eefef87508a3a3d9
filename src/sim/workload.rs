//! Generated requests for video segments. Time passes at a fixed number of requests a second.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::request::{Request, numbered};
use super::zipf::{Zipf, exponential};

const REQUESTS_A_SECOND: u64 = 25;
const LIBRARY: usize = 50_000;
/// A title's segments are all of one of these sizes.
const RENDITIONS: [u64; 3] = [512 << 10, 1 << 20, 2 << 20];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// A fixed library of 50,000 objects, with Zipf-Mandelbrot popularity
    Zipf,
    /// 200 titles come out every 5 minutes; demand for them peaks after 20, and then fades
    Fading,
    /// Half the requests follow 20 live channels, and half go to the library
    Live,
    /// 10,000 titles, of which half give way to new ones every hour
    Hourly,
    /// 100 viewers play titles of 100 segments, and most give up early
    Abandon,
    /// The library, and for a quarter of each hour a crawler that takes 4 requests in 5
    Scan,
}

/// Gives the title and segment of the request at a position.
type Choice = Box<dyn FnMut(u64, &mut Xoshiro256PlusPlus) -> (u64, u64)>;

/// Titles from here on are not in the library.
const NEW: u64 = 1 << 32;

impl Workload {
    /// Requests without end.
    pub fn requests(self, seed: u64) -> impl Iterator<Item = Request> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut choose = match self {
            Self::Zipf => fixed(),
            Self::Fading => fading(),
            Self::Live => live(),
            Self::Hourly => hourly(),
            Self::Abandon => abandon(),
            Self::Scan => scan(),
        };
        (0..).map(move |position| {
            let (title, segment) = choose(position, &mut random);
            let title = numbered(title).0;
            let time = Duration::from_micros(position * (1_000_000 / REQUESTS_A_SECOND));
            Request::new(
                time,
                numbered(title.wrapping_add(segment)),
                RENDITIONS[(title % 3) as usize],
            )
        })
    }
}

fn seconds(position: u64) -> u64 {
    position / REQUESTS_A_SECOND
}

fn fixed() -> Choice {
    let library = Zipf::new(LIBRARY, 0.8, 5.0);
    Box::new(move |_, random| (random.sample(&library), 0))
}

fn fading() -> Choice {
    let (titles, interval, peak) = (200, 300.0, 1200.0);
    let appeal = Zipf::new(titles, 1.0, 0.0);
    Box::new(move |position, random| {
        let age = peak * (exponential(random) + exponential(random));
        let release = (NEW as f64 + (seconds(position) as f64 - age) / interval) as u64;
        (release * titles as u64 + random.sample(&appeal), 0)
    })
}

fn live() -> Choice {
    let (channels, mut library, segment_seconds) = (Zipf::new(20, 1.0, 0.0), fixed(), 6.0);
    Box::new(move |position, random| {
        if random.random() {
            return library(position, random);
        }
        // One viewer in ten has paused or rewound.
        let lag = exponential(random)
            * if random.random_ratio(1, 10) {
                300.0
            } else {
                10.0
            };
        (
            NEW + random.sample(&channels),
            (NEW as f64 + (seconds(position) as f64 - lag) / segment_seconds) as u64,
        )
    })
}

fn hourly() -> Choice {
    let mut titles: Vec<u64> = (0..10_000).collect();
    let (ranks, mut hour) = (Zipf::new(titles.len(), 0.8, 5.0), 0);
    Box::new(move |position, random| {
        if seconds(position) / 3600 > hour {
            hour += 1;
            titles
                .iter_mut()
                .filter(|_| random.random())
                .for_each(|title| *title += NEW);
        }
        (titles[random.sample(&ranks) as usize], 0)
    })
}

fn abandon() -> Choice {
    let (titles, segments, mut viewers) = (Zipf::new(1000, 0.8, 2.0), 100, [None; 100]);
    Box::new(move |position, random| {
        let viewer = &mut viewers[position as usize % 100];
        let (title, segment) = viewer.unwrap_or_else(|| (random.sample(&titles), 0));
        let stays =
            segment + 1 < segments && random.random_bool(if segment < 5 { 0.85 } else { 0.98 });
        *viewer = stays.then_some((title, segment + 1));
        (title, segment)
    })
}

fn scan() -> Choice {
    let (mut library, mut crawled) = (fixed(), 0);
    Box::new(move |position, random| {
        if seconds(position) % 3600 < 2700 || random.random_ratio(1, 5) {
            return library(position, random);
        }
        // It goes round an archive that is as large as the library.
        crawled += 1;
        (NEW + crawled % LIBRARY as u64, 0)
    })
}
