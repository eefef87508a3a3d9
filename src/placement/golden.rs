//! Checks that title ids, on which nodes must agree, equal those that a released version announced
//! under the chain placement.

use super::blocks::Blocks;
use crate::http_cache::{Key, Slicing};

#[test]
fn files_and_playlists_have_their_released_titles() {
    let sample = include_str!("../../tests/golden/v1/wire/chain-titles.json");
    let titles: Vec<u64> = serde_json::from_str(sample).unwrap();
    let blocks = Blocks::new(Slicing { size: 4096 }, 2);
    let segments: Vec<_> = (0..12)
        .map(|number| Key::plain(&format!("/title/segment-{number}")))
        .collect();
    blocks.learn(&segments);
    assert!(titles.contains(&blocks.block_at(Key::plain("/film").fingerprint(), 0).title));
    assert!(titles.contains(&blocks.block_at(segments[0].fingerprint(), 0).title));
}
