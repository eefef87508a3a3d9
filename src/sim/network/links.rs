//! Links that carry one object at a time, in the order of arrival. An object's first byte goes on
//! as soon as its turn comes.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
struct Link {
    free_at: Duration,
    window: u128,
    /// The time that it takes to send all that arrived in that window.
    offered: Duration,
}

pub struct Links {
    links: Vec<Link>,
    bits_a_second: f64,
    window: Duration,
    most_offered: Duration,
}

impl Links {
    pub fn new(count: usize, bits_a_second: f64, window: Duration) -> Self {
        Self {
            links: vec![Link::default(); count],
            bits_a_second,
            window,
            most_offered: Duration::ZERO,
        }
    }

    /// Returns how long the object waits for its turn.
    pub fn send(&mut self, link: usize, bytes: u64, now: Duration) -> Duration {
        let (link, window) = (
            &mut self.links[link],
            now.as_nanos() / self.window.as_nanos(),
        );
        let (wait, takes) = (
            link.free_at.saturating_sub(now),
            Duration::from_secs_f64(bytes as f64 * 8.0 / self.bits_a_second),
        );
        link.free_at = now + wait + takes;
        link.offered = takes
            + if link.window == window {
                link.offered
            } else {
                Duration::ZERO
            };
        link.window = window;
        self.most_offered = self.most_offered.max(link.offered);
        wait
    }

    /// The most that any link was offered in one window, as a share of what it can carry.
    pub fn peak_use(&self) -> f64 {
        self.most_offered.div_duration_f64(self.window)
    }
}
