//! Resolves the names in a SELECT as SQLite does, and gives up where it cannot be sure.

use std::cell::Cell;

use sqlite3_parser::ast::Expr;

use super::catalog::name;
use super::facts::Origin;
use crate::change::Name;
use crate::sqlite::ROWID_NAMES;

/// The columns of a table, a view or a subquery.
#[derive(Clone, Default)]
pub(super) struct Relation {
    pub fields: Vec<Field>,
    /// More fields may follow.
    pub is_partial: bool,
    pub rowid: Option<Origin>,
}

#[derive(Clone)]
pub(super) struct Field {
    /// `None` if we cannot tell what SQLite calls it.
    pub name: Option<Name>,
    pub origin: Option<Origin>,
    /// The number of a list from `json_each` that has each of its values, beside NULL.
    pub list: Option<usize>,
}

/// One item of a FROM clause.
#[derive(Default)]
pub(super) struct Source {
    /// `None` answers to any.
    pub name: Option<Name>,
    pub database: Option<Name>,
    pub relation: Relation,
    /// The columns that USING or NATURAL has merged with those of an earlier source.
    pub merged: Vec<Name>,
    /// It is part of a join in parentheses, whose columns `*` gives under other names.
    pub is_nested: bool,
}

/// What the expressions of one SELECT can name.
#[derive(Default)]
pub(super) struct Scope<'a> {
    pub outer: Option<&'a Scope<'a>>,
    pub depth: usize,
    pub sources: Vec<Source>,
    pub has_merges: bool,
    /// Of the result columns, which WHERE may use too.
    pub aliases: Vec<Name>,
    pub is_aggregate: Cell<bool>,
    pub has_window: Cell<bool>,
}

/// A column that a name was found to mean.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub depth: usize,
    pub source: usize,
    pub origin: Option<Origin>,
    pub list: Option<usize>,
}

pub(super) enum NotFound {
    Unsure,
    Absent,
}

impl Relation {
    pub fn unknown() -> Self {
        Self {
            is_partial: true,
            ..Self::default()
        }
    }

    /// Of `json_each`, whose second column has the values of a list.
    pub fn of_list(list: usize) -> Self {
        let field = |name: &str, list| Field {
            name: Some(name.into()),
            origin: None,
            list,
        };
        Self {
            fields: vec![field("key", None), field("value", Some(list))],
            ..Self::unknown()
        }
    }

    /// Its fields may also have values from elsewhere.
    pub fn forget_origins(&mut self) {
        self.change_origins(|_| None);
        self.fields.iter_mut().for_each(|it| it.list = None);
    }

    /// Gives the fields the names of a view's or a common table's column list.
    pub fn renamed(self, names: Vec<Name>) -> Self {
        let is_aligned = !self.is_partial && self.fields.len() == names.len();
        let origins = self
            .fields
            .into_iter()
            .map(|it| it.origin.filter(|_| is_aligned));
        let fields = names
            .into_iter()
            .zip(origins.chain(std::iter::repeat(None)));
        let fields = fields.map(|(name, origin)| Field {
            name: Some(name),
            origin,
            list: None,
        });
        Self {
            fields: fields.collect(),
            ..Self::default()
        }
        .with_sure_names()
    }

    /// Forgets the names that SQLite may have replaced. It calls a column `true` something like
    /// `column1`, and the second of two equal names `name:1`.
    pub fn with_sure_names(mut self) -> Self {
        for index in 0..self.fields.len() {
            let (earlier, rest) = self.fields.split_at_mut(index);
            rest[0].name.take_if(|name| {
                let may_clash = |it: &Field| match &it.name {
                    Some(other) => other == name,
                    None => may_be_made_up(name),
                };
                name.is("true") || name.is("false") || earlier.iter().any(may_clash)
            });
        }
        self
    }

    pub fn field(&self, name: &Name) -> Option<&Field> {
        self.fields.iter().find(|it| it.name.as_ref() == Some(name))
    }

    pub fn has_unknown_names(&self) -> bool {
        self.is_partial || self.fields.iter().any(|it| it.name.is_none())
    }

    pub fn change_origins(&mut self, change: impl Fn(Origin) -> Option<Origin>) {
        let origins = self.fields.iter_mut().map(|it| &mut it.origin);
        for origin in origins.chain([&mut self.rowid]) {
            *origin = origin.and_then(&change);
        }
    }
}

/// Whether a field whose name we do not know could have this one. SQLite names such a field after
/// the rowid, its position, an earlier field or the text of its expression.
fn may_be_made_up(name: &Name) -> bool {
    let name = name.to_ascii_lowercase();
    let is_word = name.starts_with(char::is_alphabetic)
        && name.chars().all(|it| it.is_alphanumeric() || it == '_');
    let starts = ["column", "current_", "null"];
    !is_word || ROWID_NAMES.contains(&&*name) || starts.iter().any(|it| name.starts_with(it))
}

impl<'a> Scope<'a> {
    pub fn inside(outer: Option<&'a Self>) -> Self {
        let depth = outer.map_or(0, |it| it.depth + 1);
        Self {
            outer,
            depth,
            ..Self::default()
        }
    }

    /// A scope in which any name may mean something that we do not know.
    pub fn blind(outer: Option<&'a Self>) -> Self {
        let mut scope = Self::inside(outer);
        scope.sources.push(Source {
            relation: Relation::unknown(),
            ..Source::default()
        });
        scope
    }

    /// This scope and those around it.
    pub fn outwards(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |it| it.outer)
    }

    /// `None` if the expression is no name.
    pub fn resolve(&self, expr: &Expr<'_>) -> Option<Result<Found, NotFound>> {
        let (database, table, column) = match expr {
            Expr::Id(column) => (None, None, column.0),
            Expr::Name(column) => (None, None, column.0),
            Expr::Qualified(table, column) => (None, Some(name(table.0)), column.0),
            Expr::DoublyQualified(database, table, column) => {
                (Some(name(database.0)), Some(name(table.0)), column.0)
            }
            _ => return None,
        };
        let column = name(column);
        let mut answers = self
            .outwards()
            .map(|it| it.find(database.as_ref(), table.as_ref(), &column));
        let answer = answers.find(|it| !matches!(it, Err(NotFound::Absent)));
        Some(answer.unwrap_or(Err(NotFound::Absent)))
    }

    /// Looks in this scope alone. SQLite has compiled the statement, so no name is ambiguous.
    pub fn find(
        &self,
        database: Option<&Name>,
        table: Option<&Name>,
        column: &Name,
    ) -> Result<Found, NotFound> {
        let found = |source, origin, list| {
            Ok(Found {
                depth: self.depth,
                source,
                origin,
                list,
            })
        };
        let (mut is_unsure, mut candidates) = (false, Vec::new());
        for (index, source) in self.sources.iter().enumerate() {
            if table.zip(source.name.as_ref()).is_some_and(|(a, b)| a != b) {
                continue;
            }
            let is_certain = (table.is_none() || source.name.is_some())
                && (database.is_none() || database == source.database.as_ref());
            match source.relation.field(column) {
                Some(_) if is_unsure && self.has_merges => return Err(NotFound::Unsure),
                Some(field) if is_certain => return found(index, field.origin, field.list),
                Some(_) => return Err(NotFound::Unsure),
                None => is_unsure |= source.relation.has_unknown_names(),
            }
            candidates.push((index, source.relation.rowid.filter(|_| is_certain)));
        }
        let is_rowid = ROWID_NAMES.iter().any(|it| column.is(it));
        is_unsure |= table.is_none() && self.aliases.contains(column);
        match candidates[..] {
            _ if is_unsure => Err(NotFound::Unsure),
            [(index, rowid @ Some(_))] if is_rowid => found(index, rowid, None),
            [_, ..] if is_rowid => Err(NotFound::Unsure),
            _ => Err(NotFound::Absent),
        }
    }

    /// The fields of `*`, or of `table.*`, as far as they are known.
    pub fn expand(&self, table: Option<&Name>) -> Relation {
        let mut all = Relation::default();
        for source in &self.sources {
            let is_meant = table.is_none() || source.name.as_ref() == table;
            if is_meant && !source.is_nested {
                let is_merged = |it: &Field| {
                    table.is_none() && it.name.iter().any(|it| source.merged.contains(it))
                };
                all.fields.extend(
                    source
                        .relation
                        .fields
                        .iter()
                        .filter(|it| !is_merged(it))
                        .cloned(),
                );
            }
            if (source.relation.is_partial || source.is_nested)
                && (is_meant || source.name.is_none())
            {
                all.is_partial = true;
                break;
            }
        }
        all
    }
}
