//! Worker processes that are killed.

use std::collections::BTreeSet;
use std::time::Duration;

use rowwatch::jobs::{Context, JobStatus, NewJob};
use rowwatch::store::Backoff;

use crate::support::PATIENCE;
use crate::support::process::Process;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(killed_workers_lose_no_job_and_share_no_lease);

fn killed_workers_lose_no_job_and_share_no_lease(site: &Site) {
    let desk = site.desk();
    if let Some(is_doomed) = site.role.as_ref().map(|it| it == "doomed") {
        let calls = std::sync::atomic::AtomicU32::new(0);
        let handler = move |context: &mut Context, n: u64| {
            let attempt = context.job().attempts();
            // One write, so that a kill cannot cut it short.
            let line = format!("{}/{attempt}\n", context.job().id());
            eprint!("{line}");
            let doubled = context.step("double", || Ok(2 * n))?;
            // So that each kill is sure to catch a job in hand.
            if is_doomed && calls.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 0 {
                context.wait_for_cancel(PATIENCE);
            }
            Ok(doubled)
        };
        let worker = desk.queue.worker().handle("a", handler).concurrency(3);
        let _worker = worker.lease(Duration::from_millis(400)).start().unwrap();
        if is_doomed {
            // Its input stays open until it is killed.
            std::io::stdin().lines().next();
        }
        return assert!(desk.queue.wait_until_empty(PATIENCE).unwrap());
    }
    let job = |n: u64| {
        NewJob::new("a", &n)
            .unwrap()
            .max_attempts(100)
            .backoff(Backoff::none())
    };
    let mut leases = Vec::new();
    for round in 0..3 {
        let workers = [(); 3].map(|()| site.spawn("doomed"));
        while workers.iter().any(|it| it.err.len() < 3 + 5 * round) {
            let ids = desk
                .queue
                .add_batch(&Vec::from_iter((0..20).map(job)))
                .unwrap();
            desk.jobs
                .wait_until(ids[19], PATIENCE, |it| it.attempts() > 0)
                .unwrap()
                .unwrap();
        }
        for mut worker in workers {
            worker.child.kill().unwrap();
            leases.extend(worker.err.iter());
        }
    }
    leases.extend(
        [site.spawn("last"), site.spawn("last")]
            .into_iter()
            .flat_map(Process::finish),
    );

    let jobs = desk.all();
    assert!(jobs.iter().all(|it| it.status() == JobStatus::Completed));
    assert!(
        jobs.iter()
            .all(|it| it.result().unwrap() == Some(2 * it.payload::<u64>().unwrap()))
    );
    assert!(jobs.iter().any(|it| it.attempts() > 1));
    assert!(
        jobs.iter()
            .all(|it| leases.contains(&format!("{}/{}", it.id(), it.attempts())))
    );
    assert_eq!(BTreeSet::from_iter(&leases).len(), leases.len());
}
