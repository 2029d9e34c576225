//! Peak memory under the default limits. It is read from `/proc`, so these need Linux.

use crate::support::{Mode, Rig, SIMPLE, Stall, in_own_process};

fn peak_megabytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmHWM:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        / 1024
}

/// Updates each of `rows` rows `times` times, in a table that does not grow.
fn measure(rows: usize, times: usize, begin: &str, stalls_observer: bool) {
    in_own_process(|| {
        let fill = format!(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
             INSERT INTO t SELECT i, 0 FROM n"
        );
        let rig = Rig::new(Mode::Memory, &format!("{SIMPLE} {fill}"));
        let before = peak_megabytes();
        let stall = stalls_observer.then(|| Stall::new(&rig.watcher));
        rig.run(begin);
        let mut update = rig.conn.prepare("UPDATE t SET v = 1 - v").unwrap();
        (0..times).for_each(|_| assert_eq!(update.execute([]), Ok(rows)));
        rig.run(if rig.conn.is_autocommit() {
            ""
        } else {
            "COMMIT"
        });
        drop(stall);
        rig.watcher.flush().unwrap();
        let added = peak_megabytes() - before;
        eprintln!("{times} updates of {rows} rows added {added} MB");
        assert!(added < 64);
        assert!(rig.all.try_iter().last().unwrap().is_merged());
    });
}

#[test]
#[ignore = "is long, and reads /proc"]
fn a_transaction_of_ten_million_rows() {
    measure(10_000, 1_000, "BEGIN", false);
}

#[test]
#[ignore = "is long, and reads /proc"]
fn a_million_commits_with_a_stalled_receiver() {
    measure(1, 1_000_000, "", false);
}

#[test]
#[ignore = "is long, and reads /proc"]
fn a_million_commits_with_a_stalled_observer() {
    measure(1, 1_000_000, "", true);
}

#[test]
#[ignore = "is long, and reads /proc"]
fn large_commits_with_both_stalled() {
    measure(10_000, 500, "", true);
}
