//! `/api/jobs`, `/api/queues` and `/api/schedules`.

use super::{Answer, Call, count, no_route, number, only};
use crate::delivery::server::http::Response;
use crate::error::{Error, Result};
use crate::jobs::{JobQuery, JobStatus, Jobs, ScheduleQuery};

pub(super) fn answer(call: &Call<'_>) -> Answer {
    let jobs = Jobs {
        store: call.streams.journal.store.clone(),
    };
    let job = |id: &str| {
        jobs.get(number("id", id)?)?
            .ok_or_else(|| Error::not_found("job", id))
    };
    let queue = |name: &str| {
        jobs.queues()?
            .into_iter()
            .find(|it| it.name == name)
            .ok_or_else(|| Error::not_found("queue", name))
    };
    match (call.method, call.path) {
        ("GET", ["jobs"]) => {
            call.page(jobs.list(query(call)?.after(call.number("after")?.unwrap_or(0))))
        }
        ("DELETE", ["jobs"]) => {
            call.allow_only(&["queue", "status"])?;
            call.parameter("status")
                .ok_or(Error::invalid("status", "say which jobs to delete"))?;
            count(jobs.purge(query(call)?)?)
        }
        ("POST", ["jobs", "retry"]) => match call
            .allow_only(&["queue"])
            .map(|()| call.parameter("queue"))?
        {
            Some(name) => count(jobs.queue(&name)?.retry_failed()?),
            None => count(jobs.retry_failed()?),
        },
        ("GET", ["jobs", id]) => Response::json(&job(id)?),
        ("DELETE", ["jobs", id]) => match jobs.purge(JobQuery::all().id(job(id)?.id()))? {
            0 => Err(Response::error(409, "the job has not finished")),
            deleted => count(deleted),
        },
        ("POST", ["jobs", id, "retry"]) => {
            jobs.retry(number("id", id)?)?;
            count(1)
        }
        ("POST", ["queues", name, verb @ ("pause" | "resume")]) => {
            let found = jobs.queue(&queue(name)?.name)?;
            if *verb == "pause" {
                found.pause()
            } else {
                found.resume()
            }?;
            Response::json(&queue(name)?)
        }
        ("GET", ["schedules"]) => Response::json(&jobs.schedules(ScheduleQuery::all())?),
        (_, ["jobs", "retry"] | ["jobs", _, "retry"] | ["queues", _, "pause" | "resume"]) => {
            only("POST")
        }
        (_, ["jobs"] | ["jobs", _]) => only("GET, DELETE"),
        (_, ["schedules"]) => only("GET"),
        _ => no_route(),
    }
}

fn query(call: &Call<'_>) -> Result<JobQuery> {
    let query = call
        .parameter("queue")
        .into_iter()
        .fold(JobQuery::all(), JobQuery::queue);
    call.request
        .parameters("status")
        .try_fold(
            query,
            |query, it| Ok(query.status(it.parse::<JobStatus>()?)),
        )
}
