//! Random transactions, interleaved by a seed, against copies that are kept from their events.

use fastrand::Rng;
use rowwatch::Error;
use rowwatch::journal::{Journal, NewEvent};
use rowwatch::postgres::{Client, Transaction};

use super::replica::Replica;
use crate::support::seeds;
use crate::support::site::Site;

/// The application writes from triggers of every timing, from a function and by cascades.
const SCHEMA: &str = "
    CREATE TABLE t (id INT PRIMARY KEY, v INT NOT NULL DEFAULT 0) {partitioning};
    CREATE TABLE u (id INT PRIMARY KEY, t_id INT REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE FUNCTION bump(which INT) RETURNS INT LANGUAGE plpgsql AS $$ BEGIN
        UPDATE t SET v = v + 1 WHERE id = which;
        BEGIN
            DELETE FROM t WHERE id BETWEEN which - 3 AND which;
            RAISE division_by_zero;
        EXCEPTION WHEN division_by_zero THEN
            RETURN which;
        END;
    END $$;
    CREATE FUNCTION replace_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        DELETE FROM t WHERE id = NEW.id;
        UPDATE t SET v = v + 1 WHERE id = NEW.id - 1;
        RETURN NEW;
    END $$;
    CREATE TRIGGER replace_row BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.v = -1) EXECUTE FUNCTION replace_row();
    CREATE FUNCTION count_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        UPDATE t SET v = v + 1 WHERE id BETWEEN NEW.id + 1 AND NEW.id + CASE NEW.id % 40 WHEN 0 THEN 99 ELSE 1 END;
        RETURN NULL;
    END $$;
    CREATE TRIGGER count_up AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION count_up();
    CREATE CONSTRAINT TRIGGER count_up AFTER INSERT ON u INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION count_up();
    CREATE FUNCTION revive() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO t VALUES (OLD.id + 1) ON CONFLICT DO NOTHING;
        RETURN NULL;
    END $$;
    CREATE TRIGGER revive AFTER DELETE ON t FOR EACH ROW WHEN (OLD.id % 3 = 0 AND pg_trigger_depth() = 0) EXECUTE FUNCTION revive()";

const PARTITIONS: &str = "PARTITION BY HASH (id);
    CREATE TABLE even PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE odd PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)";

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

#[test]
fn a_copy_equals_its_table_whatever_the_application_does() {
    for seed in 0..seeds(2, 12) {
        println!("seed {seed}");
        let (site, mut rng) = (Site::postgres(), Rng::with_seed(seed));
        site.sql(&SCHEMA.replace("{partitioning}", ["", PARTITIONS][seed as usize % 2]));
        let mut replicas = ["t", "u"].map(|it| Replica::of(&site, it));
        let (journal, mut clients) = (site.journal(), [(); 3].map(|()| site.client()));
        let mut commits = 0;
        for round in 1..=16 {
            commits += interleave(&mut rng, &journal, &mut clients);
            if round % 4 == 0 {
                replicas.iter_mut().for_each(|it| it.check(&site));
            }
        }
        assert!(commits >= 10, "only {commits} transactions got through");
        assert_eq!(replicas.map(|it| it.resets), [0, 0]);
    }
}

/// Runs a transaction on each client, a step at a time, and gives how many have committed. One
/// thread runs them all, so a step that would wait fails instead.
fn interleave(rng: &mut Rng, journal: &Journal, clients: &mut [Client]) -> usize {
    let mut open = Vec::new();
    for client in clients {
        let (mut tx, level) = (client.transaction().unwrap(), LEVELS[rng.usize(..3)]);
        let sql = format!("SET TRANSACTION ISOLATION LEVEL {level}; SET LOCAL lock_timeout = 5");
        tx.batch_execute(&sql).unwrap();
        open.push(tx);
    }
    let mut commits = 0;
    while !open.is_empty() {
        let turn = rng.usize(..open.len());
        if rng.u8(..5) == 0 {
            let tx = open.remove(turn);
            commits +=
                usize::from(rng.u8(..6) > 0 && went_through(tx.commit().map_err(Error::from)));
            continue;
        }
        let mut savepoint = open[turn].transaction().unwrap();
        let outcome = match rng.u8(..4) {
            0 => append_a_row(&mut savepoint, journal, rng),
            _ => savepoint.batch_execute(&write(rng)).map_err(Error::from),
        };
        if went_through(outcome) && rng.u8(..8) > 0 {
            savepoint.commit().unwrap();
        }
    }
    commits
}

fn write(rng: &mut Rng) -> String {
    let first = rng.u32(..8);
    let range = format!("{first} AND {}", first + [0, 1, 3, 130][rng.usize(..4)]);
    let series = format!("generate_series({}) n", range.replace(" AND", ","));
    match rng.u8(..21) {
        0..3 => {
            format!("INSERT INTO t SELECT n FROM {series} ON CONFLICT (id) DO UPDATE SET v = 0")
        }
        3..6 => format!("INSERT INTO t SELECT n, -1 FROM {series}"),
        6..8 => format!("INSERT INTO t SELECT n, bump(n - 1) FROM {series} ON CONFLICT DO NOTHING"),
        8..10 => format!("UPDATE t SET v = v + 1 WHERE id BETWEEN {range} RETURNING bump(id)"),
        10..12 => format!("UPDATE t SET id = id + 1 WHERE id = {first}"),
        12..15 => format!("DELETE FROM t WHERE id BETWEEN {range}"),
        15..17 => format!(
            "INSERT INTO u SELECT id, id FROM t WHERE id BETWEEN {range} ON CONFLICT DO NOTHING"
        ),
        17..19 => format!(
            "WITH gone AS (DELETE FROM t WHERE id = {first} RETURNING id) INSERT INTO t SELECT id, 7 FROM gone"
        ),
        _ => "TRUNCATE t CASCADE".to_owned(),
    }
}

/// The copy must have this very row when it gets to the event.
fn append_a_row(tx: &mut Transaction<'_>, journal: &Journal, rng: &mut Rng) -> Result<(), Error> {
    let id = rng.i32(0..8);
    let row = tx.query_opt(
        "SELECT to_json(t)::text FROM t WHERE id = $1 FOR SHARE",
        &[&id],
    )?;
    let event = match row {
        Some(row) => NewEvent::from_json("t.seen", row.get(0))?.key(id.to_string()),
        None => NewEvent::new("note", &())?,
    };
    journal.append_in(tx, event).map(drop)
}

/// Only a clash with another transaction, or with the application's own rules, may stop a step.
fn went_through(outcome: Result<(), Error>) -> bool {
    let Err(error) = outcome else { return true };
    let Error::Postgres(cause) = &error else {
        panic!("{error}")
    };
    let code = cause.code().map_or("", |it| it.code());
    let expected = [
        "40001", "55P03", "55006", "23505", "23503", "27000", "21000",
    ];
    assert!(expected.contains(&code), "{cause:?}");
    false
}
