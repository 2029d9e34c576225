//! What may this statement write?
//!
//! The authorizer's `reports` name the tables, and the `planner` turns them into a `plan`. With
//! the `schema_cache`, the plan shows the `blind_spots` of the update hook.

mod blind_spots;
mod definition;
pub(super) mod failure;
mod plan;
mod plan_cache;
mod planner;
mod reads_changes;
mod reports;
mod schema_cache;
mod verb;

pub(super) use plan::{BlindSpots, SchemaPlan, Write, WritePlan};
pub(super) use planner::{Action, Compiled, Planner};
pub(super) use reports::{Reports, Request};
pub(super) use schema_cache::SchemaCache;
pub(super) use verb::Verb;
