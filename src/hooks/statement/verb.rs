//! What kind of statement a text is.

use crate::change::Name;
use crate::sqlite::{Token, Tokens, has_phrase};

/// The `OR …` clause of an INSERT or UPDATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Conflict {
    /// The table's constraints decide.
    Unstated,
    Replace,
    Other,
}

/// What a statement is, as far as its text tells.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verb {
    Write(Conflict),
    /// CREATE, DROP or ALTER.
    Define {
        renames_to: Option<Name>,
    },
    /// The first in a database creates the tables of statistics. `PRAGMA optimize` runs it too.
    Analyze,
    Savepoint(Name),
    Release(Name),
    RollbackTo(Name),
    Vacuum(Name),
    /// ATTACH or DETACH.
    Attach,
    /// PRAGMA or REINDEX.
    Maintain,
    Other,
}

pub(crate) fn verb(sql: &[u8]) -> Verb {
    // The commonest spellings are tried first, since an uncached statement comes here at each run.
    if sql.starts_with(b"INSERT INTO ") || sql.starts_with(b"DELETE FROM ") {
        return Verb::Write(Conflict::Unstated);
    }
    let tokens = Tokens(sql);
    let Some(first) = tokens.clone().next() else {
        return Verb::Other;
    };
    let is_any = |keywords: &[&str]| keywords.iter().any(|keyword| first.is(keyword));
    let last_name = || tokens.clone().last().and_then(Token::name);
    let has = |keyword| tokens.clone().any(|token| token.is(keyword));

    if is_any(&["INSERT", "UPDATE", "DELETE", "REPLACE", "WITH"]) {
        Verb::Write(conflict(tokens))
    } else if is_any(&["CREATE", "DROP", "ALTER"]) {
        let renames = first.is("ALTER") && has_phrase(sql, "RENAME", "TO");
        let renames_to = renames.then(last_name).flatten();
        Verb::Define { renames_to }
    } else if first.is("SAVEPOINT") {
        last_name().map_or(Verb::Other, Verb::Savepoint)
    } else if first.is("RELEASE") {
        last_name().map_or(Verb::Other, Verb::Release)
    } else if first.is("ROLLBACK") && has("TO") {
        last_name().map_or(Verb::Other, Verb::RollbackTo)
    } else if first.is("VACUUM") && !has("INTO") {
        let database = tokens.clone().nth(1).and_then(Token::name);
        Verb::Vacuum(database.unwrap_or_else(|| "main".into()))
    } else if is_any(&["ATTACH", "DETACH"]) {
        Verb::Attach
    } else if first.is("ANALYZE") {
        Verb::Analyze
    } else if is_any(&["PRAGMA", "REINDEX"]) {
        Verb::Maintain
    } else {
        Verb::Other
    }
}

/// Reads no further than the statement's verb, which may follow a WITH clause.
fn conflict(mut tokens: Tokens<'_>) -> Conflict {
    let next_is = |tokens: &mut Tokens<'_>, word| tokens.next().is_some_and(|it| it.is(word));
    while let Some(token) = tokens.next() {
        if token.is("REPLACE") && next_is(&mut tokens.clone(), "INTO") {
            return Conflict::Replace;
        }
        if token.is("INSERT") || token.is("UPDATE") || token.is("DELETE") {
            return match next_is(&mut tokens, "OR") {
                true if next_is(&mut tokens, "REPLACE") => Conflict::Replace,
                true => Conflict::Other,
                false => Conflict::Unstated,
            };
        }
    }
    Conflict::Unstated
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verbs_are_read_through_comments_and_quotes() {
        let renames = |name: Option<&str>| Verb::Define {
            renames_to: name.map(Name::from),
        };
        for (sql, expected) in [
            ("; /* x */ -- y\n savepoint a;", Verb::Savepoint("A".into())),
            (
                "\u{feff}RELEASE SAVEPOINT 'it''s'",
                Verb::Release("it's".into()),
            ),
            (
                "rollback transaction t to [a[[\"b]",
                Verb::RollbackTo("a[[\"b".into()),
            ),
            ("ROLLBACK TO `a``b` /* open", Verb::RollbackTo("a`b".into())),
            ("ROLLBACK -- TO a", Verb::Other),
            ("VACUUM", Verb::Vacuum("main".into())),
            ("vacuum \"aux\";", Verb::Vacuum("aux".into())),
            ("ALTER TABLE t RENAME TO \"u v\"", renames(Some("u v"))),
            ("VACUUM aux INTO 'copy'", Verb::Other),
            (
                "WITH c AS (SELECT :update, @delete, #insert, $a::update, $b(insert)) INSERT OR REPLACE",
                Verb::Write(Conflict::Replace),
            ),
            ("ALTER TABLE t RENAME a TO b", renames(None)),
            ("REPLACE INTO t VALUES (1)", Verb::Write(Conflict::Replace)),
            (
                "UPDATE/**/OR/**/REPLACE t SET a=1",
                Verb::Write(Conflict::Replace),
            ),
            (
                "WITH c AS (SELECT 1) REPLACE INTO t",
                Verb::Write(Conflict::Replace),
            ),
            (
                "WITH replace AS (SELECT 1) INSERT INTO t",
                Verb::Write(Conflict::Unstated),
            ),
            (
                "UPDATE t SET a = b OR replace(a,b,c)",
                Verb::Write(Conflict::Unstated),
            ),
            (
                "INSERT OR IGNORE INTO t VALUES (1)",
                Verb::Write(Conflict::Other),
            ),
        ] {
            assert_eq!(verb(sql.as_bytes()), expected, "{sql}");
        }
    }
}
