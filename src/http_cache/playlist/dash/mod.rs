//! DASH manifests (ISO/IEC 23009-1).

mod addressing;
mod base_urls;
mod periods;
mod reader;
mod representation;
mod template;
mod timeline;
mod values;
mod xml;

pub(super) use self::reader::read;
