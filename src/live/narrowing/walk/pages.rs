//! Recognises a SELECT whose rows are a page: a stretch of one order, taken by LIMIT and OFFSET.

use sqlite3_parser::ast::{
    Expr, Limit, Literal, NullsOrder, ResultColumn, Select, SortOrder, SortedColumn, Stmt,
};

use super::operands::{Target, without_collation};
use super::select::alias;
use super::{Walk, parse};
use crate::change::Name;
use crate::live::dependency::WhyWhole;
use crate::live::narrowing::catalog::name;
use crate::live::narrowing::facts::{Condition, Origin};
use crate::live::narrowing::page::{Page, SortTerm};
use crate::live::narrowing::scope::{Scope, Source};
use crate::sqlite::{Token, Tokens, quote};

/// Each costs a query in every run.
const MAX_PAGES: usize = 8;

/// Later terms of an ORDER BY are taken for ties.
const MAX_TERMS: usize = 4;

/// A SELECT with an ORDER BY and a LIMIT, as the statement's text has it.
struct Written<'a> {
    whole: &'a str,
    /// From its FROM to its ORDER BY.
    source: &'a str,
    /// `LIMIT 10, 5` skips ten rows. The parser reads it as `LIMIT 10 OFFSET 5`.
    has_offset_first: bool,
}

impl<'a> Walk<'a> {
    /// `is_repeatable` tells whether another query with the same FROM and WHERE would see the rows
    /// that the page is taken from.
    pub(super) fn add_page(
        &mut self,
        select: &'a Select<'a>,
        results: &'a [ResultColumn<'a>],
        is_repeatable: bool,
        scope: &Scope<'_>,
    ) {
        let sorted = select.order_by.unwrap_or_default().iter().take(MAX_TERMS);
        let sorted = Vec::from_iter(
            sorted.map_while(|it| Some((self.sorted(&it.expr, results, scope)?, it))),
        );
        let Some((first, _)) = sorted.first().filter(|it| it.0.depth == scope.depth) else {
            return;
        };
        let table_use = first.origin.place.table_use;
        let terms = sorted.iter().map_while(|(target, term)| {
            self.sort_term(target, term)
                .filter(|_| target.origin.place.table_use == table_use)
        });
        let terms = Vec::from_iter(terms);
        let can_be_added = is_repeatable && !terms.is_empty() && self.facts.pages.len() < MAX_PAGES;
        match can_be_added
            .then(|| self.page(select, table_use, terms, scope))
            .flatten()
        {
            Some(page) => self.facts.pages.push(page),
            None => self.facts.add(
                table_use,
                Condition::Hindered(first.hindrance.unwrap_or(WhyWhole::UnknownPage)),
            ),
        }
    }

    fn page(
        &self,
        select: &'a Select<'a>,
        table_use: usize,
        terms: Vec<SortTerm>,
        scope: &Scope<'_>,
    ) -> Option<Page> {
        // The tree does not tell where a SELECT stands, so we look for a text that gives the same tree.
        let is_same = |it: &Written<'_>| {
            matches!(parse(self.arena, it.whole), Some(Stmt::Select(other))
                if (&other.body, other.order_by, other.limit) == (&select.body, select.order_by, select.limit))
        };
        let written = written_pages(self.sql)
            .find(is_same)
            .filter(|_| self.context.database.is_none())?;
        let Limit { expr, offset } = select.limit?;
        let (limit, offset) = match offset {
            Some(limit) if written.has_offset_first => (limit, Some(expr)),
            offset => (expr, offset.as_ref()),
        };
        Some(Page {
            table_use,
            terms,
            source: written.source.to_owned(),
            spellings: self.spellings(table_use, scope),
            limit: self.constant(limit)?,
            offset: match offset {
                Some(offset) => Some(self.constant(offset)?),
                None => None,
            },
        })
    }

    fn sort_term(&self, target: &Target, term: &SortedColumn<'_>) -> Option<SortTerm> {
        let Origin {
            is_padded,
            is_merged,
            ..
        } = target.origin;
        let is_descending = match term.order {
            None | Some(SortOrder::Asc) => false,
            Some(SortOrder::Desc) => true,
        };
        Some(SortTerm {
            axis: self
                .axis(target)
                .filter(|_| target.hindrance.is_none() && !is_padded && !is_merged)?,
            collation: target.collation.clone()?,
            is_descending,
            has_nulls_first: match term.nulls {
                None => !is_descending,
                Some(NullsOrder::First) => true,
                Some(NullsOrder::Last) => false,
            },
        })
    }

    /// What a term of ORDER BY means. A number or an alias comes before the name of a column.
    fn sorted(
        &self,
        term: &'a Expr<'a>,
        results: &'a [ResultColumn<'a>],
        scope: &Scope<'_>,
    ) -> Option<Target> {
        let (term, collation) = without_collation(term);
        let expression = |it: &'a ResultColumn<'a>| match it {
            ResultColumn::Expr(expr, given) => Some((expr, alias(given))),
            ResultColumn::Star | ResultColumn::TableStar(_) => None,
        };
        let meant = match term {
            Expr::Literal(Literal::Numeric(number)) => {
                results
                    .iter()
                    .map_while(expression)
                    .nth(number.parse::<usize>().ok()?.checked_sub(1)?)?
                    .0
            }
            Expr::Id(word) => {
                let (word, has_star) = (
                    name(word.0),
                    results.iter().any(|it| expression(it).is_none()),
                );
                let has_table_star = results
                    .iter()
                    .any(|it| matches!(it, ResultColumn::TableStar(_)));
                // The columns of a star count as aliases, and we do not know all of their names.
                let is_clear = |it: &Source| !it.is_nested && !it.relation.has_unknown_names();
                let holders = scope
                    .sources
                    .iter()
                    .filter(|it| it.relation.field(&word).is_some())
                    .count();
                let aliased = results
                    .iter()
                    .filter_map(expression)
                    .find(|it| it.1.as_ref() == Some(&word));
                match aliased {
                    _ if has_star && !scope.sources.iter().all(is_clear) => return None,
                    Some(_) if has_star && holders > 0 => return None,
                    Some((expr, _)) => expr,
                    None if holders > 1 && (has_table_star || !scope.has_merges) => return None,
                    None => term,
                }
            }
            Expr::Name(_) => return None,
            _ => term,
        };
        let mut target = self.target(meant, scope)?;
        if let Some(collation) = collation {
            self.collate(&mut target, collation);
        }
        Some(target)
    }

    /// How the scope can name the columns of a use. A name that proves ambiguous fails to compile.
    fn spellings(&self, table_use: usize, scope: &Scope<'_>) -> Vec<(Name, String)> {
        let mut spellings = Vec::new();
        for source in &scope.sources {
            let qualifier = source
                .name
                .as_ref()
                .map_or(String::new(), |it| quote(it) + ".");
            let fields = source
                .relation
                .fields
                .iter()
                .filter_map(|it| Some((it.origin?, it.name.as_ref()?)));
            let rowid = source
                .relation
                .rowid
                .map(|it| (it, &self.facts.column(it.place).name));
            for (origin, field) in fields
                .chain(rowid)
                .filter(|it| it.0.place.table_use == table_use)
            {
                // SQLite would take an unknown name in double quotes for a text.
                let spelling = format!("{qualifier}`{}`", field.replace('`', "``"));
                spellings.push((self.facts.column(origin.place).name.clone(), spelling));
            }
        }
        spellings
    }
}

fn written_pages(sql: &str) -> impl Iterator<Item = Written<'_>> {
    let mut tokens = Tokens(sql.as_bytes());
    let starts = std::iter::from_fn(move || {
        tokens.find(|it| it.is("SELECT"))?;
        Some(sql.len() - tokens.0.len() - "SELECT".len())
    });
    starts.filter_map(|start| written_page(&sql[start..]))
}

/// The text begins with SELECT.
fn written_page(text: &str) -> Option<Written<'_>> {
    let (mut tokens, mut depth, mut last, mut end) =
        (Tokens(text.as_bytes()), 0, None::<Token<'_>>, 0);
    let (mut from, mut order, mut has_limit, mut has_offset_first) = (None, None, false, false);
    while let Some(token) = tokens.next() {
        match token {
            Token::Symbol(b')') if depth == 0 => break,
            Token::Symbol(b')') => depth -= 1,
            Token::Symbol(b'(') => depth += 1,
            _ if depth > 0 => {}
            Token::Symbol(b',') => has_offset_first = has_limit,
            _ if token.is("FROM") && !last.is_some_and(|it| it.is("DISTINCT")) => {
                from = from.or(Some(end))
            }
            _ if token.is("ORDER") => order = Some(end),
            _ => has_limit |= token.is("LIMIT"),
        }
        (last, end) = (Some(token), text.len() - tokens.0.len());
    }
    let source = text.get(from?..order?).filter(|_| has_limit)?;
    Some(Written {
        whole: &text[..end],
        source,
        has_offset_first,
    })
}
