//! Writes text that users control, without letting it control the terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, IsTerminal, Write};

/// Shows control characters, and those that reorder text, as escapes.
pub fn printable(text: &str) -> String {
    escape(text, |out, character| {
        out.extend(character.escape_default())
    })
}

/// JSON allows some control characters raw, and only inside strings, where an escape is the same.
pub fn printable_json(json: &str) -> String {
    escape(json, |out, character| {
        let _ = write!(out, "\\u{:04x}", u32::from(character));
    })
}

fn escape(text: &str, write: impl Fn(&mut String, char)) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => write(&mut out, character),
            _ if character.is_control() => write(&mut out, character),
            _ => out.push(character),
        }
    }
    out
}

/// One line on standard error.
pub fn complain(message: impl Display) {
    let _ = writeln!(
        io::stderr(),
        "rowwatch: {}",
        printable(&message.to_string())
    );
}

/// Writes to standard output and flushes.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}

/// One line on standard output.
#[cfg(feature = "store")]
pub fn say(line: impl Display) -> crate::failure::Outcome {
    Ok(print(&(printable(&line.to_string()) + "\n"))?)
}

/// Standard output for JSON Lines. A pipe gets them byte for byte, and a terminal gets them printable.
#[cfg(feature = "store")]
pub fn json_lines() -> Box<dyn Write + Send> {
    struct Printable(Vec<u8>);

    impl Write for Printable {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            for piece in bytes.split_inclusive(|&it| it == b'\n') {
                self.0.extend(piece);
                if let Some(line) = self.0.strip_suffix(b"\n") {
                    print(&(printable_json(&String::from_utf8_lossy(line)) + "\n"))?;
                    self.0.clear();
                }
            }
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    match io::stdout().is_terminal() {
        true => Box::new(Printable(Vec::new())),
        false => Box::new(io::stdout()),
    }
}

/// The columns and lines of the terminal on standard output, if it tells.
pub fn terminal_size() -> Option<(usize, usize)> {
    #[cfg(unix)]
    if let Ok(size) = rustix::termios::tcgetwinsize(io::stdout())
        && size.ws_col > 0
        && size.ws_row > 0
    {
        return Some((size.ws_col.into(), size.ws_row.into()));
    }
    None
}

/// What a piece of text on a terminal stands for.
#[derive(Clone, Copy)]
pub enum Tint {
    Gone,
    New,
    Changed,
    Aside,
}

/// Colours text, unless standard output is no terminal or `NO_COLOR` is set.
#[derive(Clone, Copy)]
pub struct Palette {
    has_colour: bool,
}

impl Palette {
    pub fn of_stdout() -> Self {
        let is_refused = std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
        Self {
            has_colour: io::stdout().is_terminal() && !is_refused,
        }
    }

    /// Bold is no colour, so this shows under `NO_COLOR` too. It is for terminals only.
    pub fn highlight(self, text: &str) -> String {
        format!("\x1b[1m{}\x1b[0m", self.paint(Tint::Changed, text))
    }

    pub fn paint(self, tint: Tint, text: &str) -> String {
        let code = match tint {
            _ if !self.has_colour => return text.to_owned(),
            Tint::Gone => 31,
            Tint::New => 32,
            Tint::Changed => 33,
            Tint::Aside => 2,
        };
        format!("\x1b[{code}m{text}\x1b[0m")
    }
}
