//! Reads a statement's syntax tree, through its views and subqueries, and collects its facts.
//!
//! It must find every use of a table. A condition that it passes over only costs runs. So it names
//! each field and each form that it accepts: what a newer parser adds either fails to compile here,
//! or leaves the statement's tables whole.

mod comparisons;
mod conditions;
mod expressions;
mod from;
mod operands;
mod pages;
mod select;

use rusqlite::Connection;
use sqlite3_parser::ast::{Cmd, CommonTableExpr, Stmt};
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator};

use super::catalog::Catalog;
use super::constant::Constant;
use super::facts::Facts;
use crate::change::Name;

/// Far above real statements. They keep the stack small, and views within views from multiplying.
const MAX_DEPTH: usize = 120;
const MAX_STEPS: usize = 50_000;

/// Each step gives `None` if the statement is beyond the analysis.
struct Walk<'a> {
    conn: &'a Connection,
    catalog: &'a Catalog,
    arena: &'a Bump,
    sql: &'a str,
    facts: Facts,
    lists: Vec<Constant>,
    context: Context<'a>,
    depth: usize,
    steps: usize,
    /// The depth of the outermost scope that a name has been found in.
    outermost: usize,
    /// How many calls it has met of functions that are not deterministic.
    volatile_calls: usize,
    /// How many forms it has met that could give other rows if they stood in another statement.
    unrepeatable: usize,
}

/// What the name of a table can mean.
#[derive(Clone, Default)]
struct Context<'a> {
    /// The innermost comes last.
    withs: Vec<&'a [CommonTableExpr<'a>]>,
    /// The common tables that are being read, which a recursive one names again.
    open: Vec<&'a CommonTableExpr<'a>>,
    /// A view sees only its own.
    database: Option<Name>,
}

/// `None` for anything but a SELECT that is understood.
pub(super) fn facts_of(sql: &str, conn: &Connection, catalog: &Catalog) -> Option<Facts> {
    // With this setting, `*` can give a subquery's columns names such as `table.column`.
    if (conn.pragma_query_value(None, "full_column_names", |row| row.get(0))).ok()? {
        return None;
    }
    let arena = Bump::new();
    let Stmt::Select(select) = parse(&arena, sql)? else {
        return None;
    };
    let mut walk = Walk {
        conn,
        catalog,
        arena: &arena,
        sql,
        facts: Facts::default(),
        lists: Vec::new(),
        context: Context::default(),
        depth: 0,
        steps: 0,
        outermost: 0,
        volatile_calls: 0,
        unrepeatable: 0,
    };
    walk.select(select, None)?;
    Some(walk.facts)
}

fn parse<'a>(arena: &'a Bump, sql: &str) -> Option<Stmt<'a>> {
    // SQLite takes a byte order mark for a space, and the parser takes it for part of a name.
    if sql.contains('\u{feff}') {
        return None;
    }
    match Parser::new(arena, arena.alloc_str(sql).as_bytes())
        .next()
        .ok()??
    {
        Cmd::Stmt(statement) => Some(statement),
        _ => None,
    }
}

impl<'a> Walk<'a> {
    fn deeper<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.depth >= MAX_DEPTH || self.steps >= MAX_STEPS {
            return None;
        }
        (self.depth, self.steps) = (self.depth + 1, self.steps + 1);
        let outcome = step(self);
        self.depth -= 1;
        outcome
    }

    fn in_context<T>(
        &mut self,
        context: Context<'a>,
        step: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let outer = std::mem::replace(&mut self.context, context);
        let outcome = self.deeper(step);
        self.context = outer;
        outcome
    }
}
