//! The files and subfolders of one folder do not import each other in a circle. A folder's `mod.rs`
//! counts as one of its files, so what its siblings share belongs in a sibling.

use std::collections::{BTreeMap, BTreeSet};

use crate::sources::{Source, sources};

/// For each folder, which of its entries import which.
type Imports = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

fn imports_within_folders(sources: &[Source]) -> Imports {
    let modules: BTreeSet<_> = sources.iter().map(|source| &source.module[..]).collect();
    let entry = |path: &[String], depth: usize| match path.get(..=depth) {
        Some(module) if modules.contains(module) => path[depth].clone(),
        _ => "mod".to_owned(),
    };
    let mut imports = Imports::new();
    for source in sources {
        for path in source.paths(&modules) {
            let depth = source
                .module
                .iter()
                .zip(&path)
                .take_while(|(ours, theirs)| ours == theirs)
                .count();
            let from = entry(&source.module, depth);
            let to = entry(&path, depth);
            if depth > 0 && from != to {
                let folder = imports.entry(path[..depth].join("/")).or_default();
                folder.entry(from).or_default().insert(to);
            }
        }
    }
    imports
}

/// The shortest way from `start` back to itself.
fn circle_through(start: &str, imports: &BTreeMap<String, BTreeSet<String>>) -> Option<String> {
    let mut ways = std::collections::VecDeque::from([vec![start]]);
    let mut seen = BTreeSet::new();
    while let Some(way) = ways.pop_front() {
        for next in imports.get(way[way.len() - 1]).into_iter().flatten() {
            let longer = [&way[..], &[next.as_str()]].concat();
            if next == start {
                return Some(longer.join(" -> "));
            }
            if seen.insert(next) {
                ways.push_back(longer);
            }
        }
    }
    None
}

fn circles(sources: &[Source]) -> Vec<String> {
    let mut circles = Vec::new();
    for (folder, imports) in imports_within_folders(sources) {
        let found = imports
            .keys()
            .filter_map(|start| circle_through(start, &imports));
        circles.extend(found.map(|circle| format!("{folder}: {circle}")));
    }
    circles
}

#[test]
fn no_folder_has_a_circle_of_imports() {
    let circles = circles(&sources());
    assert!(circles.is_empty(), "\n{}", circles.join("\n"));
}

#[test]
fn a_circle_is_seen_through_mod_rs_and_through_a_subfolder() {
    let through_mod = [
        Source::new("a/mod.rs", "mod b; pub use b::B; struct A;"),
        Source::new("a/b.rs", "use super::A;"),
    ];
    assert_eq!(
        circles(&through_mod),
        ["a: b -> mod -> b", "a: mod -> b -> mod"]
    );

    let through_subfolder = [
        Source::new("a/mod.rs", "mod b; mod c;"),
        Source::new("a/b.rs", "fn f() { super::c::g() }"),
        Source::new("a/c/mod.rs", "mod d;"),
        Source::new("a/c/d.rs", "use crate::{x::Y, a::{b::{f, h}}};"),
    ];
    assert_eq!(
        circles(&through_subfolder),
        ["a: b -> c -> b", "a: c -> b -> c"]
    );
    assert!(circles(&through_subfolder[..3]).is_empty());
}
