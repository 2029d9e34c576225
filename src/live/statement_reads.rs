//! The tables and columns that one statement reads.

use rusqlite::{Connection, Result};

use super::dependency::WhyWhole;
use super::interests::Interests;
use super::layout::{Fields, Layout, virtual_tables_in};
use super::program::Program;
use crate::change::{Columns, Name, Table};
use crate::sqlite::{Token, Tokens, module_of, starts_with_word};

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

#[derive(Debug, Default)]
pub(super) struct StatementReads {
    pub interests: Interests,
    /// The reason for each table that counts as read in all of its columns.
    pub why_all_columns: Vec<(Table, WhyWhole)>,
}

impl StatementReads {
    pub fn of(
        conn: &Connection,
        layouts: &[Layout],
        sql: &str,
        plan_may_vary: bool,
    ) -> Result<Self> {
        let mut reads = Self::default();
        if starts_with_word(sql.as_bytes(), "PRAGMA") {
            let name = pragma_name(sql).unwrap_or_else(|| "".into());
            if !PRAGMAS_OF_SCHEMA.iter().any(|it| name.is(it)) {
                reads.add_everything();
            }
            return Ok(reads);
        }

        let program = Program::of(conn, sql)?;
        // `temp` is each reader's own, and never changes.
        for opened in program.trees.iter().filter(|it| it.database != TEMP) {
            let layout = &layouts[opened.database];
            let tree = layout.tree(conn, opened.root_page)?;
            let read = program.fields.iter().filter(|it| it.0 == opened.cursor);
            let mut columns: Result<Vec<Name>, _> = match tree.fields {
                Fields::Records(fields) => read
                    .map(|it| match fields.get(it.1) {
                        Some(name) => name.clone().ok_or(WhyWhole::GeneratedColumn),
                        None => Err(WhyWhole::NotUnderstood),
                    })
                    .collect(),
                Fields::Keys(keys) => Ok(keys),
                Fields::Unknown(why) => Err(why),
            };
            if plan_may_vary && let Ok(read) = columns {
                let indexes = layout.keys_beside(conn, opened.root_page)?;
                columns = indexes.map(|it| with_keys_of_other_plans(&read, it));
            }
            reads.add(&tree.table, columns);
        }
        if !program.virtual_tables.is_empty() {
            reads.add_virtual_tables(conn, layouts, sql, &program);
        }
        Ok(reads)
    }

    fn add(&mut self, table: &Table, columns: Result<Vec<Name>, WhyWhole>) {
        if let Err(why) = columns {
            self.why_all_columns.push((table.clone(), why));
        }
        let columns = columns.map_or(Columns::Any, |it| Columns::Only(it.into()));
        self.interests.add(table, &columns);
    }

    fn add_everything(&mut self) {
        for (table, _) in Interests::everything().iter() {
            self.add(table, Err(WhyWhole::NotOrdinary));
        }
    }

    /// One that is in no schema, such as `json_each`, can read tables only through statements.
    fn add_virtual_tables(
        &mut self,
        conn: &Connection,
        layouts: &[Layout],
        sql: &str,
        program: &Program,
    ) {
        let is_opened = |name: &str| {
            let probe = Program::of(conn, &format!("SELECT 1 FROM {name}")).ok()?;
            Some((probe.virtual_tables.iter()).any(|it| program.virtual_tables.contains(it)))
        };
        if READERS_OF_PAGES
            .iter()
            .any(|it| is_opened(it) == Some(true))
        {
            return self.add_everything();
        }
        for (layout, table) in virtual_tables_in(layouts, sql) {
            // A module may refuse a scan without constraints.
            if is_opened(&layout.qualified(&table.name)) == Some(false) {
                continue;
            }
            let module = module_of(table.sql.as_bytes());
            match module.is_some_and(|it| READERS_OF_PAGES.iter().any(|reader| it.is(reader))) {
                true => self.add_everything(),
                false => self.add(&layout.table(&table.name), Err(WhyWhole::NotOrdinary)),
            }
        }
    }
}

/// `EXPLAIN` shows one plan, without the bound values. The run may have used another index, and
/// so given its rows in an order that depends on columns which the statement does not name.
fn with_keys_of_other_plans(read: &[Name], indexes: Vec<Vec<Name>>) -> Vec<Name> {
    let may_be_used = |keys: &Vec<Name>| read.is_empty() || keys.iter().any(|it| read.contains(it));
    let mut all = read.to_vec();
    for key in indexes.into_iter().filter(may_be_used).flatten() {
        if !all.contains(&key) {
            all.push(key);
        }
    }
    all
}

/// The word after `PRAGMA`, or after the database that follows it.
fn pragma_name(sql: &str) -> Option<Name> {
    let mut tokens = Tokens(sql.as_bytes()).skip(1);
    match (tokens.next()?, tokens.next(), tokens.next()) {
        (_, Some(Token::Symbol(b'.')), name) => name?.name(),
        (name, ..) => name.name(),
    }
}
