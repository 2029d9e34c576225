//! Works out which live queries a commit cannot concern, so that they need not run.
//!
//! After a run, `walk` reads each statement and finds `facts` about its uses of tables, such as
//! "only rows with this key matter". The `plan` gives each use a `shape`, and with the statement's
//! `parameters` that yields the query's `keys`. After a commit, the `intake` has the changed rows
//! from the WAL, and the `key_sieve` wakes the queries that hold their keys. Rows of a joined table lead
//! to keys through a `lookup`.
//!
//! Every doubt is settled by running the query.

mod catalog;
mod class;
mod constant;
mod facts;
mod index;
mod intake;
mod key_sieve;
mod keys;
mod lookup;
mod order;
mod parameters;
mod plan;
mod plans;
mod route;
mod scope;
mod shape;
mod walk;

pub(super) use key_sieve::KeySieve;
