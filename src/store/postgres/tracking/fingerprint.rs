//! Tells whether DDL has changed a table's rows while it has left the names and types of its columns alone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The catalog's own numbers for a table. They mean nothing once it has been dumped and restored.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    oid: u32,
    /// A hash of the files that hold its rows. Rewriting the table changes it.
    files: String,
    /// A hash of the transactions that last wrote the definitions of its columns.
    definitions: String,
    /// What its rows depend on, by subject: which column bears a name, a virtual column's
    /// expression, the primary key, the attachment of a partition, an enum's label, a type's fields.
    facts: BTreeMap<String, String>,
}

impl Fingerprint {
    /// `None` if `now` is of a restored table, with which nothing can be compared.
    pub fn may_have_other_rows(&self, now: &Self) -> Option<bool> {
        // Either alone changes no value: VACUUM FULL has new files, and SET DEFAULT a new definition.
        let was_converted = self.files != now.files && self.definitions != now.definitions;
        // A new subject, such as a new label, is in no old row.
        let has_changed = |(subject, fact)| now.facts.get(subject) != Some(fact);
        (self.oid == now.oid).then(|| was_converted || self.facts.iter().any(has_changed))
    }
}
