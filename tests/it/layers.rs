//! Imports follow the layers of ARCHITECTURE.md.

use std::path::Path;

const LAYERS: [&[&str]; 9] = [
    &["change", "error"],
    &["dispatch"],
    &["capture"],
    &["watcher"],
    &["database", "live"],
    &["store"],
    &["journal"],
    &["jobs"],
    &["delivery"],
];

/// The code of a file or of every file in a folder, without comments.
fn code(path: &Path) -> String {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.map(|it| code(&it.unwrap().path())).collect(),
        Err(_) => std::fs::read_to_string(path)
            .unwrap()
            .lines()
            .filter(|it| !it.trim_start().starts_with("//"))
            .collect(),
    }
}

#[test]
fn no_layer_imports_from_a_later_one() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (index, layer) in LAYERS.iter().enumerate() {
        for module in *layer {
            let folder = source.join(module);
            let code = code(&if folder.exists() {
                folder
            } else {
                folder.with_extension("rs")
            });
            for later in LAYERS[index + 1..].concat() {
                assert!(
                    !code.contains(&format!("crate::{later}")),
                    "{module} imports {later}"
                );
            }
        }
    }
}
