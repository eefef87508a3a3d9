//! Imports point down, as docs/architecture.md draws them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. The fuzzer is only in tests.
const ROWS: [&[&str]; 7] = [
    &["cli"],
    &["node", "manager", "client", "sim"],
    &["fetch"],
    &["store", "wire"],
    PURE,
    &["config", "telemetry"],
    &["fuzz"],
];
const PURE: &[&str] = &["http_cache", "eviction", "overlay"];
const SIDEWAYS: [(&str, &str); 2] = [("overlay", "eviction"), ("config", "telemetry")];
const IMPURE: [&str; 9] = [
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
        row(imported) > row(importer) && (importer != "sim" || row(imported) >= row(PURE[0]));
    is_below || importer == imported || SIDEWAYS.contains(&(importer, imported))
}

/// The top modules that a file names. `depth` is how many `super`s lead from it to the crate's root.
fn named(source: &str, depth: usize) -> BTreeSet<String> {
    let source = source.replace(&"super::".repeat(depth), "crate::");
    let first_word = |path: &str| {
        path.trim_start()
            .chars()
            .take_while(|c| c.is_alphanumeric() || *c == '_')
            .collect::<String>()
    };
    let paths = source
        .split("crate::")
        .skip(1)
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list
                .split(';')
                .next()
                .unwrap_or_default()
                .split(',')
                .collect(),
            None => vec![rest],
        });
    paths
        .map(first_word)
        .filter(|word| ROWS.iter().any(|row| row.contains(&&**word)))
        .collect()
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .flat_map(|entry| files_under(&entry.path()))
            .collect(),
        Err(_) => path
            .extension()
            .filter(|&it| it == "rs")
            .map(|_| path.to_owned())
            .into_iter()
            .collect(),
    }
}

#[test]
fn imports_point_down_and_the_pure_layer_has_no_sockets_or_clocks() {
    let (root, mut faults, mut modules) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        vec![],
        BTreeSet::new(),
    );
    for file in files_under(&root) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let steps: Vec<_> = path
            .iter()
            .map(|step| step.to_str().unwrap())
            .filter(|&step| step != "mod")
            .collect();
        let (module, source) = (steps[0], fs::read_to_string(&file).unwrap());
        if ["lib", "main"].contains(&module) {
            continue;
        }
        modules.insert(module.to_owned());
        let upward = named(&source, steps.len())
            .into_iter()
            .filter(|imported| !may_import(module, imported));
        let code: String = source
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        let impure = IMPURE
            .iter()
            .filter(|&word| PURE.contains(&module) && code.contains(word));
        faults.extend(
            upward
                .chain(impure.map(|it| it.to_string()))
                .map(|it| format!("{} uses {it}", path.display())),
        );
    }
    assert_eq!(faults, [""; 0]);
    assert_eq!(
        modules,
        ROWS.concat().into_iter().map(str::to_owned).collect()
    );
}

#[test]
fn every_spelling_of_an_import_is_seen() {
    let source = "use crate::{node, wire::{a, b}}; use super::super::cli::X; fn f() { crate::sim::g(super::fetch) }";
    assert_eq!(
        Vec::from_iter(named(source, 2)),
        ["cli", "node", "sim", "wire"]
    );
    assert!(may_import("fetch", "store") && !may_import("store", "fetch"));
    assert!(
        !may_import("node", "manager")
            && !may_import("sim", "store")
            && !may_import("config", "overlay")
    );
}
