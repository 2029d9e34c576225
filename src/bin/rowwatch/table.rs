//! Lays rows out in aligned columns.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::output::printable;

/// A longer cell pushes the rest of its own line aside, rather than widening every line.
const MAX_PADDED_WIDTH: usize = 200;

pub struct Cell {
    text: String,
    is_number: bool,
}

impl Cell {
    pub fn text(text: impl AsRef<str>) -> Self {
        let (text, is_number) = (printable(text.as_ref()), false);
        Self { text, is_number }
    }

    pub fn number(number: impl ToString) -> Self {
        let (text, is_number) = (number.to_string(), true);
        Self { text, is_number }
    }
}

/// The heading, a rule and one line for each row. Numbers keep to the right.
pub fn lines(headings: &[impl AsRef<str>], rows: &[Vec<Cell>]) -> Vec<String> {
    let headings: Vec<Cell> = headings.iter().map(Cell::text).collect();
    let width_of = |column: usize| {
        let widths = rows
            .iter()
            .chain([&headings])
            .map(|row| row[column].text.width());
        widths.max().unwrap_or(0).min(MAX_PADDED_WIDTH)
    };
    let widths: Vec<usize> = (0..headings.len()).map(width_of).collect();
    let rule: Vec<Cell> = widths
        .iter()
        .map(|&it| Cell::text("-".repeat(it)))
        .collect();
    let line = |row: &Vec<Cell>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| {
            let padding = " ".repeat(width.saturating_sub(cell.text.width()));
            match cell.is_number {
                true => padding + &cell.text,
                false => format!("{}{padding}", cell.text),
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    [&headings, &rule]
        .into_iter()
        .chain(rows)
        .map(line)
        .collect()
}

/// Shortens a line that is wider than `columns`, and marks the cut.
pub fn crop(line: &str, columns: usize) -> String {
    if line.width() <= columns {
        return line.to_owned();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < columns
    };
    line.chars().take_while(fits).chain(['…']).collect()
}
