//! Works out which live queries a commit cannot concern, so that they need not run.
//!
//! After a run, `walk` reads each statement and finds `facts` about its uses of tables, such as the
//! `filter` that a row must meet, or the `page` in which it must lie. With the statement's
//! `parameters`, the `plan` turns those into `region`s of keys and intervals, and gives each use a
//! `route` and a `shape`. That yields the query's `keys`, which go into the `index`.
//!
//! After a commit, the `intake` has the changed rows from the WAL. The `key_sieve` makes `probes` of
//! them, and wakes the queries that hold those. Rows of a joined table lead to keys through a `lookup`.
//!
//! Every doubt is settled by running the query.

mod catalog;
mod class;
mod constant;
mod doubts;
mod entry;
mod facts;
mod filter;
mod index;
mod intake;
mod key_sieve;
mod keys;
mod lookup;
mod order;
mod page;
mod parameters;
mod pattern;
mod plan;
mod plans;
mod printer;
mod probes;
mod region;
mod route;
mod scope;
mod shape;
mod subject;
mod tree;
mod walk;

pub(super) use key_sieve::KeySieve;
