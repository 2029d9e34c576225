//! Other programs add jobs from a trigger, and a running worker hears of them.

use std::process::Command;

use super::{output_of, python};
use crate::support::process::Process;
use crate::support::site::Site;

fn worker(site: &Site) -> Process {
    site.run("jobs add", &["mail", "0"]);
    let worker = Process::start(&mut site.command("jobs work", &["mail", "--", "cat"]));
    assert_eq!(worker.line(), "0");
    worker
}

#[test]
#[ignore = "needs Python"]
fn python_adds_jobs_in_its_transaction() {
    let site = Site::sqlite();
    let worker = worker(&site);
    let program = r#"
import json, sqlite3, sys
db = sqlite3.connect(sys.argv[1], timeout=60)
db.executescript("""
    CREATE TABLE users (name);
    CREATE TRIGGER welcome AFTER INSERT ON users BEGIN
        INSERT INTO rowwatch_new_jobs (queue, payload) VALUES ('mail', json_object('to', new.name));
    END""")
db.execute("INSERT INTO users VALUES ('undone')")
db.rollback()
with db:
    db.execute("INSERT INTO users VALUES ('red')")
    db.execute("INSERT INTO rowwatch_new_jobs (queue, payload) VALUES (?, ?)", ("mail", json.dumps([1])))
try:
    db.execute("INSERT OR IGNORE INTO rowwatch_new_jobs (queue, payload) VALUES ('mail', 'oops')")
except sqlite3.IntegrityError as error:
    print(error)
"#;
    assert_eq!(
        output_of(Command::new(python()).args(["-c", program, &site.address])),
        "invalid payload: must be JSON as text"
    );
    assert_eq!([worker.line(), worker.line()], [r#"{"to":"red"}"#, "[1]"]);
}

#[cfg(feature = "postgres")]
#[test]
fn psql_adds_jobs_with_one_right() {
    let site = Site::postgres();
    let (worker, (role, url)) = (worker(&site), site.new_role());
    site.sql(&format!(
        "GRANT INSERT, SELECT ON rowwatch_new_jobs TO {role}"
    ));
    let script = "CREATE TEMP TABLE users (name TEXT);
        CREATE FUNCTION pg_temp.welcome() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO rowwatch_new_jobs (queue, payload) VALUES ('mail', jsonb_build_object('to', NEW.name)); RETURN NULL; END $$;
        CREATE TRIGGER welcome AFTER INSERT ON users FOR EACH ROW EXECUTE FUNCTION pg_temp.welcome();
        INSERT INTO users VALUES ('red');
        INSERT INTO rowwatch_new_jobs (queue, payload, dedup_key) VALUES ('mail', '[1]', 'k'), ('mail', '[2]', 'k') RETURNING id";
    let mut psql = Command::new(crate::support::cluster::programs().join("psql"));
    assert_eq!(output_of(psql.args(["-XqAtc", script, &url])), "3\n3");
    assert_eq!([worker.line(), worker.line()], [r#"{"to": "red"}"#, "[1]"]);
}
