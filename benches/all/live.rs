//! Many live queries of one shape, and a commit that concerns one of them.

use std::path::{Path, PathBuf};

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Durability, Error, Live};

use crate::contestant::Contestant;
use crate::measure::{Bench, Samples, Target, report};
use crate::protocol::{Outcome, Requests, seconds};
use crate::scaling::peak_kilobytes;

pub const VERB: &str = "live";

const MESSAGES_TO_A_CHANNEL: usize = 50;
const WRITES_TO_A_ROUND: usize = 100;

struct Shape {
    name: &'static str,
    query: &'static str,
    write: &'static str,
}

const ROW: Shape = Shape {
    name: "row",
    query: "SELECT name FROM users WHERE id = ?",
    write: "UPDATE users SET name = 'name ' || random() WHERE id = ?",
};

const FEED: Shape = Shape {
    name: "feed",
    query: "SELECT body, name FROM messages m JOIN users u ON u.id = m.author \
            WHERE channel = ? ORDER BY m.id DESC LIMIT 20",
    write: "INSERT INTO messages(channel, author, body) VALUES (?1, ?1, 'new')",
};

struct Crowd {
    shape: &'static Shape,
    queries: Vec<Live<Vec<String>>>,
    writes: usize,
    db: Database,
}

pub fn run(bench: &Bench) -> Outcome<()> {
    let (some, many) = (bench.size(1000), bench.size(10_000));
    let writes = bench.size(WRITES_TO_A_ROUND);
    for shape in [&ROW, &FEED] {
        let crowd = |keys, queries| Crowd::start(&prepare(bench, keys)?, shape, queries);
        let name = shape.name;

        let mut ours = crowd(some, some)?;
        match Contestant::zero(bench, &[&prepare(bench, some)?, &name, &some.to_string()])? {
            Some(mut zero) => {
                let [ours, zero] = bench.alternate(
                    9,
                    [&mut || ours.write(writes), &mut || {
                        zero.ask("write", writes)
                    }],
                )?;
                let detail = format!("{} and {}", ours.each(1), zero.each(1));
                let ratio = ours.median() / zero.median();
                report(
                    &format!("{name}: a write to its value, {some} queries, over Zero"),
                    ratio,
                    Target::AtMost(0.5),
                    detail,
                );
            }
            None => println!(
                "  {name}: Zero runs only at full size; rowwatch took {}",
                Samples(ours.write(writes)?).each(1)
            ),
        }
        drop(ours);

        let (mut few, mut lots) = (crowd(many, 10.min(many))?, crowd(many, many)?);
        let [few, lots] =
            bench.alternate(9, [&mut || few.write(writes), &mut || lots.write(writes)])?;
        let detail = format!("{} and {}", lots.each(1), few.each(1));
        report(
            &format!("{name}: with {many} queries, over 10"),
            lots.median() / few.median(),
            Target::AtMost(2.0),
            detail,
        );

        let path = prepare(bench, many)?;
        let kilobytes = Contestant::rowwatch(&[&VERB, &name, &path])?.ask("start", many)?[0];
        report(
            &format!("{name}: kilobytes for each query"),
            kilobytes,
            Target::AtMost(4.0),
            "",
        );
    }
    Ok(())
}

/// In a process of its own, so that its peak memory is that of the queries.
pub fn serve(shape: &str, path: &Path) -> Outcome<()> {
    Requests::new().serve(|_, queries| {
        let mut crowd = Crowd::start(path, if shape == ROW.name { &ROW } else { &FEED }, 1)?;
        let before = peak_kilobytes();
        crowd.grow_to(queries)?;
        Ok(vec![(peak_kilobytes() - before) / queries as f64])
    })
}

fn prepare(bench: &Bench, keys: usize) -> Outcome<PathBuf> {
    let (path, messages) = (bench.new_path(), keys * MESSAGES_TO_A_CHANNEL);
    let numbers = |count| {
        format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {count})")
    };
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
    fn start(path: &Path, shape: &'static Shape, queries: usize) -> Outcome<Self> {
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
    fn write(&mut self, count: usize) -> Outcome {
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
            // Long enough for the dispatcher to take the next commit for a lone one.
            std::thread::sleep(std::time::Duration::from_millis(2));
            time
        };
        (0..count).map(|_| write()).collect()
    }
}
