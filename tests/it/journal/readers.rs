//! Pollers, streams, cursors and pruning.

use std::thread;
use std::time::Duration;

use rowwatch::Error;
use rowwatch::journal::{Event, Filter, Journal, Prune, Query, Start};

use super::{all, append, event, types};
use crate::support::PATIENCE;
use crate::support::awaiting::{await_after, is_pending};
use crate::support::site::{HOUR, Site, eventually, on_each_backend};

on_each_backend!(
    a_poller_starts_where_it_is_told,
    a_stream_replays_and_goes_live_without_gap_or_repeat,
    a_stream_keeps_the_boundaries_of_batches,
    a_durable_stream_resumes_after_what_was_handled,
    a_stream_can_be_awaited_and_a_dropped_future_loses_nothing,
    a_name_has_one_filter_and_one_reader,
    cursors_can_be_reset_and_deleted_under_a_reader,
    pruning_spares_unread_events_unless_forced,
    pruning_by_age_never_frees_a_number,
);

fn a_poller_starts_where_it_is_told(site: &Site) {
    let journal = site.journal();
    append(&journal, "a b c");
    let mut pollers = [Start::Beginning, Start::After(2), Start::Head]
        .map(|it| journal.poller(it).unwrap().limit(2));
    let polled = pollers
        .each_mut()
        .map(|it| (types(&it.poll().unwrap()), it.last_sequence()));
    assert_eq!(
        polled,
        [("a b".into(), 2), ("c".into(), 3), (String::new(), 3)]
    );

    let [_, _, waiter] = pollers;
    let mut waiter = waiter.filter(Filter::new().types(["e"]));
    assert!(
        waiter
            .wait_timeout(Duration::from_millis(1))
            .unwrap()
            .is_empty()
    );
    let waiter = thread::spawn(move || types(&waiter.wait().unwrap()));
    append(&site.journal(), "d e");
    assert_eq!(waiter.join().unwrap(), "e");
}

#[test]
fn a_reader_is_woken_by_the_dispatcher_and_ends_with_it() {
    let db = rowwatch::Database::open_in_memory().unwrap();
    let journal = Journal::open(&db).unwrap();
    let mut stream = journal.stream([]).unwrap();
    let reader = thread::spawn(move || (stream.recv().map(|it| types(&it)), stream.recv()));
    eventually(|| !db.watcher().observed_tables().unwrap().is_empty());
    append(&journal, "a");
    db.watcher().shutdown();
    assert!(matches!(reader.join().unwrap(), (Ok(first), Err(Error::Closed)) if first == "a"));
}

fn a_stream_replays_and_goes_live_without_gap_or_repeat(site: &Site) {
    let (journal, writer) = (site.journal(), site.journal());
    (0..100).for_each(|_| _ = append(&journal, "a"));
    let writer = thread::spawn(move || (0..200).for_each(|_| _ = append(&writer, "a")));
    let mut stream = journal.durable_stream("s", []).unwrap();
    for seq in 1..=300 {
        assert_eq!(
            stream.recv_timeout(PATIENCE).unwrap().unwrap()[0].batch(),
            seq..=seq
        );
    }
    writer.join().unwrap();
    assert_eq!(stream.try_recv().unwrap(), None);
}

fn a_stream_keeps_the_boundaries_of_batches(site: &Site) {
    let journal = site.journal();
    append(&journal, "a");
    let mut stream = journal.stream([Filter::new().types(["a"])]).unwrap();
    for batch in [
        vec![event("a"), event("b"), event("a"), event("b")],
        vec![event("b")],
        vec![event("a"); 2100],
        vec![event("a")],
    ] {
        journal.append_batch(&batch).unwrap();
    }
    let lengths = std::iter::from_fn(|| stream.try_recv().unwrap()).map(|it| it.len());
    assert_eq!(Vec::from_iter(lengths), [2, 2100, 1]);
}

fn a_durable_stream_resumes_after_what_was_handled(site: &Site) {
    append(&site.journal(), "a b c");
    let take = |count: usize, saves: bool| {
        let mut stream = site.journal().durable_stream("s", []).unwrap();
        let taken: Vec<Event> = (0..count).flat_map(|_| stream.recv().unwrap()).collect();
        if saves {
            stream.save().unwrap();
        }
        types(&taken)
    };
    assert_eq!(
        [take(2, false), take(1, true), take(1, false)],
        ["a b", "b", "c"]
    );
}

fn a_stream_can_be_awaited_and_a_dropped_future_loses_nothing(site: &Site) {
    let journal = site.journal();
    let open = || journal.durable_stream("s", []).unwrap();
    let mut stream = open();
    let first = await_after(stream.recv_async(), || assert!(append(&journal, "a") > 0));
    assert_eq!(types(&first.unwrap()), "a");
    assert!(is_pending(stream.recv_async()));
    append(&journal, "b");
    assert_eq!(types(&stream.recv().unwrap()), "b");
    drop(stream);
    assert_eq!(
        types(&await_after(open().recv_async(), || ()).unwrap()),
        "b"
    );
}

fn a_name_has_one_filter_and_one_reader(site: &Site) {
    let filters = |first: &str, second: &str| [first, second].map(|it| Filter::new().types([it]));
    let open = |filters| site.journal().durable_stream("s", filters);
    if site.role.is_some() {
        let _held = open(filters("a", "b")).unwrap();
        eprintln!("holding");
        loop {
            thread::park();
        }
    }
    let holder = site.spawn("holder");
    assert_eq!(holder.error_line(), "holding");
    assert!(matches!(
        open(filters("b", "a")),
        Err(Error::NameInUse { .. })
    ));
    assert!(matches!(
        open(filters("a", "c")),
        Err(Error::FilterChanged { .. })
    ));
    drop(holder);
    eventually(|| open(filters("b", "a")).is_ok());
}

fn cursors_can_be_reset_and_deleted_under_a_reader(site: &Site) {
    let (journal, operator) = (site.journal(), site.journal());
    append(&journal, "a b");
    let mut stream = journal.durable_stream("s", []).unwrap();
    assert_eq!(
        types(&[stream.recv().unwrap(), stream.recv().unwrap()].concat()),
        "a b"
    );
    let listed = operator.cursors().unwrap().remove(0);
    assert_eq!((&*listed.name, listed.position, listed.lag), ("s", 1, 1));

    operator.reset_cursor("s", Start::Beginning).unwrap();
    assert_eq!(types(&stream.recv().unwrap()), "a");
    assert!(matches!(
        operator.reset_cursor("s", Start::After(3)),
        Err(Error::InvalidArgument { .. })
    ));
    assert!(matches!(
        operator.reset_cursor("t", Start::Head),
        Err(Error::NotFound { .. })
    ));
    assert!(operator.delete_cursor("s").unwrap() && !operator.delete_cursor("s").unwrap());
    assert!(matches!(stream.recv(), Err(Error::NotFound { .. })));
}

fn pruning_spares_unread_events_unless_forced(site: &Site) {
    let journal = site.journal();
    append(&journal, "a b c d e");
    let mut poller = journal.poller(Start::Beginning).unwrap();
    drop(journal.durable_stream("s", []).unwrap());
    journal.reset_cursor("s", Start::After(2)).unwrap();
    assert_eq!(journal.prune(Prune::keep_last(1)).unwrap(), 2);
    assert!(matches!(
        poller.poll(),
        Err(Error::Pruned {
            position: 0,
            pruned: 2,
            ..
        })
    ));
    assert_eq!(journal.prune(Prune::keep_last(1).force()).unwrap(), 2);

    assert_eq!(types(&all(&journal, Query::all())), "e");
    for query in [Query::all().after(3), Query::all().after(3).newest_first()] {
        assert!(matches!(
            journal.query(query).last(),
            Some(Err(Error::Pruned { .. }))
        ));
    }
    assert!(journal.cursors().unwrap()[0].is_pruned);
    let mut stream = journal.durable_stream("s", []).unwrap();
    assert!(matches!(
        stream.recv(),
        Err(Error::Pruned {
            position: 2,
            pruned: 4,
            ..
        })
    ));
    let consumer = journal
        .consumer("c")
        .start_at(Start::After(1))
        .start(|_| Ok(()));
    assert!(matches!(consumer, Err(Error::Pruned { .. })));
    journal.reset_cursor("s", Start::Beginning).unwrap();
    assert_eq!(types(&stream.recv().unwrap()), "e");
}

fn pruning_by_age_never_frees_a_number(site: &Site) {
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    journal.append_batch(&vec![event("old"); 10_001]).unwrap();
    store.advance_clock(2 * HOUR).unwrap();
    append(&journal, "new");
    assert_eq!(journal.prune(Prune::older_than(HOUR)).unwrap(), 10_001);
    assert_eq!(journal.prune(Prune::keep_last(0)).unwrap(), 1);
    assert_eq!(append(&site.journal(), "next"), 10_003);
}
