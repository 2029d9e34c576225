//! Adding jobs, and managing them and their queues.

use std::time::Duration;

use rowwatch::Error;
use rowwatch::jobs::JobStatus::{Cancelled, Completed, Failed, Pending};
use rowwatch::jobs::{JobError, JobQuery, NewJob, ScheduleQuery};

use super::{job, next};
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, execute, on_each_backend};

on_each_backend!(
    a_job_commits_with_its_transaction_or_not_at_all,
    bad_jobs_are_refused_whole,
    jobs_start_by_priority_and_then_by_age,
    many_names_start_by_priority_too,
    a_dedup_key_holds_while_its_job_is_unfinished,
    failed_and_cancelled_jobs_can_be_retried,
    a_paused_queue_starts_nothing,
    dropping_a_queue_leaves_the_others,
    jobs_are_listed_by_queue_and_status,
);

fn a_job_commits_with_its_transaction_or_not_at_all(site: &Site) {
    site.sql("CREATE TABLE users (id INT)");
    let desk = site.desk();
    for outcome in [Err(Error::Closed), Ok(())] {
        let _ = desk.store.write(|tx| {
            execute(tx, "INSERT INTO users VALUES (1)")?;
            desk.queue
                .add_batch_in(tx, &[NewJob::new("a", &u128::MAX)?.header("trace", "\0é")])?;
            outcome
        });
    }
    let [job] = &site.desk().all()[..] else {
        panic!()
    };
    assert_eq!(
        (
            job.payload::<u128>().unwrap(),
            &*job.headers()["trace"],
            job.status()
        ),
        (u128::MAX, "\0é", Pending)
    );
    assert_eq!(site.select("SELECT count(*) FROM users"), "1");
    assert_eq!(desk.jobs.wait(job.id(), Duration::ZERO).unwrap(), None);
    assert!(matches!(
        desk.jobs.wait(99, PATIENCE),
        Err(Error::NotFound { .. })
    ));
}

fn bad_jobs_are_refused_whole(site: &Site) {
    let desk = site.desk();
    for bad in [
        job("a").max_attempts(0),
        job("a").dedup_key("\0"),
        job("a").header("Rowwatch-Schedule", "x"),
    ] {
        assert!(matches!(
            desk.queue.add_batch(&[job("a"), bad]),
            Err(Error::InvalidArgument { .. })
        ));
    }
    assert!(
        desk.all().is_empty()
            && desk.jobs.queue("").is_err()
            && desk.queue.worker().start().is_err()
    );
    let forever = Duration::MAX;
    let id = desk.add(
        job("a")
            .delay(forever)
            .timeout(forever)
            .max_wait(forever)
            .keep_for(forever),
    );
    assert_eq!(desk.get(id).status(), Pending);
}

fn jobs_start_by_priority_and_then_by_age(site: &Site) {
    let desk = site.desk();
    let jobs = [
        ("a", 0),
        ("b", 5),
        ("unknown", 9),
        ("a", -1),
        ("b", 0),
        ("a", 5),
        ("z", 0),
    ];
    desk.queue
        .add_batch(&jobs.map(|(name, priority)| job(name).priority(priority)))
        .unwrap();
    let (sender, order) = rowwatch::crossbeam_channel::unbounded();
    let worker = ["a", "b", "c", "z"]
        .iter()
        .fold(desk.queue.worker(), |worker, &name| {
            worker.handle(name, |_, (): ()| Ok(()))
        });
    let _worker = worker
        .on_completed(move |job| sender.send(job.id()).unwrap())
        .start()
        .unwrap();
    assert_eq!([(); 6].map(|()| next(&order)), [2, 6, 1, 5, 7, 4]);
    assert_eq!((desk.get(3).status(), desk.get(3).attempts()), (Pending, 0));

    let _others = desk
        .queue
        .worker()
        .handle_others(|it| Ok(it.job().name().to_owned()))
        .start()
        .unwrap();
    assert_eq!(
        desk.wait(3, Completed).result::<String>().unwrap().unwrap(),
        "unknown"
    );
}

fn many_names_start_by_priority_too(site: &Site) {
    let (desk, (sender, order)) = (site.desk(), rowwatch::crossbeam_channel::unbounded());
    desk.queue
        .add_batch(&Vec::from_iter(
            (0..40).map(|it| job(&it.to_string()).priority(it)),
        ))
        .unwrap();
    let _worker = desk
        .queue
        .worker()
        .handle_others(move |it| Ok(sender.send(it.job().priority())?))
        .start()
        .unwrap();
    assert!((0..40).rev().all(|priority| next(&order) == priority));
}

fn a_dedup_key_holds_while_its_job_is_unfinished(site: &Site) {
    let (desk, keyed) = (site.desk(), || job("a").dedup_key("k"));
    let ids = desk.queue.add_batch(&[keyed(), keyed()]).unwrap();
    assert_eq!(ids[0], ids[1]);
    assert_ne!(
        desk.jobs.queue("other").unwrap().add(keyed()).unwrap(),
        ids[0]
    );

    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    let run = next(&runs);
    assert_eq!(desk.add(keyed()), run.id);
    run.fail("once");
    assert_eq!(desk.add(keyed()), ids[0]);
    desk.jobs.cancel(ids[0]).unwrap();
    let second = desk.add(keyed());
    assert!(
        desk.jobs
            .retry(ids[0])
            .unwrap_err()
            .to_string()
            .contains("dedup key")
    );
    assert_eq!(next(&runs).id, second);
}

fn failed_and_cancelled_jobs_can_be_retried(site: &Site) {
    let desk = site.desk();
    let (failed, cancelled) = (desk.add(job("a")), desk.add(job("a").delay(HOUR)));
    assert!(desk.jobs.cancel(cancelled).unwrap() && !desk.jobs.cancel(cancelled).unwrap());
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    next(&runs).fail(JobError::permanent("no\0 use"));
    let error = desk.wait(failed, Failed).result::<u32>().unwrap_err();
    assert_eq!(error.to_string(), "job 1 has no result: no\u{fffd} use");

    assert_eq!(
        (
            desk.queue.retry_failed().unwrap(),
            desk.get(cancelled).status()
        ),
        (1, Cancelled)
    );
    desk.jobs.retry(cancelled).unwrap();
    for id in [failed, cancelled] {
        next(&runs).succeed(7);
        let job = desk.wait(id, Completed);
        assert_eq!(
            (job.result().unwrap(), job.attempts(), job.error()),
            (Some(7), 1, None)
        );
        assert!(
            desk.jobs
                .retry(id)
                .unwrap_err()
                .to_string()
                .contains("is completed")
        );
    }
}

fn a_paused_queue_starts_nothing(site: &Site) {
    let (desk, operator) = (site.desk(), site.desk());
    let (worker, runs) = desk.manual();
    let _worker = worker.start().unwrap();
    let ids = [desk.add(job("a")), desk.add(job("a"))];
    let run = next(&runs);
    operator.queue.pause().unwrap();
    // The commit that completes one job would have claimed the next.
    run.succeed(0);
    desk.wait(ids[0], Completed);
    let listed = desk.jobs.queues().unwrap().remove(0);
    assert_eq!(
        (listed.is_paused, listed.pending, listed.completed),
        (true, 1, 1)
    );
    assert!(!operator.queue.wait_until_empty(Duration::ZERO).unwrap());
    operator.queue.resume().unwrap();
    next(&runs).succeed(0);
    assert!(operator.queue.wait_until_empty(PATIENCE).unwrap());
}

fn dropping_a_queue_leaves_the_others(site: &Site) {
    let desk = site.desk();
    for queue in [desk.jobs.queue("other").unwrap(), desk.queue.clone()] {
        queue.add(job("a")).unwrap();
        queue
            .upsert_schedule(queue.name(), &"1h".parse().unwrap(), &job("a"))
            .unwrap();
    }
    desk.queue.pause().unwrap();
    assert_eq!(desk.queue.delete().unwrap(), 1);
    assert_eq!(
        Vec::from_iter(desk.jobs.queues().unwrap().into_iter().map(|it| it.name)),
        ["other"]
    );
    assert_eq!(desk.jobs.schedules(ScheduleQuery::all()).unwrap().len(), 1);
    assert_eq!(desk.add(job("a")), 3);
}

fn jobs_are_listed_by_queue_and_status(site: &Site) {
    let desk = site.desk();
    desk.queue.add_batch(&vec![job("a"); 450]).unwrap();
    desk.jobs.queue("other").unwrap().add(job("a")).unwrap();
    desk.jobs.cancel(420).unwrap();
    let ids = |query| Vec::from_iter(desk.jobs.list(query).map(|it| it.unwrap().id()));
    assert_eq!(
        ids(JobQuery::all().queue("q").after(10)),
        Vec::from_iter(11..=450)
    );
    assert_eq!(ids(JobQuery::all().status(Failed).status(Cancelled)), [420]);
}
