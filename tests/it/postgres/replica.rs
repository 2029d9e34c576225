//! A copy of a tracked table, kept by the rule of docs/migrations.md.

use std::collections::BTreeMap;

use rowwatch::journal::{Event, Journal, Poller, Start};
use serde_json::Value;

use crate::support::site::Site;

pub struct Replica {
    table: &'static str,
    journal: Journal,
    poller: Poller,
    rows: BTreeMap<String, Value>,
    /// A reset has emptied it, and no snapshot has been taken since.
    is_partial: bool,
    pub resets: usize,
}

impl Replica {
    /// Of an empty table whose key is `id`.
    pub fn of(site: &Site, table: &'static str) -> Self {
        let journal = site.journal();
        journal.track(table).unwrap();
        Self {
            table,
            poller: journal.poller(Start::Head).unwrap(),
            journal,
            rows: BTreeMap::new(),
            is_partial: false,
            resets: 0,
        }
    }

    /// Applies every event, and must then equal the table.
    #[track_caller]
    pub fn check(&mut self, site: &Site) {
        self.follow();
        if self.is_partial {
            self.journal.snapshot(self.table, |_, _| {}).unwrap();
            self.follow();
            self.is_partial = false;
        }
        let table = self.table;
        let sql = format!("SELECT coalesce(json_object_agg(id, {table}), '{{}}') FROM {table}");
        let rows: BTreeMap<String, Value> = serde_json::from_str(&site.select(&sql)).unwrap();
        assert_eq!(self.rows, rows);
    }

    fn follow(&mut self) {
        while let events @ [_, ..] = &self.poller.poll().unwrap()[..] {
            events.iter().for_each(|it| self.apply(it));
        }
    }

    /// Each change must begin with the row that the copy has, or it is out of order. An event
    /// `TABLE.seen` is appended by a transaction that has locked the row in its payload.
    fn apply(&mut self, event: &Event) {
        let Some((_, op)) = (event.event_type().split_once('.')).filter(|it| it.0 == self.table)
        else {
            return;
        };
        let (payload, key) = (event.payload::<Value>().unwrap(), event.key().unwrap_or(""));
        let metadata = event.metadata::<Value>().unwrap().unwrap_or_default();
        let (had, expected) = match op {
            "truncate" | "reset" => {
                self.is_partial = op == "reset";
                self.resets += usize::from(self.is_partial);
                return self.rows.clear();
            }
            "seen" => (self.rows.get(key).cloned(), &payload),
            "snapshot" => (self.rows.remove(key), &payload["new"]),
            _ => {
                let old_key = metadata["old_key"].as_str().unwrap_or(key);
                (self.rows.remove(old_key), &payload["old"])
            }
        };
        if had.is_some() || !self.is_partial {
            assert_eq!(&had.unwrap_or_default(), expected, "{event:?}");
        }
        if let Some(row) = payload.get("new").filter(|it| !it.is_null()) {
            let evicted = self.rows.insert(key.to_owned(), row.clone());
            assert_eq!(evicted, None, "{event:?}");
        }
    }
}
