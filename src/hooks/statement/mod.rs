//! What may this statement write?
//!
//! The authorizer's `reports` name the tables, and the `planner` turns them into a `plan`. With
//! the `catalog` of the schema, the plan shows the `blind_spots` of the update hook.

mod blind_spots;
mod catalog;
mod definition;
mod facts;
pub(super) mod failure;
mod plan;
mod plan_cache;
mod planner;
mod reads_changes;
mod reports;
mod verb;

pub(super) use catalog::Catalog;
pub(super) use plan::{BlindSpots, SchemaPlan, Write, WritePlan};
pub(super) use planner::{Action, Compiled, Planner};
pub(super) use reports::{Reports, Request};
