//! Safe wrappers of the parts of SQLite's C interface that rusqlite does not lend, and the little
//! that this crate knows of SQL's syntax.

mod affinity;
#[allow(unsafe_code)]
mod connection;
#[allow(unsafe_code)]
mod file;
#[cfg(unix)]
#[allow(unsafe_code)]
pub(crate) mod foreign_file;
mod listing;
#[allow(unsafe_code)]
mod own_sql;
mod paths;
mod program;
#[allow(unsafe_code)]
mod raw_handle;
#[allow(unsafe_code)]
mod sentinel;
mod shape;
#[allow(unsafe_code)]
mod statement;
#[allow(unsafe_code)]
mod text;
mod tokens;
#[allow(unsafe_code)]
mod tracer;
#[allow(unsafe_code)]
mod wal_files;

pub(crate) use affinity::Affinity;
pub(crate) use connection::{Db, set_authorizer};
pub(crate) use listing::{Definition, Kind, Listing, Owner, page_size, split_shadow_name};
pub(crate) use own_sql::OwnSql;
#[cfg(feature = "store")]
pub(crate) use paths::{COMPANIONS, is_at, with_suffix};
pub(crate) use paths::{DatabaseFiles, has_other_names, has_side_files, path_from, side_files};
pub(crate) use program::{Instruction, explain};
pub use raw_handle::RawHandle;
pub(crate) use sentinel::{Sentinel, Stage, StageCallback};
#[cfg(feature = "store")]
pub(crate) use shape::Term;
#[cfg(feature = "narrowing")]
pub(crate) use shape::pragma;
pub(crate) use shape::{Column, Index, TableShape};
pub(crate) use statement::{Statement, StatementId};
pub(crate) use text::Text;
#[cfg(any(feature = "narrowing", feature = "store"))]
pub(crate) use tokens::ROWID_NAMES;
pub(crate) use tokens::{Token, Tokens, has_phrase, has_word, module_of, quote, starts_with_word};
pub(crate) use tracer::{Traced, set_tracer};
pub(crate) use wal_files::{WalFiles, has_temp, pages_written, set_autocheckpoint};
