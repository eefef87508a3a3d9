//! Settings. Each is defined once, as a flag, and so gets a key in the file and a variable.

mod layers;
mod manager;
mod node;
mod security;
mod text;
mod values;

pub use layers::with_variables_and_file;
pub use manager::{ClientNetwork, ManagerSettings};
pub use node::{ClusterSettings, Limits, NodeSettings};
pub use security::{Secret, Secrets, Security};
pub use text::read_text;
pub use values::{BaseUrl, alpha};
