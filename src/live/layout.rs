//! Maps what a program opens, b-trees by root page, back to tables and columns.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result};

use super::dependency::WhyWhole;
use crate::change::{Name, Table, TableName};
use crate::sqlite::{Definition, Index, Kind, Listing, TableShape, Token, Tokens, quote};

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
    Unknown(WhyWhole),
}

/// One database's schema, as of one version. No question to it costs more with more tables.
pub(super) struct Layout {
    pub listing: Listing,
    by_root_page: HashMap<i64, Name>,
    /// Read as they are needed.
    shapes: Mutex<HashMap<Name, Arc<TableShape>>>,
}

impl Layout {
    pub fn read(conn: &Connection, database: &str) -> Result<Self> {
        let listing = Listing::read(conn, database)?;
        let trees = listing.iter().filter(|it| it.root_page != 0);
        Ok(Self {
            by_root_page: trees
                .map(|it| (it.root_page.into(), it.name.clone()))
                .collect(),
            shapes: Mutex::default(),
            listing,
        })
    }

    pub fn table(&self, name: &str) -> Table {
        Table::whole(TableName::new(&self.listing.database, name))
    }

    pub fn has_table(&self, name: &str) -> bool {
        self.listing
            .get(&name.into())
            .is_some_and(Definition::is_ordinary_table)
    }

    pub fn qualified(&self, name: &str) -> String {
        format!("{}.{}", quote(&self.listing.database), quote(name))
    }

    pub fn shape(&self, conn: &Connection, table: &Definition) -> Result<Arc<TableShape>> {
        if let Some(shape) = self.shapes.lock().get(&table.name) {
            return Ok(Arc::clone(shape));
        }
        let shape = Arc::new(TableShape::read(conn, &self.listing, table)?);
        self.shapes
            .lock()
            .insert(table.name.clone(), Arc::clone(&shape));
        Ok(shape)
    }

    pub fn tree(&self, conn: &Connection, root_page: i64) -> Result<Tree> {
        let whole = |table| Tree {
            table,
            fields: Fields::Unknown(WhyWhole::NotOrdinary),
        };
        let Some((tree, definition)) = self.tree_and_table(root_page) else {
            return Ok(whole(self.table("sqlite_schema")));
        };
        let table = self.table(&definition.name);
        // Writes to `sqlite_sequence` and its kin are not reported.
        if table.name.is_internal() {
            return Ok(whole(Table::all()));
        }
        if let Some(owner) = self.listing.certain_owner(&definition.name) {
            return Ok(whole(self.table(owner.table())));
        }
        let shape = self.shape(conn, definition)?;
        let fields = if tree.kind == Kind::Index {
            let index = shape.indexes.iter().find(|it| it.name == tree.name);
            let keys = index.ok_or(WhyWhole::NotUnderstood);
            (keys.and_then(|it| keys_of(&shape, it))).map_or_else(Fields::Unknown, Fields::Keys)
        } else {
            let fields = shape.record_fields().into_iter();
            Fields::Records(fields.map(|it| shape.plain_name(Some(it))).collect())
        };
        Ok(Tree { table, fields })
    }

    /// The keys of each index of the table that this tree belongs to, or why some are unknown.
    pub fn keys_beside(
        &self,
        conn: &Connection,
        root_page: i64,
    ) -> Result<Result<Vec<Vec<Name>>, WhyWhole>> {
        let Some((_, table)) = self.tree_and_table(root_page) else {
            return Ok(Err(WhyWhole::NotOrdinary));
        };
        let shape = self.shape(conn, table)?;
        let is_the_table = |it: &Index| it.is_primary_key && shape.kind == Kind::WithoutRowid;
        let indexes = shape.indexes.iter().filter(|it| !is_the_table(it));
        Ok(indexes.map(|it| keys_of(&shape, it)).collect())
    }

    fn tree_and_table(&self, root_page: i64) -> Option<(&Definition, &Definition)> {
        let tree = self.listing.get(self.by_root_page.get(&root_page)?)?;
        Some((tree, self.listing.get(&tree.table)?))
    }
}

fn keys_of(shape: &TableShape, index: &Index) -> Result<Vec<Name>, WhyWhole> {
    let columns = shape.columns_behind(index).ok_or(WhyWhole::NotUnderstood)?;
    let names = columns.into_iter().map(|it| shape.plain_name(Some(it)));
    Option::from_iter(names).ok_or(WhyWhole::GeneratedColumn)
}

/// The virtual tables whose names stand in a statement, or in the views that it may read.
pub(super) fn virtual_tables_in<'a>(
    layouts: &'a [Layout],
    sql: &'a str,
) -> Vec<(&'a Layout, &'a Definition)> {
    let (mut texts, mut seen, mut found) = (vec![sql], HashSet::new(), Vec::new());
    while let Some(text) = texts.pop() {
        let names = Tokens(text.as_bytes()).filter_map(Token::name);
        for name in names.filter(|it| seen.insert(it.clone())) {
            for layout in layouts {
                match layout.listing.get(&name) {
                    Some(it) if it.kind == Kind::View => texts.push(&it.sql),
                    Some(it) if it.kind == Kind::Virtual => found.push((layout, it)),
                    _ => {}
                }
            }
        }
    }
    found
}
