//! The vocabulary: what changed, and what a subscriber asks to hear.

mod columns;
mod few;
mod name;
mod notification;
mod set;
mod table;
mod update;

pub(crate) use columns::Columns;
pub(crate) use few::Few;
pub(crate) use name::{Name, TableName};
pub use notification::{ChangeNotification, Updates};
pub(crate) use set::{ChangeSet, ChangedTable, Entry};
pub use table::Table;
pub use update::{Op, Update};
