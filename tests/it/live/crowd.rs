//! Many live queries on one database, whose runs are counted.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rowwatch::rusqlite::types::Value;
use rowwatch::rusqlite::{Connection, params_from_iter};
use rowwatch::{Database, DatabaseBuilder, Error, Live};

use crate::support::*;

pub struct Crowd {
    pub db: Database,
    pub outsider: Connection,
    runs: Arc<AtomicUsize>,
    pub queries: Vec<(String, Vec<Value>, Live<String>, String)>,
    pub _home: Home,
}

fn evaluate(conn: &Connection, script: &str, values: &[Value]) -> Result<String, Error> {
    let mut text = String::new();
    for sql in script.split(';') {
        let mut statement = conn.prepare_cached(sql)?;
        let columns = statement.column_count();
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            text += &format!(
                "{:?}",
                Vec::from_iter((0..columns).map(|it| row.get_ref(it)))
            );
        }
    }
    Ok(text)
}

impl Crowd {
    pub fn new(mode: Mode, schema: &str) -> Self {
        Self::with(mode, Database::builder(), schema)
    }

    pub fn with(mode: Mode, builder: DatabaseBuilder, schema: &str) -> Self {
        let home = Home::new(mode);
        let db = open(&home, builder, schema);
        Self {
            db,
            outsider: home.connect(),
            runs: Arc::default(),
            queries: Vec::new(),
            _home: home,
        }
    }

    pub fn add(&mut self, sql: &str, values: impl Into<Vec<Value>>) {
        let (sql, values) = (sql.to_owned(), values.into());
        let theirs = (sql.clone(), values.clone(), Arc::clone(&self.runs));
        let live = self.db.live(move |tx| {
            theirs.2.fetch_add(1, Ordering::SeqCst);
            evaluate(tx, &theirs.0, &theirs.1)
        });
        let live = live.unwrap();
        let first = live.recv().unwrap();
        self.queries.push((sql, values, live, first));
    }

    /// Checks every value, and gives the numbers of runs and of changed values.
    #[track_caller]
    pub fn after(&mut self, write: impl FnOnce(&Self)) -> (usize, usize) {
        self.db.flush().unwrap();
        self.runs.store(0, Ordering::SeqCst);
        write(self);
        self.db.flush().unwrap();
        let mut changed = 0;
        for (sql, values, live, last) in &mut self.queries {
            let latest = live.try_recv().unwrap().unwrap_or(last.clone());
            changed += usize::from(latest != *last);
            *last = latest;
            assert_eq!(
                *last,
                self.db.read(|tx| evaluate(tx, sql, values)).unwrap(),
                "{sql} {values:?}"
            );
        }
        (self.runs.load(Ordering::SeqCst), changed)
    }

    #[track_caller]
    pub fn after_local(&mut self, sql: &str) -> (usize, usize) {
        self.after(|it| write(&it.db, sql))
    }

    pub fn dependencies(&self) -> Vec<String> {
        let (.., live, _) = self.queries.last().unwrap();
        live.dependencies()
            .iter()
            .map(ToString::to_string)
            .collect()
    }
}
