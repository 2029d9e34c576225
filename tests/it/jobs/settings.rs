//! A queue's defaults and outcome events, purging, and how long jobs wait.

use rowwatch::jobs::JobStatus::{Completed, Failed, Pending};
use rowwatch::jobs::{JobQuery, JobStatus};
use rowwatch::store::Backoff;

use super::{job, next};
use crate::support::site::{HOUR, Site, eventually, on_each_backend};

on_each_backend!(
    a_queues_defaults_hold_unless_a_job_has_its_own,
    #[cfg(feature = "journal")]
    outcomes_become_events_only_on_request,
    purging_deletes_only_finished_jobs_that_match,
    the_oldest_wait_counts_from_when_a_job_became_ready,
);

fn a_queues_defaults_hold_unless_a_job_has_its_own(site: &Site) {
    let desk = site.desk();
    let (plain, own) = (
        desk.add(job("a")),
        desk.add(job("a").max_attempts(1).keep_for(100 * HOUR)),
    );
    let other = site.desk().queue;
    other.set_default_attempts(Some(2)).unwrap();
    other
        .set_default_backoff(Some(Backoff::fixed(5 * HOUR)))
        .unwrap();
    other.set_default_timeout(Some(HOUR)).unwrap();
    other.set_default_keep_for(Some(10 * HOUR)).unwrap();
    assert_eq!([plain, own].map(|it| desk.get(it).max_attempts()), [2, 1]);

    let (worker, runs) = desk.manual();
    let _worker = worker.concurrency(3).lease(100 * HOUR).start().unwrap();
    let _running = [next(&runs), next(&runs)];
    desk.pass(HOUR);
    assert_eq!(desk.wait(own, Failed).error(), Some("it timed out"));
    let paused = desk.wait(plain, Pending);
    assert!(paused.resumes_at().unwrap() > paused.created_at() + 6 * HOUR);
    desk.pass(5 * HOUR);
    next(&runs).fail("again");
    desk.wait(plain, Failed);
    desk.pass(10 * HOUR);
    eventually(|| desk.jobs.get(plain).unwrap().is_none());
    assert_eq!(desk.all().len(), 1);

    other.set_default_attempts(None).unwrap();
    assert_eq!(desk.get(desk.add(job("b"))).max_attempts(), 3);
    assert_eq!(desk.jobs.queues().unwrap()[0].settings.timeout, Some(HOUR));
}

#[cfg(feature = "journal")]
fn outcomes_become_events_only_on_request(site: &Site) {
    use rowwatch::journal::Query;
    use serde_json::Value;

    use crate::journal::{all, types};

    let (desk, journal) = (site.desk(), site.journal());
    desk.jobs.cancel(desk.add(job("quiet"))).unwrap();
    desk.queue.set_outcome_events(true).unwrap();
    let mut poller = journal.poller(Default::default()).unwrap();
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();

    let done = desk.add(job("a").remove_on_completion());
    next(&runs).succeed(7);
    let event = poller.wait().unwrap().remove(0);
    assert_eq!(
        (event.key(), &event.payload::<Value>().unwrap()["result"]),
        (Some(&*done.to_string()), &7.into())
    );
    let failing = desk.add(
        job("a")
            .max_attempts(2)
            .backoff(Backoff::none())
            .keep_for(HOUR),
    );
    (0..2).for_each(|_| next(&runs).fail("no"));
    desk.wait(failing, Failed);
    desk.jobs.cancel(desk.add(job("b"))).unwrap();
    desk.pass(HOUR);
    eventually(|| desk.jobs.get(failing).unwrap().is_none());
    assert_eq!(
        types(&all(&journal, Query::all())),
        "job.completed job.failed job.cancelled"
    );
}

fn purging_deletes_only_finished_jobs_that_match(site: &Site) {
    let desk = site.desk();
    let handler = |context: &mut rowwatch::jobs::Context, (): ()| {
        context.step("s", || Ok(1)).and(Err::<(), _>("no".into()))
    };
    let _worker = desk
        .queue
        .worker()
        .handle("bad", handler)
        .handle("good", |_, (): ()| Ok(()))
        .start()
        .unwrap();
    let pending = desk.add(job("other"));
    let mut finished = Vec::new();
    for _ in 0..2 {
        finished.push(desk.wait(desk.add(job("bad").max_attempts(1)), Failed).id());
        finished.push(desk.wait(desk.add(job("good")), Completed).id());
        desk.pass(HOUR);
    }
    let purge = |query| desk.jobs.purge(query).unwrap();
    assert_eq!(
        purge(JobQuery::all().queue("elsewhere")) + purge(JobQuery::all().id(pending)),
        0
    );
    assert_eq!(
        purge(
            JobQuery::all()
                .status(JobStatus::Failed)
                .older_than(2 * HOUR)
        ),
        1
    );
    assert_eq!(purge(JobQuery::all().id(finished[1])), 1);
    assert_eq!(
        Vec::from_iter(desk.all().iter().map(|it| it.id())),
        [pending, finished[2], finished[3]]
    );
    assert_eq!((purge(JobQuery::all()), desk.all().len()), (2, 1));
    assert_eq!(site.select("SELECT count(*) FROM rowwatch_steps"), "0");
}

fn the_oldest_wait_counts_from_when_a_job_became_ready(site: &Site) {
    let desk = site.desk();
    let hours = || {
        desk.jobs.queues().unwrap()[0]
            .oldest_wait
            .map(|it| (it.as_secs_f64() / 3600.0).round())
    };
    let id = desk.add(job("a").delay(HOUR).backoff(Backoff::fixed(HOUR)));
    assert_eq!(hours(), None);
    desk.pass(3 * HOUR);
    assert_eq!(hours(), Some(2.0));

    let (worker, runs) = desk.manual();
    let worker = worker.start().unwrap();
    next(&runs).fail("no");
    desk.wait(id, Pending);
    drop(worker);
    desk.pass(4 * HOUR);
    desk.settle();
    assert_eq!(hours(), Some(3.0));
    let is_healthy = |limit| desk.store.status().unwrap().limit_wait(limit).is_healthy();
    assert!(is_healthy(4 * HOUR) && !is_healthy(2 * HOUR));
    desk.queue.pause().unwrap();
    assert!(is_healthy(2 * HOUR));
}
