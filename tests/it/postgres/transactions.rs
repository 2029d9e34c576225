//! The program's own transactions, their isolation levels, and triggers.

use std::collections::BTreeSet;
use std::sync::Barrier;
use std::thread;

use rowwatch::Error;
use rowwatch::jobs::JobStatus;
use rowwatch::journal::{Filter, NewEvent, Query};
use rowwatch::postgres::IsolationLevel::{self, ReadCommitted, RepeatableRead, Serializable};
use rowwatch::postgres::{Client, Transaction};
use rowwatch::store::Postgres;

use crate::jobs::job;
use crate::journal::tracking::{news, tracked};
use crate::journal::{all, append, event, types};
use crate::support::PATIENCE;
use crate::support::site::{Site, execute, next};

fn begin(client: &mut Client, level: IsolationLevel) -> Transaction<'_> {
    client
        .build_transaction()
        .isolation_level(level)
        .start()
        .unwrap()
}

#[test]
fn appends_and_jobs_join_a_transaction_of_the_postgres_crate() {
    let site = Site::postgres();
    let (journal, desk, mut client) = (site.journal(), site.desk(), site.client());
    for commits in [false, true] {
        let mut tx = client.transaction().unwrap();
        journal
            .append_batch_in(&mut tx, &[event("a"), event("b")])
            .unwrap();
        desk.queue.add_batch_in(&mut tx, &[job("a")]).unwrap();
        assert_eq!((journal.head().unwrap(), desk.all().len()), (0, 0));
        if commits { tx.commit() } else { tx.rollback() }.unwrap();
    }
    assert_eq!(
        (&*types(&all(&journal, Query::all())), desk.all().len()),
        ("a b", 1)
    );
}

#[test]
fn a_swallowed_error_does_not_pass_for_a_commit() {
    let (site, mut outcomes) = (Site::postgres(), Vec::new());
    let store = site.store();
    let journal = rowwatch::journal::Journal::open(&store).unwrap();
    let written = store.write(|tx| {
        journal.append_batch_in(&mut *tx, &[event("lost")])?;
        outcomes.push(execute(tx, "SELECT 1 / 0"));
        Ok(())
    });
    assert!(matches!(written, Err(Error::Postgres(_))) && outcomes[0].is_err());
    append(&journal, "next");
    assert_eq!(types(&all(&journal, Query::all())), "next");
}

#[test]
fn append_if_has_one_winner_at_every_isolation_level() {
    let site = Site::postgres();
    let (journal, snapshots_taken) = (site.journal(), Barrier::new(4));
    for level in [ReadCommitted, RepeatableRead, Serializable] {
        let key = format!("{level:?}");
        let query = Query::all().filter(Filter::new().keys([&key]));
        let race = || {
            let mut client = site.client();
            let mut tx = begin(&mut client, level);
            tx.batch_execute("SELECT 1").unwrap();
            snapshots_taken.wait();
            let first = journal.append_if_in(&mut tx, &[event("a").key(&key)], &query, None)?;
            // It must see its own append too.
            journal
                .append_if_in(&mut tx, &[event("a").key(&key)], &query, Some(*first.end()))
                .unwrap();
            Ok::<_, Error>(tx.commit()?)
        };
        let outcomes = thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(race))
                .map(|it| it.join().unwrap())
        });
        assert_eq!(
            outcomes
                .iter()
                .filter(|it| matches!(it, Err(Error::Conflict { .. })))
                .count(),
            3,
            "{outcomes:?}"
        );
        assert_eq!(all(&journal, query).len(), 2);
    }
}

#[test]
fn a_reader_misses_nothing_of_eight_writers_that_overtake_and_roll_back() {
    let site = Site::postgres();
    let journal = site.journal();
    let mut stream = journal.stream([]).unwrap();
    let write = |writer: u64| {
        let (mut client, mut rng, mut committed) =
            (site.client(), fastrand::Rng::with_seed(writer), Vec::new());
        for round in 0..40 {
            let mut tx = client.transaction().unwrap();
            // Other work, before and after the numbering.
            let work = |rng: &mut fastrand::Rng| {
                format!(
                    "SELECT txid_current(), count(*) FROM generate_series(1, {})",
                    rng.u32(..20_000)
                )
            };
            tx.batch_execute(&work(&mut rng)).unwrap();
            let seqs = journal
                .append_batch_in(
                    &mut tx,
                    &vec![NewEvent::new("a", &(writer, round)).unwrap(); rng.usize(1..4)],
                )
                .unwrap();
            tx.batch_execute(&work(&mut rng)).unwrap();
            if rng.u8(..3) > 0 {
                tx.commit().unwrap();
                committed.extend(seqs);
            }
        }
        committed
    };
    thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let batches = std::iter::from_fn(|| stream.recv_timeout(PATIENCE).unwrap()).flatten();
            Vec::from_iter(
                batches
                    .take_while(|it| it.event_type() != "end")
                    .map(|it| it.seq()),
            )
        });
        let writers = Vec::from_iter((0..8).map(|writer| scope.spawn(move || write(writer))));
        let committed = BTreeSet::from_iter(writers.into_iter().flat_map(|it| it.join().unwrap()));
        assert!(append(&journal, "end") > committed.len() as u64 + 50);
        assert_eq!(reader.join().unwrap(), Vec::from_iter(committed));
    });
}

#[test]
fn claims_pass_over_locked_rows_and_open_dedup_clashes() {
    let site = Site::postgres();
    let (desk, mut client) = (site.desk(), site.client());
    let ids = desk
        .queue
        .add_batch(&[job("a"), job("a").dedup_key("k")])
        .unwrap();
    let mut tx = client.transaction().unwrap();
    tx.batch_execute("SELECT FROM rowwatch_jobs WHERE id = 1 FOR UPDATE")
        .unwrap();
    assert_eq!(
        desk.queue
            .add_batch_in(&mut tx, &[job("a").dedup_key("k")])
            .unwrap(),
        [ids[1]]
    );
    let (worker, runs) = desk.manual();
    let _worker = worker.concurrency(2).start().unwrap();
    assert_eq!(next(&runs).id, ids[1]);
    tx.rollback().unwrap();
    assert_eq!(next(&runs).id, ids[0]);
}

#[test]
fn truncate_partitions_and_writers_without_rights_are_tracked() {
    let site = Site::postgres();
    let schema = "CREATE TABLE t (id INT PRIMARY KEY, doc JSON) PARTITION BY HASH (id);
                  CREATE TABLE part PARTITION OF t FOR VALUES WITH (MODULUS 1, REMAINDER 0);
                  GRANT ALL ON t TO PUBLIC";
    let (_journal, mut poller) = tracked(&site, schema, "T");
    site.sql("SET ROLE pg_monitor; SET search_path = ''; INSERT INTO public.t VALUES (1, '[1,\n2]'); TRUNCATE public.t");
    assert_eq!(
        news(&mut poller),
        [
            r#"t.insert 1 {"old":null,"new":{"id":1,"doc":[1, 2]}}"#,
            r#"t.truncate - {"old":null,"new":null}"#
        ]
    );
}

#[test]
fn an_emit_on_an_old_snapshot_fails_rather_than_leave_a_job_asleep() {
    let site = Site::postgres();
    let (desk, mut client) = (site.desk(), site.client());
    let _worker = desk
        .queue
        .worker()
        .handle("a", |it, (): ()| it.await_event::<u8>("e", None))
        .start()
        .unwrap();
    let mut tx = begin(&mut client, RepeatableRead);
    tx.batch_execute("SELECT 1").unwrap();
    let id = desk.add(job("a"));
    desk.wait(id, JobStatus::Sleeping);
    assert!(
        desk.queue
            .emit_event_in(&mut tx, "e", &1)
            .unwrap_err()
            .to_string()
            .contains("retry the transaction")
    );
    drop(tx);
    let mut tx = begin(&mut client, RepeatableRead);
    assert!(
        desk.queue.emit_event_in(&mut tx, "e", &2).unwrap()
            && !desk.queue.emit_event_in(&mut tx, "e", &3).unwrap()
    );
    tx.commit().unwrap();
    assert_eq!(
        desk.wait(id, JobStatus::Completed).result().unwrap(),
        Some(2)
    );
}

#[test]
fn an_open_transaction_holds_up_no_other_job() {
    let site = Site::postgres();
    let (desk, mut client) = (site.desk(), site.client());
    desk.queue
        .upsert_schedule("s", &"1h".parse().unwrap(), &job("tick").dedup_key("k"))
        .unwrap();
    let mut tx = client.transaction().unwrap();
    desk.queue
        .add_in(&mut tx, job("other").dedup_key("k"))
        .unwrap();
    desk.queue.emit_event_in(&mut tx, "e", &1).unwrap();
    desk.pass(crate::support::site::HOUR);
    let _worker = desk
        .queue
        .worker()
        .handle("a", |it, (): ()| it.await_event::<u8>("e", None))
        .start()
        .unwrap();
    let id = desk.add(job("a"));
    desk.wait(id, JobStatus::Sleeping);
    desk.settle();
    tx.commit().unwrap();
    desk.wait(id, JobStatus::Completed);
}

#[test]
fn batches_with_the_same_dedup_keys_in_opposite_order_do_not_deadlock() {
    let site = Site::postgres();
    let (desk, mut client) = (site.desk(), site.client());
    let batch = |keys: [&str; 3]| keys.map(|it| job("a").dedup_key(it));
    // Each batch would get as far as the key in the middle.
    let mut tx = client.transaction().unwrap();
    desk.queue.add_in(&mut tx, job("a").dedup_key("m")).unwrap();
    let [mut forth, back] = thread::scope(|scope| {
        let adding = [["a", "m", "z"], ["z", "m", "a"]].map(batch).map(|it| {
            let queue = &desk.queue;
            scope.spawn(move || queue.add_batch(&it).unwrap())
        });
        site.await_waiters(2);
        tx.commit().unwrap();
        adding.map(|it| it.join().unwrap())
    });
    forth.reverse();
    assert_eq!(forth, back);
}

#[test]
fn a_transaction_can_emit_any_number_of_events_and_wakes_those_that_wait() {
    let site = Site::postgres();
    let (desk, mut client) = (site.desk(), site.client());
    let mut tx = client.transaction().unwrap();
    (0..400).for_each(|it| {
        assert!(
            desk.queue
                .emit_event_in(&mut tx, &it.to_string(), &it)
                .unwrap()
        )
    });
    let held =
        "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'";
    assert_eq!(tx.query_one(held, &[]).unwrap().get::<_, i64>(0), 257);

    let worker = desk
        .queue
        .worker()
        .handle("a", |it, (): ()| it.await_event::<u32>("399", None));
    let (_worker, id) = (worker.start().unwrap(), desk.add(job("a")));
    desk.wait(id, JobStatus::Sleeping);
    tx.commit().unwrap();
    assert_eq!(
        desk.wait(id, JobStatus::Completed).result().unwrap(),
        Some(399)
    );
}

#[test]
fn a_commit_to_a_queue_is_announced_under_that_queues_name() {
    use rowwatch::postgres::fallible_iterator::FallibleIterator;
    let site = Site::postgres();
    let store = Postgres::builder()
        .poll_interval(std::time::Duration::MAX)
        .connect(&site.address)
        .unwrap();
    let jobs = rowwatch::jobs::Jobs::open(&store).unwrap();
    let _worker = jobs
        .queue("q")
        .unwrap()
        .worker()
        .handle("a", |_, (): ()| Ok(()))
        .start()
        .unwrap();
    let mut listener = site.client();
    listener.batch_execute("LISTEN rowwatch").unwrap();
    for _ in 0..3 {
        assert!(
            jobs.wait(site.desk().add(job("a")), PATIENCE)
                .unwrap()
                .is_some()
        );
    }
    assert_eq!(
        listener
            .notifications()
            .blocking_iter()
            .next()
            .unwrap()
            .unwrap()
            .payload(),
        "rowwatch_jobs:q"
    );
}
