//! The tables of a database at one moment, and what a commit does to them.

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::diff::{Diff, Difference};
use super::files::{Files, Result, Trouble};
use super::layout::RecordLayout;
use super::log::{Commit, Log};
use super::map::{Map, Role};
use super::page::{FileHeader, Node};
use super::record;
use super::report::Report;
use super::schema;
use super::trace::{Paths, Touched, Trace};
use super::view::View;
use crate::change::{Name, Op, RowChange, TableName, WhyInvalid};
use crate::sqlite::{Definition, Kind, Listing, Owner};

/// How much of a commit is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    /// The rowids that may be named, or `None` if no notification is to be made.
    pub rowids: Option<usize>,
    /// Gives the most rows of a table whose values are wanted, or is `None` for none of any.
    pub values: Option<&'a dyn Fn(&TableName) -> usize>,
}

pub(super) struct Tables {
    pub listing: Listing,
    /// The key is the root page. Indexes and SQLite's own tables are left out.
    stored: HashMap<u32, Stored>,
    map: Map,
    pub header: FileHeader,
    schema_root: Node,
}

struct Stored {
    definition: Definition,
    name: Arc<TableName>,
    owner: Option<Owner>,
    layout: OnceCell<Result<RecordLayout>>,
}

impl Tables {
    pub fn read(view: &View<'_>, database: &Name) -> Result<Self> {
        let listing = schema::read(view, database)?;
        let trees = || listing.iter().filter(|it| it.root_page != 0);
        let roots = trees().map(|it| it.root_page).chain([schema::ROOT_PAGE]);
        let stored = trees().filter(|it| it.is_table()).map(|it| Stored {
            name: listing.name_of(&it.name),
            owner: listing.owner(&it.name),
            definition: it.clone(),
            layout: OnceCell::new(),
        });
        let stored = stored.filter(|it| !it.name.is_internal());
        Ok(Self {
            map: Map::read(view, roots)?,
            stored: stored.map(|it| (it.definition.root_page, it)).collect(),
            header: view.header,
            schema_root: view.node(schema::ROOT_PAGE)?,
            listing,
        })
    }

    /// Moves past a commit. It gives `None` if any table may have changed. After an error, these
    /// tables are of no further use.
    pub fn pass(
        &mut self,
        files: &dyn Files,
        log: &RefCell<Log>,
        commit: Commit,
        wanted: Wanted<'_>,
    ) -> Result<Option<Report>> {
        log.borrow_mut().verify(files, commit)?;
        let written: HashSet<u32> = log.borrow().pages_of(commit).collect();
        let header = (!written.contains(&1)).then_some(self.header);
        let before = View::new(files, log, commit.before, Some(self.header))?;
        let after = View::new(files, log, commit.after, header)?;
        if self.changes_schema(&written, &after)? {
            return self.pass_definition(&written, &before, &after);
        }

        let mut trace = Trace::of(&written, &self.map, &after)?;
        if !trace.strays.is_empty() {
            self.map.search(&before, trace.strays.iter().copied())?;
            trace = Trace::of(&written, &self.map, &after)?;
        }
        trace.apply(&mut self.map, &after)?;
        self.header = after.header;
        let mut touched: Vec<_> = (trace.trees.iter())
            .filter_map(|(root, touched)| Some((self.stored.get(root)?, touched)))
            .collect();
        touched.sort_by_key(|(table, _)| table.name.table());
        let mut report = Report::default();
        for (table, touched) in touched {
            if let Err(trouble) = table.compare(touched, [&before, &after], wanted, &mut report) {
                log::debug!(
                    "cannot tell the rows of {:?}: {trouble:?}",
                    table.name.table()
                );
                table.invalidate(&mut report, trouble.into());
            }
        }
        if let Some(stray) = trace.strays.first() {
            log::debug!("cannot tell whose page {stray} is");
        }
        Ok(trace.strays.is_empty().then_some(report))
    }

    /// Compares the schema's rows too, because the cookie misses an edit under `PRAGMA
    /// writable_schema`.
    fn changes_schema(&mut self, written: &HashSet<u32>, after: &View<'_>) -> Result<bool> {
        if after.header.schema_cookie != self.header.schema_cookie {
            return Ok(true);
        }
        let is_below_root = |&page: &u32| {
            page != schema::ROOT_PAGE && self.map.root_of(page) == Ok(schema::ROOT_PAGE)
        };
        let mut is_written = written.iter().any(is_below_root);
        // Page 1 is also written whenever the file grows.
        if written.contains(&schema::ROOT_PAGE) {
            let root = after.node(schema::ROOT_PAGE)?;
            is_written |=
                !std::mem::replace(&mut self.schema_root, root).is_like(&self.schema_root);
        }
        Ok(is_written && schema::read(after, &self.listing.database)? != self.listing)
    }

    /// Invalidates the tables that were defined or written, and starts afresh.
    fn pass_definition(
        &mut self,
        written: &HashSet<u32>,
        before: &View<'_>,
        after: &View<'_>,
    ) -> Result<Option<Report>> {
        self.map.search(before, written.iter().copied())?;
        let is_stray = |&page: &u32| {
            page <= self.map.pages()
                && self.map.get(page).0 == Role::Unmapped
                && !before.header.is_pointer_map(page)
        };
        let has_strays = written.iter().any(is_stray);
        let old = std::mem::replace(self, Self::read(after, &self.listing.database)?);

        let mut tables = Vec::new();
        for root in Paths::to(written, &old.map).roots(&old.map) {
            tables.extend(
                old.stored
                    .get(&root)
                    .into_iter()
                    .flat_map(Stored::reported_as),
            );
        }
        for (these, those) in [(&old.listing, &self.listing), (&self.listing, &old.listing)] {
            let is_changed =
                |it: &&Definition| those.get(&it.name) != Some(it) && these.is_reported(it);
            tables.extend(
                these
                    .iter()
                    .filter(is_changed)
                    .map(|it| these.name_of(&it.name)),
            );
        }
        tables.sort_by_key(|it| it.table().to_ascii_lowercase());
        tables.dedup();
        let exists = |it: &Arc<TableName>| self.listing.get(&it.table().into()).is_some();
        let (present, dropped): (Vec<_>, Vec<_>) = tables.into_iter().partition(exists);
        let tables = [
            dropped,
            vec![self.listing.name_of("sqlite_schema")],
            present,
        ]
        .concat();
        Ok((!has_strays).then(|| Report::invalidating(tables, WhyInvalid::SchemaChanged)))
    }
}

impl Stored {
    fn reported_as(&self) -> impl Iterator<Item = Arc<TableName>> {
        let own = (!self.is_shadow()).then_some(&self.name);
        own.into_iter()
            .chain(self.owner.as_ref().map(|it| &it.table))
            .cloned()
    }

    fn is_shadow(&self) -> bool {
        self.owner.as_ref().is_some_and(|it| it.is_certain)
    }

    fn invalidate(&self, report: &mut Report, why: WhyInvalid) {
        self.reported_as()
            .for_each(|it| report.invalidate(&it, why));
    }

    fn layout(&self) -> Result<&RecordLayout> {
        let layout = self
            .layout
            .get_or_init(|| RecordLayout::of(&self.definition));
        layout.as_ref().map_err(|it| *it)
    }

    /// Whether the row was written again with the same values in other bytes.
    fn is_respelled(&self, row: &Difference<'_>, views: [&View<'_>; 2]) -> bool {
        let values = |view: &View<'_>, payload| {
            let fields = record::decode(&view.record(payload).ok()?, view.header.encoding).ok()?;
            self.layout().ok()?.row(fields, row.rowid).ok()
        };
        row.old.zip(row.new).is_some_and(|(old, new)| {
            record::may_be_respelled(old.local, new.local)
                && (values(views[0], old).zip(values(views[1], new)))
                    .is_some_and(|(old, new)| old.is_identical(&new))
        })
    }

    fn compare(
        &self,
        touched: &Touched,
        views: [&View<'_>; 2],
        wanted: Wanted<'_>,
        report: &mut Report,
    ) -> Result<()> {
        let most_of = |name: Arc<TableName>| wanted.values.map_or(0, |most| most(&name));
        let most_rows = self.reported_as().map(most_of).max().unwrap_or(0);
        match wanted.rowids {
            None if most_rows == 0 => return Ok(()),
            None if touched.after.len() > most_rows => return Err(Trouble::TooLarge),
            _ => {}
        }
        let has_rowids = self.definition.kind == Kind::Rowid;
        let diff = Diff::read(touched, views, has_rowids)?;
        let mut rows = diff.differences()?;
        rows.retain(|row| !self.is_respelled(row, views));
        if rows.is_empty() {
            return Ok(());
        }
        if let Some(owner) = &self.owner {
            report.invalidate(&owner.table, WhyInvalid::VirtualTable);
        }
        if self.is_shadow() {
            return Ok(());
        }

        let fits = wanted
            .rowids
            .is_some_and(|most| report.changes.entries.len() + rows.len() <= most);
        match has_rowids && fits {
            true => report.name_rows(&self.name, &rows),
            false => {
                report
                    .changes
                    .push_whole_table(Op::Invalidate, Arc::clone(&self.name), has_rowids)
            }
        }
        if most_rows > 0 {
            let added = self
                .layout()
                .and_then(|layout| match rows.len() <= most_rows {
                    true => report.add_values(&self.name, layout, &rows, views),
                    false => Err(Trouble::TooLarge),
                });
            if let Err(trouble) = added {
                log::debug!(
                    "cannot tell the values of {:?}: {trouble:?}",
                    self.name.table()
                );
                report.values.push(RowChange::invalidate(
                    Arc::clone(&self.name),
                    trouble.into(),
                ));
            }
        }
        Ok(())
    }
}
