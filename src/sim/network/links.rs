//! Links that carry one object at a time, in order of arrival. An object's first byte crosses a
//! link as soon as the objects before it have been sent.

use std::time::Duration;

/// One direction of a link.
#[derive(Clone, Copy, Default)]
struct Link {
    /// When the link will have sent everything that is queued.
    free_at: Duration,
    /// The number of the window in which an object last arrived.
    window_number: u128,
    /// The time that it takes to send all that arrived in that window.
    offered: Duration,
}

/// The queues of all links, and the peak load on any of them.
pub struct Links {
    links: Vec<Link>,
    bits_per_second: f64,
    /// The length of the windows over which load is measured.
    window: Duration,
    peak_offered: Duration,
}

impl Links {
    pub fn new(count: usize, bits_per_second: f64, window: Duration) -> Self {
        Self {
            links: vec![Link::default(); count],
            bits_per_second,
            window,
            peak_offered: Duration::ZERO,
        }
    }

    /// Empties the queues, and forgets the peak.
    pub fn reset(&mut self) {
        self.links.fill(Link::default());
        self.peak_offered = Duration::ZERO;
    }

    /// Queues an object on a link. Returns how long it waits for its turn.
    pub fn send(&mut self, link: usize, bytes: u64, now: Duration) -> Duration {
        let link = &mut self.links[link];
        let wait = link.free_at.saturating_sub(now);
        let send_time = Duration::from_secs_f64(bytes as f64 * 8.0 / self.bits_per_second);
        link.free_at = now + wait + send_time;

        let window_number = now.as_nanos() / self.window.as_nanos();
        if link.window_number != window_number {
            link.window_number = window_number;
            link.offered = Duration::ZERO;
        }
        link.offered += send_time;
        self.peak_offered = self.peak_offered.max(link.offered);
        wait
    }

    /// The most that any link was offered in one window, as a share of what it can carry.
    pub fn peak_use(&self) -> f64 {
        self.peak_offered.div_duration_f64(self.window)
    }
}
