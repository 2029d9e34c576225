//! Nothing that a handler or another job holds keeps a lease from being renewed.

use std::time::Duration;

use rowwatch::crossbeam_channel::unbounded;
use rowwatch::jobs::JobStatus::{Completed, Pending};
use rowwatch::jobs::{Context, JobError, Jobs};
use rowwatch::store::{Postgres, Store};

use crate::jobs::job;
use crate::support::PATIENCE;
use crate::support::cluster::Cluster;
use crate::support::site::{Site, eventually, next};

const LEASE: Duration = Duration::from_millis(300);

#[test]
fn leases_are_renewed_while_handlers_hold_the_whole_pool_and_a_jobs_row() {
    let site = Site::postgres();
    let store = Store::open(
        &Postgres::builder()
            .max_connections(2)
            .connect(&site.address)
            .unwrap(),
    )
    .unwrap();
    let (desk, (sender, begun), (release, released)) =
        (site.desk(), unbounded(), unbounded::<()>());
    let queue = Jobs::open(&store).unwrap().queue("q").unwrap();
    let ids = desk
        .queue
        .add_batch(&[job("a").max_attempts(1), job("a").max_attempts(1)])
        .unwrap();
    let handler = move |context: &mut Context, (): ()| {
        store.write(|tx| {
            tx.postgres()?
                .batch_execute("SELECT FROM rowwatch_jobs WHERE id = 1 FOR SHARE")?;
            sender.send(())?;
            let _ = released.recv();
            Ok::<_, JobError>(context.is_cancelled())
        })
    };
    let _worker = queue
        .worker()
        .handle("a", handler)
        .concurrency(2)
        .lease(LEASE)
        .start()
        .unwrap();
    (0..2).for_each(|_| next(&begun));
    let _rival = desk.manual().0.start().unwrap();
    let outlasted = "SELECT max(until_at) - min(until_at) > 2000000 FROM rowwatch_jobs";
    eventually(|| site.select(outlasted) == "t");
    drop(release);
    for id in ids {
        assert_eq!(desk.wait(id, Completed).result().unwrap(), Some(false));
    }
}

#[test]
fn a_handler_that_is_cut_off_is_told_and_its_job_handed_back() {
    let cluster = Cluster::new("fsync = off");
    let (site, (sender, told)) = (Site::new(|_| (cluster.url(), None)), unbounded());
    let desk = site.desk();
    let handler = move |context: &mut Context, (): ()| -> Result<(), JobError> {
        sender.send(false)?;
        sender.send(context.wait_for_cancel(PATIENCE))?;
        Err("gave up".into())
    };
    let id = desk.add(job("a").max_attempts(1));
    let worker = desk
        .queue
        .worker()
        .handle("a", handler)
        .lease(LEASE)
        .start()
        .unwrap();
    next(&told);
    worker.stop_claiming();
    cluster.stop_immediately();
    assert!(next(&told));
    cluster.start();
    assert!(
        desk.wait(id, Pending)
            .error()
            .unwrap()
            .contains("could not be renewed")
    );
}
