//! Generates queries that are hard to narrow rightly, and writes to the tables that they read.

mod grammar;
mod values;

use std::collections::BTreeSet;

use fastrand::Rng;
use rowwatch::rusqlite::Connection;
use rowwatch::rusqlite::functions::FunctionFlags;

use super::trial::Query;
use grammar::RULES;

pub const SCHEMA: &str = r#"
    CREATE TABLE t0(id INTEGER PRIMARY KEY, a, b TEXT, c COLLATE NOCASE, g AS (a + b), oid INT);
    CREATE TABLE t1(id INT PRIMARY KEY, a TEXT COLLATE NOCASE, b UNIQUE, c REAL, g AS (c * 2) STORED, oid FLOATING POINT, rowid STRING) WITHOUT ROWID;
    CREATE TABLE t2(g AS (b - c), id UNIQUE, a NUMERIC, b COLLATE RTRIM, c "a" TEXT, oid [varchar](9), rowid);
    CREATE TABLE t3(id INTEGER PRIMARY KEY, a REFERENCES t0 ON UPDATE CASCADE ON DELETE SET NULL, b "", c TEXT, g AS (1), oid, "true");
    CREATE INDEX by_a ON t3(a);
    CREATE TRIGGER copy AFTER UPDATE OF c ON t2 BEGIN UPDATE t0 SET b = new.c WHERE id = new.id; END;
    CREATE VIEW t4 AS SELECT t0.id, t0.a, t2.b, t2.c, t0.g FROM t0 JOIN t2 USING (id);
    CREATE VIEW t5(id, a, b, c, g) AS SELECT l.id, r.id, l.b, r.c, 1 FROM t3 l LEFT JOIN t1 r ON r.a = l.c;
    CREATE VIEW t6 AS SELECT id, count(*) a, min(a) b, total(c) c, 2 g FROM t0 GROUP BY id;
    CREATE VIEW t7 AS SELECT id, a, count(*) OVER (PARTITION BY b) b, c, g FROM t3;
    CREATE VIEW t8 AS SELECT id, b, a, c, g FROM t3 UNION ALL SELECT id, b, a, c, g FROM t3 WHERE c = 1;
    CREATE VIEW t9 AS SELECT t0.rowid, t2.oid, t2.* FROM (t0 LEFT JOIN t2 ON t2.a = t0.a) WHERE t0.b = 1;
    CREATE VIEW ids AS SELECT id FROM t0 WHERE a = 1;"#;

/// Past this many rules within each other, each gives its first form.
const MAX_DEPTH: usize = 7;

/// These holes bring sources into scope, so they are filled before the rest of their form.
const FROM_CLAUSES: [&str; 6] = [
    "from",
    "from_screen",
    "table",
    "from_common",
    "two_tables",
    "derived",
];

/// The functions behind REGEXP and MATCH, which SQLite leaves to the program.
pub fn add_functions(conn: &Connection) -> rowwatch::rusqlite::Result<()> {
    ["regexp", "match"].into_iter().try_for_each(|name| {
        conn.create_scalar_function(name, 2, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
            Ok(call.get_raw(0).data_type() == call.get_raw(1).data_type())
        })
    })
}

/// Many break a constraint, or set a column that is generated or missing. The ids are below `rows`.
pub fn write(rng: &mut Rng, rows: u8) -> String {
    let columns = [
        "id", "id", "a", "a", "b", "c", "g", "oid", "rowid", "[true]",
    ];
    let [x, y] = [(); 2].map(|()| columns[rng.usize(..columns.len())]);
    let [j, k, l, m] = [(); 4].map(|()| values::literal(rng));
    let (t, i) = (rng.u8(..4), rng.u8(..rows));
    let or = ["", "OR REPLACE", "OR IGNORE"][rng.usize(..3)];
    match rng.u8(..120) {
        0 => format!("CREATE INDEX i{i} ON t{t}({x}, {y})"),
        1 => format!("CREATE INDEX i{i} ON t{t}({x}) WHERE {y} = {j}"),
        2 => format!("DROP INDEX i{i}"),
        3 => format!("CREATE INDEX i{i} ON t{t}(lower({x}), {y} DESC)"),
        4..10 => format!("DELETE FROM t{t} WHERE {x} = {j}"),
        10..16 => format!("DELETE FROM t{t} WHERE id = {i}"),
        16..60 => {
            format!("INSERT {or} INTO t{t}(id, a, b, c, oid) VALUES ({i}, {j}, {k}, {l}, {m})")
        }
        60..65 => {
            format!("INSERT INTO t{t}(id, a) VALUES ({i}, {j}) ON CONFLICT DO UPDATE SET {x} = {k}")
        }
        65..75 => format!("UPDATE {or} t{t} SET {x} = {j} WHERE id % 2 = {}", i % 2),
        _ => format!("UPDATE {or} t{t} SET {x} = {j} WHERE id = {i}"),
    }
}

/// A rule's name, and the text of one of its forms.
type Form = (&'static str, &'static str);

/// An item of a FROM clause.
#[derive(Clone)]
struct Source {
    name: String,
    columns: Vec<String>,
}

pub struct Generator<'a> {
    rng: &'a mut Rng,
    /// It has the schema. It tells which queries are valid, and what their columns are called.
    conn: &'a Connection,
    /// The sources of each SELECT that is being written. The innermost comes last.
    scopes: Vec<Vec<Source>>,
    aliases: usize,
    depth: usize,
    /// Those of the last query.
    forms: Vec<Form>,
}

impl<'a> Generator<'a> {
    pub fn new(rng: &'a mut Rng, conn: &'a Connection) -> Self {
        Self {
            rng,
            conn,
            scopes: Vec::new(),
            aliases: 0,
            depth: 0,
            forms: Vec::new(),
        }
    }

    /// A form of the rule that SQLite accepts. The order of its rows is left open.
    pub fn query(&mut self, rule: &str) -> Query {
        loop {
            self.aliases = 0;
            self.forms.clear();
            let sql = self.in_scope(rule).0;
            // Longer ones are slow, and their results are nearly always empty.
            if sql.len() < 500
                && let Ok(statement) = self.conn.prepare(&sql)
            {
                let value = |_| values::bound(self.rng);
                let values = (0..statement.parameter_count()).map(value).collect();
                return Query { sql, values };
            }
        }
    }

    /// Writes a rule, or a hole whose text depends on the sources in scope.
    fn fill(&mut self, hole: &str) -> String {
        match hole {
            "value" => values::literal(self.rng).into(),
            // A SELECT with one, two, or the four usual columns.
            "single" | "pair" | "common" => self.in_scope(&format!("{hole}_select")).0,
            // A source, which comes into scope.
            "table" => {
                let name = self.rule("table_name");
                format!("{} {}", self.source(name), self.rule("indexed"))
            }
            "view" | "function" | "subquery" | "derived" | "screen" | "merged" | "w" => {
                let text = match hole {
                    "view" => self.rule("view_name"),
                    "function" => self.rule("function_call"),
                    "subquery" => format!("({})", self.in_scope("select").0),
                    "derived" | "screen" | "merged" => {
                        format!("({})", self.in_scope(&format!("{hole}_select")).0)
                    }
                    _ => hole.into(),
                };
                self.source(text)
            }
            // A join that sees only its own sources, and then lends them to the scope.
            "nested" => {
                let (text, sources) = self.in_scope("joined");
                self.scope().extend(sources);
                text
            }
            // The name of the last source.
            "last" => self.scope().last().map_or("t0", |it| &it.name).into(),
            // A column of any source, of the last, of one before it, or of an enclosing SELECT.
            "column" | "own" | "earlier" | "outer" | "odd_column" => {
                let enclosing = self.scopes[self.scopes.len().saturating_sub(2)].clone();
                let mut sources = self.scope().clone();
                match hole {
                    "own" => sources = Vec::from_iter(sources.pop()),
                    "earlier" => drop(sources.pop()),
                    "outer" => sources = enclosing,
                    _ => {}
                }
                self.column(&sources, hole == "odd_column")
            }
            rule => self.rule(rule),
        }
    }

    fn rule(&mut self, name: &str) -> String {
        let mut rules = RULES.into_iter().flatten();
        let &(name, forms) = rules.find(|it| it.0 == name).expect(name);
        let total: u32 = forms.iter().map(|it| it.0).sum();
        let is_leaf = forms.iter().all(|it| !it.1.contains('{'));
        let mut ticket = match self.depth < MAX_DEPTH || is_leaf {
            true => self.rng.u32(..total),
            false => 0,
        };
        let is_drawn = |it: &&(u32, _)| ticket.checked_sub(it.0).map(|it| ticket = it).is_none();
        let form = forms.iter().find(is_drawn).unwrap().1;
        self.forms.push((name, form));

        // Every second piece is a hole.
        let mut pieces: Vec<String> = form.split(['{', '}']).map(Into::into).collect();
        let mut holes: Vec<usize> = (1..pieces.len()).step_by(2).collect();
        if name.ends_with("select") {
            holes.sort_by_key(|&it| !FROM_CLAUSES.contains(&&*pieces[it]));
        }
        self.depth += 1;
        for hole in holes {
            pieces[hole] = self.fill(&pieces[hole]);
        }
        self.depth -= 1;
        pieces.concat()
    }

    fn in_scope(&mut self, rule: &str) -> (String, Vec<Source>) {
        self.scopes.push(Vec::new());
        (self.rule(rule), self.scopes.pop().unwrap())
    }

    fn scope(&mut self) -> &mut Vec<Source> {
        self.scopes.last_mut().unwrap()
    }

    /// Brings a source into scope, most often under an alias.
    fn source(&mut self, text: String) -> String {
        let columns = match self.conn.prepare(&format!("SELECT * FROM {text}")) {
            Ok(all) => (0..all.column_count())
                .map(|it| all.column_name(it).unwrap().into())
                .collect(),
            // It needs a WITH clause or an enclosing query.
            Err(_) => ["id", "a", "b", "c"].map(Into::into).into(),
        };
        self.aliases += 1;
        let alias = format!("s{}", self.aliases);
        let (name, text) = match self.rng.u8(..12) {
            0..3 if !text.ends_with(')') => (text.clone(), text),
            // These hide a table, or the source of an enclosing query.
            3 => ("t0".into(), format!("{text} AS t0")),
            4 => ("oid".into(), format!("{text} oid")),
            _ => (alias.clone(), format!("{text} {alias}")),
        };
        self.scope().push(Source { name, columns });
        text
    }

    fn column(&mut self, sources: &[Source], is_odd: bool) -> String {
        let Some(Source { name, columns }) = self.rng.choice(sources) else {
            return "id".into();
        };
        let column = match is_odd || self.rng.u8(..25) == 0 {
            true => ["oid", "oid", "rowid", "_rowid_"][self.rng.usize(..4)],
            // The first columns of a table hold the most values.
            false => &columns[(self.rng.usize(..columns.len())).min(self.rng.usize(..8))],
        };
        let is_word = column.chars().all(|it| it.is_ascii_lowercase());
        let column = match is_word && self.rng.u8(..4) > 0 {
            true => column.into(),
            false => format!("\"{}\"", column.replace('"', "\"\"")),
        };
        match self.rng.usize(..3 * sources.len().pow(2)) {
            0 => column,
            _ => format!("{name}.{column}"),
        }
    }
}

#[test]
fn every_form_is_part_of_some_query_that_sqlite_accepts() {
    let conn = Connection::open_in_memory().unwrap();
    conn.execute_batch(SCHEMA).unwrap();
    add_functions(&conn).unwrap();
    let rules = RULES.into_iter().flatten();
    let mut unseen: BTreeSet<Form> = rules
        .flat_map(|(name, forms)| forms.iter().map(|it| (*name, it.1)))
        .collect();
    let rng = &mut Rng::with_seed(0);
    let mut generator = Generator::new(rng, &conn);
    for rule in ["select", "screen_select"].repeat(20_000) {
        generator.query(rule);
        for form in &generator.forms {
            unseen.remove(form);
        }
        if unseen.is_empty() {
            return;
        }
    }
    panic!("never valid: {unseen:#?}");
}
