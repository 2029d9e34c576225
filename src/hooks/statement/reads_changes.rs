//! Whether a write may ask for `changes()`, which any write of ours before it would set to zero.
//!
//! The write's own program would tell, but explaining it sets `changes()` to zero too.

use rusqlite::Result;

use super::plan::WritePlan;
use super::planner::Planner;
use super::schema_cache::SchemaCache;
use crate::change::Name;
use crate::sqlite::{OwnSql, Statement, Token, Tokens, quote};

/// The authorizer is not told of the calls in a column's default or in a CHECK constraint. The
/// program of the first pragma holds the defaults' text, and that of the second runs the checks.
const PRAGMAS: [&str; 2] = ["table_xinfo", "quick_check"];

impl WritePlan {
    /// This takes no lock, so it can be asked at a statement's start.
    pub fn may_read_changes(
        &self,
        db: &OwnSql,
        statement: Statement<'_>,
        planner: &mut Planner,
        schemas: &SchemaCache,
    ) -> bool {
        let generation = self.is_in(db, schemas).then(|| schemas.generation());
        if let Some((verdict, as_of)) = self.reads_changes.get()
            && Some(as_of) == generation
        {
            return verdict;
        }
        let functions = planner.functions(db, statement);
        let Some(Ok(verdict)) = functions.map(|it| self.calls_a_suspect(db, &it)) else {
            return true;
        };
        self.reads_changes.set(generation.map(|it| (verdict, it)));
        verdict
    }

    fn calls_a_suspect(&self, db: &OwnSql, functions: &[String]) -> Result<bool> {
        let mut called: Vec<Name> = functions.iter().map(|it| Name::from(&**it)).collect();
        for write in &self.writes {
            let [database, table] = [write.table.database(), write.table.table()].map(quote);
            for pragma in PRAGMAS {
                for instruction in db.explain(&format!("PRAGMA {database}.{pragma}({table})"))? {
                    let pairs = Tokens(instruction.p4.as_bytes()).pairs();
                    let calls = pairs.filter(|(_, next)| *next == Token::Symbol(b'('));
                    called.extend(calls.filter_map(|(function, _)| function.name()));
                }
            }
        }
        if called.is_empty() {
            return Ok(false);
        }
        // A function of the program's own can ask its connection.
        let suspects = db.rows("PRAGMA function_list", |function| {
            let name = Name::from(function.get_ref("name")?.as_str()?);
            let is_suspect = name.is("changes") || !function.get::<_, bool>("builtin")?;
            Ok(is_suspect && called.contains(&name))
        })?;
        Ok(suspects.contains(&true))
    }
}
