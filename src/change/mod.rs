//! The vocabulary: what changed, and what a subscriber asks to hear.

mod columns;
mod few;
mod name;
mod notification;
mod row_change;
mod set;
mod table;
mod update;
mod values;

pub(crate) use columns::Columns;
pub(crate) use few::Few;
pub(crate) use name::{Name, TableName};
pub use notification::{ChangeNotification, Updates};
pub use row_change::{RowChange, RowChanges, WhyInvalid};
pub(crate) use set::{ChangeSet, ChangedTable, Entry};
pub use table::Table;
pub use update::{Op, Update};
pub use values::RowValues;
pub(crate) use values::Value;
