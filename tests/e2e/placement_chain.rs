//! `--placement chain`.

use crate::harness::*;
use crate::placement::{SLICE, SLICES, metric_per_node, number_in, wait_until_idle};

const BLOCK: u64 = 2 * SLICE;
const BLOCKS: u64 = 12;

/// A title of twelve blocks, served as one file or as HLS segments.
#[derive(Clone, Copy, Debug)]
enum Title {
    File,
    Segments,
}

impl Title {
    fn origin() -> Origin {
        let playlist: String = (0..2 * BLOCKS)
            .map(|number| format!("#EXTINF:4,\n{number}\n"))
            .collect();
        let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{playlist}#EXT-X-ENDLIST\n");
        Origin::start(
            move |exchange| match exchange.request.target.rsplit('/').next().unwrap() {
                "index.m3u8" => exchange.response(200, &[FRESH], &playlist),
                "film" => exchange.file(&film(BLOCKS * BLOCK)),
                _ => exchange.file(&film(SLICE).version(number_in(&exchange.request.target))),
            },
        )
    }

    /// Requests one block of the title `name`, as a player would.
    fn play(self, node: &Node, name: &str, block: u64) {
        let span = block * BLOCK..(block + 1) * BLOCK;
        match self {
            Self::File => {
                node.range(&format!("/{name}/film"), span.clone())
                    .expect_range(1, span, BLOCKS * BLOCK);
            }
            Self::Segments => {
                if block == 0 {
                    let known = node.metric("placement_segments");
                    let playlist = node.get(&format!("/{name}/index.m3u8"));
                    let is_new = !playlist.expect(200).header("cache-status").contains("hit");
                    eventually("the playlist is read", || {
                        !is_new || node.metric("placement_segments") > known
                    });
                }
                for segment in 2 * block..2 * block + 2 {
                    node.get(&format!("/{name}/{segment}"))
                        .expect_file(segment, SLICE);
                }
            }
        }
    }
}

fn form_chain<const N: usize>(cluster: &Cluster, flags: &str) -> [Node; N] {
    let nodes = cluster.form(&format!(
        "--placement chain {SLICES} --block-slices 2 --window 64KiB {flags}"
    ));
    wait_until_idle(&nodes);
    nodes
}

/// Plays `blocks` on one node, and returns how many blocks the origin sent for them.
fn cost(
    title: Title,
    name: &str,
    blocks: std::ops::Range<u64>,
    node_index: usize,
    nodes: &[Node],
    origin: &Origin,
) -> u64 {
    let before = origin.sent();
    for block in blocks {
        title.play(&nodes[node_index], name, block);
        wait_until_idle(nodes);
    }
    ((origin.sent() - before) / SLICE).div_ceil(BLOCK / SLICE)
}

#[test]
fn the_prefix_grows_by_one_block_for_each_node_that_gets_a_request() {
    for title in [Title::File, Title::Segments] {
        let origin = Title::origin();
        let cluster = Cluster::before(&origin);
        let nodes = form_chain::<3>(&cluster, "");
        // A node's own block is in the prefix once a viewer's request has fetched it.
        let costs = [2, 2, 0, 1, 1]
            .map(|node_index| cost(title, "x", 0..BLOCKS, node_index, &nodes, &origin));
        assert_eq!(
            (costs, metric_per_node(&nodes, "placement_blocks")),
            ([12, 11, 11, 10, 9], [1; 3]),
            "{title:?}"
        );
        let sent_to_peers = metric_per_node(&nodes, "peer_supplied_bytes");
        for (block, node_index) in [(0, 2), (1, 0), (2, 1)] {
            title.play(&nodes[node_index], "x", block);
        }
        assert_eq!(
            metric_per_node(&nodes, "peer_supplied_bytes"),
            sent_to_peers,
            "the k-th node to get a request owns the k-th block"
        );
    }
}

#[test]
fn staggered_viewers_cost_one_stream_for_each_prefix_of_stagger() {
    const VIEWERS: u64 = 8;
    for title in [Title::File, Title::Segments] {
        let origin = Title::origin();
        let cluster = Cluster::before(&origin);
        let nodes = form_chain::<3>(&cluster, "");
        // Each viewer starts one block after the previous one, and the prefix is three blocks.
        for step in 0..BLOCKS + VIEWERS {
            for viewer in (0..VIEWERS)
                .rev()
                .filter(|&viewer| (viewer..viewer + BLOCKS).contains(&step))
            {
                let node = &nodes[viewer as usize % 3];
                let block = step - viewer;
                title.play(node, "x", block);
            }
            wait_until_idle(&nodes);
        }
        let blocks = origin.sent() / BLOCK;
        assert!(
            blocks <= 3 + VIEWERS.div_ceil(3) * (BLOCKS - 3),
            "{title:?}: {blocks} blocks"
        );
        assert_eq!(
            metric_per_node(&nodes, "placement_blocks"),
            [1; 3],
            "the buffered blocks are released"
        );
    }
}

#[test]
fn a_full_node_evicts_a_last_block_and_keeps_a_first() {
    let origin = Title::origin();
    let cluster = Cluster::before(&origin);
    let nodes = form_chain::<2>(&cluster, "--keep-size 300KiB");
    for (name, node_index) in [
        ("first", 0),
        ("first", 1),
        ("last", 1),
        ("last", 0),
        ("new", 0),
    ] {
        cost(Title::File, name, 0..3, node_index, &nodes, &origin);
    }
    let block_cost = |(name, block)| cost(Title::File, name, block..block + 1, 0, &nodes, &origin);
    assert_eq!(
        [("last", 1), ("first", 0), ("first", 1), ("new", 0)].map(block_cost),
        [1, 0, 0, 0]
    );
}
