//! What the schema says about each table, kept until the connection loads another schema.
//!
//! It is read when a statement has ended. At the start, a read would turn the write into a lock
//! upgrade, which fails without waiting; in between come only hooks, which may run no SQL. What
//! is read here compiles no view and touches only databases that the statement has written.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::{Error, Result, Row};

use super::definition;
use super::facts::{Kind, Owner, TableFacts, name_at};
use crate::change::{Name, TableName};
use crate::dispatch::Inbox;
use crate::sqlite::{Db, OwnSql, has_phrase, quote};

/// Stands for anything that the catalog cannot tell.
const UNKNOWN: Error = Error::QueryReturnedNoRows;

pub(crate) struct Catalog {
    schemas: Vec<Schema>,
    epoch: u64,
    generation: u64,
    /// The open transaction has changed a schema, so a rollback changes it back.
    has_uncommitted_definition: bool,
    /// Is told of the views in each schema that is read.
    inbox: Arc<Inbox>,
}

struct Schema {
    database: Name,
    c_name: CString,
    tables: HashMap<Name, Listed>,
    replacing_triggers: HashSet<Name>,
    stamp: Stamp,
    /// The file's data version when it was last known to hold this schema.
    data_version: Option<u32>,
    checked_at: u64,
}

struct Listed {
    kind: Kind,
    declares_replace: bool,
    shadow_suffixes: Option<&'static [&'static str]>,
    facts: Option<Rc<TableFacts>>,
}

/// Tells apart the schemas that a connection loads, one after another, for one database.
#[derive(PartialEq)]
struct Stamp {
    cookie: i64,
    loads: String,
}

impl Catalog {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            schemas: Vec::new(),
            epoch: 0,
            generation: 0,
            has_uncommitted_definition: false,
            inbox,
        }
    }

    /// What was derived from the catalog holds for as long as this stays the same.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Unlike the epoch, this moves only when a schema is read.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether the catalog has the schema that the connection has loaded. It takes no lock.
    pub fn is_current(&self, db: &OwnSql, database: &str) -> bool {
        let schema = self.schemas.iter().find(|it| it.database.is(database));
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
        let schema = self.schema(db, database)?;
        let is_shadow = |name| schema.owner(name).is_some_and(|owner| owner.is_certain);
        let listed = schema.tables.iter();
        let listed = listed.filter(|(name, it)| it.kind != Kind::View && !is_shadow(name));
        let tables = listed.map(|(name, _)| Arc::new(TableName::new(database, name)));
        let mut tables: Vec<_> = tables.filter(|it| !it.is_internal()).collect();
        tables.sort_by(|a, b| a.table().cmp(b.table()));
        Ok(tables)
    }

    /// Asked only after a statement that has found the loaded schema to be the file's.
    fn schema(&mut self, db: &OwnSql, database: &str) -> Result<&mut Schema> {
        let position = self.schemas.iter().position(|it| it.database.is(database));
        if let Some(position) = position {
            let schema = &mut self.schemas[position];
            if schema.checked_at == self.epoch {
                return Ok(&mut self.schemas[position]);
            }
            if schema.is_current(db) {
                schema.data_version = db.data_version(&schema.c_name);
                schema.checked_at = self.epoch;
                return Ok(&mut self.schemas[position]);
            }
            self.schemas.swap_remove(position);
        }
        self.generation += 1;
        let schema = Schema::read(db, database, self.epoch)?;
        let views = schema.tables.iter().filter(|(_, it)| it.kind == Kind::View);
        let views = views.map(|(name, _)| name.clone()).collect();
        self.inbox.note_views(database.into(), views);
        Ok(self.schemas.push_mut(schema))
    }
}

impl Schema {
    fn read(db: &OwnSql, database: &str, epoch: u64) -> Result<Self> {
        let mut schema = Self {
            database: database.into(),
            c_name: CString::new(database)?,
            tables: HashMap::new(),
            replacing_triggers: HashSet::new(),
            stamp: Stamp::of(db, database)?,
            data_version: None,
            checked_at: epoch,
        };
        let from = quote(database);
        let sql = format!("SELECT type, name, rootpage, sql FROM {from}.sqlite_master");
        for (name, entry) in schema.read_unchanged(db, || db.rows(&sql, Entry::read))? {
            match entry {
                Entry::Table(listed) => drop(schema.tables.insert(name, listed)),
                Entry::ReplacingTrigger => drop(schema.replacing_triggers.insert(name)),
                Entry::Other => {}
            }
        }
        schema.data_version = db.data_version(&schema.c_name);
        Ok(schema)
    }

    fn is_current(&self, db: &OwnSql) -> bool {
        db.data_version(&self.c_name) == self.data_version
            || Stamp::of(db, &self.database).is_ok_and(|stamp| stamp == self.stamp)
    }

    /// After a commit the lock is gone, and another connection may have changed the schema.
    fn read_unchanged<T>(&self, db: &OwnSql, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let value = db.without_waiting(read)?;
        let is_unchanged = Stamp::of(db, &self.database)?.cookie == self.stamp.cookie;
        is_unchanged.then_some(value).ok_or(UNKNOWN)
    }

    fn facts(&mut self, db: &OwnSql, table: &Name) -> Result<Rc<TableFacts>> {
        let listed = self.tables.get(table).ok_or(UNKNOWN)?;
        if let Some(facts) = &listed.facts {
            return Ok(Rc::clone(facts));
        }
        let mut facts = TableFacts {
            kind: listed.kind,
            owner: self.owner(table),
            declares_replace: listed.declares_replace,
            rowid_alias: None,
            unique_keys: Vec::new(),
        };
        if matches!(facts.kind, Kind::Rowid | Kind::WithoutRowid) {
            self.read_unchanged(db, || facts.read_keys(db, &self.database, table))?;
        }
        let listed = self.tables.get_mut(table).ok_or(UNKNOWN)?;
        Ok(Rc::clone(listed.facts.insert(Rc::new(facts))))
    }

    /// `PRAGMA table_list` would know for any module, but it compiles every view.
    fn owner(&self, table: &str) -> Option<Owner> {
        let (prefix, suffix) = table.rsplit_once('_')?;
        let (owner, listed) = self.tables.get_key_value(&Name::from(prefix))?;
        let has_suffix = |known: &[&str]| known.iter().any(|it| it.eq_ignore_ascii_case(suffix));
        let may_own = listed.kind == Kind::Virtual && listed.shadow_suffixes.is_none_or(has_suffix);
        may_own.then(|| Owner {
            table: Arc::new(TableName::new(&self.database, owner)),
            is_certain: listed.shadow_suffixes.is_some(),
        })
    }
}

impl Stamp {
    /// A program begins by checking both numbers against the file, so its listing shows them.
    fn of(db: &OwnSql, database: &str) -> Result<Self> {
        let program = db.explain(&format!("SELECT 1 FROM {}.sqlite_master", quote(database)))?;
        let check = program.into_iter().find(|it| it.opcode == "Transaction");
        let (cookie, loads) = check.map(|it| (it.p3, it.p4)).ok_or(UNKNOWN)?;
        Ok(Self { cookie, loads })
    }
}

/// A row of `sqlite_master`.
enum Entry {
    Table(Listed),
    ReplacingTrigger,
    Other,
}

impl Entry {
    fn read(row: &Row<'_>) -> Result<(Name, Self)> {
        let sql = row.get_ref(3)?.as_bytes().unwrap_or_default();
        let table = |kind| {
            Self::Table(Listed {
                kind,
                declares_replace: definition::table_replaces(sql),
                shadow_suffixes: definition::shadow_suffixes(sql),
                facts: None,
            })
        };
        let entry = match &*name_at(row, 0)? {
            "table" if row.get::<_, Option<i64>>(2)?.unwrap_or(0) == 0 => table(Kind::Virtual),
            "table" if has_phrase(sql, "WITHOUT", "ROWID") => table(Kind::WithoutRowid),
            "table" => table(Kind::Rowid),
            "view" => table(Kind::View),
            "trigger" if definition::trigger_replaces(sql) => Self::ReplacingTrigger,
            _ => Self::Other,
        };
        Ok((name_at(row, 1)?, entry))
    }
}
