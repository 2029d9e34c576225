//! Commands that run out of memory or of disk.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::refusal;
use crate::support::PATIENCE;
use crate::support::process::Process;
use crate::support::site::Site;

/// A write past a limit on the size of files fails as it does on a full disk.
fn limited(limit: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        &format!(r#"trap '' XFSZ; ulimit {limit}; exec "$0" "$@""#),
    ]);
    shell
        .arg(command.get_program())
        .args(command.get_args())
        .env_remove("RUST_LOG");
    shell
}

#[test]
fn a_batch_that_outgrows_the_memory_is_refused() {
    let (site, document) = (Site::sqlite(), format!("\"{}\"\n", "x".repeat(1 << 20)));
    for command in [
        site.command("append", &["a"]),
        site.command("jobs add", &["q", "-"]),
    ] {
        let mut command = limited("-v 120000", &command);
        let mut child = command
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut input = child.stdin.take().unwrap();
        while input.write_all(document.as_bytes()).is_ok() {}
        let output = child.wait_with_output().unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{complaint}");
        assert!(
            complaint.contains("too large for the memory"),
            "{complaint}"
        );
    }
}

#[test]
fn status_names_a_full_disk() {
    let site = Site::sqlite();
    site.run("append", &["a", "1"]);
    let complaint = refusal(&mut limited("-f 1", &site.command("status", &[])));
    assert!(
        complaint.contains("the disk or a quota is full"),
        "{complaint}"
    );
}

#[test]
fn a_worker_on_a_full_disk_pauses_between_its_tries() {
    let site = Site::sqlite();
    // This keeps the log and its index, so that the worker can read.
    let desk = site.desk();
    desk.add(crate::jobs::job("q"));
    let began = Instant::now();
    let worker = Process::start(&mut limited(
        "-f 1",
        &site.command("jobs work", &["q", "--", "true"]),
    ));
    let lines = std::iter::repeat_with(|| worker.err.recv_timeout(PATIENCE).unwrap());
    lines.filter(|it| it.contains("will try again")).nth(6);
    // The first six pauses are at least 25, 50, 100, 200, 400 and 800 ms.
    assert!(began.elapsed() > Duration::from_millis(1500));
}
