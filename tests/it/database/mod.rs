//! The writer, the readers and outside writers.

mod outside;
mod set_up;
mod transactions;
