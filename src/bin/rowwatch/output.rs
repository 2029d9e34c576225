//! Writes text that users control, without letting it control the terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};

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
