//! Recognises the triggers that format 1 has installed, so that replacing them needs no reset.

use super::image::{Imager, label};
use super::triggers::{self, Object};

/// Format 1 had the first of today's objects.
const OBJECTS: usize = 7;

/// Whether they record every column and know every unique key that the table has now.
pub(super) fn fit(installed: &[Object], rows: Imager<'_>) -> bool {
    let names = triggers::names(&rows.shape.name);
    if !installed.iter().map(|it| &it.name).eq(&names[..OBJECTS]) {
        return false;
    }
    let (preinsert, insert, keys) = (
        &installed[2].sql,
        &installed[4].sql,
        &rows.shape.unique_keys,
    );
    let has_column = |(index, name): (usize, &str)| {
        insert.contains(&format!(
            "|| {} ||",
            label(if index > 0 { "," } else { "" }, name)
        ))
    };
    let conditions = keys.iter().filter_map(|it| it.condition.as_ref());
    let terms = keys.iter().flat_map(|it| &it.terms).map(|it| &it.sql);
    rows.columns().enumerate().all(has_column)
        && preinsert.matches(" UNION SELECT ").count() == keys.len()
        && terms
            .chain(conditions)
            .all(|it| preinsert.contains(&format!("({it})")))
}
