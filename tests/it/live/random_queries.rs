//! Generates queries that are hard to narrow rightly, over tables `t0` to `t3` and views `t4` to `t8`.

use fastrand::Rng;

/// Few, so that they meet often, and equal or not by affinity and collation.
const VALUES: [&str; 14] = [
    "0", "1", "1", "2", "2", "3", "NULL", "'1'", "'02'", "2.0", "'a'", "'A'", "'a '", "x'61'",
];

pub fn value(rng: &mut Rng) -> &'static str {
    VALUES[rng.usize(..VALUES.len())]
}

pub fn column(rng: &mut Rng) -> &'static str {
    ["id", "id", "a", "a", "b", "c", "g"][rng.usize(..7)]
}

/// Each has the columns `id`, `a`, `b`, `c` and `g`.
fn source(rng: &mut Rng, depth: u8) -> String {
    match rng.u8(..10) {
        0 if depth < 2 => {
            let (from, condition) = (source(rng, depth + 1), condition(rng, "s", "s", 2));
            let tail = ["", "", "ORDER BY 1, 2, 3, 4 LIMIT 2"][rng.usize(..3)];
            format!("(SELECT id, b AS a, a AS b, c, g FROM {from} s WHERE {condition} {tail})")
        }
        1 | 2 => format!("t{}", rng.u8(4..9)),
        _ => format!("t{}", rng.u8(..4)),
    }
}

/// On the source called `own`, and perhaps on `other`.
fn condition(rng: &mut Rng, own: &str, other: &str, depth: u8) -> String {
    let (x, y, z) = (column(rng), column(rng), column(rng));
    let (v, w) = (value(rng), value(rng));
    let inner = format!("q{depth}");
    let subquery = |rng: &mut Rng, result: &str| {
        let condition = condition(rng, &inner, own, depth + 1);
        format!(
            "(SELECT {result} FROM {} {inner} WHERE {condition})",
            source(rng, 1)
        )
    };
    let not = ["", "", "NOT "][rng.usize(..3)];
    match rng.u8(..if depth < 2 { 22 } else { 14 }) {
        0..4 => format!("{own}.{x} = {v}"),
        4 => format!("{v} = {other}.{x}"),
        5 => format!("{own}.{x} {not}IN ({v}, {w})"),
        6 => format!("{own}.{x} IS {not}{v}"),
        7 => format!(
            "{own}.{x} COLLATE {} = {v} || ''",
            ["NOCASE", "RTRIM"][rng.usize(..2)]
        ),
        8..11 => format!("{own}.{x} = {other}.{y}"),
        11 => format!(
            "{other}.{x} {} {own}.{y}",
            ["=", "IS", "<", "COLLATE NOCASE ="][rng.usize(..4)]
        ),
        12 => format!("{own}.{x} = {other}.{y} AND {own}.{z} = {v}"),
        13 => format!("({own}.{x} = {v} OR {own}.{y} = {w})"),
        14..17 => format!(
            "{} AND {}",
            condition(rng, own, other, depth + 1),
            condition(rng, other, own, depth + 1)
        ),
        17 => format!("{not}EXISTS {}", subquery(rng, "1")),
        18 => format!("EXISTS {}", subquery(rng, "count(*)")),
        19 => format!("{own}.{x} = {}", subquery(rng, &format!("max({y})"))),
        _ => format!("{own}.{x} {not}IN {}", subquery(rng, y)),
    }
}

fn join(rng: &mut Rng, right: &str, left: &str) -> String {
    let kind = ["", "", "", "LEFT", "LEFT", "LEFT", "RIGHT", "FULL"][rng.usize(..8)];
    let (source, x, y) = (source(rng, 0), column(rng), column(rng));
    match rng.u8(..6) {
        0 if left == "l" && right == "r" => format!("{kind} JOIN {source} {right} USING ({x})"),
        1 | 2 => format!(
            "{kind} JOIN {source} {right} ON {}",
            condition(rng, right, left, 1)
        ),
        _ => format!("{kind} JOIN {source} {right} ON {right}.{x} = {left}.{y}"),
    }
}

/// It has two columns. The order of its rows is left open.
pub fn query(rng: &mut Rng) -> String {
    let (from, x, y, v) = (source(rng, 0), column(rng), column(rng), value(rng));
    let own = condition(rng, "l", "l", 0);
    let either = |rng: &mut Rng| {
        let [own, other] = [["l", "r"], ["l", "r"], ["r", "l"]][rng.usize(..3)];
        condition(rng, own, other, 0)
    };
    match rng.u8(..12) {
        0 => format!("SELECT {x}, {y} FROM {from} l WHERE {own}"),
        1 => format!("SELECT count(*), total({y}) FROM {from} l WHERE {own} GROUP BY {x}"),
        2 => format!("SELECT {x}, count(*) OVER (PARTITION BY {y}) FROM {from} l WHERE {own}"),
        3 => format!(
            "{} UNION ALL SELECT {x}, {y} FROM {from} l WHERE {own}",
            query(rng)
        ),
        4 => format!(
            "SELECT count(*), 1 FROM {from} l NATURAL JOIN (SELECT {x} FROM {}) WHERE {own}",
            source(rng, 1)
        ),
        5 => {
            let (inner, condition) = (source(rng, 1), condition(rng, "r", "l", 1));
            format!(
                "SELECT l.{x}, (SELECT total({y}) FROM {inner} r WHERE {condition}) FROM {from} l WHERE l.{y} = {v}"
            )
        }
        6 => format!(
            "SELECT * FROM (WITH t1 AS (SELECT * FROM main.t{}) SELECT l.{x}, r.{y} FROM t1 l {} WHERE {})",
            rng.u8(..9),
            join(rng, "r", "l"),
            either(rng)
        ),
        7 | 8 => format!(
            "SELECT l.{x}, m.{y} FROM {from} l {} {} WHERE {}",
            join(rng, "r", "l"),
            join(rng, "m", "r"),
            either(rng)
        ),
        _ => format!(
            "SELECT l.{x}, r.{y} FROM {from} l {} WHERE {}",
            join(rng, "r", "l"),
            either(rng)
        ),
    }
}
