//! What a tracked table costs its writer in SQLite, beside the simplest trigger that keeps a log.

use rowwatch::journal::Journal;
use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Durability};

use crate::loads;
use crate::measure::{Bench, Target, report};
use crate::protocol::{BATCH, Outcome, repeat};

const ROUNDS: usize = 15;
const TABLE: &str = "DROP TABLE items;
    CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT, quantity INTEGER, code TEXT UNIQUE)";

#[derive(Clone, Copy)]
enum Capture {
    None,
    /// A log with the journal's three indexes, and a trigger that knows nothing of blobs or REPLACE.
    Bare,
    Tracked,
}

pub fn run(bench: &Bench) -> Outcome<()> {
    let count = bench.size(20);
    compare(
        bench,
        "inserts, 100 to a commit",
        count * BATCH,
        |mut conn| loads::run(&mut conn, "hundred-rows", count),
    )?;
    let rows = bench.size(30_000);
    compare(bench, "one update of every row", rows, |conn| {
        update_all(&conn, rows)
    })?;
    let [few, many] = bench.alternate(
        ROUNDS,
        [
            &mut || update_all(&open(bench, Capture::Tracked)?, rows),
            &mut || update_all(&open(bench, Capture::Tracked)?, 10 * rows),
        ],
    )?;
    report(
        "an update of ten times the rows",
        many.over(&few),
        Target::AtMost(11.0),
        "",
    );
    Ok(())
}

fn compare(
    bench: &Bench,
    load: &str,
    rows: usize,
    work: impl Fn(Connection) -> Outcome,
) -> Outcome<()> {
    let work = &work;
    let mut sides =
        [Capture::None, Capture::Bare, Capture::Tracked].map(|it| move || work(open(bench, it)?));
    let [plain, bare, tracked] = bench.alternate(ROUNDS, sides.each_mut().map(|it| it as _))?;
    let [a, b, c] = [&tracked, &bare, &plain].map(|it| it.each(rows));
    report(
        &format!("{load}, over a bare trigger"),
        tracked.over(&bare),
        Target::AtMost(1.5),
        format!("{a} and {b} a row; {c} without either"),
    );
    Ok(())
}

fn open(bench: &Bench, capture: Capture) -> Outcome<Connection> {
    let path = bench.new_path();
    let conn = loads::connect(&path)?;
    conn.execute_batch(TABLE)?;
    match capture {
        Capture::None => {}
        Capture::Bare => conn.execute_batch(&bare_log())?,
        Capture::Tracked => {
            let db = Database::builder()
                .durability(Durability::Off)
                .open(&path)?;
            Journal::open(&db)?.track("items")?;
        }
    }
    Ok(conn)
}

fn bare_log() -> String {
    let image = |row| {
        format!(
            "json_object('id', {row}.id, 'name', {row}.name, 'quantity', {row}.quantity, 'code', {row}.code)"
        )
    };
    let trigger = |op, old: &str| {
        format!(
            "CREATE TRIGGER on_{op} AFTER {op} ON items BEGIN INSERT INTO log \
             VALUES (NULL, julianday(), 'items.{op}', new.id, json_object('old', {old}, 'new', {})); END;",
            image("new")
        )
    };
    let indexes = ["time", "type", "key"].map(|it| format!("CREATE INDEX by_{it} ON log ({it});"));
    "CREATE TABLE log (seq INTEGER PRIMARY KEY, time, type, key TEXT, payload);".to_owned()
        + &indexes.concat()
        + &trigger("insert", "NULL")
        + &trigger("update", &image("old"))
}

fn update_all(conn: &Connection, rows: usize) -> Outcome {
    let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ?)
        INSERT INTO items SELECT i, 'a plain row', i, 'code ' || i FROM n";
    conn.execute(fill, [rows as i64])?;
    repeat(1, |_| {
        Ok(conn.execute_batch("UPDATE items SET quantity = quantity + 1")?)
    })
}
