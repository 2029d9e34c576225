//! Many live queries of one shape, and a commit that concerns one of them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Durability, Error, Live};

use crate::contestant::Contestant;
use crate::measure::{Bench, Target, report};
use crate::protocol::{Outcome, Requests, seconds};
use crate::scaling::peak_kilobytes;

pub const VERB: &str = "live";

const MESSAGES_TO_A_CHANNEL: usize = 50;
pub const WRITES_TO_A_ROUND: usize = 100;

/// Long enough for the dispatcher to take the next commit for a lone one.
pub const PAUSE: Duration = Duration::from_millis(2);

pub struct Shape {
    pub name: &'static str,
    pub query: &'static str,
    pub write: &'static str,
}

/// Edits the message that has the query's number. Message n has the date n.
const EDIT: &str = "UPDATE mail SET name = 'name ' || random() WHERE id = ?";

/// Edits the first message of the page that has the query's number.
const EDIT_PAGE: &str = "UPDATE mail SET name = 'name ' || random() WHERE id = ? * 5";

/// These are compared only with themselves among fewer queries. SQLite has no index for an optional
/// filter or a computed pattern, so a range of ids spares those a scan of the table.
#[rustfmt::skip]
static SCREENS: [Shape; 9] = [
    Shape { name: "or", query: "SELECT name FROM mail WHERE id = ?1 OR date = -?1", write: EDIT },
    Shape { name: "optional", query: "SELECT name FROM mail WHERE id BETWEEN ?1 - 20 AND ?1 + 20 AND (?1 IS NULL OR date = ?1)", write: EDIT },
    Shape { name: "list", query: "SELECT name FROM mail WHERE id IN (SELECT value FROM json_each(json_array(?1, -?1)))", write: EDIT },
    Shape { name: "range", query: "SELECT name FROM mail WHERE date >= ?1 AND date < ?1 + 1", write: EDIT },
    Shape { name: "prefix", query: "SELECT name FROM mail WHERE id BETWEEN ?1 - 20 AND ?1 + 20 AND subject LIKE ?1 || ':%'", write: EDIT },
    Shape { name: "function", query: "SELECT name FROM mail WHERE lower(subject) = ?1 || ': hello'", write: EDIT },
    Shape { name: "keyset", query: "SELECT name FROM mail WHERE folder = 1 AND (date, id) < (?1 * 5 + 1, 0) ORDER BY date DESC, id DESC LIMIT 5", write: EDIT_PAGE },
    Shape { name: "keyset-join", query: "SELECT m.name FROM mail m JOIN users u ON u.id = sender WHERE folder = 1 AND (date, m.id) < (?1 * 5 + 1, 0) \
                ORDER BY date DESC, m.id DESC LIMIT 5", write: EDIT_PAGE },
    Shape { name: "parentheses", query: "SELECT m.name FROM (mail m JOIN users u ON u.id = sender) WHERE m.id = ?1", write: EDIT },
];

pub const ROW: Shape = Shape {
    name: "row",
    query: "SELECT name FROM users WHERE id = ?",
    write: "UPDATE users SET name = 'name ' || random() WHERE id = ?",
};

pub const FEED: Shape = Shape {
    name: "feed",
    query: "SELECT body, name FROM messages m JOIN users u ON u.id = m.author \
            WHERE channel = ? ORDER BY m.id DESC LIMIT 20",
    write: "INSERT INTO messages(channel, author, body) VALUES (?1, ?1, 'new')",
};

pub struct Crowd {
    shape: &'static Shape,
    queries: Vec<Live<Vec<String>>>,
    writes: usize,
    pub db: Database,
}

pub fn run(bench: &Bench) -> Outcome<()> {
    let many = bench.size(10_000);
    for shape in [&ROW, &FEED] {
        measure_scale(bench, shape, || prepare(bench, many))?;
    }
    for shape in &SCREENS {
        measure_scale(bench, shape, || prepare_mail(bench, many))?;
    }
    Ok(())
}

fn measure_scale(
    bench: &Bench,
    shape: &'static Shape,
    prepare: impl Fn() -> Outcome<PathBuf>,
) -> Outcome<()> {
    let (name, many, writes) = (
        shape.name,
        bench.size(10_000),
        bench.size(WRITES_TO_A_ROUND),
    );
    let crowd = |queries| Crowd::start(&prepare()?, shape, queries);
    let (mut few, mut lots) = (crowd(10.min(many))?, crowd(many)?);
    let write = |crowd: &mut Crowd| crowd.write(writes, PAUSE);
    let [few, lots] = bench.alternate(9, [&mut || write(&mut few), &mut || write(&mut lots)])?;
    let detail = format!("{} and {}", lots.each(1), few.each(1));
    report(
        &format!("{name}: with {many} queries, over 10"),
        lots.median() / few.median(),
        Target::AtMost(1.5),
        detail,
    );

    let kilobytes = Contestant::rowwatch(&[&VERB, &name, &prepare()?])?.ask("start", many)?[0];
    report(
        &format!("{name}: kilobytes for each query"),
        kilobytes,
        Target::AtMost(4.0),
        "",
    );
    Ok(())
}

/// In a process of its own, so that its peak memory is that of the queries.
pub fn serve(shape: &str, path: &Path) -> Outcome<()> {
    let mut shapes = [&ROW, &FEED].into_iter().chain(&SCREENS);
    let shape = shapes.find(|it| it.name == shape).ok_or("no such shape")?;
    Requests::new().serve(|_, queries| {
        let mut crowd = Crowd::start(path, shape, 1)?;
        let before = peak_kilobytes();
        crowd.grow_to(queries)?;
        Ok(vec![(peak_kilobytes() - before) / queries as f64])
    })
}

fn numbers(count: usize) -> String {
    format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {count})")
}

/// One folder with five messages for each query.
fn prepare_mail(bench: &Bench, queries: usize) -> Outcome<PathBuf> {
    let path = bench.new_path();
    Connection::open(&path)?.execute_batch(&format!(
        "CREATE TABLE users(id INTEGER PRIMARY KEY, name TEXT);
         CREATE TABLE mail(id INTEGER PRIMARY KEY, folder INT, sender INT, date INT, subject TEXT, name TEXT);
         {} INSERT INTO users SELECT i, 'name' FROM n;
         INSERT INTO mail SELECT id, 1, id, id, id || ': Hello', name FROM users;
         CREATE INDEX by_folder ON mail(folder, date);
         CREATE INDEX by_date ON mail(date);
         CREATE INDEX by_sender ON mail(sender);
         CREATE INDEX by_subject ON mail(lower(subject));
         PRAGMA journal_mode = WAL;",
        numbers(queries * 5),
    ))?;
    Ok(path)
}

pub fn prepare(bench: &Bench, keys: usize) -> Outcome<PathBuf> {
    let (path, messages) = (bench.new_path(), keys * MESSAGES_TO_A_CHANNEL);
    Connection::open(&path)?.execute_batch(&format!(
        "CREATE TABLE users(id INTEGER PRIMARY KEY, name TEXT);
         CREATE TABLE messages(id INTEGER PRIMARY KEY, channel INTEGER, author INTEGER, body TEXT);
         {} INSERT INTO users SELECT i, 'name' FROM n;
         {} INSERT INTO messages SELECT i, i % {keys} + 1, i * 7919 % 997 % {keys} + 1, 'hello' FROM n;
         CREATE INDEX by_channel ON messages(channel, id);
         PRAGMA journal_mode = WAL;",
        numbers(keys),
        numbers(messages),
    ))?;
    Ok(path)
}

impl Crowd {
    pub fn start(path: &Path, shape: &'static Shape, queries: usize) -> Outcome<Self> {
        let db = Database::builder().durability(Durability::Off).open(path)?;
        let mut crowd = Self {
            shape,
            queries: Vec::new(),
            writes: 0,
            db,
        };
        crowd.grow_to(queries)?;
        Ok(crowd)
    }

    fn grow_to(&mut self, queries: usize) -> Outcome<()> {
        for key in self.queries.len() as i64 + 1..=queries as i64 {
            let sql = self.shape.query;
            let live = self.db.live(move |tx| {
                let mut query = tx.prepare_cached(sql)?;
                Ok::<_, Error>(
                    query
                        .query_map([key], |row| row.get("name"))?
                        .collect::<Result<_, _>>()?,
                )
            })?;
            live.recv()?;
            self.queries.push(live);
        }
        Ok(self.db.flush()?)
    }

    /// The seconds from the start of each write to the new value.
    pub fn write(&mut self, count: usize, pause: Duration) -> Outcome {
        let mut write = || {
            let index = self.writes % self.queries.len();
            self.writes += 1;
            let time = seconds(|| {
                self.db.write(|tx| {
                    tx.prepare_cached(self.shape.write)?
                        .execute([index as i64 + 1])
                })?;
                Ok(self.queries[index].recv().map(drop)?)
            });
            std::thread::sleep(pause);
            time
        };
        (0..count).map(|_| write()).collect()
    }
}
