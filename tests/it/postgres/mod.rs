//! What only PostgreSQL has. The rest of the store's tests run on it too.

mod connecting;
#[cfg(all(feature = "jobs", feature = "journal"))]
mod faults;
#[cfg(feature = "jobs")]
mod leases;
#[cfg(feature = "full")]
mod like_psql;
#[cfg(feature = "journal")]
mod mending;
#[cfg(feature = "full")]
mod model;
#[cfg(feature = "full")]
mod numbering;
#[cfg(feature = "full")]
mod order;
#[cfg(feature = "full")]
mod outsiders;
#[cfg(feature = "full")]
mod replica;
#[cfg(feature = "full")]
mod roles;
#[cfg(feature = "full")]
mod tracking;
#[cfg(all(feature = "jobs", feature = "journal"))]
mod transactions;
#[cfg(feature = "full")]
mod values;

use rowwatch::postgres::{Client, SimpleQueryMessage};

use crate::support::cluster;
use crate::support::site::{Site, eventually};

/// Dropped with its site.
struct Scratch(String);

// Each feature uses its part.
#[cfg_attr(not(feature = "full"), allow(dead_code))]
impl Site {
    pub fn postgres() -> Self {
        Self::new(|_| {
            let name = format!("rowwatch_test_{:016x}", fastrand::u64(..));
            cluster::connect(&cluster::shared())
                .batch_execute(&format!("CREATE DATABASE {name}"))
                .unwrap();
            (
                cluster::with_database(&cluster::shared(), &name),
                Some(Box::new(Scratch(name))),
            )
        })
    }

    pub fn client(&self) -> Client {
        cluster::connect(&self.address)
    }

    /// A new role without rights, and the URL with which it connects.
    pub fn new_role(&self) -> (String, String) {
        let name = format!("role_{:016x}", fastrand::u64(..));
        self.sql(&format!("CREATE ROLE {name} LOGIN PASSWORD '{name}'"));
        let url = format!("{}&user={name}&password={name}", self.address).replace("?&", "?");
        (name, url)
    }

    /// Returns once so many of its sessions wait for a lock.
    pub fn await_waiters(&self, count: usize) {
        let sql = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        let mut client = self.client();
        eventually(|| select(&mut client, sql) == count.to_string());
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = cluster::connect(&cluster::shared())
            .batch_execute(&format!("DROP DATABASE {} (FORCE)", self.0));
    }
}

/// `1,a 2,b` for two rows of two columns.
pub fn select(client: &mut Client, sql: &str) -> String {
    let rows = client
        .simple_query(sql)
        .unwrap()
        .into_iter()
        .filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(
                Vec::from_iter((0..row.len()).map(|it| row.get(it).unwrap_or("Null"))).join(","),
            ),
            _ => None,
        });
    Vec::from_iter(rows).join(" ")
}
