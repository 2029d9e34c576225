//! What only the text of a CREATE statement tells.

use crate::sqlite::{Token, Tokens};

/// Whether a CREATE TRIGGER has a step that resolves conflicts by REPLACE.
pub(crate) fn trigger_replaces(sql: &[u8]) -> bool {
    // Tracked tables have megabytes of triggers without the word, and a search is quicker than tokens.
    if !String::from_utf8_lossy(sql)
        .to_uppercase()
        .contains("REPLACE")
    {
        return false;
    }
    let mut tokens = Tokens(sql).pairs().peekable();
    while let Some((a, b)) = tokens.next() {
        // `x OR replace(…)` calls the function.
        let is_call = tokens.peek().is_some_and(|it| it.1 == Token::Symbol(b'('));
        if (a.is("REPLACE") && b.is("INTO")) || (a.is("OR") && b.is("REPLACE") && !is_call) {
            return true;
        }
    }
    false
}

/// Whether a CREATE TABLE declares `ON CONFLICT REPLACE` on anything but NOT NULL.
pub(crate) fn table_replaces(sql: &[u8]) -> bool {
    let tokens: Vec<Token<'_>> = Tokens(sql).collect();
    let mut clauses = tokens.array_windows();
    clauses.any(|[before, _, a, b]| a.is("CONFLICT") && b.is("REPLACE") && !before.is("NULL"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replace_counts_only_as_a_conflict_clause() {
        assert!(table_replaces(
            b"CREATE TABLE t(a UNIQUE ON CONFLICT REPLACE)"
        ));
        assert!(!table_replaces(
            b"CREATE TABLE t(a NOT NULL ON CONFLICT REPLACE)"
        ));
        assert!(!table_replaces(
            b"CREATE TABLE t(a DEFAULT 'ON CONFLICT REPLACE')"
        ));
        assert!(trigger_replaces(b"BEGIN UPDATE OR REPLACE t SET a=1; END"));
        assert!(trigger_replaces(b"BEGIN REPLACE INTO t VALUES (1); END"));
        assert!(!trigger_replaces(b"BEGIN SELECT 1 OR replace(a,b,c); END"));
    }
}
