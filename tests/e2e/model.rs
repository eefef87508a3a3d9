//! Seeded random ranges, stalls, aborts, evictions, purges and replacements. Every response is the exact
//! bytes of one version that no acknowledged purge rules out, or a failure that shows.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const FILES: usize = 6;
const VIEWERS: usize = 5;
const STEPS: usize = 150;

#[derive(Default)]
struct World {
    /// The version at the origin, and the least that may still be served.
    current: [AtomicU64; FILES],
    least: [AtomicU64; FILES],
}

fn size_of(file: usize, version: u64) -> u64 {
    [700_000, 700_000, 300_000, 64 * KIB, 900, 450_000][file] + version / 2 % 2 * 1001
}

/// The files differ in what the origin offers: a validator, ranges, a length.
fn serve(x: &mut Exchange, world: &World, random: &Mutex<StdRng>) {
    let index: usize = x.request.target[1..].parse().unwrap();
    let version = world.current[index].load(SeqCst);
    let (fault, cut) = {
        let mut random = random.lock().unwrap();
        (random.random_range(0..40), random.random_range(0..200_000))
    };
    let (size, marked) = (size_of(index, version), format!("X-Version: {version}"));
    let file = film(size).version(version).with(&marked);
    let file = match index {
        1 => file.etag(None),
        2 => file.without_ranges(),
        _ => file,
    };
    match fault {
        0 => x.close(),
        1 => x.response(503, &[], ""),
        2 | 3 => x.file(&file.cut_after(cut)),
        4 if index == 0 => x.file(&file.without_ranges()),
        _ if index == 5 => {
            x.head(200, &[FRESH, &marked, "Transfer-Encoding: chunked"]);
            content(version, 0..size)
                .chunks(50_000)
                .chain([&[][..]])
                .for_each(|chunk| x.chunk(chunk));
        }
        _ => x.file(&file),
    }
}

/// Tells whether the response was whole.
fn check(response: &Response, file: usize, asked: &std::ops::Range<u64>, least: u64) -> bool {
    if response.status == 0 || response.status >= 500 {
        return false;
    }
    if response.status == 416 {
        assert!(asked.start >= size_of(file, 0), "{response}");
        return true;
    }
    let version: u64 = response.header("x-version").parse().unwrap();
    let size = size_of(file, version);
    let span = if response.status == 206 {
        asked.start..asked.end.min(size)
    } else {
        0..size
    };
    assert!(
        version >= least,
        "version {version} of /{file} had been purged: {response}"
    );
    assert!(
        response.status == 200
            || response
                .header("content-range")
                .starts_with(&format!("bytes {}-", span.start)),
        "{response}"
    );
    let expected = content(version, span);
    assert!(
        if response.is_whole {
            response.body == expected
        } else {
            expected.starts_with(&response.body)
        },
        "/{file} {asked:?}: {response}"
    );
    response.is_whole
}

/// Returns how many responses were read to their end, and how many of those were whole.
fn wander(nodes: &[Node], world: &World, seed: u64) -> (usize, usize) {
    let (mut random, mut stalled, mut outcomes) =
        (StdRng::seed_from_u64(seed), Vec::new(), Vec::new());
    for _ in 0..STEPS {
        let (file, node) = (
            random.random_range(0..FILES),
            &nodes[random.random_range(0..nodes.len())],
        );
        let start = random.random_range(0..size_of(file, 2));
        let asked = start..start + random.random_range(1..400_000);
        let range = if random.random_bool(0.7) {
            format!("Range: bytes={start}-{}", asked.end - 1)
        } else {
            "A: b".to_owned()
        };
        let least = world.least[file].load(SeqCst);
        let open = || node.open(&format!("/{file}"), &[&range]);
        match random.random_range(0..30) {
            0 => _ = world.current[file].fetch_add(1, SeqCst),
            1 => {
                let version = world.current[file].fetch_add(1, SeqCst) + 1;
                if node
                    .purge(&format!(
                        r#"{{"url": "/{file}", "soft": {}}}"#,
                        random.random_bool(0.3)
                    ))
                    .status
                    == 200
                {
                    world.least[file].fetch_max(version, SeqCst);
                }
            }
            2..5 => _ = open().read_to(random.random_range(0..9000)),
            5..8 => stalled.push((open(), file, asked, least)),
            8..10 => outcomes.extend(
                stalled
                    .pop()
                    .map(|(mut it, file, asked, least)| check(&it.response(), file, &asked, least)),
            ),
            _ => outcomes.push(check(&open().response(), file, &asked, least)),
        }
    }
    (
        outcomes.len(),
        outcomes.iter().filter(|&&whole| whole).count(),
    )
}

fn play(seed: u64, start: impl FnOnce(&Origin) -> (Vec<Node>, Option<Cluster>)) {
    let (world, random) = (
        Arc::<World>::default(),
        Mutex::new(StdRng::seed_from_u64(seed)),
    );
    let served = world.clone();
    let origin = Origin::start(move |x| serve(x, &served, &random));
    let (nodes, _cluster) = start(&origin);
    let counts = crowd(VIEWERS, |viewer| {
        wander(&nodes, &world, seed * 100 + viewer as u64)
    });
    let (read, whole) = counts
        .iter()
        .fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    assert!(
        whole * 10 >= read * 9,
        "only {whole} of {read} replies were whole"
    );
    for node in &nodes {
        node.wait_for_fills();
        assert!(node.metric("memory_used_bytes") <= MIB && node.metric("evictions") > 0);
    }
}

const SMALL: &str = "--memory 1MiB --slice-size 64KiB";

#[test]
fn one_node_under_each_policy() {
    for (seed, policy) in (1..).zip(["hc-lru", "hc-lru-classic", "lru"]) {
        play(seed, |origin| {
            (
                vec![Node::with(origin, &format!("{SMALL} --policy {policy}"))],
                None,
            )
        });
    }
}

#[test]
fn one_node_with_a_disk() {
    let folder = tempfile::tempdir().unwrap();
    play(4, |origin| {
        (
            vec![Node::with(
                origin,
                &format!(
                    "{SMALL} --disk {} --disk-size 64MiB",
                    folder.path().display()
                ),
            )],
            None,
        )
    });
}

#[test]
fn a_cluster() {
    for (seed, flags) in [(5, "--relay tree"), (6, "--query flood")] {
        play(seed, |origin| {
            let cluster = Cluster::before(origin);
            (
                cluster.form::<3>(&format!("{SMALL} {flags}")).into(),
                Some(cluster),
            )
        });
    }
}

#[test]
fn a_cluster_under_each_placement() {
    for (seed, placement) in (7..).zip(["group", "chain", "budget"]) {
        play(seed, |origin| {
            let cluster = Cluster::with(origin, "--slot 100ms");
            (
                cluster
                    .form::<3>(&format!("{SMALL} --placement {placement} --block-slices 2"))
                    .into(),
                Some(cluster),
            )
        });
    }
}
