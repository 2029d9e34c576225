//! Watches every connection of a sqlx pool, and awaits its commits and a live query.

use std::error::Error;

use rowwatch::{ChainedHooks, Database, RawHandle, Watcher};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};
use sqlx::{Acquire, SqliteConnection};
use tokio::sync::{mpsc, watch};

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

    // An observer feeds an async channel. It must not block, so the channel is unbounded.
    let (sender, mut changes) = mpsc::unbounded_channel();
    let _observer = watcher.observe(["todos"], move |change| {
        let _ = sender.send(change.clone());
    })?;
    assert!(changes.recv().await.is_some_and(|it| it.is_init()));

    // A `Database` on the same file hears the pool's commits. Only the latest count matters.
    let db = Database::open(&path)?;
    let (sender, mut count) = watch::channel(0);
    let _query = db
        .live_builder(|tx| tx.query_row("SELECT count(*) FROM todos", [], |row| row.get(0)))
        .observe(move |result| match result {
            Ok(count) => drop(sender.send(count)),
            Err(error) => eprintln!("counting has failed: {error}"),
        })?;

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
        let change = changes.recv().await.ok_or("the watcher has shut down")?;
        println!("{change:?}");
        let rowids: Vec<_> = change.updates().map(|it| it.rowid()).collect();
        assert_eq!(rowids, [Some(expected)]);
    }
    println!("{} todos", *count.wait_for(|&it: &i64| it == 2).await?);

    drop(held);
    pool.close().await;
    Ok(())
}
