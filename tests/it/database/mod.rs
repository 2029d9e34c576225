//! The writer, the readers and outside writers.

mod outside;
mod transactions;
