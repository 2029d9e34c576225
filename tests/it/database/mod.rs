//! The writer, the readers and outside writers.

mod checkpoints;
mod deadlocks;
mod files;
mod migrations;
mod outside;
mod set_up;
mod transactions;
