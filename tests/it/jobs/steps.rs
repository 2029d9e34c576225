//! Durable steps, sleeps, events and children.

use rowwatch::crossbeam_channel::unbounded;
use rowwatch::jobs::JobStatus::{Completed, Failed, Sleeping};
use rowwatch::jobs::{Context, JobError, NewJob};
use rowwatch::store::Backoff;

use super::job;
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(
    a_result_that_would_not_read_back_is_not_stored,
    a_replay_meets_a_steps_error_again_and_a_new_attempt_does_not,
    a_parent_of_many_children_does_not_wake_for_each,
    retrying_a_parent_retries_its_failed_children,
    a_step_is_not_run_again,
    a_sleep_frees_the_thread_and_survives_a_restart,
    an_event_is_heard_whenever_it_comes,
    a_timeout_replays_as_a_timeout,
    children_are_spawned_once_and_joined,
    a_parent_wakes_when_its_childs_queue_is_dropped,
);

fn a_step_is_not_run_again(site: &Site) {
    let (desk, (sender, ran)) = (site.desk(), unbounded());
    let handler = move |context: &mut Context, (): ()| {
        let attempt = context.job().attempts();
        let step = |round| {
            context.step("same name", || {
                sender.send(round)?;
                if round > attempt {
                    Err("not yet".into())
                } else {
                    Ok(10 * round + attempt)
                }
            })
        };
        (1..=3).map(step).collect::<Result<Vec<u32>, _>>()
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    let id = desk.add(job("a").backoff(Backoff::none()));
    assert_eq!(
        desk.wait(id, Completed).result().unwrap(),
        Some([11, 22, 33])
    );
    assert_eq!(Vec::from_iter(ran.try_iter()), [1, 2, 2, 3, 3]);
    assert_eq!(site.select("SELECT count(*) FROM rowwatch_steps"), "0");
}

fn a_sleep_frees_the_thread_and_survives_a_restart(site: &Site) {
    let handler = |context: &mut Context, hours: u32| {
        // Even a handler that swallows the suspension is suspended.
        Ok(context.sleep("nap", hours * HOUR).is_ok())
    };
    let desk = site.desk();
    let ids = [2, 0].map(|hours| desk.add(NewJob::new("a", &hours).unwrap().max_attempts(1)));
    let worker = desk.queue.worker().handle("a", handler).start().unwrap();
    desk.wait(ids[1], Completed);
    drop(worker);

    let desk = site.desk();
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    desk.pass(HOUR);
    desk.settle();
    assert_eq!(desk.get(ids[0]).status(), Sleeping);
    desk.pass(HOUR);
    let job = desk.wait(ids[0], Completed);
    assert_eq!((job.result().unwrap(), job.attempts()), (Some(true), 1));
}

fn an_event_is_heard_whenever_it_comes(site: &Site) {
    let (desk, emitter) = (site.desk(), site.desk());
    let handler = |context: &mut Context, name: String| {
        let payload = context.await_event::<u32>(&name, None);
        // Between the look and the falling asleep.
        if name == "racing" {
            context.queue().emit_event(&name, &3)?;
        }
        payload
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    assert!(
        emitter.queue.emit_event("early", &1).unwrap()
            && !emitter.queue.emit_event("early", &9).unwrap()
    );
    let ids =
        ["early", "late", "late", "racing"].map(|name| desk.add(NewJob::new("a", name).unwrap()));
    desk.wait(ids[2], Sleeping);
    emitter.queue.emit_event("late", &2).unwrap();
    assert_eq!(
        ids.map(|id| desk.wait(id, Completed).result::<u32>().unwrap().unwrap()),
        [1, 2, 2, 3]
    );
    assert!(
        emitter.queue.delete_event("early").unwrap()
            && emitter.queue.emit_event("early", &9).unwrap()
    );
}

fn a_timeout_replays_as_a_timeout(site: &Site) {
    let desk = site.desk();
    let handler = |context: &mut Context, (): ()| {
        let first = context.await_event::<u32>("e", Some(HOUR))?;
        context.queue().emit_event("e", &1)?;
        if context.job().attempts() == 1 {
            return Err("replay it".into());
        }
        Ok((first, context.await_event::<u32>("e", Some(HOUR))?))
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    let id = desk.add(job("a").backoff(Backoff::none()));
    desk.wait(id, Sleeping);
    desk.pass(HOUR);
    assert_eq!(
        desk.wait(id, Completed).result().unwrap(),
        Some((None::<u32>, 1))
    );
}

fn children_are_spawned_once_and_joined(site: &Site) {
    let desk = site.desk();
    let parent = |context: &mut Context, (): ()| {
        let spawn =
            |n: u32| context.spawn("part", NewJob::new("child", &n)?.remove_on_completion());
        let children = (0..20).map(spawn).collect::<Result<Vec<u64>, JobError>>()?;
        let (mut sum, mut errors) = (0, Vec::new());
        for child in children {
            match context.join::<u32>(child)? {
                Ok(square) => sum += square,
                Err(error) => errors.push(error.to_string()),
            }
        }
        Ok((sum, errors))
    };
    let child = |_: &mut Context, n: u32| {
        if n == 0 {
            Err(JobError::permanent("zero"))
        } else {
            Ok(n * n)
        }
    };
    let stranger = |context: &mut Context, (): ()| context.join::<()>(1).map(drop);
    let _workers = [site.desk(), site.desk()].map(|it| {
        it.queue
            .worker()
            .handle("parent", parent)
            .handle("child", child)
            .handle("stranger", stranger)
            .start()
            .unwrap()
    });
    let done = desk
        .jobs
        .wait(desk.add(job("parent")), PATIENCE)
        .unwrap()
        .unwrap();
    assert_eq!(
        done.result().unwrap(),
        Some((2470, ["job 2 has no result: zero".to_owned()]))
    );
    assert_eq!(
        Vec::from_iter(desk.all().iter().map(|it| it.parent())),
        [None, Some(1)]
    );
    assert_eq!(site.select("SELECT count(*) FROM rowwatch_signals"), "0");
    assert_eq!(
        desk.wait(desk.add(job("stranger")), Failed).error(),
        Some("no such child job: 1")
    );
}

fn a_parent_wakes_when_its_childs_queue_is_dropped(site: &Site) {
    let desk = site.desk();
    let other = desk.jobs.queue("other").unwrap();
    let theirs = other.clone();
    let parent = move |context: &mut Context, (): ()| {
        let child = context.spawn_on(&theirs, "child", job("a"))?;
        Ok(context.join::<()>(child)??)
    };
    let _worker = desk.queue.worker().handle("a", parent).start().unwrap();
    let id = desk.add(job("a").max_attempts(1));
    desk.wait(id, Sleeping);
    assert_eq!(other.delete().unwrap(), 1);
    assert!(
        desk.wait(id, Failed)
            .error()
            .unwrap()
            .ends_with("its queue was dropped")
    );
}

fn a_result_that_would_not_read_back_is_not_stored(site: &Site) {
    let desk = site.desk();
    let handler = |context: &mut Context, case: u8| match case {
        0 => context.step("s", || Ok(f64::NAN)).map(drop),
        1 => context
            .step("s", || Ok(vec![("a".to_owned(), Some(f32::INFINITY))]))
            .map(drop),
        2 => context.step("s", || Ok(Some(()))).map(drop),
        _ => context.step("s", || Ok((None::<f64>, Some(0.5)))).map(drop),
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    let add = |case: u8| desk.add(NewJob::new("a", &case).unwrap());
    for case in 0..3 {
        let failed = desk.wait(add(case), Failed);
        assert!(
            failed.attempts() == 1 && failed.error().unwrap().contains("would not read back"),
            "{failed:?}"
        );
    }
    desk.wait(add(3), Completed);
    assert_eq!(site.select("SELECT count(*) FROM rowwatch_steps"), "0");
}

fn a_replay_meets_a_steps_error_again_and_a_new_attempt_does_not(site: &Site) {
    let (desk, (sender, ran)) = (site.desk(), unbounded());
    let handler = move |context: &mut Context, (): ()| -> Result<(), JobError> {
        let card = context.step("card", || -> Result<(), _> {
            sender.send("card")?;
            Err("declined".into())
        });
        if card.is_err() {
            context.step("invoice", || Ok(sender.send("invoice")?))?;
        }
        context.sleep("wait", HOUR)?;
        card
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    let id = desk.add(job("a").max_attempts(2).backoff(Backoff::none()));
    desk.wait(id, Sleeping);
    desk.pass(HOUR);
    assert_eq!(desk.wait(id, Failed).error(), Some("declined"));
    assert_eq!(Vec::from_iter(ran.try_iter()), ["card", "invoice", "card"]);
    desk.jobs.retry(id).unwrap();
    desk.wait(id, Failed);
    assert_eq!(Vec::from_iter(ran.try_iter()), ["card", "card"]);
}

fn a_parent_of_many_children_does_not_wake_for_each(site: &Site) {
    let desk = site.desk();
    let handler = move |context: &mut Context, (): ()| {
        let children = (0..200)
            .map(|_| context.spawn("c", job("a")))
            .collect::<Result<Vec<_>, _>>()?;
        children
            .into_iter()
            .map(|it| Ok(context.join::<u32>(it)?.unwrap_or(0)))
            .sum::<Result<u32, JobError>>()
    };
    let parents = || {
        desk.queue
            .worker()
            .handle("parent", handler)
            .start()
            .unwrap()
    };
    let (id, worker) = (desk.add(job("parent")), parents());
    desk.wait(id, Sleeping);
    drop(worker);
    desk.jobs.cancel(id + 1).unwrap();
    assert!(desk.get(id).status() == Sleeping && desk.get(id).resumes_at().is_some());

    let _workers = (
        parents(),
        desk.queue
            .worker()
            .handle("a", |_, (): ()| Ok(1))
            .start()
            .unwrap(),
    );
    assert_eq!(desk.wait(id, Completed).result().unwrap(), Some(199));
}

fn retrying_a_parent_retries_its_failed_children(site: &Site) {
    let (desk, (mend, mended)) = (site.desk(), unbounded::<()>());
    let handler = move |context: &mut Context, depth: u8| -> Result<u8, JobError> {
        if depth == 0 {
            return Ok(mended.try_recv().map(|()| 7)?);
        }
        let child = context.spawn("c", NewJob::new("a", &(depth - 1))?.max_attempts(1))?;
        Ok(context.join(child)??)
    };
    let _worker = desk.queue.worker().handle("a", handler).start().unwrap();
    let id = desk.add(NewJob::new("a", &2).unwrap().max_attempts(1));
    desk.wait(id, Failed);
    mend.send(()).unwrap();
    desk.jobs.retry(id).unwrap();
    assert_eq!(desk.wait(id, Completed).result().unwrap(), Some(7));
}
