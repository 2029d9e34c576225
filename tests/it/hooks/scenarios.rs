//! Runs the cases in `scenarios/*.txt`, whose format `basics.txt` describes. One more expectation
//! is understood: `t!` means that `t` is invalidated.
//!
//! Each case runs in every mode, with fresh and with cached statements, beside an unwatched twin
//! that must give the same results.

use std::collections::BTreeSet;

use rowwatch::Op;
use rowwatch::rusqlite::fallible_iterator::FallibleIterator;
use rowwatch::rusqlite::{Batch, Connection, Result};

use crate::support::{Home, Mode, Rig, add_exec_functions, table_of};

#[test]
fn basics() {
    run_file(include_str!("scenarios/basics.txt"));
}

#[test]
fn transactions_and_failures() {
    run_file(include_str!("scenarios/transactions.txt"));
}

#[test]
fn blind_spots_of_the_update_hook() {
    run_file(include_str!("scenarios/blind_spots.txt"));
}

#[test]
fn schema_changes_and_virtual_tables() {
    run_file(include_str!("scenarios/schema.txt"));
}

fn run_file(text: &str) {
    let cases: Vec<&str> = text.split("\n== ").skip(1).collect();
    assert!(cases.len() >= 10);
    let mut failures = Vec::new();
    for case in cases {
        let (name, steps) = case.split_once('\n').unwrap();
        let variants = Mode::ALL
            .into_iter()
            .flat_map(|it| [(it, false), (it, true)]);
        failures.extend(variants.into_iter().find_map(|(mode, cached)| {
            let problem = run_case(steps, mode, cached).err()?;
            Some(format!("{name} ({mode:?}, cached: {cached}): {problem}"))
        }));
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

fn run_case(steps: &str, mode: Mode, cached: bool) -> Result<(), String> {
    let (rig, twin_home) = (Rig::new(mode, ""), Home::new(mode));
    let twin = twin_home.connect();
    for conn in [&rig.conn, &twin] {
        add_exec_functions(conn);
    }
    for step in steps
        .lines()
        .filter(|it| !it.is_empty() && !it.starts_with('#'))
    {
        let (verb, rest) = step.split_once(' ').unwrap();
        if verb == "hear" {
            check(&rig, rest).map_err(|problem| format!("`{step}`: {problem}"))?;
            continue;
        }
        let [ours, theirs] = [(&rig.conn, &rig.home), (&twin, &twin_home)].map(|(conn, home)| {
            let sql = rest.replace("$DIR", home.dir.path().to_str().unwrap());
            let result = execute(conn, verb, &sql, cached).map_err(|it| it.to_string());
            let counters = (
                conn.changes(),
                conn.total_changes(),
                conn.last_insert_rowid(),
            );
            (result, counters, conn.is_autocommit())
        });
        if ours != theirs || ours.0.is_err() != (verb == "fail") {
            return Err(format!("`{step}` gave {ours:?}, and unwatched {theirs:?}"));
        }
        if verb == "setup" {
            rig.heard();
        }
    }
    Ok(())
}

fn execute(conn: &Connection, verb: &str, sql: &str, cached: bool) -> Result<()> {
    let is_single = !sql.contains(';');
    match verb {
        "first" if cached => conn.prepare_cached(sql)?.query_row([], |_| Ok(())),
        "first" => conn.query_row(sql, [], |_| Ok(())),
        _ if cached && is_single => conn
            .prepare_cached(sql)?
            .raw_query()
            .map(|_| Ok(()))
            .count()
            .map(drop),
        _ => Batch::new(conn, sql)
            .for_each(|mut it| it.raw_query().map(|_| Ok(())).count().map(drop)),
    }
}

fn check(rig: &Rig, expectations: &str) -> Result<(), String> {
    rig.watcher.flush().unwrap();
    let notes: Vec<_> = rig.all.try_iter().collect();
    let updates = notes.iter().flat_map(|note| note.updates());
    let heard: Vec<_> = updates
        .map(|it| (table_of(it), it.op(), it.rowid()))
        .collect();
    let fail = || Err(format!("heard {heard:?}"));
    if expectations == "nothing" {
        return if notes.is_empty() { Ok(()) } else { fail() };
    }

    let (mut listed, mut exact) = (BTreeSet::new(), BTreeSet::new());
    let mut exact_rows = Vec::new();
    for expectation in expectations.split(' ') {
        let at = expectation.find(['+', '~', '-', ':', '?', '!']).unwrap();
        let (table, sign, rowid) = (
            &expectation[..at],
            &expectation[at..=at],
            &expectation[at + 1..],
        );
        let of_table = || heard.iter().filter(|it| it.0 == table);
        let invalidated = of_table().any(|it| it.1 == Op::Invalidate);
        listed.insert(table);
        let holds = match (sign, rowid.parse::<i64>().ok()) {
            ("!", _) => invalidated,
            ("?", _) => of_table().all(|it| it.2.is_none()),
            (":", None) => of_table().next().is_some(),
            (":", rowid) => invalidated || of_table().any(|it| it.2 == rowid),
            (_, rowid) => {
                let ops = [("+", Op::Insert), ("~", Op::Update), ("-", Op::Delete)];
                let op = ops.iter().find(|it| it.0 == sign).unwrap().1;
                exact.insert(table);
                exact_rows.push((table.to_owned(), op, rowid));
                heard.contains(&(table.to_owned(), op, rowid))
            }
        };
        if !holds {
            return fail();
        }
    }
    let is_expected = |it: &(String, _, _)| {
        listed.contains(&*it.0) && (!exact.contains(&*it.0) || exact_rows.contains(it))
    };
    if heard.iter().all(is_expected) {
        Ok(())
    } else {
        fail()
    }
}
