//! Programs that are not ours, against tracked tables and queues. They run with `--ignored`.

mod migration_tools;
mod orms;
mod other_users;
mod producers;

use std::process::Command;

/// The interpreter that has the packages of `.ci/requirements.txt`.
pub fn python() -> String {
    std::env::var("PYTHON").unwrap_or("python3".into())
}

pub fn script(name: &str) -> String {
    format!("{}/tests/it/outsiders/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// What it prints as it succeeds.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout)
        .unwrap()
        .trim_end()
        .to_owned()
}
