//! What the schema says about each table, cached until the schema may have changed.
//!
//! Facts are read when a statement first writes a row. The connection then holds the write lock,
//! so the read cannot wait, and sees the schema that the statement was compiled against.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::{Error, Result, Row};

use super::definition;
use crate::change::{Name, TableName};
use crate::sqlite::{Db, has_phrase, quote};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Rowid,
    WithoutRowid,
    Virtual,
    View,
}

pub(crate) struct TableFacts {
    pub kind: Kind,
    /// The virtual table whose storage this is.
    pub owner: Option<Arc<TableName>>,
    pub declares_replace: bool,
    pub rowid_alias: Option<Name>,
    /// The columns of each unique index; `None` where it may depend on any.
    pub unique_keys: Vec<Option<Vec<Name>>>,
}

struct Listed {
    kind: Kind,
    declares_replace: bool,
    facts: Option<Rc<TableFacts>>,
}

struct Schema {
    database: Name,
    c_name: CString,
    tables: HashMap<Name, Listed>,
    replacing_triggers: HashSet<Name>,
    cookie: i64,
    /// The file's data version when `cookie` was last known to hold.
    data_version: Option<u32>,
    checked_at: u64,
}

#[derive(Default)]
pub(crate) struct Catalog {
    schemas: Vec<Schema>,
    epoch: u64,
    generation: u64,
    /// The open transaction has changed a schema, so a rollback changes it back.
    has_uncommitted_definition: bool,
}

impl Catalog {
    /// What was derived from the catalog holds for as long as this stays the same.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Unlike the epoch, this moves only when a schema is read.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Settles any doubt about a schema, and tells whether that worked.
    pub fn confirm(&mut self, db: &Db, database: &str) -> bool {
        self.schema(db, database).is_ok()
    }

    /// Another connection may have changed a schema: check before the next use.
    pub fn doubt(&mut self) {
        self.epoch += 1;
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
            if schema.checked_at == self.epoch
                && db.is_writing(Some(&schema.c_name))
                && db.data_version(&schema.c_name) == schema.data_version
            {
                schema.data_version = schema.data_version.map(|it| it.wrapping_add(1));
            }
        }
    }

    pub fn table(&mut self, db: &Db, table: &TableName) -> Result<Rc<TableFacts>> {
        let name = table.table.as_ref().ok_or(Error::QueryReturnedNoRows)?;
        self.schema(db, table.database())?.facts(db, name)
    }

    /// Whether this trigger, in `database` or in `temp`, has a step that says REPLACE.
    pub fn trigger_replaces(&mut self, db: &Db, database: &str, trigger: &Name) -> Result<bool> {
        let mut replaces_in = |database| {
            let schema = self.schema(db, database)?;
            Ok::<_, Error>(schema.replacing_triggers.contains(trigger))
        };
        Ok(replaces_in(database)? || (db.is_open(c"temp") && replaces_in("temp")?))
    }

    /// The tables that users see: no views, no shadow tables and none of SQLite's own.
    pub fn user_tables(&mut self, db: &Db, database: &str) -> Result<Vec<Arc<TableName>>> {
        let schema = self.schema(db, database)?;
        let mut tables = Vec::new();
        for (name, listed) in &schema.tables {
            let table = TableName::new(database, name);
            if listed.kind != Kind::View
                && !table.is_internal()
                && schema.owner(db, name)?.is_none()
            {
                tables.push(Arc::new(table));
            }
        }
        tables.sort_by(|a, b| a.table().cmp(b.table()));
        Ok(tables)
    }

    fn schema(&mut self, db: &Db, database: &str) -> Result<&mut Schema> {
        let position = self.schemas.iter().position(|it| it.database.is(database));
        let Some(position) = position else {
            self.generation += 1;
            return Ok(self
                .schemas
                .push_mut(Schema::read(db, database, self.epoch)?));
        };
        let schema = &mut self.schemas[position];
        if schema.checked_at != self.epoch {
            if db.data_version(&schema.c_name) != schema.data_version {
                if read_cookie(db, database)? != schema.cookie {
                    self.generation += 1;
                    *schema = Schema::read(db, database, self.epoch)?;
                }
                schema.data_version = db.data_version(&schema.c_name);
            }
            schema.checked_at = self.epoch;
        }
        Ok(schema)
    }
}

impl Schema {
    fn read(db: &Db, database: &str, epoch: u64) -> Result<Self> {
        let c_name = CString::new(database)?;
        let mut schema = Self {
            database: database.into(),
            cookie: read_cookie(db, database)?,
            data_version: db.data_version(&c_name),
            c_name,
            tables: HashMap::new(),
            replacing_triggers: HashSet::new(),
            checked_at: epoch,
        };
        let from = quote(database);
        let sql = format!("SELECT type, name, rootpage, sql FROM {from}.sqlite_master");
        query(db, &sql, |row| schema.list(row))?;
        Ok(schema)
    }

    fn list(&mut self, row: &Row<'_>) -> Result<()> {
        let (name, sql) = (
            name_at(row, 1)?,
            row.get_ref(3)?.as_bytes().unwrap_or_default(),
        );
        let kind = match &*name_at(row, 0)? {
            "table" if row.get::<_, Option<i64>>(2)?.unwrap_or(0) == 0 => Kind::Virtual,
            "table" if has_phrase(sql, "WITHOUT", "ROWID") => Kind::WithoutRowid,
            "table" => Kind::Rowid,
            "view" => Kind::View,
            "trigger" if definition::trigger_replaces(sql) => {
                self.replacing_triggers.insert(name);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let listed = Listed {
            kind,
            declares_replace: definition::table_replaces(sql),
            facts: None,
        };
        self.tables.insert(name, listed);
        Ok(())
    }

    fn facts(&mut self, db: &Db, table: &Name) -> Result<Rc<TableFacts>> {
        let listed = self.tables.get(table).ok_or(Error::QueryReturnedNoRows)?;
        if let Some(facts) = &listed.facts {
            return Ok(Rc::clone(facts));
        }
        let mut facts = TableFacts {
            kind: listed.kind,
            owner: self.owner(db, table)?,
            declares_replace: listed.declares_replace,
            rowid_alias: None,
            unique_keys: Vec::new(),
        };
        if matches!(facts.kind, Kind::Rowid | Kind::WithoutRowid) {
            self.read_keys(db, table, &mut facts)?;
        }
        let facts = Rc::new(facts);
        let cached = Some(Rc::clone(&facts));
        self.tables
            .entry(table.clone())
            .and_modify(|it| it.facts = cached);
        Ok(facts)
    }

    fn read_keys(&self, db: &Db, table: &str, facts: &mut TableFacts) -> Result<()> {
        let mut generated = Vec::new();
        self.pragma(db, "table_xinfo", table, |column| {
            if column.get::<_, i64>("pk")? > 0 {
                facts.rowid_alias = Some(name_at(column, 1)?);
            }
            if column.get::<_, i64>("hidden")? > 0 {
                generated.push(name_at(column, 1)?);
            }
            Ok(())
        })?;
        self.pragma(db, "index_list", table, |index| {
            // A primary key has an index of its own unless it is the rowid.
            if name_at(index, 3)?.is("pk") {
                facts.rowid_alias = None;
            }
            if index.get("unique")? {
                let key = self.pragma(db, "index_info", &name_at(index, 1)?, |part| {
                    let is_column = part.get::<_, i64>("cid")? >= 0;
                    Ok(Some(name_at(part, 2)?).filter(|it| is_column && !generated.contains(it)))
                })?;
                let is_partial: bool = index.get("partial")?;
                let key: Option<Vec<Name>> = key.into_iter().collect();
                facts
                    .unique_keys
                    .push(key.filter(|key| !is_partial && !key.is_empty()));
            }
            Ok(())
        })?;
        Ok(())
    }

    /// A shadow table is named after its owner, but only the owner's module knows the suffixes.
    fn owner(&self, db: &Db, table: &str) -> Result<Option<Arc<TableName>>> {
        let prefix = table.rsplit_once('_').map(|(prefix, _)| Name::from(prefix));
        let candidate = prefix.and_then(|prefix| self.tables.get_key_value(&prefix));
        let Some((owner, _)) = candidate.filter(|(_, listed)| listed.kind == Kind::Virtual) else {
            return Ok(None);
        };
        let types = self.pragma(db, "table_list", table, |row| name_at(row, 2))?;
        let is_shadow = types.iter().any(|it| it.is("shadow"));
        Ok(is_shadow.then(|| Arc::new(TableName::new(&self.database, owner))))
    }

    fn pragma<T>(
        &self,
        db: &Db,
        pragma: &str,
        argument: &str,
        read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (database, argument) = (quote(&self.database), quote(argument));
        query(db, &format!("PRAGMA {database}.{pragma}({argument})"), read)
    }
}

fn read_cookie(db: &Db, database: &str) -> Result<i64> {
    let sql = format!("PRAGMA {}.schema_version", quote(database));
    db.conn.query_row(&sql, [], |row| row.get(0))
}

fn query<T>(db: &Db, sql: &str, read: impl FnMut(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
    db.conn.prepare(sql)?.query_map([], read)?.collect()
}

/// Tolerates names that are not UTF-8, and reads NULL as empty.
fn name_at(row: &Row<'_>, column: usize) -> Result<Name> {
    let bytes = row.get_ref(column)?.as_bytes().unwrap_or_default();
    Ok(Name::from(&*String::from_utf8_lossy(bytes)))
}
