//! Finds what a run has read, from the statements that it ran.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result};

use super::dependency::WhyWhole;
use super::interests::Interests;
use super::layout::{Fields, Layout, virtual_tables_in};
use super::program::Program;
use super::reading::Reading;
use super::sieve::{ReadStatement, Run, Sieve};
use crate::change::{Columns, Name, Table};
use crate::connections::{Recording, Snapshot};
use crate::sqlite::{Token, Tokens, module_of, quote, starts_with_word};

pub(super) const MAX_CACHED_STATEMENTS: usize = 4096;

/// The number of `temp` among a connection's databases.
const TEMP: usize = 1;

/// Tables that read the file without opening a b-tree.
const READERS_OF_PAGES: [&str; 2] = ["dbstat", "sqlite_dbpage"];

/// These describe the schema or the connection. Any other may depend on any commit.
const PRAGMAS_OF_SCHEMA: [&str; 14] = [
    "collation_list",
    "compile_options",
    "data_version",
    "database_list",
    "encoding",
    "foreign_key_list",
    "function_list",
    "index_info",
    "index_list",
    "index_xinfo",
    "page_size",
    "table_info",
    "table_list",
    "table_xinfo",
];

/// What each statement reads, for as long as the schemas stay the same. The workers share it.
#[derive(Default)]
pub(super) struct Reads(Mutex<Option<Arc<Schemas>>>);

struct Schemas {
    schema_versions: Vec<i64>,
    /// In SQLite's order.
    layouts: Arc<[Layout]>,
    /// With statistics, which a connection loads when it opens, readers may choose different plans.
    has_statistics: bool,
    /// By the text, and by whether its plan may vary.
    by_sql: Mutex<HashMap<(String, bool), Arc<Interests>>>,
}

impl Reads {
    /// `sieve` comes with the number by which it knows the query.
    pub fn of(
        &self,
        snapshot: &mut Snapshot<'_>,
        recording: Recording,
        sieve: Option<(&dyn Sieve, u64)>,
    ) -> Result<Reading> {
        if recording.is_incomplete {
            return Ok(Reading::whole(
                &Interests::everything(),
                WhyWhole::NotUnderstood,
            ));
        }
        let known = self.known(snapshot)?;
        let (conn, mut statements) = (&*snapshot.conn(), Vec::new());
        for (sql, executions) in recording.statements {
            statements.push(ReadStatement {
                interests: known.analysed(conn, sql.clone(), executions.was_recompiled)?,
                expanded: executions.expanded,
                sql,
            });
        }
        if let Some((sieve, holder)) = sieve {
            let (layouts, statements) = (&known.layouts, &statements[..]);
            return sieve.propose(
                holder,
                &Run {
                    conn,
                    layouts,
                    statements,
                },
            );
        }
        let mut reading = Reading::default();
        statements
            .iter()
            .for_each(|it| reading.extend(&it.interests, WhyWhole::FeatureOff));
        Ok(reading)
    }

    /// The tables that the program has named, with each view replaced by what it reads.
    pub fn named(&self, snapshot: &mut Snapshot<'_>, tables: Vec<Table>) -> Result<Reading> {
        let known = self.known(snapshot)?;
        let mut interests = Interests::default();
        for table in tables {
            let is_stored = |name| known.layouts.iter().any(|it| it.has_table(name));
            let other = table
                .name()
                .filter(|&name| table.name.is_internal() || !is_stored(name));
            let read = other.and_then(|name| {
                let database = table.database().map_or(String::new(), |it| quote(it) + ".");
                let sql = format!("SELECT * FROM {database}{}", quote(name));
                known.analysed(snapshot.conn(), sql, true).ok()
            });
            match read {
                Some(read) => interests.extend(&Interests::of(read.tables())),
                None => interests.add(&table, &Columns::Any),
            }
        }
        Ok(Reading::whole(&interests, WhyWhole::Named))
    }

    fn known(&self, snapshot: &mut Snapshot<'_>) -> Result<Arc<Schemas>> {
        let last = self.0.lock().clone();
        if let Some(known) = last.filter(|it| it.schema_versions == snapshot.schema_versions()) {
            return Ok(known);
        }
        let schema_versions = snapshot.schema_versions().to_vec();
        let conn = &*snapshot.conn();
        let names = (0..).map_while(|index| conn.db_name(index).ok());
        let layouts: Arc<[_]> = names
            .map(|it| Layout::read(conn, &it))
            .collect::<Result<_>>()?;
        let known = Arc::new(Schemas {
            schema_versions,
            has_statistics: layouts.iter().any(|it| it.has_table("sqlite_stat1")),
            layouts,
            by_sql: Mutex::default(),
        });
        Ok(Arc::clone(self.0.lock().insert(known)))
    }
}

impl Schemas {
    fn analysed(
        &self,
        conn: &Connection,
        sql: String,
        was_recompiled: bool,
    ) -> Result<Arc<Interests>> {
        let key = (sql, was_recompiled || self.has_statistics);
        if let Some(analysed) = self.by_sql.lock().get(&key) {
            return Ok(Arc::clone(analysed));
        }
        let interests = self.interests(conn, &key.0, key.1)?;
        log::debug!("{:?} reads {interests:?}", key.0);
        let analysed = Arc::new(interests);
        let mut by_sql = self.by_sql.lock();
        if by_sql.len() >= MAX_CACHED_STATEMENTS {
            by_sql.clear();
        }
        by_sql.insert(key, Arc::clone(&analysed));
        Ok(analysed)
    }

    fn interests(&self, conn: &Connection, sql: &str, plan_may_vary: bool) -> Result<Interests> {
        if starts_with_word(sql.as_bytes(), "PRAGMA") {
            let name = pragma_name(sql).unwrap_or_else(|| "".into());
            return Ok(match PRAGMAS_OF_SCHEMA.iter().any(|it| name.is(it)) {
                true => Interests::default(),
                false => Interests::everything(),
            });
        }

        let program = Program::of(conn, sql)?;
        let mut interests = Interests::default();
        // `temp` is each reader's own, and never changes.
        for opened in program.trees.iter().filter(|it| it.database != TEMP) {
            let layout = &self.layouts[opened.database];
            let tree = layout.tree(conn, opened.root_page)?;
            let read = program.fields.iter().filter(|it| it.0 == opened.cursor);
            let columns: Option<Vec<Name>> = match tree.fields {
                Fields::Records(fields) => read.map(|it| fields.get(it.1)?.clone()).collect(),
                Fields::Keys(keys) => Some(keys),
                Fields::Unknown => None,
            };
            let mut columns = columns.map_or(Columns::Any, |it| Columns::Only(it.into()));
            if plan_may_vary {
                columns.add(&keys_of_other_plans(
                    conn,
                    layout,
                    opened.root_page,
                    &columns,
                )?);
            }
            interests.add(&tree.table, &columns);
        }
        if !program.virtual_tables.is_empty() {
            self.add_virtual_tables(conn, sql, &program, &mut interests);
        }
        Ok(interests)
    }

    /// One that is in no schema, such as `json_each`, can read tables only through statements.
    fn add_virtual_tables(
        &self,
        conn: &Connection,
        sql: &str,
        program: &Program,
        interests: &mut Interests,
    ) {
        let is_opened = |name: &str| {
            let probe = Program::of(conn, &format!("SELECT 1 FROM {name}")).ok()?;
            Some((probe.virtual_tables.iter()).any(|it| program.virtual_tables.contains(it)))
        };
        if READERS_OF_PAGES
            .iter()
            .any(|it| is_opened(it) == Some(true))
        {
            return interests.extend(&Interests::everything());
        }
        for (layout, table) in virtual_tables_in(&self.layouts, sql) {
            // A module may refuse a scan without constraints.
            if is_opened(&layout.qualified(&table.name)) == Some(false) {
                continue;
            }
            let module = module_of(table.sql.as_bytes());
            match module.is_some_and(|it| READERS_OF_PAGES.iter().any(|reader| it.is(reader))) {
                true => interests.extend(&Interests::everything()),
                false => interests.add(&layout.table(&table.name), &Columns::Any),
            }
        }
    }
}

/// `EXPLAIN` shows one plan, without the bound values. The run may have used another index, and
/// so given its rows in an order that depends on columns which the statement does not name.
fn keys_of_other_plans(
    conn: &Connection,
    layout: &Layout,
    root_page: i64,
    read: &Columns,
) -> Result<Columns> {
    let reads_none = matches!(read, Columns::Only(names) if names.is_empty());
    let mut keys = Columns::Only([].into());
    let Some(indexes) = layout.keys_beside(conn, root_page)? else {
        return Ok(Columns::Any);
    };
    for names in indexes {
        let of_index = Columns::Only(names.into());
        if reads_none || of_index.overlap(read) {
            keys.add(&of_index);
        }
    }
    Ok(keys)
}

/// The word after `PRAGMA`, or after the database that follows it.
fn pragma_name(sql: &str) -> Option<Name> {
    let mut tokens = Tokens(sql.as_bytes()).skip(1);
    match (tokens.next()?, tokens.next(), tokens.next()) {
        (_, Some(Token::Symbol(b'.')), name) => name?.name(),
        (name, ..) => name.name(),
    }
}
