//! Maps what a program opens, b-trees by root page, back to tables and columns.

use std::collections::HashMap;

use rusqlite::{Connection, Result, Row};

use crate::change::{Name, Table, TableName};
use crate::sqlite::{VIRTUAL_COLUMN, module_of, pragma, quote};

/// One table or index.
pub(super) struct Tree {
    /// For a shadow table, its virtual table, under whose name its changes are reported.
    pub table: Table,
    pub fields: Fields,
}

pub(super) enum Fields {
    /// A table's records. `None` is a field that is computed from columns unknown.
    Records(Vec<Option<Name>>),
    /// An index, whose order depends on all of these whichever are read.
    Keys(Vec<Name>),
    Unknown,
}

struct Entry {
    name: String,
    table: String,
    is_index: bool,
}

/// One database's schema, as of one version.
pub(super) struct Layout {
    database: String,
    by_root_page: HashMap<i64, Entry>,
    /// Each with its module.
    pub virtual_tables: Vec<(String, Option<Name>)>,
}

impl Layout {
    pub fn read(conn: &Connection, database: String) -> Result<Self> {
        let sql = format!(
            "SELECT name, tbl_name, type = 'index', ifnull(rootpage, 0), sql FROM {}.sqlite_master \
             WHERE type IN ('table', 'index')",
            quote(&database)
        );
        let mut layout = Self {
            database,
            by_root_page: HashMap::new(),
            virtual_tables: Vec::new(),
        };
        let mut statement = conn.prepare(&sql)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let entry = Entry {
                name: text(row, 0)?,
                table: text(row, 1)?,
                is_index: row.get(2)?,
            };
            match row.get(3)? {
                0 => layout
                    .virtual_tables
                    .push((entry.name, module_of(row.get_ref(4)?.as_bytes()?))),
                root_page => drop(layout.by_root_page.insert(root_page, entry)),
            }
        }
        Ok(layout)
    }

    pub fn table(&self, name: &str) -> Table {
        Table::whole(TableName::new(&self.database, name))
    }

    pub fn has_table(&self, name: &str) -> bool {
        let mut entries = self.by_root_page.values();
        entries.any(|it| !it.is_index && it.name.eq_ignore_ascii_case(name))
    }

    /// The root pages of the indexes of the table whose tree, or one of whose indexes, is this one.
    pub fn indexes_beside(&self, root_page: i64) -> impl Iterator<Item = i64> {
        let table = self.by_root_page.get(&root_page).map(|it| &it.table);
        let entries = self.by_root_page.iter();
        let indexes = entries.filter(move |(_, it)| it.is_index && Some(&it.table) == table);
        indexes.map(|(&root_page, _)| root_page)
    }

    pub fn qualified(&self, name: &str) -> String {
        format!("{}.{}", quote(&self.database), quote(name))
    }

    pub fn tree(&self, conn: &Connection, root_page: i64) -> Result<Tree> {
        let whole = |table| Tree {
            table,
            fields: Fields::Unknown,
        };
        let Some(entry) = self.by_root_page.get(&root_page) else {
            return Ok(whole(self.table("sqlite_schema")));
        };
        let table = self.table(&entry.table);
        // Writes to `sqlite_sequence` and its kin are not reported.
        if table.name.is_internal() {
            return Ok(whole(Table::all()));
        }
        let listed = pragma(conn, &self.database, "table_list", &entry.table, |row| {
            Ok((text(row, 2)? == "shadow", row.get::<_, bool>("wr")?))
        })?;
        let (is_shadow, is_without_rowid) = listed.first().copied().unwrap_or_default();
        if let Some((owner, _)) = entry.table.rsplit_once('_').filter(|_| is_shadow) {
            return Ok(whole(self.table(owner)));
        }
        let fields = self.fields(conn, entry, is_without_rowid)?;
        Ok(Tree { table, fields })
    }

    fn fields(&self, conn: &Connection, entry: &Entry, is_without_rowid: bool) -> Result<Fields> {
        const ORDINARY: i64 = 0;
        const ROWID: i64 = -1;
        let columns = pragma(conn, &self.database, "table_xinfo", &entry.table, |row| {
            Ok((Name::from(&*text(row, 1)?), row.get::<_, i64>("hidden")?))
        })?;
        let ordinary = |(name, kind): &(Name, i64)| (*kind == ORDINARY).then(|| name.clone());
        if !entry.is_index && !is_without_rowid {
            let stored = columns.iter().filter(|(_, kind)| *kind != VIRTUAL_COLUMN);
            return Ok(Fields::Records(stored.map(ordinary).collect()));
        }

        let ids = pragma(conn, &self.database, "index_xinfo", &entry.name, |row| {
            row.get::<_, i64>(1)
        })?;
        let fields = ids.into_iter().filter(|&id| id != ROWID);
        let fields = fields.map(|id| ordinary(columns.get(usize::try_from(id).ok()?)?));
        if !entry.is_index {
            return Ok(Fields::Records(fields.collect()));
        }
        let is_partial = pragma(conn, &self.database, "index_list", &entry.table, |row| {
            Ok(text(row, 1)? == entry.name && row.get("partial")?)
        })?;
        let keys: Option<Vec<Name>> = fields.collect();
        let keys = keys.filter(|_| !is_partial.contains(&true));
        Ok(keys.map_or(Fields::Unknown, Fields::Keys))
    }
}

fn text(row: &Row<'_>, column: usize) -> Result<String> {
    Ok(String::from_utf8_lossy(row.get_ref(column)?.as_bytes()?).into_owned())
}
