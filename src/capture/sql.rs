//! Just enough of SQLite's lexical rules to read keywords and names from valid SQL.

use crate::change::Name;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token<'a> {
    Word(&'a [u8]),
    /// With its quotes.
    Quoted(&'a [u8]),
    /// Also a named parameter, by its first byte.
    Symbol(u8),
}

impl Token<'_> {
    fn is(self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    fn name(self) -> Option<Name> {
        match self {
            Self::Word(word) => Some(Name::from(&*String::from_utf8_lossy(word))),
            Self::Quoted([open, inner @ .., _]) => {
                let inner = String::from_utf8_lossy(inner);
                let quote = char::from(*open).to_string();
                Some(match open {
                    b'[' => Name::from(&*inner),
                    _ => Name::from(&*inner.replace(&quote.repeat(2), &quote)),
                })
            }
            Self::Quoted(_) | Self::Symbol(_) => None,
        }
    }
}

/// Skips spaces, comments and semicolons.
#[derive(Clone)]
struct Tokens<'a>(&'a [u8]);

impl<'a> Tokens<'a> {
    fn take_bytes(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(length.min(self.0.len()));
        self.0 = rest;
        taken
    }

    /// The length up to and including the first `end` at or after `from`.
    fn through(&self, from: usize, end: &[u8]) -> usize {
        let found = self.0[from..].windows(end.len()).position(|it| it == end);
        found.map_or(self.0.len(), |at| from + at + end.len())
    }

    fn pairs(self) -> impl Iterator<Item = (Token<'a>, Token<'a>)> {
        self.clone().zip(self.skip(1))
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let in_word =
            |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 128..);
        loop {
            let skip = match self.0 {
                [] => return None,
                [b' ' | b'\t'..=b'\r' | b';', ..] => 1,
                [0xef, 0xbb, 0xbf, ..] => 3,
                [b'-', b'-', ..] => self.through(2, b"\n"),
                [b'/', b'*', ..] => self.through(2, b"*/"),
                [b'[', ..] => return Some(Token::Quoted(self.take_bytes(self.through(1, b"]")))),
                &[quote @ (b'\'' | b'"' | b'`'), ..] => {
                    let mut length = self.through(1, &[quote]);
                    while self.0.get(length) == Some(&quote) {
                        length = self.through(length + 1, &[quote]);
                    }
                    return Some(Token::Quoted(self.take_bytes(length)));
                }
                &[sigil @ (b':' | b'@' | b'#' | b'$'), ref name @ ..] => {
                    let mut length = 1 + name.iter().take_while(|byte| in_word(byte)).count();
                    // A Tcl array element, as in `$a(b)`.
                    if length > 1 && self.0.get(length) == Some(&b'(') {
                        length = self.through(length, b")");
                    }
                    self.take_bytes(length);
                    return Some(Token::Symbol(sigil));
                }
                [first, ..] if in_word(first) => {
                    let length = self.0.iter().take_while(|byte| in_word(byte)).count();
                    return Some(Token::Word(self.take_bytes(length)));
                }
                _ => return Some(Token::Symbol(self.take_bytes(1)[0])),
            };
            self.take_bytes(skip);
        }
    }
}

/// The `OR …` clause of an INSERT or UPDATE.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Conflict {
    /// The table's constraints decide.
    Unstated,
    Replace,
    Other,
}

/// What a statement is, as far as its text tells.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Verb {
    Write(Conflict),
    /// CREATE, DROP or ALTER.
    Define {
        renames_to: Option<Name>,
    },
    Savepoint(Name),
    Release(Name),
    RollbackTo(Name),
    Vacuum(Name),
    /// Changes no table, but may change what the connection knows of schemas.
    Configure,
    Other,
}

pub(super) fn verb(sql: &[u8]) -> Verb {
    // The commonest spellings, since an uncached statement comes here each time it runs.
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
    } else if is_any(&["ATTACH", "DETACH", "PRAGMA"]) {
        Verb::Configure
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

/// Whether a keyword or a name, quoted or not, stands outside comments.
pub(crate) fn has_word(sql: &[u8], word: &str) -> bool {
    Tokens(sql).any(|token| match token {
        Token::Quoted([_, inner @ .., _]) => Token::Word(inner).is(word),
        _ => token.is(word),
    })
}

pub(crate) fn starts_with_word(sql: &[u8], keyword: &str) -> bool {
    Tokens(sql).next().is_some_and(|token| token.is(keyword))
}

/// Whether two keywords stand side by side, outside quotes and comments.
pub(super) fn has_phrase(sql: &[u8], first: &str, second: &str) -> bool {
    Tokens(sql)
        .pairs()
        .any(|(a, b)| a.is(first) && b.is(second))
}

/// Whether a CREATE TRIGGER has a step that resolves conflicts by REPLACE.
pub(super) fn trigger_replaces(sql: &[u8]) -> bool {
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
pub(super) fn table_replaces(sql: &[u8]) -> bool {
    let tokens: Vec<Token<'_>> = Tokens(sql).collect();
    let mut clauses = tokens.array_windows();
    clauses.any(|[before, _, a, b]| a.is("CONFLICT") && b.is("REPLACE") && !before.is("NULL"))
}

/// The terms of a CREATE INDEX without their ASC or DESC, and its WHERE, free of comments.
#[cfg(feature = "store")]
pub(crate) fn index_parts(sql: &str) -> (Vec<String>, Option<String>) {
    let (mut tokens, mut terms, mut text, mut depth) =
        (Tokens(sql.as_bytes()), Vec::new(), String::new(), 0);
    tokens.find(|&it| it == Token::Symbol(b'('));
    let mut is_condition = false;
    while let (before, Some(token)) = (tokens.0.len(), tokens.next()) {
        let spelling = match &token {
            Token::Word(bytes) | Token::Quoted(bytes) => bytes,
            Token::Symbol(byte) => std::slice::from_ref(byte),
        };
        match token {
            Token::Symbol(b',' | b')') if depth == 0 => {
                terms.push(std::mem::take(&mut text));
                is_condition = token == Token::Symbol(b')') && tokens.next().is_some();
                continue;
            }
            _ if depth == 0
                && !is_condition
                && !text.is_empty()
                && (token.is("ASC") || token.is("DESC")) =>
            {
                continue;
            }
            Token::Symbol(b'(') => depth += 1,
            Token::Symbol(b')') => depth -= 1,
            _ => {}
        }
        if before - tokens.0.len() > spelling.len() && !text.is_empty() {
            text.push(' ');
        }
        text += &String::from_utf8_lossy(spelling);
    }
    (terms, is_condition.then_some(text))
}

/// An identifier, safe to put in SQL.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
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
