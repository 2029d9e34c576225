//! What a live query tells of the commits that make it run.

use std::fmt;

use crate::change::{Columns, Name, Table};

/// A table that a live query follows, and how, from [`Live::dependencies`](crate::Live::dependencies).
///
/// A query that uses a table in several ways has one of these for each way. It displays as a
/// sentence for people to read. The alternate form, `{:#}`, gives the exact reason and the columns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dependency {
    table: Table,
    key_columns: Vec<String>,
    why_whole: Option<WhyWhole>,
    /// The columns in the order of their names, or why all of them count.
    columns: Result<Vec<Name>, WhyWhole>,
    caused_last_run: Aside,
}

/// A fact about one run, which does not make two dependencies differ.
#[derive(Clone, Copy, Debug, Default, Eq)]
struct Aside(bool);

impl PartialEq for Aside {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Why a commit to any row of a table, or to any of its columns, makes a live query run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhyWhole {
    /// The crate was built without the `narrowing` feature.
    FeatureOff,
    /// The program named the table, with `tables` or `tables_from`.
    Named,
    /// No condition ties some use of the table to a constant.
    NoKey,
    /// A key's value cannot be known for certain, or there are too many keys.
    UnknownValue,
    /// The statement is too large or too unusual to analyse.
    NotUnderstood,
    /// It is a virtual table or one of SQLite's own, or it stands for every table.
    NotOrdinary,
    /// The database has no WAL from which to read the changed rows.
    NoWal,
    /// The last run failed, so any commit is a reason to try again.
    Failed,
    /// The statement uses a generated column, or may use an index that does.
    GeneratedColumn,
    /// A branch of an OR lets any row of the table through, as an optional filter does while it is off.
    Or,
    /// A pattern of LIKE or GLOB begins with a wildcard, or the program has replaced that function.
    NoPrefix,
    /// A column is compared with a function of the clock, or with another that is not deterministic.
    NotDeterministic,
    /// A column is compared in a collation of the program's, or two collations are at odds.
    Collation,
    /// The table is part of a RIGHT or FULL JOIN, or a row that a LEFT JOIN lacks could meet the
    /// condition.
    OuterJoin,
    /// The condition stands outside a subquery or a view with a LIMIT, a group or a window.
    Subquery,
    /// The page has fewer rows than its LIMIT, so a new row could join it anywhere.
    PageNotFull,
    /// Where the page of an ORDER BY with a LIMIT ends cannot be found for certain.
    UnknownPage,
    /// The program's authorizer has made a column or a function read as NULL, with `Ignore`.
    Authorizer,
}

impl Dependency {
    /// `why_all_columns` counts only if `read` is any column.
    pub(super) fn new(
        table: Table,
        key_columns: Vec<String>,
        why_whole: Option<WhyWhole>,
        read: &Columns,
        why_all_columns: WhyWhole,
    ) -> Self {
        let columns = match read {
            Columns::Any => Err(why_all_columns),
            Columns::Only(names) => {
                let mut names = names.to_vec();
                names.sort_by_cached_key(|it| it.to_ascii_lowercase());
                names.dedup();
                Ok(names)
            }
        };
        Self {
            why_whole: why_whole.filter(|_| table.rowids().is_none()),
            table,
            key_columns,
            columns,
            caused_last_run: Aside::default(),
        }
    }

    pub(super) fn note_last_commit(&mut self, table: &Table) {
        self.caused_last_run = Aside(self.table.name == table.name);
    }

    /// Whether a commit to this table caused the query's last run.
    /// [`Live::last_cause`](crate::Live::last_cause) also names the causes that are no commits.
    pub fn caused_last_run(&self) -> bool {
        self.caused_last_run.0
    }

    /// The table, with its rowids if the query follows a list of them.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The columns whose values decide whether a changed row concerns the query, each as
    /// `table.column`. For a joined table they include those of the table that it is joined to.
    pub fn key_columns(&self) -> impl Iterator<Item = &str> {
        self.key_columns.iter().map(String::as_str)
    }

    /// `None` if the query follows only some of the table's rows.
    pub fn why_whole(&self) -> Option<WhyWhole> {
        self.why_whole
    }

    /// The columns that the query reads, in the order of their names, or `None` if all count.
    ///
    /// They include those of the indexes that it may use. The rowid and its alias may be left out,
    /// since a row whose rowid changes counts as a new row.
    pub fn columns(&self) -> Option<impl Iterator<Item = &str>> {
        Some(self.columns.as_ref().ok()?.iter().map(|it| &**it))
    }

    /// `None` if the query follows only some of the table's [columns](Self::columns).
    pub fn why_all_columns(&self) -> Option<WhyWhole> {
        self.columns.as_ref().err().copied()
    }
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.why_whole {
            Some(why) if f.alternate() => write!(f, "{} whole, because {why}", self.table),
            Some(why) => write!(f, "{} whole, because {}", self.table, why.in_general()),
            None if self.key_columns.is_empty() => write!(f, "{} by rowid", self.table),
            None => write!(f, "{} by {}", self.table, self.key_columns.join(", ")),
        }?;
        if f.alternate() && self.caused_last_run() {
            f.write_str("; it caused the last run")?;
        }
        match &self.columns {
            _ if !f.alternate() => Ok(()),
            Ok(names) if names.is_empty() => f.write_str("; it reads no column"),
            Ok(names) => {
                let names = Vec::from_iter(names.iter().map(|it| &**it));
                write!(f, "; it reads {}", names.join(", "))
            }
            Err(why) => write!(f, "; every column counts, because {why}"),
        }
    }
}

impl WhyWhole {
    fn in_general(self) -> Self {
        match self {
            Self::GeneratedColumn
            | Self::Or
            | Self::NoPrefix
            | Self::NotDeterministic
            | Self::Collation
            | Self::OuterJoin
            | Self::Subquery
            | Self::PageNotFull
            | Self::UnknownPage => Self::NoKey,
            other => other,
        }
    }
}

impl fmt::Display for WhyWhole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FeatureOff => "the narrowing feature is off",
            Self::Named => "the program named it",
            Self::NoKey => "no equality ties it to a constant",
            Self::UnknownValue => "the values of its keys are not known for certain",
            Self::NotUnderstood => "the statement is beyond the analysis",
            Self::NotOrdinary => "it is not an ordinary table",
            Self::NoWal => "its database has no WAL",
            Self::Failed => "the last run failed",
            Self::GeneratedColumn => "a generated column is used",
            Self::Or => "a branch of an OR lets any of its rows through",
            Self::NoPrefix => "a pattern has no prefix that is known for certain",
            Self::NotDeterministic => "it is compared with a function that is not deterministic",
            Self::Collation => "it is compared in a collation that cannot be followed",
            Self::OuterJoin => "an outer join keeps the condition from its rows",
            Self::Subquery => "the condition does not reach inside a subquery or a view",
            Self::Authorizer => "the authorizer hides values",
            Self::PageNotFull => "the page is not full",
            Self::UnknownPage => "the end of the page is not known for certain",
        })
    }
}
