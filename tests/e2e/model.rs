//! Seeded random ranges, stalls, aborts, evictions, purges and replacements. Every response must be
//! the exact bytes of one version that no acknowledged purge rules out, or a detectable failure.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const FILES: usize = 6;
const VIEWERS: usize = 5;
const STEPS: usize = 150;

/// The model: for each file, the range of versions that a viewer may receive.
#[derive(Default)]
struct Versions {
    /// The version at the origin.
    current: [AtomicU64; FILES],
    /// The oldest version that may still be served, given the acknowledged purges.
    oldest_allowed: [AtomicU64; FILES],
}

fn file_size(file: usize, version: u64) -> u64 {
    let base = [700_000, 700_000, 300_000, 64 * KIB, 900, 450_000][file];
    // The size changes with every second version.
    base + version / 2 % 2 * 1001
}

/// Handles an origin request, with random faults. File 1 has no validator, file 2 no range support
/// and file 5 no Content-Length.
fn serve(exchange: &mut Exchange, versions: &Versions, random: &Mutex<StdRng>) {
    let index: usize = exchange.request.target[1..].parse().unwrap();
    let version = versions.current[index].load(SeqCst);
    let (fault, cut) = {
        let mut random = random.lock().unwrap();
        (random.random_range(0..40), random.random_range(0..200_000))
    };
    let size = file_size(index, version);
    let version_header = format!("X-Version: {version}");
    let file = film(size).version(version).with(&version_header);
    let file = match index {
        1 => file.etag(None),
        2 => file.without_ranges(),
        _ => file,
    };
    match fault {
        0 => exchange.close(),
        1 => exchange.response(503, &[], ""),
        2 | 3 => exchange.file(&file.cut_after(cut)),
        4 if index == 0 => exchange.file(&file.without_ranges()),
        _ if index == 5 => {
            exchange.head(200, &[FRESH, &version_header, "Transfer-Encoding: chunked"]);
            for chunk in content(version, 0..size).chunks(50_000) {
                exchange.chunk(chunk);
            }
            exchange.chunk(b"");
        }
        _ => exchange.file(&file),
    }
}

/// Checks a response against the model, and tells whether it was complete.
fn check(
    response: &Response,
    file: usize,
    requested: &std::ops::Range<u64>,
    oldest_allowed: u64,
) -> bool {
    if response.status == 0 || response.status >= 500 {
        return false;
    }
    if response.status == 416 {
        assert!(requested.start >= file_size(file, 0), "{response}");
        return true;
    }
    let version: u64 = response.header("x-version").parse().unwrap();
    let size = file_size(file, version);
    let span = if response.status == 206 {
        requested.start..requested.end.min(size)
    } else {
        0..size
    };
    assert!(
        version >= oldest_allowed,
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
    let is_correct = if response.is_whole {
        response.body == expected
    } else {
        expected.starts_with(&response.body)
    };
    assert!(is_correct, "/{file} {requested:?}: {response}");
    response.is_whole
}

/// Takes one viewer's random steps. Returns, for each response that it read to the end, whether
/// that response was complete.
fn run_viewer(nodes: &[Node], versions: &Versions, seed: u64) -> Vec<bool> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut stalled = Vec::new();
    let mut outcomes = Vec::new();
    for _ in 0..STEPS {
        let file = random.random_range(0..FILES);
        let node = &nodes[random.random_range(0..nodes.len())];
        let start = random.random_range(0..file_size(file, 2));
        let requested = start..start + random.random_range(1..400_000);
        let range = if random.random_bool(0.7) {
            format!("Range: bytes={start}-{}", requested.end - 1)
        } else {
            "A: b".to_owned()
        };
        let oldest_allowed = versions.oldest_allowed[file].load(SeqCst);
        let open = || node.open(&format!("/{file}"), &[&range]);
        match random.random_range(0..30) {
            // Replace the file at the origin.
            0 => {
                versions.current[file].fetch_add(1, SeqCst);
            }
            // Replace it and purge it.
            1 => {
                let version = versions.current[file].fetch_add(1, SeqCst) + 1;
                let is_soft = random.random_bool(0.3);
                let purge = format!(r#"{{"url": "/{file}", "soft": {is_soft}}}"#);
                if node.purge(&purge).status == 200 {
                    versions.oldest_allowed[file].fetch_max(version, SeqCst);
                }
            }
            // Abort a request.
            2..5 => {
                open().read_to(random.random_range(0..9000));
            }
            // Stall a request.
            5..8 => stalled.push((open(), file, requested, oldest_allowed)),
            // Resume a stalled request.
            8..10 => {
                if let Some((mut stream, file, requested, oldest_allowed)) = stalled.pop() {
                    outcomes.push(check(&stream.response(), file, &requested, oldest_allowed));
                }
            }
            _ => outcomes.push(check(&open().response(), file, &requested, oldest_allowed)),
        }
    }
    outcomes
}

/// Runs all viewers at once against the nodes that `start` returns.
fn run_model(seed: u64, start: impl FnOnce(&Origin) -> (Vec<Node>, Option<Cluster>)) {
    let versions = Arc::<Versions>::default();
    let random = Mutex::new(StdRng::seed_from_u64(seed));
    let origin_versions = versions.clone();
    let origin = Origin::start(move |exchange| serve(exchange, &origin_versions, &random));
    let (nodes, _cluster) = start(&origin);
    let outcomes = crowd(VIEWERS, |viewer| {
        run_viewer(&nodes, &versions, seed * 100 + viewer as u64)
    });
    let outcomes = outcomes.concat();
    let read = outcomes.len();
    let whole = outcomes.iter().filter(|&&is_whole| is_whole).count();
    assert!(
        whole * 10 >= read * 9,
        "only {whole} of {read} responses were complete"
    );
    for node in &nodes {
        node.wait_for_fills();
        assert!(node.metric("memory_used_bytes") <= MIB && node.metric("evictions") > 0);
    }
}

const SMALL_CACHE: &str = "--memory 1MiB --slice-size 64KiB";

#[test]
fn one_node_under_each_policy() {
    for (seed, policy) in (1..).zip(["hc-lru", "hc-lru-classic", "lru"]) {
        run_model(seed, |origin| {
            let node = Node::with(origin, &format!("{SMALL_CACHE} --policy {policy}"));
            (vec![node], None)
        });
    }
}

#[test]
fn one_node_with_a_disk() {
    let folder = tempfile::tempdir().unwrap();
    run_model(4, |origin| {
        let flags = format!(
            "{SMALL_CACHE} --disk {} --disk-size 64MiB",
            folder.path().display()
        );
        (vec![Node::with(origin, &flags)], None)
    });
}

#[test]
fn a_cluster() {
    for (seed, flags) in [(5, "--relay tree"), (6, "--query flood")] {
        run_model(seed, |origin| {
            let cluster = Cluster::before(origin);
            let nodes = cluster.form::<3>(&format!("{SMALL_CACHE} {flags}"));
            (nodes.into(), Some(cluster))
        });
    }
}

#[test]
fn a_cluster_under_each_placement() {
    for (seed, placement) in (7..).zip(["group", "chain", "budget"]) {
        run_model(seed, |origin| {
            let cluster = Cluster::with(origin, "--slot 100ms");
            let flags = format!("{SMALL_CACHE} --placement {placement} --block-slices 2");
            let nodes = cluster.form::<3>(&flags);
            (nodes.into(), Some(cluster))
        });
    }
}
