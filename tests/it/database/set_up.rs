//! What the builder gives to each connection.

use std::sync::{Arc, Mutex};

use rowwatch::rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rowwatch::{ChainedHooks, Database, Error, Hook, Trace, Watcher};

use crate::support::*;

const USERS: &str = "CREATE TABLE users(name, password); INSERT INTO users VALUES ('a', 'secret')";

/// Also denies what the database itself must run.
fn hide_passwords(request: AuthContext<'_>) -> Authorization {
    match request.action {
        AuthAction::Read {
            column_name: "password",
            ..
        }
        | AuthAction::Pragma { .. }
        | AuthAction::Transaction { .. } => Authorization::Deny,
        _ => Authorization::Allow,
    }
}

#[test]
fn an_authorizer_holds_on_every_connection() {
    let watcher = Watcher::new().unwrap();
    let through_watch_with = Database::builder()
        .watcher(&watcher)
        .on_connect(move |conn| {
            Ok(watcher.watch_with(conn, ChainedHooks::new().authorizer(hide_passwords))?)
        });
    for builder in [
        Database::builder().authorizer(hide_passwords),
        through_watch_with,
    ] {
        for mode in [Mode::Wal, Mode::Memory] {
            let home = Home::new(mode);
            let db = open(&home, builder.clone(), USERS);
            let sql = "SELECT password FROM users";
            let outcomes = [
                db.read(|tx| select(tx, sql)),
                db.write(|tx| select(tx, sql)),
                db.write_without_transaction(|conn| select(conn, sql)),
                db.live(move |tx| select(tx, sql)).unwrap().recv(),
            ];
            for outcome in outcomes {
                let denial = outcome.unwrap_err().to_string();
                assert_eq!(denial, "access to users.password is prohibited");
            }
            let names = db.live(|tx| select(tx, "SELECT name FROM users")).unwrap();
            assert_eq!(names.recv().unwrap(), "a");
            write(&db, "UPDATE users SET name = 'b'");
            assert_eq!(names.recv().unwrap(), "b");
        }
    }
}

#[test]
fn a_trace_callback_hears_the_closures_of_every_connection_and_nothing_of_ours() {
    let lines = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&lines);
    let builder = Database::builder().trace(move |event| {
        heard.lock().unwrap().push(match event {
            Trace::Started { sql, .. } => format!("> {sql}"),
            Trace::Finished { sql, .. } => format!("< {sql}"),
            _ => unreachable!(),
        });
        panic!("a panic does no harm");
    });
    let home = Home::new(Mode::Wal);
    let script = ["CREATE TABLE t(a)", "SELECT 1", "SELECT a FROM t"];
    let db = open(&home, builder, script[0]);
    read(&db, script[1]);
    let live = db.live(move |tx| select(tx, script[2])).unwrap();
    live.recv().unwrap();
    let expected = script.map(|sql| [format!("> {sql}"), format!("< {sql}")]);
    assert_eq!(*lines.lock().unwrap(), expected.concat());
}

#[test]
fn an_authorizer_that_a_step_sets_on_the_readers_alone_is_refused() {
    let builder = Database::builder().on_connect(|conn| match conn.is_readonly("main")? {
        true => conn.authorizer(Some(hide_passwords)),
        false => Ok(()),
    });
    let home = Home::new(Mode::Wal);
    let refused = builder.open(home.path());
    assert!(matches!(refused, Err(Error::HookInUse(Hook::Authorizer))));
}
