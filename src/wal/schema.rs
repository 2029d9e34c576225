//! Reads `sqlite_master` from its pages. SQL would show the newest schema, not that of a commit.

use std::collections::HashSet;

use super::files::{Result, Trouble};
use super::record;
use super::view::View;
use crate::change::{Name, Value};
use crate::sqlite::{Definition, Listing};

pub(super) const ROOT_PAGE: u32 = 1;

const BAD_SCHEMA: Trouble = Trouble::Unreadable("the schema");
const MAX_BYTES: usize = 256 << 20;

pub(super) fn read(view: &View<'_>, database: &Name) -> Result<Listing> {
    let (mut pages, mut seen) = (vec![ROOT_PAGE], HashSet::new());
    let (mut definitions, mut bytes) = (Vec::new(), 0);
    while let Some(page) = pages.pop() {
        let node = view.node(page)?;
        if !seen.insert(page) || !node.has_rowids {
            return Err(BAD_SCHEMA);
        }
        pages.extend(node.children()?);
        for payload in node.cells()?.iter().filter_map(|cell| cell.payload) {
            bytes += payload.length;
            if bytes > MAX_BYTES {
                return Err(Trouble::TooLarge);
            }
            definitions.push(definition(&record::decode(
                &view.record(payload)?,
                view.header.encoding,
            )?)?);
        }
    }
    Ok(Listing::new(database.clone(), definitions))
}

fn definition(row: &[Value]) -> Result<Definition> {
    let [Value::Text(kind), Value::Text(name), table, root_page, sql] = row else {
        return Err(BAD_SCHEMA);
    };
    let root_page = match *root_page {
        Value::Integer(page) => page.try_into().or(Err(BAD_SCHEMA))?,
        _ => 0,
    };
    let [table, sql] = [table, sql].map(|it| it.as_ref().as_bytes().unwrap_or_default());
    Ok(Definition::new(kind, name, table, root_page, sql))
}
