//! Handlers, listeners, limits and stopping.

use std::time::Duration;

use rowwatch::crossbeam_channel::unbounded;
use rowwatch::jobs::JobStatus::{Cancelled, Completed, Pending, Running};
use rowwatch::jobs::{Context, Job, NewJob};
use rowwatch::store::Backoff;

use super::{job, next};
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(
    listeners_hear_progress_failures_and_completion,
    concurrency_and_the_shared_limit_hold,
    the_rate_limit_slides,
    a_cancelled_handler_is_told_and_ignored,
    a_stop_waits_for_running_jobs_up_to_its_deadline,
    a_lease_is_renewed_while_its_handler_runs,
);

fn listeners_hear_progress_failures_and_completion(site: &Site) {
    let (desk, (sender, heard)) = (site.desk(), unbounded());
    let listener = || {
        let sender = sender.clone();
        move |job: &Job| {
            sender
                .send(format!(
                    "{} {:?} {:?}",
                    job.status(),
                    job.progress::<u8>().unwrap(),
                    job.error()
                ))
                .unwrap();
            panic!("a listener's panic harms nothing");
        }
    };
    let handler = |context: &mut Context, n: u8| {
        assert!(context.job().attempts() > 1, "too early");
        context.set_progress(&n).map(|()| n)
    };
    let worker = desk
        .queue
        .worker()
        .handle("a", handler)
        .on_completed(listener());
    let _worker = worker
        .on_failed(listener())
        .on_progress(listener())
        .start()
        .unwrap();
    let producer = site.desk();
    let id = producer.add(NewJob::new("a", &50).unwrap().backoff(Backoff::fixed(HOUR)));
    assert_eq!(next(&heard), r#"pending None Some("panicked: too early")"#);
    desk.pass(HOUR);
    assert_eq!(
        [next(&heard), next(&heard)],
        [
            r#"running Some(50) Some("panicked: too early")"#,
            "completed Some(50) None"
        ]
    );
    assert_eq!(producer.wait(id, Completed).attempts(), 2);

    producer.add(NewJob::new("a", "text").unwrap().max_attempts(1));
    assert!(next(&heard).starts_with(r#"failed None Some("bad JSON: invalid type"#));
}

fn concurrency_and_the_shared_limit_hold(site: &Site) {
    let (one, other) = (site.desk(), site.desk());
    one.queue.set_max_running(Some(3)).unwrap();
    one.queue.add_batch(&vec![job("a"); 6]).unwrap();
    let running = || one.jobs.queues().unwrap()[0].running;
    let [(first, first_runs), (second, second_runs)] = [one.manual(), other.manual()];
    let _first = first.concurrency(2).start().unwrap();
    let _held = [next(&first_runs), next(&first_runs)];
    assert_eq!(running(), 2);
    let _second = second.concurrency(4).start().unwrap();
    for _ in 0..2 {
        let run = next(&second_runs);
        assert_eq!(running(), 3);
        let id = run.id;
        run.succeed(0);
        one.wait(id, Completed);
    }
    one.queue.set_max_running(None).unwrap();
    let _rest = [next(&second_runs), next(&second_runs)];
    assert_eq!(running(), 4);
}

fn the_rate_limit_slides(site: &Site) {
    let desk = site.desk();
    desk.queue
        .set_rate_limit(Some(rowwatch::jobs::RateLimit::new(3, 10 * HOUR)))
        .unwrap();
    let (sender, done) = unbounded();
    let worker = desk
        .queue
        .worker()
        .concurrency(8)
        .handle("a", |_, (): ()| Ok(()));
    let _worker = worker
        .on_completed(move |job| sender.send(job.id()).unwrap())
        .start()
        .unwrap();
    let expect_starts = |starts: usize, pending: u64| {
        (0..starts).for_each(|_| _ = next(&done));
        assert_eq!(desk.jobs.queues().unwrap()[0].pending, pending);
    };
    desk.add(job("a"));
    expect_starts(1, 0);
    desk.pass(6 * HOUR);
    desk.queue.add_batch(&vec![job("a"); 6]).unwrap();
    expect_starts(2, 4);
    desk.pass(5 * HOUR);
    expect_starts(1, 3);
    desk.pass(6 * HOUR);
    expect_starts(2, 1);
}

fn a_cancelled_handler_is_told_and_ignored(site: &Site) {
    let (desk, (sender, told)) = (site.desk(), unbounded());
    let handler = move |context: &mut Context, (): ()| {
        let is_told = context.wait_for_cancel(PATIENCE);
        Ok(sender.send((
            is_told,
            context.set_progress(&1).is_err(),
            context.step("s", || Ok(())).is_err(),
        ))?)
    };
    let (worker, id) = (
        desk.queue.worker().handle("a", handler).start().unwrap(),
        desk.add(job("a")),
    );
    desk.wait(id, Running);
    assert!(site.desk().jobs.cancel(id).unwrap());
    assert_eq!(next(&told), (true, true, true));
    assert!(worker.stop(PATIENCE).unwrap());
    assert_eq!(desk.get(id).status(), Cancelled);
}

fn a_stop_waits_for_running_jobs_up_to_its_deadline(site: &Site) {
    let desk = site.desk();
    let id = desk.add(job("a").max_attempts(1));
    let (worker, runs) = desk.manual();
    let (worker, run) = (worker.start().unwrap(), next(&runs));
    assert!(!worker.stop(Duration::from_millis(1)).unwrap());
    assert_eq!(desk.get(id).status(), Running);
    run.fail("cut short");
    let back = desk.wait(id, Pending);
    let reason = "it was handed back because its worker was stopped: cut short";
    assert_eq!((back.attempts(), back.error()), (0, Some(reason)));
    desk.jobs.cancel(id).unwrap();

    // A handler that stops its own worker shows what happens after the request, without a race.
    let ids = [desk.add(job("a")), desk.add(job("a"))];
    let ((hand_over, own), (sender, completed)) =
        (unbounded::<rowwatch::jobs::Worker>(), unbounded());
    let worker = desk.queue.worker().handle("a", move |_, (): ()| {
        Ok(own.recv()?.stop(PATIENCE).is_err())
    });
    hand_over
        .send(
            worker
                .on_completed(move |job| sender.send(job.id()).unwrap())
                .start()
                .unwrap(),
        )
        .unwrap();
    assert_eq!(Vec::from_iter(completed), ids[..1]);
    assert_eq!(desk.get(ids[1]).status(), Pending);
}

fn a_lease_is_renewed_while_its_handler_runs(site: &Site) {
    let desk = site.desk();
    let (id, (worker, runs)) = (desk.add(job("a").max_attempts(1)), desk.manual());
    let _worker = worker.lease(Duration::from_millis(100)).start().unwrap();
    let run = next(&runs);
    for _ in 0..2 {
        let lease = site.select("SELECT until_at FROM rowwatch_jobs");
        crate::support::site::eventually(|| {
            site.select("SELECT until_at FROM rowwatch_jobs") > lease
        });
    }
    desk.pass(HOUR);
    run.succeed(0);
    desk.wait(id, Completed);
}

#[test]
fn another_programs_long_write_costs_a_running_job_nothing() {
    let (site, (sender, told), (resume, resumed)) =
        (Site::sqlite(), unbounded(), unbounded::<()>());
    let (desk, rival, blocker) = (site.desk(), site.desk(), site.connection());
    let lease = Duration::from_millis(100);
    let handler = move |context: &mut Context, (): ()| {
        sender.send(false)?;
        resumed.recv()?;
        sender.send(context.wait_for_cancel(5 * lease))?;
        Ok(resumed.recv()?)
    };
    let id = desk.add(job("a").max_attempts(1));
    let _worker = desk
        .queue
        .worker()
        .handle("a", handler)
        .lease(lease)
        .start()
        .unwrap();
    next(&told);
    let _rival = rival.manual().0.start().unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    resume.send(()).unwrap();
    assert!(!next(&told));
    blocker.execute_batch("COMMIT").unwrap();
    rival.settle();
    resume.send(()).unwrap();
    assert_eq!(desk.wait(id, Completed).attempts(), 1);
}
