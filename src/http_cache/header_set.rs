//! The headers that a route removes, by name or by the start of a name.

use http::{HeaderMap, HeaderName};

use super::forwarding::{CDN_LOOP, RANGE_AND_CONDITIONS};
use super::headers::remove_where;
use crate::config::is_reserved_header;

/// A set of header names, of which those that end in `*` are wildcards.
#[derive(Default)]
pub struct HeaderSet {
    names: Vec<HeaderName>,
    starts: Vec<String>,
}

impl HeaderSet {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a HeaderName>) -> Self {
        let mut set = Self::default();
        for name in names {
            match name.as_str().strip_suffix('*') {
                Some(start) => set.starts.push(start.to_owned()),
                None => set.names.push(name.clone()),
            }
        }
        set
    }

    /// A wildcard covers no header without which a response would be wrong, or a loop unseen.
    pub fn contains(&self, name: &HeaderName) -> bool {
        let is_needed =
            || is_reserved_header(name) || RANGE_AND_CONDITIONS.contains(name) || name == CDN_LOOP;
        self.names.contains(name)
            || (self
                .starts
                .iter()
                .any(|start| name.as_str().starts_with(start))
                && !is_needed())
    }

    /// Removes the headers of this set, except those that `is_kept` accepts.
    pub fn remove_from(&self, headers: &mut HeaderMap, is_kept: impl Fn(&HeaderName) -> bool) {
        if !self.starts.is_empty() {
            return remove_where(headers, |name| self.contains(name) && !is_kept(name));
        }
        for name in self.names.iter().filter(|name| !is_kept(name)) {
            headers.remove(name);
        }
    }
}
