//! The messages between spancast processes, and the HTTP plumbing that node and manager share.

mod auth;
mod frames;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod golden;
mod messages;
mod pool;
mod responses;
mod rpc;
mod server;
mod signed;
pub mod tls;

pub use auth::{Keys, Verifier};
pub use frames::{Frame, FrameReader, MAX_PRIVATE_DATA};
pub use messages::*;
pub use pool::{HomeRequest, PassHead, PoolStatus};
pub use responses::{ApiError, Json, health_routes, require_token};
pub use rpc::{CallError, RpcClient, http_client};
pub use server::{Service, accept, listen};
pub use signed::Signed;
