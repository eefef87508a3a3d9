//! What passes between spancast processes, and the HTTP plumbing that node and manager share.

mod caller;
mod frames;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod golden;
mod messages;
mod replies;
mod seal;
mod sealed;
mod server;
pub mod tls;

pub use caller::{CallError, Caller, http_client};
pub use frames::{Frame, FrameReader};
pub use messages::*;
pub use replies::{Json, Problem, health_routes, require_token};
pub use seal::{Gate, Keys};
pub use sealed::Sealed;
pub use server::{Service, accept, listen};

/// The version of every message and frame. Fields may be added within it, and are ignored by a
/// process that does not know them.
const WIRE_VERSION: &str = "1";
