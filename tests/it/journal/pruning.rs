//! Pruning that spares some types.

use rowwatch::Error;
use rowwatch::journal::{Filter, Journal, Prune, Query, Start};
use rowwatch::store::Dump;

use super::{all, append, types};
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    a_spared_type_keeps_its_whole_history_until_a_pruning_leaves_it_out,
    a_reader_from_the_beginning_gets_the_spared_events,
);

fn history(journal: &Journal, of: &[&str]) -> rowwatch::Result<String> {
    let query = Query::all()
        .after(0)
        .filter(Filter::new().types(of.iter().copied()));
    journal.last_matching(&query)?;
    Ok(types(&journal.query(query).collect::<Result<Vec<_>, _>>()?))
}

fn a_spared_type_keeps_its_whole_history_until_a_pruning_leaves_it_out(site: &Site) {
    let journal = site.journal();
    let is_lost = |of| matches!(history(&journal, of), Err(Error::Pruned { .. }));
    append(&journal, "seat late note seat note");
    assert_eq!(
        journal
            .prune_sparing(Prune::keep_last(1), &["seat"])
            .unwrap(),
        2
    );
    append(&journal, "late");
    assert_eq!(
        journal
            .prune_sparing(Prune::keep_last(0), &["seat", "late"])
            .unwrap(),
        1
    );
    assert_eq!(history(&journal, &["seat"]).unwrap(), "seat seat");
    assert!(is_lost(&["late"]) && is_lost(&["seat", "note"]));
    assert_eq!(types(&all(&journal, Query::all())), "seat seat late");

    let (mut dump, copy) = (Vec::new(), Site::sqlite());
    site.store().dump(Dump::all(), &mut dump).unwrap();
    copy.store().load(&dump[..]).unwrap();
    assert_eq!(history(&copy.journal(), &["seat"]).unwrap(), "seat seat");

    assert_eq!(journal.prune(Prune::keep_last(2)).unwrap(), 1);
    assert!(is_lost(&["seat"]));
}

fn a_reader_from_the_beginning_gets_the_spared_events(site: &Site) {
    let journal = site.journal();
    append(&journal, "note seat note seat note new");
    journal
        .prune_sparing(Prune::keep_last(1), &["seat"])
        .unwrap();
    assert_eq!(
        types(&journal.poller(Start::Beginning).unwrap().poll().unwrap()),
        "seat seat new"
    );

    let mut stream = journal.durable_stream("s", []).unwrap();
    assert_eq!(types(&stream.recv().unwrap()), "seat");
    stream.save().unwrap();
    drop(stream);
    assert!(site.store().status().unwrap().is_healthy());
    assert_eq!(
        types(&journal.durable_stream("s", []).unwrap().recv().unwrap()),
        "seat"
    );

    journal.prune(Prune::keep_last(1).force()).unwrap();
    let outcome = journal.durable_stream("s", []).unwrap().recv();
    assert!(matches!(outcome, Err(Error::Pruned { .. })));
}
