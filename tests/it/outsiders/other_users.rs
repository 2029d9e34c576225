//! The command beside a program that another user runs. Only root can play both.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::command::refusal;
use crate::support::process::{Process, role};
use crate::support::*;

const OWNER: u32 = 60_001;
const STRANGER: u32 = 60_002;

/// The owner's idle file, in a folder that all may write.
struct Shared(Home);

impl Shared {
    fn new(mode: Mode) -> Self {
        let home = Home::new(mode);
        home.connect().execute_batch(SIMPLE).unwrap();
        chown(home.path(), Some(OWNER), Some(OWNER)).unwrap();
        set_mode(&home.path(), 0o644);
        set_mode(home.dir.path(), 0o777);
        Self(home)
    }

    /// Other users may not be able to reach the folder of the build.
    fn reachable(&self, program: &Path) -> PathBuf {
        let copy = self.0.dir.path().join(program.file_name().unwrap());
        if !copy.exists() && fs::hard_link(program, &copy).is_err() {
            // A child copies it, since a descriptor of ours would make it too busy to run.
            super::output_of(Command::new("cp").arg(program).arg(&copy));
        }
        copy
    }

    fn as_stranger(&self, subcommand: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.reachable(env!("CARGO_BIN_EXE_rowwatch").as_ref()));
        command.arg(subcommand).arg(self.0.path()).args(arguments);
        command.uid(STRANGER).gid(STRANGER);
        command
    }

    /// There, `role` gives the file's path.
    fn this_test_as_stranger(&self) -> Command {
        let mut test = Command::new(self.reachable(&std::env::current_exe().unwrap()));
        test.arg(std::thread::current().name().unwrap());
        test.args(["--exact", "--include-ignored", "--nocapture"]);
        test.env("ROWWATCH_TEST_ROLE", self.0.path())
            .uid(STRANGER)
            .gid(STRANGER);
        test
    }

    fn as_owner(&self, sql: &str) {
        let script = "import sqlite3, sys; c = sqlite3.connect(sys.argv[1], 60); c.executescript(sys.argv[2]); c.close()";
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-c", script]).arg(self.0.path()).arg(sql);
        super::output_of(python.uid(OWNER).gid(OWNER));
    }

    fn owners_of_side_files(&self) -> Vec<u32> {
        let files = ["test.db-wal", "test.db-shm"].map(|it| self.0.dir.path().join(it));
        files
            .iter()
            .filter_map(|it| Some(it.metadata().ok()?.uid()))
            .collect()
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
#[ignore = "needs root"]
fn no_command_of_a_stranger_locks_the_owner_out() {
    let shared = Shared::new(Mode::Wal);
    let commands: [(&str, &[&str]); 4] = [
        ("watch", &[]),
        ("live", &["SELECT 1"]),
        ("status", &[]),
        ("append", &["x", "{}"]),
    ];
    for (subcommand, arguments) in commands {
        let message = refusal(&mut shared.as_stranger(subcommand, arguments));
        assert!(message.contains("belongs to another user"), "{message}");
        assert_eq!(shared.owners_of_side_files(), [0; 0]);
    }
    shared.as_owner("INSERT INTO t VALUES (1, 1)");
}

#[test]
#[ignore = "needs root"]
fn a_switch_to_wal_mode_under_a_strangers_eyes_does_not_either() {
    if let Some([path]) = role().as_deref() {
        let db = unhurried().read_only(true).open(path).unwrap();
        eprintln!("open");
        std::io::stdin().lines().count();
        return assert!(db.read(|tx| select(tx, "SELECT * FROM t")).is_err());
    }
    let shared = Shared::new(Mode::Journal);
    let mut reader = Process::start(&mut shared.this_test_as_stranger());
    assert_eq!(reader.error_line(), "open");
    shared.as_owner("PRAGMA journal_mode = WAL");
    drop(reader.child.stdin.take());
    reader.finish();
    assert_eq!(shared.owners_of_side_files(), [0; 0]);
    shared.as_owner("INSERT INTO t VALUES (1, 1)");
}

#[test]
#[ignore = "needs root"]
fn attaching_the_file_does_not_either() {
    if let Some([path]) = role().as_deref() {
        let path = path.clone();
        let attach = move |it: &mut rowwatch::rusqlite::Connection| {
            it.execute("ATTACH ? AS theirs", [&path]).map(drop)
        };
        let error = unhurried().on_connect(attach).open_in_memory().unwrap_err();
        return assert!(error.to_string().contains("belongs to another user"));
    }
    let shared = Shared::new(Mode::Wal);
    assert!(super::output_of(&mut shared.this_test_as_stranger()).contains("1 passed"));
    assert_eq!(shared.owners_of_side_files(), [0; 0]);
}

#[test]
#[ignore = "needs root"]
fn an_idle_file_that_cannot_be_written_is_quiet_until_a_commit() {
    if let Some([path]) = role().as_deref() {
        let db = unhurried().read_only(true).open(path).unwrap();
        let t = subscribe(db.watcher(), ["t"]);
        for _ in std::io::stdin().lines() {
            eprintln!("{}", (0..3).any(|_| !heard(&db, &t).is_empty()));
        }
        return;
    }
    let shared = Shared::new(Mode::Wal);
    for name in ["test.db-wal", "test.db-shm"] {
        let path = shared.0.dir.path().join(name);
        fs::write(&path, "").unwrap();
        chown(&path, Some(OWNER), Some(OWNER)).unwrap();
    }
    let mut follower = Process::start(&mut shared.this_test_as_stranger());
    let mut has_heard = || {
        std::io::Write::write_all(follower.child.stdin.as_mut().unwrap(), b"\n").unwrap();
        follower.error_line()
    };
    assert_eq!(has_heard(), "false");
    for checkpoint in ["PRAGMA wal_checkpoint(TRUNCATE)", "", ""] {
        shared.as_owner(&format!(
            "INSERT INTO t(v) VALUES (zeroblob(9000)); {checkpoint}"
        ));
        assert_eq!(
            [has_heard(), has_heard()],
            ["true", "false"],
            "{checkpoint}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_folder_that_is_read_only_gets_the_side_files_named() {
    let shared = Shared::new(Mode::Wal);
    let mut watch = shared.as_stranger("watch", &[]);
    set_mode(shared.0.dir.path(), 0o755);
    let message = refusal(&mut watch);
    assert!(
        message.contains("test.db-wal") && message.contains("cannot be created"),
        "{message}"
    );
}
