//! What can happen to the files of a database while it is open, and how they are left.

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Error, Table};

use crate::support::*;

#[test]
fn a_mapped_file_that_shrinks_is_an_invalidation() {
    in_own_process(|| {
        let home = Home::new(Mode::Wal);
        let other = home.connect();
        for table in 0..61 {
            // SQLite maps the file only when it reads a schema of more than one page.
            let column = "v".repeat(200);
            let sql = format!("CREATE TABLE t{table} AS SELECT zeroblob(80000) AS {column}");
            other.execute_batch(&sql).unwrap();
        }
        select(&other, "PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
        let builder = unhurried().on_connect(|it| it.pragma_update(None, "mmap_size", 1 << 28));
        let db = builder.open(home.path()).unwrap();
        let all = subscribe(db.watcher(), [Table::all()]);
        // The follower does not look while the writer is lent out.
        let shrink = db.write_without_transaction(|_| {
            (0..61).try_for_each(|it| other.execute_batch(&format!("DELETE FROM t{it}")))?;
            other.execute_batch("VACUUM; PRAGMA wal_checkpoint")
        });
        shrink.unwrap();
        assert!(home.path().metadata().unwrap().len() < 1 << 20);
        assert!(heard(&db, &all).concat().contains("t60!"));
    });
}

#[track_caller]
fn assert_replaced(db: &Database, t: &rowwatch::Subscription, name: &str) {
    assert_eq!(heard(db, t), ["outside t!"]);
    for outcome in [db.read(|_| Ok(())), db.write(|_| Ok(()))] {
        let is_named =
            matches!(&outcome, Err(Error::FileReplaced { path, .. }) if path.ends_with(name));
        assert!(is_named, "{outcome:?}");
    }
}

#[cfg(unix)]
#[test]
fn a_deleted_side_file_is_reported_and_its_successor_is_left_alone() {
    use crate::support::process::{Process, role};

    if let Some([path]) = role().as_deref() {
        let conn = Connection::open(path).unwrap();
        return conn
            .execute_batch("INSERT INTO t VALUES (2, 'theirs')")
            .unwrap();
    }
    for names in [&["test.db-wal", "test.db-shm"][..], &["test.db-shm"]] {
        let home = Home::new(Mode::Wal);
        home.connect().execute_batch(SIMPLE).unwrap();
        let db = open(&home, unhurried(), "INSERT INTO t VALUES (1, 'ours')");
        let t = subscribe(db.watcher(), ["t"]);
        names
            .iter()
            .for_each(|it| std::fs::remove_file(home.dir.path().join(it)).unwrap());
        assert_replaced(&db, &t, names[0]);
        Process::of_this_test(&[home.path().to_str().unwrap()]).finish();
        drop(db);
        assert_eq!(
            select(&home.connect(), "SELECT v FROM t WHERE id = 2").unwrap(),
            "theirs"
        );
    }
}

#[cfg(unix)]
#[test]
fn a_link_may_go_but_must_not_lead_to_another_file() {
    let [home, other] = [Mode::Wal; 2].map(Home::new);
    let link = home.dir.path().join("a link");
    for address in [
        link.display().to_string(),
        format!("file:{}/a%20link?cache=private", home.dir.path().display()),
    ] {
        let _ = std::fs::remove_file(&link);
        std::os::unix::fs::symlink(home.path(), &link).unwrap();
        let db = unhurried().open(address).unwrap();
        write(&db, "CREATE TABLE IF NOT EXISTS t(v)");
        let t = subscribe(db.watcher(), ["t"]);
        std::fs::remove_file(&link).unwrap();
        assert_eq!(read(&db, "SELECT count(*) FROM t"), "0");
        drop(other.connect());
        std::os::unix::fs::symlink(other.path(), &link).unwrap();
        assert_replaced(&db, &t, "a link");
    }
}

#[cfg(unix)]
#[test]
fn a_second_name_is_refused_where_commits_would_go_unheard() {
    capture_logs();
    let home = Home::new(Mode::Wal);
    home.connect().execute_batch(SIMPLE).unwrap();
    let second = home.dir.path().join("second.db");
    std::fs::hard_link(home.path(), &second).unwrap();
    let open = |path: &std::path::Path, read_only| unhurried().read_only(read_only).open(path);
    let is_refused =
        |read_only| open(&second, read_only).is_err_and(|it| it.to_string().contains("hard link"));
    assert!(is_refused(true));

    let only_user = open(&home.path(), false).unwrap();
    assert_eq!(
        logged(&format!("{:?} must have no other user", home.path())).len(),
        1
    );
    assert!(is_refused(true) && is_refused(false));
    let follower = open(&home.path(), true).unwrap();
    let t = subscribe(follower.watcher(), ["t"]);
    write(&only_user, "INSERT INTO t VALUES (1, 1)");
    assert_eq!(heard(&follower, &t), ["outside t+1"]);
}

#[test]
fn exclusive_locking_is_named_as_the_cause() {
    capture_logs();
    for mode in Mode::FILES {
        let home = Home::new(mode);
        let other = home.connect();
        other
            .execute_batch(&format!("PRAGMA locking_mode = EXCLUSIVE; {SIMPLE}"))
            .unwrap();
        let builder = unhurried()
            .read_only(true)
            .busy_timeout(std::time::Duration::from_millis(300));
        let error = builder.open(home.path()).unwrap_err();
        assert!(
            error.is_busy() && error.to_string().contains("exclusive locking"),
            "{error}"
        );
        assert_eq!(
            logged(&format!("waiting up to 300ms for {:?}", home.path())).len(),
            1
        );
    }
}

#[test]
fn a_look_at_a_log_that_a_crash_left_behind_changes_no_byte() {
    let [running, crashed] = [Mode::Wal; 2].map(Home::new);
    let conn = running.connect();
    conn.execute_batch(SIMPLE).unwrap();
    let bytes = |home: &Home| {
        ["test.db", "test.db-wal"].map(|it| (it, std::fs::read(home.dir.path().join(it)).unwrap()))
    };
    let before = bytes(&running);
    for (name, bytes) in &before {
        std::fs::write(crashed.dir.path().join(name), bytes).unwrap();
    }
    let db = unhurried().read_only(true).open(crashed.path()).unwrap();
    assert_eq!(read(&db, "SELECT count(*) FROM t"), "0");
    drop(db);
    assert!(bytes(&crashed) == before);
}

#[test]
fn each_invalidation_of_values_has_its_reason() {
    use rowwatch::WhyInvalid::*;

    let home = Home::new(Mode::Wal);
    let db = open(
        &home,
        unhurried(),
        &format!("{SIMPLE} CREATE VIRTUAL TABLE f USING fts5(v)"),
    );
    let (values, other) = (db.subscribe_values(["t", "f"]).unwrap(), home.connect());
    for (sql, expected) in [
        ("INSERT INTO t VALUES (1, 1)", None),
        ("INSERT INTO f VALUES ('word')", Some(VirtualTable)),
        ("ALTER TABLE t ADD w", Some(SchemaChanged)),
        (
            "UPDATE t SET v = 2; PRAGMA wal_checkpoint(TRUNCATE)",
            Some(Checkpointed),
        ),
        (
            "INSERT INTO t(v) VALUES (zeroblob(65 << 20))",
            Some(TooLarge),
        ),
    ] {
        other
            .execute_batch("PRAGMA wal_autocheckpoint = 0")
            .unwrap();
        // The follower does not look while the writer is lent out.
        db.write_without_transaction(|_| other.execute_batch(sql))
            .unwrap();
        db.flush().unwrap();
        assert_eq!(
            values.recv().unwrap().iter().next().unwrap().why_invalid(),
            expected,
            "{sql}"
        );
    }
}

#[test]
fn no_set_up_step_makes_the_follower_deaf_or_lets_it_keep_a_lock() {
    let home = Home::new(Mode::Journal);
    let other = home.connect();
    other.execute_batch(SIMPLE).unwrap();
    let builder = || unhurried().read_only(true);

    let exclusive = |it: &mut Connection| it.pragma_update(None, "locking_mode", "EXCLUSIVE");
    let error = builder()
        .on_connect(exclusive)
        .open(home.path())
        .unwrap_err();
    assert!(matches!(
        error,
        Error::InvalidArgument {
            name: "on_connect",
            ..
        }
    ));

    // A program that gives its statements a deadline cancels whatever runs after that.
    let is_late = std::sync::Arc::new(std::sync::OnceLock::new());
    let theirs = std::sync::Arc::clone(&is_late);
    let cancel = move |it: &mut Connection| {
        let is_late = std::sync::Arc::clone(&theirs);
        it.progress_handler(1, Some(move || is_late.get().is_some()))
    };
    let db = builder().on_connect(cancel).open(home.path()).unwrap();
    let t = subscribe(db.watcher(), ["t"]);
    is_late.set(()).unwrap();
    other.execute_batch("INSERT INTO t VALUES (1, 1)").unwrap();
    assert_eq!(heard(&db, &t), ["outside t!"]);
}
