//! A worker's threads.
//!
//! A handler's thread commits its own outcome and claims its next job, so that a busy worker wakes
//! nobody. Outcomes that come meanwhile are committed together by the coordinator, which also sees
//! to others' commits, timers and the stop. One more thread renews the leases.

use std::sync::Arc;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, at, bounded, never, select_biased, unbounded};
use parking_lot::Mutex;

use super::Worker;
use super::leases::Leases;
use super::shift::{Channels, Plan, SHORT_PAUSE, Shift};
use crate::error::{Error, Result};
use crate::jobs::context::notify;
use crate::store::{Backoff, Stop, Wake, time};

/// How long past the deadline of a stop a handler can still have its job handed back.
const WIND_DOWN: Duration = Duration::from_secs(10);

pub(super) fn start(plan: Plan) -> Result<Worker> {
    let ((runs, to_run), (end, ends), (news, to_tell)) = (unbounded(), unbounded(), unbounded());
    let ((stop, stops), (nudge, nudges)) = (unbounded(), bounded(1));
    let (handlers, threads) = (Arc::clone(&plan.handlers), plan.threads);
    let (leases, (alive, has_ended)) = (plan.leases.clone(), bounded(0));
    let (renewing, stop_renewing) = Stop::new();
    let renew = {
        let (leases, store, lease) = (leases.clone(), plan.queue.store.apart(), plan.lease);
        move || leases.keep_renewed(&store, lease, &stop_renewing)
    };
    let mut coordinator = Coordinator {
        queue: plan.queue.name().to_owned(),
        longest_backoff: plan.lease / 3,
        wake: plan.queue.store.wake_on_queue(plan.queue.name())?,
        nudges,
        leases: leases.clone(),
        renewing: Some(renewing),
        crew: Vec::new(),
        shift: Arc::new(Mutex::new(Some(Shift::new(
            plan,
            Channels {
                runs,
                ends,
                news,
                stops,
            },
        )))),
    };

    let named = |name: &str| Builder::new().name(format!("rowwatch-{name}"));
    let listeners = Arc::clone(&handlers);
    let tell = move || {
        to_tell.iter().for_each(|job| {
            listeners
                .callback_for(&job)
                .into_iter()
                .for_each(|it| notify(it, &job))
        })
    };
    coordinator.crew.push(named("listener").spawn(tell)?);
    coordinator.crew.push(named("leases").spawn(renew)?);
    for _ in 0..threads {
        let (to_run, end, nudge) = (to_run.clone(), end.clone(), nudge.clone());
        let (handlers, shift) = (Arc::clone(&handlers), Arc::clone(&coordinator.shift));
        coordinator.crew.push(named("handler").spawn(move || {
            for context in to_run {
                let _ = end.send(handlers.run(context));
                // Waiting for the lock would keep this thread from a job that is claimed for it.
                if shift
                    .try_lock()
                    .is_none_or(|mut it| it.as_mut().is_some_and(Shift::hand_in))
                {
                    let _ = nudge.try_send(());
                }
            }
        })?);
    }
    let crew = coordinator.crew.iter().map(|it| it.thread().id()).collect();
    let coordinator = Some(named("worker").spawn(move || {
        let _alive = alive;
        coordinator.run()
    })?);
    Ok(Worker {
        stop,
        nudge,
        coordinator,
        has_ended,
        leases,
        crew,
    })
}

struct Coordinator {
    queue: String,
    longest_backoff: Duration,
    wake: Wake,
    nudges: Receiver<()>,
    leases: Leases,
    /// Dropping it ends the renewals.
    renewing: Option<Sender<()>>,
    /// The listeners' thread comes first.
    crew: Vec<JoinHandle<()>>,
    /// Taking it out ends the crew.
    shift: Arc<Mutex<Option<Shift>>>,
}

impl Coordinator {
    /// Tells whether every job that was running has ended in time, and has had its outcome stored.
    fn run(self) -> Result<bool> {
        self.serve()
            .inspect_err(|error| log::error!("the worker of {:?} has ended: {error}", self.queue))
    }

    fn serve(&self) -> Result<bool> {
        let (mut outages, mut is_late) = (0, false);
        loop {
            self.wake.lower();
            let mut guard = self.shift.lock();
            let shift = guard.as_mut().ok_or(Error::Closed)?;
            let pause = match shift.attend() {
                Ok(pause) => {
                    outages = 0;
                    pause
                }
                Err(error) if error.is_final() => return Err(error),
                Err(error) => {
                    log::warn!("the worker of {:?} will try again: {error}", self.queue);
                    outages += 1;
                    Backoff::for_outages()
                        .pause(outages)
                        .min(self.longest_backoff)
                }
            };
            let (is_done, is_full, stop_by) = (shift.is_done(), shift.is_full(), shift.stop_by());
            drop(guard);
            let give_up_at = stop_by.and_then(|at| at.checked_add(WIND_DOWN));
            if is_done || give_up_at.is_some_and(|at| at <= Instant::now()) {
                return Ok(is_done && !is_late);
            }
            if stop_by.is_some_and(|at| at <= Instant::now()) {
                is_late = true;
                self.leases.dismiss();
            }
            let until = if is_late { give_up_at } else { stop_by }
                .into_iter()
                .fold(time::deadline(pause), Instant::min);
            // A commit that fails wakes us as one that succeeds does, since its outcome is in doubt.
            if outages > 0 {
                self.sleep(until, &never())?;
                continue;
            }
            // With no thread free, the commits are mostly our own, and none needs a quick answer.
            if !is_full || !self.sleep(until.min(time::deadline(SHORT_PAUSE)), &never())? {
                self.sleep(until, &self.wake.raised)?;
            }
        }
    }

    /// Gives `false` at the deadline.
    fn sleep(&self, until: Instant, commits: &Receiver<()>) -> Result<bool> {
        select_biased! {
            recv(self.nudges) -> nudge => nudge.map(|()| true).map_err(|_| Error::Closed),
            recv(commits) -> commit => commit.map(|()| true).map_err(|_| Error::Closed),
            recv(at(until)) -> _ => Ok(false),
        }
    }
}

impl Drop for Coordinator {
    /// Waits for the listeners, and for the handlers' threads unless some are still at work.
    fn drop(&mut self) {
        self.leases.dismiss();
        self.renewing = None;
        let shift = self.shift.lock().take();
        let joined = if shift.is_some_and(|it| it.is_idle()) {
            usize::MAX
        } else {
            1
        };
        self.crew
            .drain(..)
            .take(joined)
            .for_each(|thread| drop(thread.join()));
    }
}
