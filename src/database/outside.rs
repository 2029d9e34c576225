//! Notices the commits of other connections, and publishes them as external invalidations.
//!
//! `PRAGMA data_version` is asked on the writer's connection, where it moves only for others.

use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::files::Files;
use crate::change::{ChangeSet, Op, TableName};
use crate::dispatch::Inbox;
use crate::error::Error;
use crate::sqlite::quote;
use crate::watcher::Watcher;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Look {
    Changed,
    Unchanged,
    /// Only the local writer is or was at work.
    Written,
    /// A lock or an error was in the way. The next look makes up for it.
    Failed,
}

pub(super) struct Outside {
    databases: Vec<Followed>,
    is_replaced: bool,
    /// Set by each local commit, for the monitor to take.
    pub was_written: bool,
    inbox: Arc<Inbox>,
}

struct Followed {
    name: String,
    data_version_sql: String,
    schema_version_sql: String,
    /// As of the last look that succeeded.
    data_version: Option<i64>,
    /// Kept current, because a table that someone else drops must be invalidated too.
    schema: Schema,
}

#[derive(Default)]
struct Schema {
    version: Option<i64>,
    /// By name in lower case.
    tables: BTreeMap<String, Arc<TableName>>,
}

/// The schemas that a local write has changed, each with the index of its database.
pub(super) struct Edits(Vec<(usize, Schema)>);

impl Outside {
    pub fn new(writer: &Connection, files: &Files, watcher: &Watcher) -> Self {
        let follow = |name: &str| {
            let mut database = Followed {
                name: name.to_owned(),
                data_version_sql: format!("PRAGMA {}.data_version", quote(name)),
                schema_version_sql: format!("PRAGMA {}.schema_version", quote(name)),
                data_version: None,
                schema: Schema::default(),
            };
            // Without a baseline, the first look reports a change.
            let _ = database.look(writer, &mut Vec::new());
            database
        };
        Self {
            databases: files.databases().map(follow).collect(),
            is_replaced: false,
            was_written: false,
            inbox: Arc::clone(&watcher.dispatcher.inbox),
        }
    }

    pub fn look(&mut self, writer: &Connection, replaced: Option<&Error>) -> Look {
        let mut changed = Vec::new();
        let mut look = Look::Unchanged;
        if self.is_replaced != replaced.is_some() {
            self.is_replaced = replaced.is_some();
            replaced.inspect(|error| log::error!("{error}"));
            for database in &self.databases {
                changed.extend(database.schema.tables.values().cloned());
                changed.push(database.schema_table());
            }
        } else if !self.is_replaced {
            for database in &mut self.databases {
                if let Err(error) = database.look(writer, &mut changed) {
                    log::debug!("cannot look for outside commits: {error}");
                    look = Look::Failed;
                }
            }
        }
        if !changed.is_empty() {
            let mut changes = ChangeSet::whole_tables(Op::Invalidate, changed);
            changes.external = true;
            // After a shutdown nobody is left to tell.
            let _ = self.inbox.publish(changes);
            if look == Look::Unchanged {
                look = Look::Changed;
            }
        }
        look
    }

    /// To be read before a local commit, and [adopted](Self::adopt) if that succeeds.
    pub fn edits(&self, writer: &Connection) -> Edits {
        // One that cannot be read now is read at the next outside commit.
        let edited = |(index, database): (usize, &Followed)| {
            Some((index, database.newer_schema(writer).ok()??))
        };
        Edits(
            self.databases
                .iter()
                .enumerate()
                .filter_map(edited)
                .collect(),
        )
    }

    pub fn adopt(&mut self, edits: Edits) {
        self.was_written = true;
        for (index, schema) in edits.0 {
            self.databases[index].schema = schema;
        }
    }
}

impl Followed {
    fn look(&mut self, conn: &Connection, changed: &mut Vec<Arc<TableName>>) -> Result<()> {
        let data_version = Some(number(conn, &self.data_version_sql)?);
        if data_version == self.data_version {
            return Ok(());
        }
        if let Some(schema) = self.newer_schema(conn)? {
            let mut dropped = std::mem::replace(&mut self.schema, schema).tables;
            dropped.retain(|name, _| !self.schema.tables.contains_key(name));
            changed.extend(dropped.into_values().chain([self.schema_table()]));
        }
        changed.extend(self.schema.tables.values().cloned());
        changed.push(Arc::new(TableName::unreported()));
        self.data_version = data_version;
        Ok(())
    }

    fn newer_schema(&self, conn: &Connection) -> Result<Option<Schema>> {
        let version = Some(number(conn, &self.schema_version_sql)?);
        if version == self.schema.version {
            return Ok(None);
        }
        let mut tables = BTreeMap::new();
        conn.pragma_query(Some(&self.name), "table_list", |row| {
            let name = String::from_utf8_lossy(row.get_ref(1)?.as_bytes()?);
            let table = TableName::new(&self.name, &name);
            if matches!(row.get_ref(2)?.as_str()?, "table" | "virtual") && !table.is_internal() {
                tables.insert(name.to_ascii_lowercase(), Arc::new(table));
            }
            Ok(())
        })?;
        Ok(Some(Schema { version, tables }))
    }

    fn schema_table(&self) -> Arc<TableName> {
        Arc::new(TableName::new(&self.name, "sqlite_schema"))
    }
}

fn number(conn: &Connection, sql: &str) -> Result<i64> {
    conn.prepare_cached(sql)?.query_row([], |row| row.get(0))
}
