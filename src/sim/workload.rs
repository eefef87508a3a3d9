//! Generated requests for video segments. Time passes at a fixed number of requests a second.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::request::{Request, numbered};
use super::zipf::{Zipf, exponential};

const REQUESTS_PER_SECOND: u64 = 25;
const LIBRARY_SIZE: usize = 50_000;
/// A title's segments are all of one of these sizes.
const SEGMENT_SIZES: [u64; 3] = [512 << 10, 1 << 20, 2 << 20];

/// A pattern of generated requests.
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

/// A function from a request's position to its title and segment.
type Generator = Box<dyn FnMut(u64, &mut Xoshiro256PlusPlus) -> (u64, u64)>;

/// Titles from here on are not in the library.
const FIRST_NEW_TITLE: u64 = 1 << 32;

impl Workload {
    /// An endless stream of requests.
    pub fn requests(self, seed: u64) -> impl Iterator<Item = Request> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut generate = match self {
            Self::Zipf => fixed(),
            Self::Fading => fading(),
            Self::Live => live(),
            Self::Hourly => hourly(),
            Self::Abandon => abandon(),
            Self::Scan => scan(),
        };
        (0..).map(move |position| {
            let (title, segment) = generate(position, &mut random);
            let title = numbered(title).0;
            let time = Duration::from_micros(position * (1_000_000 / REQUESTS_PER_SECOND));
            Request::new(
                time,
                numbered(title.wrapping_add(segment)),
                SEGMENT_SIZES[(title % 3) as usize],
            )
        })
    }
}

fn seconds(position: u64) -> u64 {
    position / REQUESTS_PER_SECOND
}

fn fixed() -> Generator {
    let library = Zipf::new(LIBRARY_SIZE, 0.8, 5.0);
    Box::new(move |_, random| (random.sample(&library), 0))
}

fn fading() -> Generator {
    let titles = 200;
    let release_interval = 300.0;
    let peak_age = 1200.0;
    let popularity = Zipf::new(titles, 1.0, 0.0);
    Box::new(move |position, random| {
        let age = peak_age * (exponential(random) + exponential(random));
        let release =
            (FIRST_NEW_TITLE as f64 + (seconds(position) as f64 - age) / release_interval) as u64;
        (release * titles as u64 + random.sample(&popularity), 0)
    })
}

fn live() -> Generator {
    let channels = Zipf::new(20, 1.0, 0.0);
    let mut library = fixed();
    let segment_seconds = 6.0;
    Box::new(move |position, random| {
        if random.random() {
            return library(position, random);
        }
        let lag_in_means = exponential(random);
        // One viewer in ten has paused or rewound.
        let mean_lag = if random.random_ratio(1, 10) {
            300.0
        } else {
            10.0
        };
        let playhead = seconds(position) as f64 - lag_in_means * mean_lag;
        let title = FIRST_NEW_TITLE + random.sample(&channels);
        let segment = (FIRST_NEW_TITLE as f64 + playhead / segment_seconds) as u64;
        (title, segment)
    })
}

fn hourly() -> Generator {
    let mut titles: Vec<u64> = (0..10_000).collect();
    let ranks = Zipf::new(titles.len(), 0.8, 5.0);
    let mut hour = 0;
    Box::new(move |position, random| {
        if seconds(position) / 3600 > hour {
            hour += 1;
            for title in &mut titles {
                if random.random() {
                    *title += FIRST_NEW_TITLE;
                }
            }
        }
        (titles[random.sample(&ranks) as usize], 0)
    })
}

fn abandon() -> Generator {
    let titles = Zipf::new(1000, 0.8, 2.0);
    let segments = 100;
    let mut viewers = [None; 100];
    Box::new(move |position, random| {
        let viewer = &mut viewers[position as usize % 100];
        let (title, segment) = viewer.unwrap_or_else(|| (random.sample(&titles), 0));
        let stays =
            segment + 1 < segments && random.random_bool(if segment < 5 { 0.85 } else { 0.98 });
        *viewer = stays.then_some((title, segment + 1));
        (title, segment)
    })
}

fn scan() -> Generator {
    let mut library = fixed();
    let mut crawled = 0;
    Box::new(move |position, random| {
        if seconds(position) % 3600 < 2700 || random.random_ratio(1, 5) {
            return library(position, random);
        }
        // The crawler cycles through an archive that is as large as the library.
        crawled += 1;
        (FIRST_NEW_TITLE + crawled % LIBRARY_SIZE as u64, 0)
    })
}
