//! What is heard of an encrypted file: the rowids of your own commits, and invalidations for the
//! rest, because the pages in the WAL are encrypted.

use std::error::Error;

use rowwatch::{Database, Op};
use rusqlite::Connection;

fn unlock(conn: &mut Connection) -> rusqlite::Result<()> {
    conn.pragma_update(None, "key", "an example's passphrase")
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("notes.db");
    let db = Database::builder().on_connect(unlock).open(&path)?;
    db.write(|tx| tx.execute_batch("CREATE TABLE notes (topic INTEGER, body TEXT)"))?;

    let changes = db.watcher().subscribe(["notes"])?;
    assert!(changes.recv()?.is_init());
    let values = db.subscribe_values(["notes"])?;
    let sql = "SELECT count(*) FROM notes WHERE topic = 7";
    let count = db.live(move |tx| tx.query_row(sql, [], |row| row.get::<_, i64>(0)))?;
    assert_eq!(count.recv()?, 0);

    let expect = |update, rows| -> Result<(), Box<dyn Error>> {
        let change = changes.recv()?;
        println!("{change:?}");
        let updates: Vec<_> = change.updates().map(|it| (it.op(), it.rowid())).collect();
        assert_eq!(updates, [update]);
        let ops: Vec<_> = (&values.recv()?).into_iter().map(|it| it.op()).collect();
        assert_eq!(ops, [Op::Invalidate]);
        while count.recv()? != rows {}
        Ok(())
    };
    db.write(|tx| tx.execute("INSERT INTO notes VALUES (7, 'ours')", []))?;
    expect((Op::Insert, Some(1)), 1)?;

    let mut other_program = Connection::open(&path)?;
    unlock(&mut other_program)?;
    other_program.execute("INSERT INTO notes VALUES (7, 'theirs')", [])?;
    expect((Op::Invalidate, None), 2)?;

    let without_key = Connection::open(&path)?.execute_batch("SELECT * FROM notes");
    assert!(without_key.is_err());
    Ok(())
}
