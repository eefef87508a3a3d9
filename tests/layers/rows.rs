//! Imports point down, and only the layers above the pure ones have sockets and clocks.

use std::collections::BTreeSet;

use crate::sources::{Source, sources};

/// From the top. The fuzzer is only in tests.
const ROWS: [&[&str]; 8] = [
    &["cli"],
    &["node", "manager", "client", "sim"],
    &["fetch", "placement"],
    &["store", "wire"],
    &["plan"],
    &["http_cache", "eviction", "overlay"],
    &["config", "telemetry", "support"],
    &["fuzz"],
];
const PURE: [&str; 4] = ["plan", "http_cache", "eviction", "overlay"];
const SIDEWAYS: [(&str, &str); 3] = [
    ("placement", "fetch"),
    ("overlay", "eviction"),
    ("config", "telemetry"),
];
const IMPURE: [&str; 10] = [
    "crate::support",
    "tokio",
    "hyper",
    "reqwest",
    "axum",
    "std::fs",
    "TcpStream",
    "UdpSocket",
    "::now()",
    ".elapsed()",
];

fn row(module: &str) -> usize {
    ROWS.iter()
        .position(|row| row.contains(&module))
        .unwrap_or_else(|| panic!("{module} is in no layer"))
}

fn may_import(importer: &str, imported: &str) -> bool {
    let is_below =
        row(imported) > row(importer) && (importer != "sim" || row(imported) >= row("plan"));
    is_below || importer == imported || SIDEWAYS.contains(&(importer, imported))
}

/// The top modules that a file names, in its tests too.
fn imported(source: &Source) -> BTreeSet<String> {
    let paths = source.paths_in(&source.code, &BTreeSet::new());
    let tops = paths.into_iter().filter_map(|path| path.into_iter().next());
    tops.filter(|top| ROWS.concat().contains(&top.as_str()))
        .collect()
}

#[test]
fn imports_point_down_and_the_pure_layers_have_no_sockets_or_clocks() {
    let mut faults = Vec::new();
    let mut modules = BTreeSet::new();
    for source in sources() {
        let module = source.module[0].as_str();
        modules.insert(module.to_owned());
        for imported in imported(&source)
            .iter()
            .filter(|imported| !may_import(module, imported))
        {
            faults.push(format!("{} uses {imported}", source.file));
        }
        for word in IMPURE
            .iter()
            .filter(|&word| PURE.contains(&module) && source.code.contains(word))
        {
            faults.push(format!("{} uses {word}", source.file));
        }
    }
    assert_eq!(faults, [""; 0]);
    assert_eq!(
        modules,
        ROWS.concat().into_iter().map(str::to_owned).collect()
    );
}

#[test]
fn a_miss_and_its_placement_keep_time_by_tokios_clock() {
    for source in sources()
        .iter()
        .filter(|source| ["fetch", "placement"].contains(&source.module[0].as_str()))
    {
        let mut imports = source
            .code
            .lines()
            .filter(|line| line.contains("std::time::"));
        assert!(
            !imports.any(|line| line.contains("Instant")),
            "{} uses std's Instant",
            source.file
        );
    }
}

#[test]
fn every_spelling_of_an_import_is_seen() {
    let text = "use crate::{node, wire::{a, b}}; use super::super::cli::X; fn f() { crate::sim::g(super::fetch) }";
    assert_eq!(
        Vec::from_iter(imported(&Source::new("store/a.rs", text))),
        ["cli", "node", "sim", "store", "wire"]
    );
    assert!(may_import("fetch", "store") && !may_import("store", "fetch"));
    assert!(may_import("placement", "fetch") && !may_import("fetch", "placement"));
    assert!(
        !may_import("node", "manager")
            && !may_import("sim", "store")
            && !may_import("config", "overlay")
    );
}
