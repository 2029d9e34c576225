//! Imports follow the layers of ARCHITECTURE.md, and never go round in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const LAYERS: [&str; 16] = [
    "change",
    "error",
    "sqlite",
    "rows",
    "dispatch",
    "hooks",
    "wal",
    "watcher",
    "follow",
    "connections",
    "live",
    "database",
    "store",
    "journal",
    "jobs",
    "delivery",
];

/// A module's path below the crate's root.
type Module = Vec<String>;

/// For each file, the paths that its code names, from the crate's root.
struct Source(BTreeMap<Module, Vec<Module>>);

impl Source {
    fn read(root: &str) -> Self {
        let mut source = Self(BTreeMap::new());
        source.add(&Path::new(env!("CARGO_MANIFEST_DIR")).join(root), &[]);
        source
    }

    fn add(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|it| it.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let module = match &*name {
                "bin" => continue,
                "mod" | "lib" | "main" => parent.to_vec(),
                _ => [parent, &[name]].concat(),
            };
            if path.is_dir() {
                self.add(&path, &module);
            } else if path.extension().unwrap() == "rs" {
                let paths = paths_in(&std::fs::read_to_string(path).unwrap(), &module);
                self.0.insert(module, paths);
            }
        }
    }

    /// The file that defines what `path` names, through any re-exports.
    fn definer(&self, path: &[String]) -> Module {
        let is_file = |length: &usize| self.0.contains_key(&path[..*length]);
        let (file, rest) = path.split_at((0..=path.len()).rfind(is_file).unwrap());
        let is_reexport = |other: &&Module| {
            let is_below = other.len() > file.len() + 1 && other.starts_with(file);
            is_below && other.last() == rest.first() && self.0.contains_key(&other[..=file.len()])
        };
        let reexport = self.0[file].iter().find(is_reexport);
        reexport.map_or(file.to_vec(), |it| self.definer(it))
    }

    /// A `mod.rs` and the files of its folder are one module to a reader, and may know each other.
    fn imports(&self, file: &Module) -> BTreeSet<Module> {
        let definers = self.0[file].iter().map(|path| self.definer(path));
        definers.filter(|it| !file.starts_with(it)).collect()
    }

    /// The files from which imports lead back to themselves.
    fn circles(&self) -> Vec<String> {
        let imports: BTreeMap<_, _> = self.0.keys().map(|it| (it, self.imports(it))).collect();
        let leads_back = |start: &&Module| {
            let (mut seen, mut next) = (BTreeSet::new(), Vec::from_iter(&imports[start]));
            while let Some(file) = next.pop() {
                if seen.insert(file) {
                    next.extend(&imports[file]);
                }
            }
            seen.contains(start)
        };
        let circling = self.0.keys().filter(leads_back);
        circling.map(|it| it.join("::")).collect()
    }
}

fn paths_in(text: &str, module: &[String]) -> Vec<Module> {
    let text = text.split("#[cfg(test)]\nmod").next().unwrap();
    let code = text.lines().filter(|it| !it.trim().starts_with("//"));
    let code = code.collect::<Vec<_>>().join(" ").replace("::", " : ");
    let spaced = |c: char| match c.is_alphanumeric() || c == '_' {
        true => c.to_string(),
        false => format!(" {c} "),
    };
    let code: String = code.chars().map(spaced).collect();
    let mut tokens = code.split_whitespace().peekable();
    let mut paths = Vec::new();
    while let Some(&token) = tokens.peek() {
        tokens.next_if_eq(&"use");
        match token {
            "use" | "crate" | "super" => read_tree(&mut tokens, module.to_vec(), &mut paths),
            _ => drop(tokens.next()),
        }
    }
    paths
}

fn read_tree<'a>(
    tokens: &mut std::iter::Peekable<impl Iterator<Item = &'a str>>,
    mut path: Module,
    paths: &mut Vec<Module>,
) {
    loop {
        match tokens.next().unwrap() {
            "{" => {
                while tokens.next_if_eq(&"}").is_none() {
                    read_tree(tokens, path.clone(), paths);
                    while tokens.next_if(|it| !matches!(*it, "," | "}")).is_some() {}
                    tokens.next_if_eq(&",");
                }
                return;
            }
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.to_owned()),
        }
        if tokens.next_if_eq(&":").is_none() {
            return paths.push(path);
        }
    }
}

#[test]
fn no_layer_imports_from_a_later_one() {
    let source = Source::read("src");
    let layer = |file: &Module| LAYERS.iter().position(|it| *it == file[0]).unwrap();
    for file in source.0.keys().filter(|it| !it.is_empty()) {
        for import in source.imports(file) {
            assert!(layer(&import) <= layer(file), "{file:?} uses {import:?}");
        }
    }
}

#[test]
fn no_files_import_each_other() {
    for root in ["src", "src/bin/rowwatch"] {
        assert_eq!(Source::read(root).circles(), [""; 0]);
    }
}

#[test]
fn a_circle_is_found_through_a_reexport() {
    let files = [
        ("", "mod a;"),
        ("a", "pub use {one::One, two::Two};"),
        ("a one", "use super::{Two as Other};"),
        ("a two", "fn f() { crate::a::One::new() }"),
    ];
    let files = files.map(|(name, text)| {
        let module: Module = name.split_whitespace().map(str::to_owned).collect();
        (module.clone(), paths_in(text, &module))
    });
    assert_eq!(Source(files.into()).circles(), ["a::one", "a::two"]);
}
