//! Tells whether a change to the schema can concern a run, so that most queries need not run.
//!
//! A statement compiles to the same program for as long as each name in it means the same. So a run's
//! basis is the definition of everything that is called like any word in its statements, in every
//! database, and likewise for the words of the views among those. Words that name nothing count too,
//! since a new table may take them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rusqlite::Result;

use super::reads::MAX_CACHED_STATEMENTS;
use crate::change::{Name, Table};
use crate::connections::{Findings, Snapshot};
use crate::sqlite::{Definition, Kind, Token, Tokens, quote, split_shadow_name};

/// The latest definitions that a run and a check have read. The workers share them.
#[derive(Default)]
pub(super) struct Definitions {
    of_runs: Mutex<Option<Arc<Namespace>>>,
    /// It comes with the number of the last commit that it is known to include.
    of_checks: Mutex<Option<(Arc<Namespace>, u64)>>,
}

/// What each name means in all the databases, at one moment.
pub(super) struct Namespace {
    id: u64,
    schema_versions: Vec<i64>,
    statistics: Vec<u64>,
    meanings: HashMap<Name, Arc<Meaning>>,
    by_sql: Mutex<HashMap<Arc<str>, Arc<Footprint>>>,
}

/// The tables and views of one name, and their indexes. A trigger plays no part in a read.
#[derive(Default, PartialEq)]
struct Meaning {
    /// Each with its database's number. Their order counts, since it decides between equal plans.
    definitions: Vec<(usize, Definition)>,
    statistics: Vec<Option<u64>>,
    /// With statistics for any table, more columns count as read.
    may_plans_vary: bool,
}

/// The part of the schema on which one statement depends.
struct Footprint {
    sql: Arc<str>,
    /// `None` if it may depend on any part.
    meanings: Option<Vec<Arc<Meaning>>>,
    /// The last namespace in which it was found to be the same.
    holds_in: AtomicU64,
    authorizer_requests: OnceLock<Option<usize>>,
}

/// The part of the schema on which a run depends.
#[derive(Clone)]
pub(super) struct Basis(Box<[Arc<Footprint>]>);

impl Definitions {
    /// It gives `None` if any change to the schema may concern the run. `named` are the tables that
    /// the program has named, which need not exist.
    pub fn basis<'a>(
        &self,
        snapshot: &mut Snapshot<'_>,
        statements: impl Iterator<Item = &'a String>,
        named: impl Iterator<Item = &'a Table>,
        findings: &Findings,
    ) -> Option<Basis> {
        let namespace = self.of_run(snapshot)?;
        let named = named.filter_map(|it| it.name().map(quote));
        let footprints: Box<[_]> = (statements.map(|it| namespace.footprint(it)))
            .chain(named.map(|it| namespace.footprint(&it)))
            .collect();
        let (audit, conn) = (snapshot.audit(), &*snapshot.conn());
        let requests_of = |sql: &str| {
            let count = || audit.count_requests(conn, sql);
            *(namespace.footprint(sql).authorizer_requests).get_or_init(count)
        };
        let is_known = footprints.iter().all(|it| it.meanings.is_some());
        (is_known && findings.are_clean(requests_of)).then_some(Basis(footprints))
    }

    /// Definitions that are at least as new as this commit, if some have been read.
    pub fn since(&self, commit: u64) -> Option<(Arc<Namespace>, u64)> {
        self.of_checks.lock().clone().filter(|it| it.1 >= commit)
    }

    /// Does what [`since`](Self::since) does, with a snapshot that has the commits up to
    /// `commits_seen`. The versions are not trusted, as an edit under `writable_schema` leaves them.
    pub fn read_since(
        &self,
        commit: u64,
        snapshot: &mut Snapshot<'_>,
        commits_seen: u64,
    ) -> Result<(Arc<Namespace>, u64)> {
        let mut known = self.of_checks.lock();
        if let Some(known) = known.clone().filter(|it| it.1 >= commit) {
            return Ok(known);
        }
        let namespace = Arc::new(Namespace::read(snapshot)?);
        *self.of_runs.lock() = Some(Arc::clone(&namespace));
        Ok(known.insert((namespace, commits_seen)).clone())
    }

    fn of_run(&self, snapshot: &mut Snapshot<'_>) -> Option<Arc<Namespace>> {
        let mut known = self.of_runs.lock();
        known.take_if(|it| it.schema_versions != snapshot.schema_versions());
        if known.is_none() {
            *known = Some(Arc::new(Namespace::read(snapshot).ok()?));
        }
        // A reader that loaded the same schema before an ANALYZE has other plans.
        let statistics = snapshot.statistics().iter().map(|it| &it.of_all_tables);
        known.clone().filter(|it| statistics.eq(&it.statistics))
    }
}

impl Namespace {
    fn read(snapshot: &mut Snapshot<'_>) -> Result<Self> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let (conn, mut meanings) = (&*snapshot.conn(), HashMap::<Name, Meaning>::new());
        for (index, database) in (0..).map_while(|it| conn.db_name(it).ok()).enumerate() {
            for definition in Definition::read_all(conn, &database)? {
                if definition.kind != Kind::Trigger {
                    let meaning = meanings.entry(definition.table.clone()).or_default();
                    meaning.definitions.push((index, definition));
                }
            }
        }
        let may_plans_vary = meanings.contains_key(&"sqlite_stat1".into());
        let statistics = snapshot.statistics();
        for (name, meaning) in &mut meanings {
            meaning.statistics = statistics.iter().map(|it| it.of(name)).collect();
            meaning.may_plans_vary = may_plans_vary;
        }
        Ok(Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed) + 1,
            statistics: statistics.iter().map(|it| it.of_all_tables).collect(),
            schema_versions: snapshot.schema_versions().to_vec(),
            meanings: (meanings.into_iter().map(|it| (it.0, Arc::new(it.1)))).collect(),
            by_sql: Mutex::default(),
        })
    }

    fn footprint(&self, sql: &str) -> Arc<Footprint> {
        let mut by_sql = self.by_sql.lock();
        if let Some(known) = by_sql.get(sql) {
            return Arc::clone(known);
        }
        if by_sql.len() >= MAX_CACHED_STATEMENTS {
            by_sql.clear();
        }
        let footprint = Arc::new(Footprint {
            sql: sql.into(),
            meanings: self.meanings_in(sql),
            holds_in: AtomicU64::new(self.id),
            authorizer_requests: OnceLock::new(),
        });
        by_sql.insert(Arc::clone(&footprint.sql), Arc::clone(&footprint));
        footprint
    }

    /// It gives `None` if a word may stand for a pragma or for one of SQLite's own tables.
    fn meanings_in(&self, sql: &str) -> Option<Vec<Arc<Meaning>>> {
        // FTS5 asks this in each search, and the answer is no part of the schema.
        if sql.starts_with("PRAGMA '") && sql.ends_with("'.data_version") {
            return Some(Vec::new());
        }
        let (mut texts, mut seen, mut found) = (vec![sql], HashSet::new(), Vec::new());
        while let Some(text) = texts.pop() {
            let names = Tokens(text.as_bytes()).filter_map(Token::name);
            for name in names.filter(|it| seen.insert(it.clone())) {
                if describes_schema(&name) {
                    return None;
                }
                // The changes of a shadow table are reported under the name of its owner.
                let owner = split_shadow_name(&name).and_then(|it| self.meanings.get(&it.0.into()));
                let owner = owner.filter(|it| it.texts(Kind::Virtual).next().is_some());
                for meaning in self.meanings.get(&name).into_iter().chain(owner) {
                    texts.extend(
                        meaning
                            .texts(Kind::View)
                            .chain(meaning.texts(Kind::Virtual)),
                    );
                    found.push(Arc::clone(meaning));
                }
            }
        }
        Some(found)
    }
}

impl Meaning {
    fn texts(&self, kind: Kind) -> impl Iterator<Item = &str> {
        let of_kind = self.definitions.iter().filter(move |it| it.1.kind == kind);
        of_kind.map(|it| &*it.1.sql)
    }
}

impl Basis {
    pub fn holds_in(&self, namespace: &Namespace) -> bool {
        self.0.iter().all(|footprint| {
            let holds = footprint.holds_in.load(Ordering::Relaxed) == namespace.id
                || namespace.meanings_in(&footprint.sql) == footprint.meanings;
            if holds {
                footprint.holds_in.store(namespace.id, Ordering::Relaxed);
            }
            holds
        })
    }
}

fn describes_schema(word: &Name) -> bool {
    let starts_with = |prefix| {
        word.get(..7)
            .is_some_and(|it| it.eq_ignore_ascii_case(prefix))
    };
    word.is("PRAGMA") || starts_with("pragma_") || starts_with("sqlite_")
}
