//! Reads the source files, and finds the paths that each one names.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// One file under `src`.
pub struct Source {
    pub file: String,
    /// Its module's path from the crate's root.
    pub module: Vec<String>,
    /// Its text without comments.
    pub code: String,
}

impl Source {
    pub fn new(file: &str, text: &str) -> Self {
        let steps = file
            .trim_end_matches(".rs")
            .split('/')
            .filter(|&step| step != "mod");
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        Self {
            file: file.to_owned(),
            module: steps.map(str::to_owned).collect(),
            code: lines.join("\n"),
        }
    }

    /// The paths into this crate that it names, from the root. An inline test module is left out.
    pub fn paths(&self, modules: &BTreeSet<&[String]>) -> Vec<Vec<String>> {
        let is_inline_module = |at: &usize| {
            let item = self.code[*at..].lines().nth(1).unwrap_or_default();
            item.contains("mod ") && item.ends_with('{')
        };
        let mut tests = self.code.match_indices("#[cfg(test)]").map(|(at, _)| at);
        let code = &self.code[..tests.find(is_inline_module).unwrap_or(self.code.len())];
        self.paths_in(code, modules)
    }

    /// The same for any part of its code.
    pub fn paths_in(&self, code: &str, modules: &BTreeSet<&[String]>) -> Vec<Vec<String>> {
        // `pub(in crate::node)` imports nothing.
        let code = code
            .replace("(in crate::", "(in ")
            .replace("(in super::", "(in ")
            .replace("::", " :: ");
        let code = code
            .replace('{', " { ")
            .replace('}', " } ")
            .replace(',', " , ");
        let is_separator = |c: char| !c.is_alphanumeric() && !"_:{},*".contains(c);
        let words: Vec<_> = code
            .split(is_separator)
            .filter(|word| !word.is_empty())
            .collect();

        let mut paths = Vec::new();
        let mut rest = &words[..];
        while !rest.is_empty() {
            if rest.get(1) == Some(&"::") {
                expand(&[], &mut rest, &mut paths);
            } else {
                rest = &rest[1..];
            }
        }
        paths
            .into_iter()
            .filter_map(|path| self.resolve(&path, modules))
            .collect()
    }

    /// `None` for a path into another crate, or through a name that a `use` brought in.
    fn resolve(&self, path: &[String], modules: &BTreeSet<&[String]>) -> Option<Vec<String>> {
        let supers = path.iter().take_while(|&step| step == "super").count();
        let child = [&self.module[..], &path[..1]].concat();
        match path[0].as_str() {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([&self.module[..], &path[1..]].concat()),
            "super" => Some(
                [
                    &self.module[..self.module.len().saturating_sub(supers)],
                    &path[supers..],
                ]
                .concat(),
            ),
            _ if modules.contains(&child[..]) => Some([&self.module[..], path].concat()),
            _ => None,
        }
    }
}

/// Takes one path from the start of `words`, or a tree of them such as `a::{b, c::d}`.
fn expand(prefix: &[String], words: &mut &[&str], paths: &mut Vec<Vec<String>>) {
    let mut path = prefix.to_vec();
    while let Some(&word) = words.split_off_first() {
        if word == "{" {
            while !words.is_empty() && words[0] != "}" {
                expand(&path, words, paths);
                while !words.is_empty() && words[0] != "}" && words.split_off_first() != Some(&",")
                {
                }
            }
            words.split_off_first();
            return;
        }
        path.push(word.to_owned());
        if words.first() != Some(&"::") {
            break;
        }
        words.split_off_first();
    }
    paths.push(path);
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .flat_map(|entry| files_under(&entry.path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "rs") => {
            vec![path.to_owned()]
        }
        Err(_) => Vec::new(),
    }
}

/// Every source file but `lib.rs` and the binary's own.
pub fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |file: &PathBuf| {
        Source::new(
            file.strip_prefix(&root).unwrap().to_str().unwrap(),
            &fs::read_to_string(file).unwrap(),
        )
    };
    let sources = files_under(&root).iter().map(read).collect::<Vec<_>>();
    sources
        .into_iter()
        .filter(|source| !["lib.rs", "main.rs", "heap.rs"].contains(&&*source.file))
        .collect()
}
