//! Consumers, their failures, and dead letters.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rowwatch::Error;
use rowwatch::crossbeam_channel::{Receiver, unbounded};
use rowwatch::journal::{
    Consumer, ConsumerBuilder, DeadLetterStatus, Filter, Journal, OnFailure, Prune, Start,
};
use rowwatch::store::Backoff;

use super::{append, event, types};
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, eventually, execute, on_each_backend};

on_each_backend!(
    a_consumer_gets_batches_and_saves_after_each,
    a_periodic_cursor_is_flushed_at_the_stop,
    lag_holds_events_back,
    a_failing_batch_blocks_until_it_is_mended,
    a_reset_frees_a_blocked_consumer,
    dead_letters_hold_only_the_bad_events_and_can_be_replayed,
    an_exactly_once_handler_is_rolled_back_when_it_fails,
    a_second_consumer_stands_by,
    a_consumer_ends_when_its_events_are_pruned,
);

/// Its handler panics at `boom`, and fails at `bad` until the flag is set.
fn start(builder: ConsumerBuilder) -> (Consumer, Receiver<String>, Arc<AtomicBool>) {
    let ((sender, batches), is_mended) = (unbounded(), Arc::<AtomicBool>::default());
    let mended = Arc::clone(&is_mended);
    let consumer = builder.start(move |events| {
        let (batch, is_mended) = (types(events), mended.load(Ordering::SeqCst));
        sender.send(batch.clone())?;
        assert!(!batch.contains("boom"), "it blew up");
        if batch.contains("bad") && !is_mended {
            Err("it is bad".into())
        } else {
            Ok(())
        }
    });
    (consumer.unwrap(), batches, is_mended)
}

fn position(journal: &Journal) -> u64 {
    journal.cursors().unwrap()[0].position
}

fn a_consumer_gets_batches_and_saves_after_each(site: &Site) {
    let journal = site.journal();
    append(&journal, "a b skip c");
    let builder = || {
        journal
            .consumer("c")
            .batch_size(2)
            .filter(Filter::new().types(["a", "b", "c"]))
    };
    let (consumer, batches, _) = start(builder());
    assert!(consumer.wait_for(4, PATIENCE).unwrap());
    assert_eq!(
        (Vec::from_iter(batches.try_iter()), position(&journal)),
        (vec!["a b".into(), "c".into()], 4)
    );
    append(&site.journal(), "skip");
    eventually(|| position(&journal) == 5);
    consumer.stop().unwrap();

    append(&journal, "a");
    let (_resumed, batches, _) = start(builder().start_at(Start::Head));
    let (_new, new_batches, _) = start(journal.consumer("new").start_at(Start::Head));
    assert_eq!(batches.recv().unwrap(), "a");
    append(&journal, "b");
    assert_eq!(new_batches.recv().unwrap(), "b");
    assert!(matches!(
        journal.consumer("c").start(|_| Ok(())),
        Err(Error::FilterChanged { .. })
    ));
}

fn a_periodic_cursor_is_flushed_at_the_stop(site: &Site) {
    let journal = site.journal();
    let (consumer, _batches, _) = start(journal.consumer("c").save_every(HOUR));
    assert!(
        consumer
            .wait_for(append(&journal, "a b"), PATIENCE)
            .unwrap()
    );
    assert_eq!(position(&journal), 0);
    consumer.stop().unwrap();
    assert_eq!(position(&journal), 2);
}

fn lag_holds_events_back(site: &Site) {
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    append(&journal, "old");
    store.advance_clock(HOUR).unwrap();
    append(&journal, "young");
    let (_consumer, batches, _) = start(journal.consumer("c").lag(HOUR));
    assert_eq!(batches.recv().unwrap(), "old");
    store.advance_clock(HOUR).unwrap();
    assert_eq!(batches.recv().unwrap(), "young");
}

fn a_failing_batch_blocks_until_it_is_mended(site: &Site) {
    let journal = site.journal();
    append(&journal, "bad next");
    let (consumer, batches, is_mended) =
        start(journal.consumer("c").batch_size(1).backoff(Backoff::none()));
    eventually(|| journal.cursors().unwrap()[0].is_blocked);
    let cursor = journal.cursors().unwrap().remove(0);
    assert!(cursor.attempts >= 5 && cursor.position == 0 && cursor.error.unwrap() == "it is bad");
    assert!(batches.try_iter().all(|it| it == "bad"));
    is_mended.store(true, Ordering::SeqCst);
    assert!(consumer.wait_for(2, PATIENCE).unwrap());
    assert!(!journal.cursors().unwrap()[0].is_blocked);
}

fn a_reset_frees_a_blocked_consumer(site: &Site) {
    let journal = site.journal();
    append(&journal, "bad next");
    let (_consumer, batches, _) = start(
        journal
            .consumer("c")
            .batch_size(1)
            .backoff(Backoff::fixed(HOUR)),
    );
    assert_eq!(batches.recv().unwrap(), "bad");
    site.journal().reset_cursor("c", Start::After(1)).unwrap();
    assert_eq!(batches.recv_timeout(PATIENCE).unwrap(), "next");
}

fn dead_letters_hold_only_the_bad_events_and_can_be_replayed(site: &Site) {
    let journal = site.journal();
    journal
        .append_batch(&["a", "bad", "boom", "b"].map(event))
        .unwrap();
    let builder = journal
        .consumer("c")
        .max_attempts(2)
        .backoff(Backoff::none());
    let (consumer, batches, is_mended) = start(builder.on_failure(OnFailure::DeadLetter));
    assert!(consumer.wait_for(4, PATIENCE).unwrap());
    assert_eq!(
        Vec::from_iter(batches.try_iter()),
        ["a bad boom b", "a bad boom b", "a", "bad", "boom", "b"]
    );
    assert_eq!(journal.prune(Prune::keep_last(0)).unwrap(), 4);

    let letters = || Vec::from_iter(journal.dead_letters().map(Result::unwrap));
    let summary = Vec::from_iter(
        letters()
            .into_iter()
            .map(|it| format!("{} {} {}", it.consumer, it.event.seq(), it.error)),
    );
    assert_eq!(summary, ["c 2 it is bad", "c 3 panicked: it blew up"]);
    is_mended.store(true, Ordering::SeqCst);
    letters()
        .iter()
        .for_each(|it| site.journal().replay_dead_letter(it.id).unwrap());
    eventually(|| {
        letters()
            .iter()
            .map(|it| it.status)
            .eq([DeadLetterStatus::Resolved, DeadLetterStatus::Failed])
    });
    assert_eq!(Vec::from_iter(batches.try_iter()), ["bad", "boom"]);
    assert!(journal.replay_dead_letter(letters()[0].id).is_err());
    assert!(journal.delete_dead_letter(letters()[1].id).unwrap());
    assert_eq!(letters().len(), 1);
}

fn an_exactly_once_handler_is_rolled_back_when_it_fails(site: &Site) {
    site.sql("CREATE TABLE seen (seq INT)");
    let (journal, mut calls) = (site.journal(), 0);
    append(&journal, "a b c");
    let builder = journal.consumer("c").batch_size(1).backoff(Backoff::none());
    let consumer = builder.start_exactly_once(move |tx, events| {
        execute(
            tx,
            &format!("INSERT INTO seen VALUES ({})", events[0].seq()),
        )?;
        calls += 1;
        assert_ne!(calls % 3, 1);
        if calls % 3 == 2 {
            Err("not yet".into())
        } else {
            Ok(())
        }
    });
    assert!(consumer.unwrap().wait_for(3, PATIENCE).unwrap());
    assert_eq!(site.select("SELECT seq FROM seen ORDER BY 1"), "1 2 3");
}

fn a_second_consumer_stands_by(site: &Site) {
    let (one, other) = (site.journal(), site.journal());
    let (first, _first_batches, _) = start(one.consumer("c"));
    assert!(first.wait_for(append(&one, "a"), PATIENCE).unwrap());
    let (_second, batches, _) = start(other.consumer("c"));
    assert!(first.wait_for(append(&other, "b"), PATIENCE).unwrap());
    first.stop().unwrap();
    append(&one, "c");
    assert_eq!(batches.recv_timeout(PATIENCE).unwrap(), "c");
}

fn a_consumer_ends_when_its_events_are_pruned(site: &Site) {
    let journal = site.journal();
    drop(start(journal.consumer("c")));
    append(&journal, "a b");
    journal.prune(Prune::keep_last(1).force()).unwrap();
    let (consumer, batches, _) = start(journal.consumer("c"));
    assert!(matches!(
        consumer.wait_for(2, PATIENCE),
        Err(Error::Pruned { .. })
    ));
    assert!(matches!(consumer.stop(), Err(Error::Pruned { .. })) && batches.is_empty());
}
