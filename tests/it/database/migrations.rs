//! Rebuilding a table that others refer to.

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Error, Hook};

use crate::support::*;

const FAMILY: &str = "
    CREATE TABLE parent(id INTEGER PRIMARY KEY);
    CREATE TABLE child(parent REFERENCES Parent ON DELETE CASCADE);
    CREATE TABLE loner(id);
    INSERT INTO parent VALUES (1);
    INSERT INTO child VALUES (1);";

const REBUILD: &str = "
    PRAGMA foreign_keys = OFF;
    CREATE TABLE new(id INTEGER PRIMARY KEY, name DEFAULT 'none');
    INSERT INTO new(id) SELECT id FROM parent;
    DROP TABLE parent;
    ALTER TABLE new RENAME TO parent;";

fn in_transaction(sql: &str) -> impl FnOnce(&mut Connection) -> rowwatch::Result<()> {
    move |conn| {
        let tx = conn.transaction()?;
        tx.execute_batch(sql)?;
        Ok(tx.commit()?)
    }
}

fn enforces_foreign_keys(db: &Database) -> bool {
    let orphan = db.write(|tx| tx.execute("INSERT INTO child VALUES (99)", []));
    orphan.is_err()
}

#[test]
fn migrate_rebuilds_a_table_and_keeps_its_children() {
    with_each_database(FAMILY, |db| {
        let sql = "SELECT parent.* FROM child JOIN parent ON id = parent";
        let live = db.live(move |tx| select(tx, sql)).unwrap();
        assert_eq!(live.recv().unwrap(), "1");
        db.migrate(in_transaction(REBUILD)).unwrap();
        assert_eq!(live.recv().unwrap(), "1,none");
        assert!(enforces_foreign_keys(&db));
    });
}

#[test]
fn write_refuses_to_cascade_after_foreign_keys_were_turned_off_in_vain() {
    with_each_database(FAMILY, |db| {
        for sql in [REBUILD, "PRAGMA Foreign_Keys(0); DELETE FROM parent"] {
            let error = db.write(|tx| tx.execute_batch(sql)).unwrap_err();
            assert!(error.to_string().contains("Database::migrate"), "{error}");
            assert_eq!(read(&db, "SELECT * FROM child, parent"), "1,1");
        }
        write(&db, "PRAGMA foreign_keys = OFF; DROP TABLE loner");
        write(&db, "PRAGMA foreign_keys = ON; DELETE FROM parent");
        assert_eq!(read(&db, "SELECT * FROM child"), "");
    });
}

#[test]
fn whatever_a_migration_displaces_is_put_back_however_it_ends() {
    use rowwatch::rusqlite::hooks::{Action, AuthAction, AuthContext, Authorization};

    let displacements: [fn(&Database, &mut rowwatch::rusqlite::Connection); 4] = [
        |_, conn| {
            conn.update_hook(Some(|_: Action, _: &str, _: &str, _| ()))
                .unwrap()
        },
        |_, conn| {
            conn.update_hook(None::<fn(Action, &str, &str, i64)>)
                .unwrap()
        },
        |_, conn| {
            conn.authorizer(Some(|_: AuthContext<'_>| Authorization::Allow))
                .unwrap()
        },
        |db, conn| assert!(db.watcher().unwatch(conn)),
    ];
    for (displace, panics) in displacements
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let home = Home::new(Mode::Wal);
        let builder = Database::builder().authorizer(|request| match request.action {
            AuthAction::DropTable { .. } => Authorization::Deny,
            _ => Authorization::Allow,
        });
        let db = open(&home, builder, SIMPLE);
        let t = subscribe(db.watcher(), ["t"]);
        let migrate = || {
            db.migrate(|conn| {
                displace(&db, conn);
                conn.execute_batch("INSERT INTO t VALUES (1, 1)")?;
                assert!(!panics, "on purpose");
                conn.execute_batch("nonsense")
            })
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(migrate));
        assert!(!matches!(outcome, Ok(Ok(()))));
        assert_eq!(heard(&db, &t).last().unwrap(), "t!");
        write(&db, "INSERT INTO t VALUES (2, 1)");
        assert_eq!(heard(&db, &t), ["t+2"]);
        assert!(db.write(|tx| tx.execute_batch("DROP TABLE u")).is_err());
    }
}

#[test]
fn migrate_reports_orphans_and_restores_the_connection_whatever_happens() {
    with_each_database(FAMILY, |db| {
        let panics = || {
            db.migrate(|conn| -> rowwatch::Result<()> {
                conn.execute_batch("BEGIN; DELETE FROM parent")?;
                panic!("on purpose")
            })
        };
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(panics)).is_err());
        assert!(enforces_foreign_keys(&db));
        assert_eq!(read(&db, "SELECT * FROM parent"), "1");

        let error = db
            .migrate(in_transaction("DELETE FROM parent"))
            .unwrap_err();
        assert!(error.to_string().contains(r#"a row of "child""#), "{error}");
        assert!(enforces_foreign_keys(&db));
        db.migrate(in_transaction("SELECT 1")).unwrap();

        let displaced = db.migrate(|conn| Ok(conn.commit_hook(Some(|| false))?));
        assert!(matches!(displaced, Err(Error::HookInUse(Hook::Commit))));
    });
}
