//! Keeps live queries beside random writes, and compares each with a fresh read.

use std::sync::Arc;
use std::thread;

use fastrand::Rng;
use rowwatch::rusqlite::types::Value;
use rowwatch::rusqlite::{Connection, params_from_iter};
use rowwatch::{Database, Dependency, ListDiff, Live};

#[derive(Debug)]
pub struct Query {
    pub sql: String,
    pub values: Vec<Value>,
}

/// A row's first column, which serves as its key, and the others.
type Item = (String, String);

impl Query {
    fn rows(&self, conn: &Connection) -> rowwatch::Result<Vec<Item>> {
        let mut statement = conn.prepare_cached(&self.sql)?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(&self.values), |row| {
            let cell = |it| format!("{:?}", row.get_ref_unwrap(it));
            Ok((cell(0), (1..columns).map(cell).collect()))
        })?;
        let mut rows: Vec<Item> = rows.collect::<Result<_, _>>()?;
        rows.sort_by(|a, b| (&a.1, &a.0).cmp(&(&b.1, &b.0)));
        Ok(rows)
    }
}

struct Running {
    query: Arc<Query>,
    live: Live<ListDiff<Item>>,
    /// What its differences have built.
    list: Vec<Item>,
}

pub struct Trial {
    db: Database,
    /// It makes some of the writes. A database in memory has none.
    outsider: Option<Connection>,
    running: Vec<Running>,
    /// How many times a query's value has changed.
    pub changes: usize,
    pub comparisons: usize,
}

impl Trial {
    pub fn new(db: Database, outsider: Option<Connection>) -> Self {
        Self {
            db,
            outsider,
            running: Vec::new(),
            changes: 0,
            comparisons: 0,
        }
    }

    /// Runs a write on either connection, and gives whether it succeeded.
    pub fn attempt(&self, rng: &mut Rng, sql: &str) -> bool {
        match &self.outsider {
            Some(outsider) if rng.u8(..3) == 0 => outsider.execute_batch(sql).is_ok(),
            _ => self.db.write(|tx| tx.execute_batch(sql)).is_ok(),
        }
    }

    /// Starts a live query, and gives what its first run depends on.
    pub fn start(&mut self, query: Query) -> Vec<Dependency> {
        let query = Arc::new(query);
        let theirs = Arc::clone(&query);
        let live = self.db.live_builder(move |tx| theirs.rows(tx));
        let live = live.subscribe_differences(|it| it.0.clone()).unwrap();
        let mut list = Vec::new();
        let first = live.recv().unwrap_or_else(|it| panic!("{query:?}: {it}"));
        first.apply(&mut list);
        let dependencies = live.dependencies();
        self.running.push(Running { query, live, list });
        dependencies
    }

    /// Makes one or two writes, and checks every query.
    pub fn round(&mut self, rng: &mut Rng, write: impl Fn(&mut Rng) -> String, label: &str) {
        let (mut writes, wanted) = (Vec::new(), rng.usize(1..3));
        while writes.len() < wanted {
            writes.extend(Some(write(rng)).filter(|sql| self.attempt(rng, sql)));
        }
        self.check(&writes, label);
    }

    /// Writes on both connections at once, neither of which waits for the queries. It starts more
    /// queries meanwhile, and checks every query at the end.
    pub fn race(&mut self, writes: &[String], queries: Vec<Query>, label: &str) {
        let (ours, theirs) = writes.split_at(writes.len() / 2);
        let (db, mut outsider) = (self.db.clone(), self.outsider.take());
        thread::scope(|scope| {
            scope.spawn(|| {
                ours.iter()
                    .for_each(|sql| drop(db.write(|tx| tx.execute_batch(sql))))
            });
            if let Some(outsider) = &mut outsider {
                scope.spawn(move || {
                    theirs
                        .iter()
                        .for_each(|sql| drop(outsider.execute_batch(sql)))
                });
            }
            queries.into_iter().for_each(|it| drop(self.start(it)));
        });
        self.outsider = outsider;
        self.check(writes, label);
    }

    fn check(&mut self, writes: &[String], label: &str) {
        self.db.flush().unwrap();
        self.comparisons += self.running.len();
        for Running { query, live, list } in &mut self.running {
            let difference = live.try_recv();
            if let Some(difference) = difference.unwrap_or_else(|it| panic!("{query:?}: {it}")) {
                difference.apply(list);
                self.changes += 1;
            }
            assert_eq!(
                *list,
                self.db.read(|tx| query.rows(tx)).unwrap(),
                "{label}: {query:?} is stale after {writes:?} with {:?}",
                Vec::from_iter(live.dependencies().iter().map(|it| format!("{it:#}")))
            );
        }
    }
}
