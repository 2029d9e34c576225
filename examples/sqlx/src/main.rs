//! Watches every connection of a sqlx pool, and awaits its commits and a live query.

use std::error::Error;

use rowwatch::{ChainedHooks, Database, Live, RawHandle, Watcher};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};
use sqlx::{Acquire, SqliteConnection};

async fn watch_connection(watcher: &Watcher, conn: &mut SqliteConnection) -> sqlx::Result<()> {
    let mut locked = conn.lock_handle().await?;
    // SAFETY: the lock keeps the connection open, and keeps sqlx's thread from using it.
    let handle = unsafe { RawHandle::new(locked.as_raw_handle().as_ptr()) };
    let watched = watcher.watch_raw(handle, ChainedHooks::new());
    watched.map_err(|error| sqlx::Error::Configuration(error.into()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("todos.db");
    let options = SqliteConnectOptions::new()
        .filename(&path)
        .journal_mode(SqliteJournalMode::Wal)
        .create_if_missing(true);

    let watcher = Watcher::new()?;
    let for_pool = watcher.clone();
    let pool = SqlitePoolOptions::new()
        .after_connect(move |conn, _| {
            let watcher = for_pool.clone();
            Box::pin(async move { watch_connection(&watcher, conn).await })
        })
        .connect_with(options)
        .await?;
    sqlx::query("CREATE TABLE todos (id INTEGER PRIMARY KEY, title TEXT)")
        .execute(&pool)
        .await?;

    let changes = watcher.subscribe(["todos"])?;
    assert!(changes.recv_async().await?.is_init());

    // A `Database` on the same file hears the pool's commits.
    let db = Database::open(&path)?;
    let count: Live<i64> = db.live_value("SELECT count(*) FROM todos", [])?;

    let insert =
        |title| sqlx::query("INSERT INTO todos (title) VALUES (?) RETURNING id").bind(title);
    let mut held = pool.acquire().await?;
    insert("sow").fetch_one(&mut *held).await?;

    // This is a second connection, since the first is still held.
    let mut tx = pool.begin().await?;
    insert("water").fetch_one(&mut *tx).await?;
    let mut savepoint = tx.begin().await?;
    insert("trample").fetch_one(&mut *savepoint).await?;
    savepoint.rollback().await?;
    tx.commit().await?;

    for expected in [1, 2] {
        let change = changes.recv_async().await?;
        println!("{change:?}");
        let rowids: Vec<_> = change.updates().map(|it| it.rowid()).collect();
        assert_eq!(rowids, [Some(expected)]);
    }
    while count.recv_async().await? < 2 {}
    println!("the live query has counted both");

    drop(held);
    pool.close().await;
    Ok(())
}
