//! When each period starts and how long it lasts (§5.3.2.1).

use std::time::{Duration, SystemTime};

use roxmltree::Node;

use super::values::{date, duration};
use super::xml::{children, remote_url};

/// The `xlink:href` of an element that is to be removed (§5.5.3).
pub(super) const RESOLVE_TO_ZERO: &str = "urn:mpeg:dash:resolve-to-zero:2013";
/// How far behind the live edge segments are listed, if the manifest does not say.
const DEFAULT_WINDOW: Duration = Duration::from_secs(60);

/// A `Period` element and its timing.
pub(super) struct Period<'a> {
    pub(super) element: Node<'a, 'a>,
    pub(super) length: Option<Duration>,
    /// In a live manifest, the time of day at which it starts.
    pub(super) live_start: Option<SystemTime>,
    /// In a live manifest, how long a segment stays available.
    pub(super) window: Duration,
}

pub(super) fn periods<'a>(root: Node<'a, 'a>) -> Vec<Period<'a>> {
    let elements: Vec<_> = children(root, "Period")
        .filter(|&period| remote_url(period) != Some(RESOLVE_TO_ZERO))
        .collect();
    let availability_start = date(root, "availabilityStartTime");
    let window = duration(root, "timeShiftBufferDepth").unwrap_or(DEFAULT_WINDOW);
    let first_start = elements.first().and_then(|&it| duration(it, "start"));
    let mut presentation_end = duration(root, "mediaPresentationDuration");
    // A recording that is cut from a live stream may keep its start, and give only its own length.
    if let (Some(start), Some(length)) = (first_start, presentation_end)
        && length <= start
    {
        presentation_end = start.checked_add(length);
    }

    let mut periods = Vec::new();
    let mut previous_end = Some(Duration::ZERO);
    for (position, &element) in elements.iter().enumerate() {
        let start = duration(element, "start").or(previous_end);
        let end = match elements.get(position + 1) {
            Some(&next) => duration(next, "start"),
            None => presentation_end,
        };
        let until_end = start.zip(end).map(|(start, end)| end.saturating_sub(start));
        let stated = duration(element, "duration");
        let length = stated.into_iter().chain(until_end).min();
        previous_end = start
            .zip(length)
            .and_then(|(start, length)| start.checked_add(length));
        let live_start = availability_start
            .zip(start)
            .and_then(|(time, start)| time.checked_add(start));
        periods.push(Period {
            element,
            length,
            live_start,
            window,
        });
    }
    periods
}
