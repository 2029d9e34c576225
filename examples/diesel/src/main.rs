//! Watches every connection of a diesel pool, and receives its commits and a live query.

use std::error::Error;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{self, ConnectionManager, CustomizeConnection, Pool};
use rowwatch::{ChainedHooks, Database, RawHandle, Watcher};

diesel::table! {
    todos (id) {
        id -> BigInt,
        title -> Text,
    }
}

#[derive(Debug)]
struct Watch(Watcher);

impl CustomizeConnection<SqliteConnection, r2d2::Error> for Watch {
    fn on_acquire(&self, conn: &mut SqliteConnection) -> Result<(), r2d2::Error> {
        conn.batch_execute("PRAGMA busy_timeout = 5000")
            .map_err(r2d2::Error::QueryError)?;
        let watch = |handle| self.0.watch_raw(handle, ChainedHooks::new());
        // SAFETY: diesel lends its open connection for the closure, and watching leaves it open.
        let watched = unsafe { conn.with_raw_connection(|raw| watch(RawHandle::new(raw))) };
        watched.map_err(|it| {
            r2d2::Error::ConnectionError(ConnectionError::BadConnection(it.to_string()))
        })
    }
}

fn insert(conn: &mut SqliteConnection, title: &str) -> QueryResult<i64> {
    diesel::insert_into(todos::table)
        .values(todos::title.eq(title))
        .returning(todos::id)
        .get_result(conn)
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("todos.db");

    // A `Database` on the same file hears the pool's commits. It also puts the file in WAL mode.
    let db = Database::open(&path)?;
    db.write(|tx| tx.execute_batch("CREATE TABLE todos (id INTEGER PRIMARY KEY, title TEXT)"))?;
    let count =
        db.live(|tx| tx.query_row("SELECT count(*) FROM todos", [], |row| row.get::<_, i64>(0)))?;

    let watcher = Watcher::new()?;
    let pool = Pool::builder()
        .max_size(2)
        .connection_customizer(Box::new(Watch(watcher.clone())))
        .build(ConnectionManager::new(path.to_string_lossy()))?;
    let changes = watcher.subscribe(["todos"])?;
    assert!(changes.recv()?.is_init());

    let (mut first, mut second) = (pool.get()?, pool.get()?);
    insert(&mut first, "sow")?;
    second.immediate_transaction(|conn| {
        insert(conn, "water")?;
        let savepoint = conn.transaction::<(), _, _>(|conn| {
            insert(conn, "trample")?;
            Err(diesel::result::Error::RollbackTransaction)
        });
        assert!(savepoint.is_err());
        QueryResult::Ok(())
    })?;

    for expected in [1, 2] {
        let change = changes.recv()?;
        println!("{change:?}");
        let rowids: Vec<_> = change.updates().map(|it| it.rowid()).collect();
        assert_eq!(rowids, [Some(expected)]);
    }
    while count.recv()? != 2 {}
    println!("2 todos");
    Ok(())
}
