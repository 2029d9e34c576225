//! Servers that stop, and connections that are cut.

use std::collections::BTreeSet;
use std::sync::Mutex;

use rowwatch::Error;
use rowwatch::jobs::{JobStatus, NewJob};
use rowwatch::journal::{Journal, NewEvent, Query};
use rowwatch::store::Backoff;

use crate::journal::{all, append, event, types};
use crate::support::PATIENCE;
use crate::support::cluster::Cluster;
use crate::support::site::{Site, eventually, execute, while_repeating};

const CUT_OTHERS: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
                          WHERE datname = current_database() AND pid != pg_backend_pid() AND backend_type = 'client backend'";

#[test]
fn everything_catches_up_after_the_server_stops_and_connections_are_cut() {
    let cluster = Cluster::new("fsync = off");
    let site = Site::new(|_| (cluster.url(), None));
    site.sql("CREATE TABLE seen (seq BIGINT)");
    let desk = site.desk();
    let journal = Journal::open(&desk.store).unwrap();
    let consumer = site
        .journal()
        .consumer("c")
        .backoff(Backoff::none())
        .start_exactly_once(|tx, events| {
            Ok(events.iter().try_for_each(|it| {
                execute(tx, &format!("INSERT INTO seen VALUES ({})", it.seq()))
            })?)
        });
    let worker = site
        .desk()
        .queue
        .worker()
        .concurrency(2)
        .lease(std::time::Duration::from_secs(1));
    let worker = worker
        .handle("a", |context, n: u64| context.step("s", || Ok(n)))
        .start()
        .unwrap();

    let (acknowledged, mut number) = (Mutex::new(Vec::new()), 0_u64);
    let produce = || {
        number += 1;
        let written = desk.store.write(|tx| {
            desk.queue.add_batch_in(
                &mut *tx,
                &[NewJob::new("a", &number)?
                    .max_attempts(100)
                    .backoff(Backoff::none())],
            )?;
            journal.append_batch_in(tx, &[NewEvent::new("a", &number)?])
        });
        acknowledged
            .lock()
            .unwrap()
            .extend(written.ok().map(|_| number));
    };
    let await_more = || {
        let count = || acknowledged.lock().unwrap().len();
        let before = count();
        eventually(|| count() > before + 30);
    };
    while_repeating(produce, || {
        for _ in 0..2 {
            await_more();
            cluster.stop_immediately();
            cluster.start();
            await_more();
            site.sql(CUT_OTHERS);
        }
        await_more();
    });

    assert!(
        consumer
            .unwrap()
            .wait_for(journal.head().unwrap(), PATIENCE)
            .unwrap()
    );
    assert!(desk.queue.wait_until_empty(PATIENCE).unwrap() && worker.stop(PATIENCE).unwrap());
    let stored = Vec::from_iter(
        all(&journal, Query::all())
            .iter()
            .map(|it| it.payload::<u64>().unwrap()),
    );
    assert!(stored.is_sorted_by(|a, b| a < b));
    assert!(
        BTreeSet::from_iter(&*acknowledged.lock().unwrap())
            .is_subset(&BTreeSet::from_iter(&stored))
    );
    assert_eq!(
        site.select("SELECT count(*), count(DISTINCT seq) FROM seen"),
        format!("{0},{0}", stored.len())
    );
    assert!(
        desk.all()
            .iter()
            .all(|it| it.status() == JobStatus::Completed)
    );
    assert_eq!(
        Vec::from_iter(
            desk.all()
                .iter()
                .map(|it| it.result::<u64>().unwrap().unwrap())
        ),
        stored
    );
}

#[test]
fn a_commit_that_gets_no_answer_is_reported_and_not_repeated() {
    let site = Site::postgres();
    let journal = site.journal();
    site.sql(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN PERFORM nextval('tries'), pg_terminate_backend(pg_backend_pid()); LOOP END LOOP; END $$;
         CREATE CONSTRAINT TRIGGER die AFTER INSERT ON rowwatch_events INITIALLY DEFERRED
            FOR EACH ROW WHEN (NEW.type = 'fatal') EXECUTE FUNCTION die()",
    );
    assert!(matches!(
        journal.append(event("fatal")),
        Err(Error::OutcomeUnknown)
    ));
    assert_eq!(site.select("SELECT nextval('tries')"), "2");
    append(&journal, "next");
    assert_eq!(types(&all(&journal, Query::all())), "next");
}

#[test]
fn a_reader_that_has_lost_its_name_gives_way() {
    let site = Site::postgres();
    append(&site.journal(), "a b");
    let mut old = site.journal().durable_stream("s", []).unwrap();
    assert_eq!(types(&old.recv().unwrap()), "a");
    site.sql(CUT_OTHERS);
    eventually(|| site.journal().durable_stream("s", []).is_ok());
    let mut new = site.journal().durable_stream("s", []).unwrap();
    assert!(matches!(old.recv(), Err(Error::NameInUse { .. })));
    assert_eq!(types(&new.recv().unwrap()), "a");
}

#[test]
fn a_silent_server_is_given_up_on() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!(
        "postgres://app@{}/db?connect_timeout=1",
        silent.local_addr().unwrap()
    );
    assert!(matches!(
        rowwatch::store::Postgres::connect(&url),
        Err(Error::Timeout { .. })
    ));
}

#[test]
fn a_connection_that_cannot_write_is_replaced() {
    let site = Site::postgres();
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    store
        .write(|tx| execute(tx, "SET default_transaction_read_only = on"))
        .unwrap();
    assert!(journal.append(event("a")).is_err());
    assert_eq!(append(&journal, "a"), 1);
}

#[test]
fn a_reader_notices_that_a_failover_has_lost_events_that_it_had_read() {
    let cluster = Cluster::new("fsync = off");
    let site = Site::new(|_| (cluster.url(), None));
    let journal = site.journal();
    let mut durable = journal.durable_stream("s", []).unwrap();
    append(&journal, "kept");
    assert_eq!(types(&durable.recv().unwrap()), "kept");
    durable.save().unwrap();
    let shell = |script| {
        assert!(
            cluster
                .as_owner("sh".as_ref())
                .args(["-c", script])
                .status()
                .unwrap()
                .success()
        )
    };
    cluster.stop_immediately();
    shell("cp -a data standby");
    cluster.start();

    let mut poller = journal.poller(Default::default()).unwrap();
    journal.append_batch(&vec![event("lost"); 50]).unwrap();
    assert_eq!(poller.poll().unwrap().len(), 51);
    eventually(|| durable.try_recv().is_ok_and(|it| it.is_some()));
    cluster.stop_immediately();
    shell("rm -r data && mv standby data");
    cluster.start();

    journal.append_batch(&vec![event("new"); 100]).unwrap();
    assert!(matches!(poller.poll(), Err(Error::Diverged { .. })));
    assert_eq!(durable.recv().unwrap().len(), 100);
}

#[test]
fn names_that_share_a_connection_are_held_and_lost_one_by_one() {
    let site = Site::postgres();
    let (ours, theirs) = (site.journal(), site.journal());
    append(&ours, "a");
    let [first, mut second, third] =
        ["first", "second", "third"].map(|it| ours.durable_stream(it, []).unwrap());
    let is_free = |journal: &Journal, name| journal.durable_stream(name, []).is_ok();
    drop(first);
    for journal in [&ours, &theirs] {
        assert_eq!(
            [is_free(journal, "first"), is_free(journal, "second")],
            [true, false]
        );
    }

    site.sql(CUT_OTHERS);
    assert_eq!(types(&second.recv().unwrap()), "a");
    eventually(|| is_free(&theirs, "third"));
    // The holder of the lost lock must not let go of its successor's.
    let _successor = ours.durable_stream("third", []).unwrap();
    drop(third);
    assert_eq!(
        [is_free(&theirs, "second"), is_free(&theirs, "third")],
        [false; 2]
    );
}

#[test]
fn a_failed_statement_does_not_cost_its_connection() {
    let site = Site::postgres();
    let store = site.store();
    let (journal, pid) = (Journal::open(&store).unwrap(), || {
        store.write(|tx| Ok::<_, Error>(super::select(tx.postgres()?, "SELECT pg_backend_pid()")))
    });
    let before = pid().unwrap();
    site.sql("ALTER FUNCTION rowwatch_oldest_staged RENAME TO hidden");
    assert!(
        journal
            .head()
            .unwrap_err()
            .to_string()
            .contains("rowwatch_oldest_staged")
    );
    assert_eq!(pid().unwrap(), before);
}
