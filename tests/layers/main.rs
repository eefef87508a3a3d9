//! Holds the source to the structure that docs/architecture.md draws.

#![allow(clippy::unwrap_used, reason = "a panic is how a test's helper fails")]

mod circles;
mod rows;
mod sources;
