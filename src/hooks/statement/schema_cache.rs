//! What the schema says about each table, kept until the connection loads another schema.
//!
//! It is read under the write lock where that can be had outside a hook, and otherwise just after
//! the commit. What is read here compiles no view, and touches only databases that are written.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::{Error, Result};

use super::definition;
use crate::change::{Name, TableName};
use crate::dispatch::Inbox;
use crate::sqlite::{Db, Kind, Listing, OwnSql, Owner, quote};

/// The error for anything that the cache cannot tell.
const UNKNOWN: Error = Error::QueryReturnedNoRows;

pub(crate) struct SchemaCache {
    schemas: Vec<Schema>,
    epoch: u64,
    generation: u64,
    /// The open transaction has changed a schema, so a rollback changes it back.
    has_uncommitted_definition: bool,
    /// The inbox is told of the views in each schema that is read.
    inbox: Arc<Inbox>,
}

struct Schema {
    listing: Listing,
    c_name: CString,
    /// Each table is read when it is first needed.
    facts: HashMap<Name, Rc<TableFacts>>,
    replacing_triggers: HashSet<Name>,
    stamp: Stamp,
    /// The file's data version when it was last known to hold this schema.
    data_version: Option<u32>,
    checked_at: u64,
}

/// What decides where the update hook is blind to a table.
pub(crate) struct TableFacts {
    pub kind: Kind,
    pub owner: Option<Owner>,
    pub declares_replace: bool,
    pub rowid_alias: Option<Name>,
    /// The columns of each unique index, or `None` where it may depend on any.
    pub unique_keys: Vec<Option<Vec<Name>>>,
}

/// Tells apart the schemas that a connection loads, one after another, for one database.
#[derive(PartialEq)]
struct Stamp {
    cookie: i64,
    loads: String,
}

impl SchemaCache {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            schemas: Vec::new(),
            epoch: 0,
            generation: 0,
            has_uncommitted_definition: false,
            inbox,
        }
    }

    /// What was derived from the schema cache holds for as long as this stays the same.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Unlike the epoch, this moves only when a schema is read.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether the schema cache has the schema that the connection has loaded. It takes no lock.
    pub fn is_current(&self, db: &OwnSql, database: &str) -> bool {
        let schema = self
            .schemas
            .iter()
            .find(|it| it.listing.database.is(database));
        schema.is_some_and(|schema| schema.is_current(db))
    }

    /// Settles any doubt about a schema, and tells whether that worked.
    pub fn confirm(&mut self, db: &OwnSql, database: &str) -> bool {
        self.schema(db, database).is_ok()
    }

    /// Another connection may have changed a schema: check before the next use.
    pub fn doubt(&mut self) {
        self.epoch += 1;
    }

    /// A pragma can make the connection load a schema again, although the file is unchanged.
    pub fn note_pragma(&mut self) {
        self.schemas
            .iter_mut()
            .for_each(|it| it.data_version = None);
        self.doubt();
    }

    pub fn clear(&mut self) {
        self.schemas.clear();
        self.doubt();
    }

    pub fn note_definition(&mut self) {
        self.clear();
        self.has_uncommitted_definition = true;
    }

    pub fn note_rollback(&mut self) {
        if self.has_uncommitted_definition {
            self.clear();
        }
    }

    pub fn note_end_of_transaction(&mut self) {
        self.has_uncommitted_definition = false;
    }

    /// Our own commit moves each written file's data version by one. Expecting that spares the
    /// next check a query.
    pub fn expect_commit(&mut self, db: &Db) {
        for schema in &mut self.schemas {
            if db.is_writing(Some(&schema.c_name))
                && db.data_version(&schema.c_name) == schema.data_version
            {
                schema.data_version = schema.data_version.map(|it| it.wrapping_add(1));
            }
        }
    }

    pub fn table(&mut self, db: &OwnSql, table: &TableName) -> Result<Rc<TableFacts>> {
        let name = table.table.as_ref().ok_or(UNKNOWN)?;
        self.schema(db, table.database())?.facts(db, name)
    }

    /// Whether this trigger, in `database` or in `temp`, has a step that says REPLACE.
    pub fn trigger_replaces(
        &mut self,
        db: &OwnSql,
        database: &str,
        trigger: &Name,
    ) -> Result<bool> {
        let mut replaces_in = |database| {
            let schema = self.schema(db, database)?;
            Ok::<_, Error>(schema.replacing_triggers.contains(trigger))
        };
        Ok(replaces_in(database)? || (db.is_open(c"temp") && replaces_in("temp")?))
    }

    /// The tables that users see: no views, no shadow tables and none of SQLite's own.
    pub fn user_tables(&mut self, db: &OwnSql, database: &str) -> Result<Vec<Arc<TableName>>> {
        Ok(self.schema(db, database)?.listing.reported_tables())
    }

    /// Call this only after a statement has checked the loaded schema against the file.
    fn schema(&mut self, db: &OwnSql, database: &str) -> Result<&mut Schema> {
        let position = self
            .schemas
            .iter()
            .position(|it| it.listing.database.is(database));
        if let Some(position) = position {
            let schema = &mut self.schemas[position];
            if schema.checked_at == self.epoch {
                return Ok(&mut self.schemas[position]);
            }
            let data_version = db.data_version(&schema.c_name);
            if schema.is_current_at(db, data_version) {
                schema.data_version = data_version;
                schema.checked_at = self.epoch;
                return Ok(&mut self.schemas[position]);
            }
            self.schemas.swap_remove(position);
        }
        self.generation += 1;
        let schema = Schema::read(db, database, self.epoch)?;
        let views = schema.listing.views().collect();
        self.inbox.note_views(database.into(), views);
        Ok(self.schemas.push_mut(schema))
    }
}

impl Schema {
    fn read(db: &OwnSql, database: &str, epoch: u64) -> Result<Self> {
        let (c_name, stamp) = (CString::new(database)?, Stamp::of(db, database)?);
        let listing = stamp.read_under(db, database, || db.listing(database))?;
        let triggers = listing.triggers.iter();
        let replacing = triggers.filter(|it| definition::trigger_replaces(it.sql.as_bytes()));
        Ok(Self {
            replacing_triggers: replacing.map(|it| it.name.clone()).collect(),
            listing,
            facts: HashMap::new(),
            stamp,
            data_version: db.data_version(&c_name),
            c_name,
            checked_at: epoch,
        })
    }

    fn is_current(&self, db: &OwnSql) -> bool {
        self.is_current_at(db, db.data_version(&self.c_name))
    }

    fn is_current_at(&self, db: &OwnSql, data_version: Option<u32>) -> bool {
        data_version == self.data_version
            || Stamp::of(db, &self.listing.database).is_ok_and(|stamp| stamp == self.stamp)
    }

    fn facts(&mut self, db: &OwnSql, table: &Name) -> Result<Rc<TableFacts>> {
        if let Some(facts) = self.facts.get(table) {
            return Ok(Rc::clone(facts));
        }
        let (listed, database) = (
            self.listing.get(table).ok_or(UNKNOWN)?,
            &self.listing.database,
        );
        let mut facts = TableFacts {
            kind: listed.kind,
            owner: self.listing.owner(table),
            declares_replace: definition::table_replaces(listed.sql.as_bytes()),
            rowid_alias: None,
            unique_keys: Vec::new(),
        };
        if listed.is_ordinary_table() {
            let read = || db.shape(&self.listing, listed);
            let shape = self.stamp.read_under(db, database, read)?;
            let unique = shape.indexes.iter().filter(|it| it.is_unique);
            facts.unique_keys = unique.map(|it| shape.inputs(it, it.terms.len())).collect();
            facts.rowid_alias = shape.plain_name(shape.rowid_alias);
        }
        let facts = self.facts.entry(table.clone()).or_insert(Rc::new(facts));
        Ok(Rc::clone(facts))
    }
}

impl Stamp {
    /// Every program begins by checking both numbers against the file, so EXPLAIN shows them.
    fn of(db: &OwnSql, database: &str) -> Result<Self> {
        let program = db.explain(&format!("SELECT 1 FROM {}.sqlite_master", quote(database)))?;
        let check = program.into_iter().find(|it| it.opcode == "Transaction");
        let (cookie, loads) = check.map(|it| (it.p3, it.p4)).ok_or(UNKNOWN)?;
        Ok(Self { cookie, loads })
    }

    /// Fails if the schema changed during the read, which can happen once a commit has freed the
    /// lock.
    fn read_under<T>(
        &self,
        db: &OwnSql,
        database: &str,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let value = db.without_waiting(read)?;
        let is_unchanged = Self::of(db, database)?.cookie == self.cookie;
        is_unchanged.then_some(value).ok_or(UNKNOWN)
    }
}
