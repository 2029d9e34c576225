//! Delays, backoffs, leases and limits on time.

use std::time::{Duration, SystemTime};

use rowwatch::jobs::JobStatus::{Cancelled, Completed, Failed, Pending, Running};
use rowwatch::store::Backoff;

use super::{job, next};
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(
    a_delayed_job_starts_when_it_is_due,
    retries_back_off_up_to_the_cap,
    a_worker_that_lost_its_lease_cannot_finish,
    a_timeout_costs_an_attempt,
    a_job_that_waits_too_long_is_cancelled_even_without_a_worker,
    a_job_that_runs_too_long_in_all_is_cancelled,
    finished_jobs_are_removed_as_asked,
);

fn a_delayed_job_starts_when_it_is_due(site: &Site) {
    let desk = site.desk();
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    let (late, soon) = (
        desk.add(job("a").delay(2 * HOUR)),
        desk.add(job("a").delay(Duration::from_millis(20))),
    );
    next(&runs).succeed(0);
    let job = desk.wait(soon, Completed);
    assert!(job.started_at().unwrap() >= job.created_at() + Duration::from_millis(20));
    desk.pass(HOUR);
    desk.settle();
    assert!(desk.get(late).resumes_at().is_some());
    desk.pass(HOUR);
    assert_eq!(next(&runs).id, late);
}

fn retries_back_off_up_to_the_cap(site: &Site) {
    let desk = site.desk();
    let id = desk.add(
        job("a")
            .max_attempts(4)
            .backoff(Backoff::exponential(HOUR, 3 * HOUR)),
    );
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    for (pause, total) in [(1, 1), (2, 3), (3, 6)] {
        next(&runs).fail("again");
        let resumes_in = desk
            .wait(id, Pending)
            .resumes_at()
            .unwrap()
            .duration_since(SystemTime::now());
        assert_eq!(
            (resumes_in.unwrap().as_secs_f64() / 3600.0).round(),
            f64::from(total)
        );
        desk.pass(pause * HOUR);
    }
    next(&runs).fail("last");
    let job = desk.wait(id, Failed);
    assert_eq!((job.attempts(), job.error()), (4, Some("last")));
}

#[test]
fn jitter_shortens_a_pause_by_up_to_half() {
    let pauses = std::collections::BTreeSet::from_iter(
        (0..100).map(|_| Backoff::fixed(2 * HOUR).with_jitter().pause(1)),
    );
    assert!(pauses.len() > 50 && pauses.iter().all(|it| (HOUR..=2 * HOUR).contains(it)));
}

fn a_worker_that_lost_its_lease_cannot_finish(site: &Site) {
    let (stalled, rescuer) = (site.desk(), site.desk());
    let id = stalled.add(job("a").backoff(Backoff::none()));
    let [(first, first_runs), (second, second_runs)] = [stalled.manual(), rescuer.manual()];
    let (first, stale) = (first.lease(HOUR).start().unwrap(), next(&first_runs));
    rescuer.pass(2 * HOUR);
    let (_second, fresh) = (second.start().unwrap(), next(&second_runs));
    stale.succeed(1);
    assert!(first.stop(PATIENCE).unwrap());
    let job = rescuer.get(id);
    assert!(
        job.status() == Running
            && job.attempts() == 2
            && job.error().unwrap().contains("lease expired")
    );

    fresh.succeed(2);
    rescuer.wait(id, Completed);
    rescuer.pass(HOUR);
    rescuer.settle();
    assert_eq!(rescuer.get(id).result().unwrap(), Some(2));
}

fn a_timeout_costs_an_attempt(site: &Site) {
    let desk = site.desk();
    let id = desk.add(
        job("a")
            .timeout(HOUR)
            .max_attempts(2)
            .backoff(Backoff::none()),
    );
    let (worker, runs) = desk.manual();
    let _worker = worker.concurrency(2).start().unwrap();
    let _stuck = next(&runs);
    desk.pass(HOUR);
    let late = next(&runs);
    desk.pass(HOUR);
    late.succeed(0);
    assert_eq!(desk.wait(id, Failed).error(), Some("it timed out"));
}

fn a_job_that_waits_too_long_is_cancelled_even_without_a_worker(site: &Site) {
    let desk = site.desk();
    let ids =
        ["k", "l"].map(|key| desk.add(job("a").delay(HOUR).max_wait(2 * HOUR).dedup_key(key)));
    desk.pass(2 * HOUR);
    assert_eq!(desk.get(ids[0]).status(), Pending);
    desk.pass(HOUR);
    assert_eq!(
        desk.wait(ids[0], Cancelled).error(),
        Some("it waited too long to start")
    );
    let successor = desk.add(job("a").dedup_key("k"));
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    assert_eq!(next(&runs).id, successor);
    assert_eq!(desk.jobs.queues().unwrap()[0].cancelled, 2);
}

fn a_job_that_runs_too_long_in_all_is_cancelled(site: &Site) {
    let desk = site.desk();
    let id = desk.add(
        job("a")
            .max_duration(3 * HOUR)
            .backoff(Backoff::fixed(2 * HOUR)),
    );
    desk.pass(5 * HOUR);
    let (worker, runs) = desk.manual();
    let worker = worker.start().unwrap();
    next(&runs).fail("once");
    desk.wait(id, Pending);
    desk.pass(2 * HOUR);
    let second = next(&runs);
    desk.pass(HOUR);
    second.succeed(0);
    worker.stop(PATIENCE).unwrap();
    assert_eq!(
        desk.wait(id, Cancelled).error(),
        Some("it ran too long in all")
    );
}

fn finished_jobs_are_removed_as_asked(site: &Site) {
    let desk = site.desk();
    let failing = job("a").remove_on_completion().max_attempts(1);
    let ids = desk
        .queue
        .add_batch(&[
            job("a").remove_on_completion(),
            job("a").keep_for(HOUR),
            failing,
        ])
        .unwrap();
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    (0..2).for_each(|_| next(&runs).succeed(0));
    next(&runs).fail("kept");
    desk.wait(ids[2], Failed);
    let kept = || Vec::from_iter(desk.all().iter().map(|it| it.id()));
    assert_eq!(kept(), ids[1..]);
    desk.pass(HOUR);
    desk.settle();
    assert_eq!(kept(), ids[2..]);
}
