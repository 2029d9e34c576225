//! Just enough of SQLite's lexical rules to read keywords and names from valid SQL.

use crate::change::Name;

/// Each of these names means the rowid, unless a column has taken it.
#[cfg(any(feature = "narrowing", feature = "store"))]
pub(crate) const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token<'a> {
    Word(&'a [u8]),
    /// A string or a quoted name, with its quotes.
    Quoted(&'a [u8]),
    /// Any other byte. A named parameter is represented by its first byte.
    Symbol(u8),
}

impl Token<'_> {
    pub fn is(self, keyword: &str) -> bool {
        matches!(self, Self::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    pub fn name(self) -> Option<Name> {
        match self {
            Self::Word(word) => Some(Name::lossy(word)),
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
pub(crate) struct Tokens<'a>(pub &'a [u8]);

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

    pub fn pairs(self) -> impl Iterator<Item = (Token<'a>, Token<'a>)> {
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
pub(crate) fn has_phrase(sql: &[u8], first: &str, second: &str) -> bool {
    Tokens(sql)
        .pairs()
        .any(|(a, b)| a.is(first) && b.is(second))
}

/// Whether a keyword follows the columns of a CREATE TABLE. Among them it could be a name or a type.
pub(super) fn has_table_option(sql: &[u8], keyword: &str) -> bool {
    Tokens(sql).fold(false, |found, it| {
        it != Token::Symbol(b')') && (found || it.is(keyword))
    })
}

/// The module that a CREATE VIRTUAL TABLE names.
pub(crate) fn module_of(sql: &[u8]) -> Option<Name> {
    Tokens(sql).pairs().find(|(a, _)| a.is("USING"))?.1.name()
}

/// The terms of a CREATE INDEX without their ASC or DESC, and its WHERE, free of comments.
pub(super) fn index_parts(sql: &str) -> (Vec<String>, Option<String>) {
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
