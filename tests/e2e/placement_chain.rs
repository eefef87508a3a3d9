//! `--placement chain`.

use crate::harness::*;
use crate::placement::{SLICE, SLICES, come_to_rest, each, number_in};

const BLOCK: u64 = 2 * SLICE;
const BLOCKS: u64 = 12;

/// A title of twelve blocks, in either form.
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
            move |x| match x.request.target.rsplit('/').next().unwrap() {
                "index.m3u8" => x.response(200, &[FRESH], &playlist),
                "film" => x.file(&film(BLOCKS * BLOCK)),
                _ => x.file(&film(SLICE).version(number_in(&x.request.target))),
            },
        )
    }

    fn play(self, node: &Node, name: &str, block: u64) {
        let span = block * BLOCK..(block + 1) * BLOCK;
        match self {
            Self::File => {
                _ = node
                    .range(&format!("/{name}/film"), span.clone())
                    .expect_range(1, span, BLOCKS * BLOCK)
            }
            Self::Segments => {
                if block == 0 {
                    let known = node.metric("placement_segments");
                    let is_new = !node
                        .get(&format!("/{name}/index.m3u8"))
                        .expect(200)
                        .header("cache-status")
                        .contains("hit");
                    eventually("the playlist is read", || {
                        !is_new || node.metric("placement_segments") > known
                    });
                }
                (2 * block..2 * block + 2)
                    .for_each(|it| _ = node.get(&format!("/{name}/{it}")).expect_file(it, SLICE));
            }
        }
    }
}

fn chained<const N: usize>(cluster: &Cluster, flags: &str) -> [Node; N] {
    let nodes = cluster.form(&format!(
        "--placement chain {SLICES} --block-slices 2 --window 64KiB {flags}"
    ));
    come_to_rest(&nodes);
    nodes
}

/// The blocks that the origin sends while one viewer plays these.
fn cost(
    title: Title,
    name: &str,
    blocks: std::ops::Range<u64>,
    at: usize,
    nodes: &[Node],
    origin: &Origin,
) -> u64 {
    let before = origin.sent();
    for block in blocks {
        title.play(&nodes[at], name, block);
        come_to_rest(nodes);
    }
    ((origin.sent() - before) / SLICE).div_ceil(BLOCK / SLICE)
}

#[test]
fn the_prefix_grows_by_one_block_for_each_node_that_is_asked() {
    for title in [Title::File, Title::Segments] {
        let origin = Title::origin();
        let cluster = Cluster::before(&origin);
        let nodes = chained::<3>(&cluster, "");
        // A node's own block is in the prefix once a viewer has brought it.
        let costs = [2, 2, 0, 1, 1].map(|at| cost(title, "x", 0..BLOCKS, at, &nodes, &origin));
        assert_eq!(
            (costs, each(&nodes, "placement_blocks")),
            ([12, 11, 11, 10, 9], [1; 3]),
            "{title:?}"
        );
        let supplied = each(&nodes, "peer_supplied_bytes");
        [0, 1, 2]
            .into_iter()
            .for_each(|block| title.play(&nodes[[2, 0, 1][block as usize]], "x", block));
        assert_eq!(
            each(&nodes, "peer_supplied_bytes"),
            supplied,
            "the k-th node to be asked has the k-th block"
        );
    }
}

#[test]
fn staggered_viewers_cost_one_stream_for_each_prefix_of_stagger() {
    const VIEWERS: u64 = 8;
    for title in [Title::File, Title::Segments] {
        let origin = Title::origin();
        let cluster = Cluster::before(&origin);
        let nodes = chained::<3>(&cluster, "");
        // Each starts a block after the last, and the prefix is three blocks.
        for step in 0..BLOCKS + VIEWERS {
            for viewer in (0..VIEWERS)
                .rev()
                .filter(|&viewer| (viewer..viewer + BLOCKS).contains(&step))
            {
                let (node, block) = (&nodes[viewer as usize % 3], step - viewer);
                title.play(node, "x", block);
            }
            come_to_rest(&nodes);
        }
        let blocks = origin.sent() / BLOCK;
        assert!(
            blocks <= 3 + VIEWERS.div_ceil(3) * (BLOCKS - 3),
            "{title:?}: {blocks} blocks"
        );
        assert_eq!(
            each(&nodes, "placement_blocks"),
            [1; 3],
            "the trails are let go"
        );
    }
}

#[test]
fn a_full_node_gives_up_a_last_block_and_keeps_a_first() {
    let origin = Title::origin();
    let cluster = Cluster::before(&origin);
    let nodes = chained::<2>(&cluster, "--keep-size 300KiB");
    for (name, at) in [
        ("first", 0),
        ("first", 1),
        ("last", 1),
        ("last", 0),
        ("new", 0),
    ] {
        cost(Title::File, name, 0..3, at, &nodes, &origin);
    }
    let lacking = |(name, block)| cost(Title::File, name, block..block + 1, 0, &nodes, &origin);
    assert_eq!(
        [("last", 1), ("first", 0), ("first", 1), ("new", 0)].map(lacking),
        [1, 0, 0, 0]
    );
}
