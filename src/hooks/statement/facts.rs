//! What matters about one table, for telling where the update hook is blind.

use crate::change::Name;
use crate::sqlite::{Kind, Owner, TableShape};

pub(crate) struct TableFacts {
    pub kind: Kind,
    pub owner: Option<Owner>,
    pub declares_replace: bool,
    pub rowid_alias: Option<Name>,
    /// The columns of each unique index; `None` where it may depend on any.
    pub unique_keys: Vec<Option<Vec<Name>>>,
}

impl TableFacts {
    pub fn add_keys(&mut self, shape: &TableShape) {
        self.rowid_alias = shape.plain_name(shape.rowid_alias);
        for index in shape.indexes.iter().filter(|it| it.is_unique) {
            let columns = index.terms.iter().map(|it| shape.plain_name(it.column));
            let key: Option<Vec<Name>> = columns.collect();
            self.unique_keys
                .push(key.filter(|it| !index.is_partial && !it.is_empty()));
        }
    }
}
