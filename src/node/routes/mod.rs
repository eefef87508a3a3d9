//! Routes: matching a request to its origin and rules. A reload replaces all routes, but a request
//! keeps those that it began with.

mod access;
mod answer;
mod header_rules;
mod route;
mod route_match;
mod table;

pub use route::Route;
pub use route_match::{RouteMatch, begin_entry};
pub use table::{Routes, host_of};
