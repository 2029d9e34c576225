//! The schema as tracking needs it, read in one pass.
//!
//! `sqlite_master` has no index, so a query for each table would cost the square of their number.

use std::collections::HashMap;

use rusqlite::{Connection, Params};

use crate::change::Name;
use crate::error::Result;
use crate::sqlite::{Definition, Kind, Listing};

/// It begins the name of the trigger by which a tracked table is known.
const INSERT: &str = "rowwatch_insert:";

/// An index or a trigger.
pub(super) struct Dependent {
    /// Its rowid in the schema.
    pub place: i64,
    pub definition: Definition,
}

pub(super) struct Catalog {
    /// It has no triggers.
    pub listing: Listing,
    /// By their table, oldest first.
    dependents: HashMap<Name, Vec<Dependent>>,
    /// For each name that is tracked, the table that has its triggers. After a rename they differ.
    tables_of_triggers: HashMap<String, Name>,
}

impl Catalog {
    pub fn read(conn: &Connection) -> Result<Self> {
        Self::read_where(conn, "1", [])
    }

    /// Has at least what concerns one table, and the triggers that bear its name.
    pub fn read_around(conn: &Connection, table: &str) -> Result<Self> {
        let condition = "tbl_name COLLATE NOCASE IN (?1, 'rowwatch_clashes:' || ?1) \
            OR name = 'rowwatch_insert:' || ?1 COLLATE NOCASE OR type = 'table' AND rootpage = 0";
        let part = Self::read_where(conn, condition, [table])?;
        let is_renamed = part
            .tables_with_triggers()
            .any(|(name, table)| name != table);
        if is_renamed {
            Self::read(conn)
        } else {
            Ok(part)
        }
    }

    fn read_where(conn: &Connection, condition: &str, values: impl Params) -> Result<Self> {
        let mut select = conn.prepare(&format!(
            "SELECT type, name, tbl_name, ifnull(rootpage, 0), sql, rowid FROM main.sqlite_master \
             WHERE {condition} ORDER BY rowid"
        ))?;
        let (mut objects, mut tables_of_triggers) = (Vec::new(), HashMap::new());
        let mut dependents = HashMap::<_, Vec<_>>::new();
        for row in select.query_map(values, |row| Ok((Definition::read(row)?, row.get(5)?)))? {
            let (definition, place) = row?;
            if let Some(name) = definition.name.strip_prefix(INSERT) {
                tables_of_triggers.insert(name.to_owned(), definition.table.clone());
            }
            if definition.kind != Kind::Trigger {
                objects.push(definition.clone());
            }
            if matches!(definition.kind, Kind::Trigger | Kind::Index) {
                let of_table = dependents.entry(definition.table.clone()).or_default();
                of_table.push(Dependent { place, definition });
            }
        }
        Ok(Self {
            listing: Listing::new("main".into(), objects),
            dependents,
            tables_of_triggers,
        })
    }

    pub fn dependents(&self, table: &str) -> &[Dependent] {
        self.dependents.get(&Name::from(table)).map_or(&[], |it| it)
    }

    /// The table that has the triggers of this name.
    pub fn table_of_triggers(&self, name: &str) -> Option<&str> {
        self.tables_of_triggers.get(name).map(|it| &**it)
    }

    /// Each name that our triggers bear, and their table.
    pub fn tables_with_triggers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.tables_of_triggers
            .iter()
            .map(|(name, table)| (&**name, &**table))
    }

    /// The names that a table may be tracked under: its own, and any that its triggers bear.
    pub fn tracked_as(&self, table: &str) -> Vec<String> {
        let borne = self
            .dependents(table)
            .iter()
            .filter_map(|it| it.definition.name.strip_prefix(INSERT));
        let mut names = Vec::from_iter(borne.chain([table]).map(str::to_owned));
        names.sort();
        names.dedup();
        names
    }

    /// The scratch table outlives a table that is dropped. It goes when readers are told of that.
    pub fn scratch_table(&self, name: &str) -> Option<&Definition> {
        let name = format!("rowwatch_clashes:{name}");
        self.listing
            .get(&Name::from(&*name))
            .filter(|it| *it.name == name)
    }
}
