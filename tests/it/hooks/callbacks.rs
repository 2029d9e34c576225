//! Sharing the connection's callback slots with the program.

use std::sync::mpsc;

use rowwatch::rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rowwatch::rusqlite::trace::{TraceEvent, TraceEventCodes};
use rowwatch::rusqlite::{Connection, Result};
use rowwatch::{ChainedHooks, Error, Hook, Trace, Watcher};

use crate::support::{
    Mode, NOTHING, Rig, SIMPLE, capture_logs, logged, rusqlite_shows_callbacks, subscribe,
};

/// The type of the result differs between the versions of rusqlite.
fn set_trace(conn: &mut Connection, tracer: Option<fn(TraceEvent<'_>)>) {
    let _ = conn.trace_v2(TraceEventCodes::all(), tracer);
}

#[test]
fn a_hook_in_use_is_never_displaced() {
    type Set = fn(&mut Connection) -> Result<()>;
    let setters: [(Hook, Set); 5] = [
        (Hook::Update, |it| {
            it.update_hook(Some(|_, _: &str, _: &str, _| ()))
        }),
        (Hook::Commit, |it| it.commit_hook(Some(|| false))),
        (Hook::Rollback, |it| it.rollback_hook(Some(|| ()))),
        (Hook::Authorizer, |it| {
            it.authorizer(Some(|_: AuthContext<'_>| Authorization::Allow))
        }),
        (Hook::Trace, |it| {
            set_trace(it, Some(|_| ()));
            Ok(())
        }),
    ];
    let watcher = Watcher::new().unwrap();
    for (hook, set) in setters {
        let mut conn = Connection::open_in_memory().unwrap();
        set(&mut conn).unwrap();
        let is_seen = rusqlite_shows_callbacks() || !matches!(hook, Hook::Authorizer | Hook::Trace);
        match watcher.watch(&mut conn) {
            Err(Error::HookInUse(found)) => assert!(is_seen && found == hook),
            other => assert!(!is_seen && other.is_ok(), "{hook:?}: {other:?}"),
        }
    }
}

#[test]
fn a_chained_authorizer_is_asked_what_a_plain_one_is_asked() {
    let script = "
        CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE INDEX i ON t(v); CREATE VIEW w AS SELECT v FROM t;
        CREATE TRIGGER g AFTER INSERT ON t BEGIN DELETE FROM t; END;
        CREATE TEMP TABLE s(v); CREATE INDEX si ON s(v); CREATE TEMP VIEW sw AS SELECT 1;
        CREATE TEMP TRIGGER sg AFTER INSERT ON s BEGIN SELECT 1; END;
        BEGIN; SAVEPOINT a; INSERT INTO t VALUES (1, abs(1)); ROLLBACK TO a; RELEASE a; COMMIT;
        INSERT INTO s VALUES (1) RETURNING v; UPDATE t SET v = 1; SELECT * FROM w;
        WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i FROM n) SELECT * FROM n;
        PRAGMA user_version = 1; ATTACH ':memory:' AS aux; DETACH aux; ANALYZE; REINDEX i;
        CREATE VIRTUAL TABLE r USING rtree(id, a, b); DROP TABLE r; ALTER TABLE t ADD COLUMN x;
        DROP TRIGGER sg; DROP VIEW sw; DROP INDEX si; DROP TABLE s;
        DROP TRIGGER g; DROP VIEW w; DROP INDEX i; DROP TABLE t";
    let watcher = Watcher::new().unwrap();
    let [ours, theirs] = [true, false].map(|is_watched| {
        let (sender, requests) = mpsc::channel();
        let record = move |request: AuthContext<'_>| {
            sender.send(format!("{request:?}")).unwrap();
            Authorization::Allow
        };
        let mut conn = Connection::open_in_memory().unwrap();
        match is_watched {
            true => watcher
                .watch_with(&mut conn, ChainedHooks::new().authorizer(record))
                .unwrap(),
            false => conn.authorizer(Some(record)).unwrap(),
        }
        conn.execute_batch(script).unwrap();
        requests.try_iter().collect::<Vec<_>>()
    });
    assert!(theirs.len() > 100);
    assert_eq!(ours, theirs);
}

#[test]
fn a_chained_authorizer_decides_and_cannot_blind_the_watcher() {
    let mut rig = Rig::simple();
    let hooks = ChainedHooks::new().authorizer(|request| match request.action {
        AuthAction::Insert { table_name: "t" } | AuthAction::Update { .. } => Authorization::Allow,
        AuthAction::Read {
            table_name: "t", ..
        } => Authorization::Allow,
        AuthAction::Insert { .. } => Authorization::Ignore,
        AuthAction::Delete { .. } => panic!("a panic is a denial"),
        _ => Authorization::Deny,
    });
    rig.watcher.watch_with(&mut rig.conn, hooks).unwrap();
    rig.run("INSERT INTO t VALUES (1, 0) RETURNING id; INSERT INTO u VALUES (1, 0); UPDATE t SET id = 2");
    assert!(rig.conn.execute("DELETE FROM t", []).is_err());
    assert!(rig.conn.execute_batch("PRAGMA user_version").is_err());
    assert_eq!(rig.heard(), ["t+1", "t~2 t!"]);
}

#[test]
fn a_chained_trace_sees_each_statement_once_and_none_of_ours() {
    let mut rig = Rig::new(Mode::Memory, &format!("{SIMPLE} CREATE TEMP TABLE s(v)"));
    let (sender, events) = mpsc::channel();
    let hooks = ChainedHooks::new().trace(move |event| {
        let line = match event {
            Trace::Started { sql, .. } => format!("> {sql}"),
            Trace::Finished { sql, .. } => format!("< {sql}"),
            _ => unreachable!(),
        };
        sender.send(line).unwrap();
        panic!("a panic does no harm");
    });
    rig.watcher.watch_with(&mut rig.conn, hooks).unwrap();
    for sql in [
        "INSERT INTO t VALUES (1, 0) RETURNING id",
        "INSERT INTO s VALUES (1) RETURNING v",
        "SELECT 1",
    ] {
        rig.run(sql);
        assert_eq!(
            events.try_iter().collect::<Vec<_>>(),
            [format!("> {sql}"), format!("< {sql}")]
        );
    }
    assert_eq!(rig.heard(), ["t+1", "temp.s+1"]);
}

#[test]
fn a_replaced_authorizer_costs_precision_and_misses_nothing() {
    capture_logs();
    let mut rig = Rig::new(Mode::Memory, "CREATE TABLE kv(k PRIMARY KEY) WITHOUT ROWID");
    let kv = subscribe(&rig.watcher, ["kv"]);
    let deny_attach = |request: AuthContext<'_>| match request.action {
        AuthAction::Attach { .. } => Authorization::Deny,
        _ => Authorization::Allow,
    };
    rig.conn.authorizer(Some(deny_attach)).unwrap();
    rig.run("INSERT INTO kv VALUES (1); DROP TABLE kv");
    assert_eq!(rig.heard_by(&kv), ["kv!", "kv!"]);
    assert!(!logged("authorizer was replaced").is_empty());

    assert!(rig.watcher.unwatch(&mut rig.conn));
    let is_still_denied = rig.conn.execute_batch("ATTACH ':memory:' AS aux").is_err();
    assert_eq!(is_still_denied, rusqlite_shows_callbacks());
}

#[test]
fn replaced_commit_and_rollback_hooks_miss_nothing() {
    let mut rig = Rig::simple();
    rig.conn.commit_hook(Some(|| false)).unwrap();
    rig.conn.rollback_hook(Some(|| ())).unwrap();
    rig.run("INSERT INTO t VALUES (1, 0); BEGIN; INSERT INTO u VALUES (1, 0); ROLLBACK");
    assert_eq!(rig.heard(), ["t!", "u!"]);
}

#[test]
fn a_replaced_trace_is_logged_and_watching_again_mends_it() {
    capture_logs();
    let mut rig = Rig::simple();
    set_trace(&mut rig.conn, None);
    rig.run("INSERT INTO t VALUES (1, 0)");
    assert_eq!(rig.heard(), NOTHING);
    rig.run("INSERT INTO u VALUES (1, 0)");
    assert!(!logged("trace callback was replaced").is_empty());
    rig.watcher.watch(&mut rig.conn).unwrap();
    rig.run("INSERT INTO t VALUES (2, 0)");
    assert_eq!(rig.heard(), ["t!", "u!", "t+2"]);
}

#[test]
#[allow(unsafe_code)]
fn a_hook_that_was_set_through_the_c_interface_is_not_displaced_in_silence() {
    use rowwatch::rusqlite::ffi;
    use std::ffi::{c_char, c_int, c_void};

    extern "C" fn row(_: *mut c_void, _: c_int, _: *const c_char, _: *const c_char, _: i64) {}
    extern "C" fn commit(_: *mut c_void) -> c_int {
        0
    }
    extern "C" fn rollback(_: *mut c_void) {}

    for hook in [Hook::Update, Hook::Commit, Hook::Rollback] {
        let (watcher, mut conn) = (
            Watcher::new().unwrap(),
            Connection::open_in_memory().unwrap(),
        );
        // SAFETY: the connection is open, and the callbacks never look at their argument.
        unsafe {
            let (raw, argument) = (conn.handle(), std::ptr::dangling_mut());
            match hook {
                Hook::Update => ffi::sqlite3_update_hook(raw, Some(row), argument),
                Hook::Commit => ffi::sqlite3_commit_hook(raw, Some(commit), argument),
                _ => ffi::sqlite3_rollback_hook(raw, Some(rollback), argument),
            };
        }
        let error = watcher.watch(&mut conn).unwrap_err();
        assert!(matches!(error, Error::HookInUse(found) if found == hook));
        assert!(!watcher.unwatch(&mut conn));
    }
}

#[test]
#[allow(unsafe_code)]
fn a_raw_handle_is_watched_and_its_owner_closes_it() {
    use rowwatch::RawHandle;
    use rowwatch::rusqlite::ffi;
    use std::ptr::{dangling_mut, null_mut};

    extern "C" fn commit(_: *mut std::ffi::c_void) -> std::ffi::c_int {
        0
    }
    let (watcher, mut raw) = (Watcher::new().unwrap(), null_mut());
    let changes = subscribe(&watcher, ["t"]);
    // SAFETY: the connection is open from the first call to the last, on this thread alone.
    unsafe {
        assert_eq!(ffi::sqlite3_open(c":memory:".as_ptr(), &raw mut raw), 0);
        let run = |sql: &std::ffi::CStr| {
            let code = ffi::sqlite3_exec(raw, sql.as_ptr(), None, null_mut(), null_mut());
            assert_eq!(code, 0);
        };
        let watch = || watcher.watch_raw(RawHandle::new(raw), ChainedHooks::new());
        run(c"CREATE TABLE t (v)");
        watch().unwrap();
        run(c"INSERT INTO t VALUES (0)");

        // Watching again takes back a slot, and says so.
        ffi::sqlite3_commit_hook(raw, Some(commit), dangling_mut());
        assert!(matches!(watch(), Err(Error::HookInUse(Hook::Commit))));
        run(c"INSERT INTO t VALUES (0); BEGIN; INSERT INTO t VALUES (0)");
        assert_eq!(ffi::sqlite3_close(raw), 0);
    }
    watcher.shutdown();
    let rowids = changes
        .into_iter()
        .map(|it| it.updates().next().unwrap().rowid());
    assert_eq!(Vec::from_iter(rowids), [Some(1), Some(2)]);
}
