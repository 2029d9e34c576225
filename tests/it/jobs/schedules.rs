//! Cron patterns, intervals, and the jobs that they add.

use std::time::SystemTime;

use rowwatch::jobs::{Job, SCHEDULE_HEADER, Schedule, ScheduleQuery};

use super::{Desk, job};
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(
    a_queue_with_an_overdue_tick_is_not_empty,
    two_queues_can_have_schedules_of_one_name,
    each_tick_adds_one_job_however_many_workers_run,
    an_upsert_keeps_the_next_tick_unless_the_timing_changes,
    catching_up_is_bounded,
    schedules_are_listed_by_job_name_or_metadata,
);

fn hourly() -> Schedule {
    "1h".parse().unwrap()
}

fn next_at(desk: &Desk) -> Option<SystemTime> {
    desk.jobs.schedules(ScheduleQuery::all()).unwrap()[0].next_at
}

fn each_tick_adds_one_job_however_many_workers_run(site: &Site) {
    let desks = [(); 3].map(|()| site.desk());
    desks[0]
        .queue
        .upsert_schedule("s", &hourly().count(4), &job("a").header("mine", "1"))
        .unwrap();
    let _workers = desks.each_ref().map(|it| {
        it.queue
            .worker()
            .lease(100 * HOUR)
            .handle("a", |_, (): ()| Ok(()))
            .start()
            .unwrap()
    });
    for ticks in [1, 2, 3, 4, 4] {
        desks.iter().for_each(|it| it.pass(HOUR));
        crate::support::site::eventually(|| desks[0].all().len() >= ticks);
        desks[0].settle();
        assert_eq!(desks[0].all().len(), ticks);
    }
    let headers = desks[0].all()[0].headers();
    assert_eq!(
        (
            &*headers[SCHEDULE_HEADER],
            &*headers["mine"],
            next_at(&desks[0])
        ),
        ("s", "1", None)
    );
}

fn an_upsert_keeps_the_next_tick_unless_the_timing_changes(site: &Site) {
    site.desk()
        .queue
        .upsert_schedule("s", &hourly(), &job("a"))
        .unwrap();
    let desk = site.desk();
    let first = next_at(&desk).unwrap();
    desk.pass(HOUR);
    desk.queue
        .upsert_schedule("s", &hourly(), &job("b"))
        .unwrap();
    assert_eq!(next_at(&desk), Some(first));
    desk.settle();
    assert_eq!(
        (desk.all()[0].name(), next_at(&desk)),
        ("b", Some(first + HOUR))
    );
    desk.queue
        .upsert_schedule("s", &"1d".parse().unwrap(), &job("b"))
        .unwrap();
    assert!(next_at(&desk).unwrap() >= first + 24 * HOUR);
    let never =
        Schedule::cron("0 0 30 2 *").and_then(|it| desk.queue.upsert_schedule("s", &it, &job("a")));
    assert!(never.is_err());
}

fn catching_up_is_bounded(site: &Site) {
    let desk = site.desk();
    desk.queue
        .upsert_schedule("one", &hourly(), &job("one"))
        .unwrap();
    desk.queue
        .upsert_schedule(
            "three",
            &Schedule::cron("* * * * * *").unwrap().catch_up(3),
            &job("three"),
        )
        .unwrap();
    let first = next_at(&desk).unwrap();
    desk.pass(10_000 * HOUR + HOUR / 2);
    let _worker = desk.manual().0.start().unwrap();
    crate::support::site::eventually(|| !desk.all().is_empty());
    // Later ticks of the pattern may have come by now, and lie in the clock's future.
    let missed = |name| {
        let is_missed = |job: &Job| job.scheduled_for().unwrap() < SystemTime::now() + 2 * HOUR;
        desk.all()
            .iter()
            .filter(|it| it.name() == name && is_missed(it))
            .count()
    };
    assert_eq!(
        (missed("one"), missed("three"), next_at(&desk)),
        (1, 3, Some(first + 10_000 * HOUR))
    );
}

fn schedules_are_listed_by_job_name_or_metadata(site: &Site) {
    let desk = site.desk();
    for (name, job_name, team) in [("x", "a", "red"), ("y", "b", "red"), ("z", "b", "blue")] {
        desk.queue
            .upsert_schedule(name, &hourly().metadata("team", team), &job(job_name))
            .unwrap();
    }
    let names = |query| {
        String::from_iter(
            desk.jobs
                .schedules(query)
                .unwrap()
                .into_iter()
                .map(|it| it.name),
        )
    };
    assert_eq!(
        [
            names(ScheduleQuery::all().job_name("b")),
            names(ScheduleQuery::all().metadata("team", "red"))
        ],
        ["yz", "xy"]
    );
    assert!(desk.jobs.delete_schedule("y").unwrap() && !desk.jobs.delete_schedule("y").unwrap());
    assert_eq!(names(ScheduleQuery::all()), "xz");
}

#[test]
fn patterns_tick_as_cron_does_across_daylight_saving_changes() {
    // Berlin skips 02:00 to 03:00 on 28 March 2027, and repeats it on 31 October.
    for (pattern, from, expected) in [
        (
            "30 2 * * *",
            "03-27T00:00",
            "03-27T01:30:00 03-28T01:00:00 03-29T00:30:00",
        ),
        (
            "30 2 * * *",
            "10-30T00:00",
            "10-30T00:30:00 10-31T00:30:00 11-01T01:30:00",
        ),
        ("30 2 * * *", "10-31T01:10", "11-01T01:30:00"),
        (
            "30 * * * *",
            "10-31T00:00",
            "10-31T00:30:00 10-31T01:30:00 10-31T02:30:00",
        ),
        (
            "0 9 * * MON-FRI",
            "01-01T12:00",
            "01-04T08:00:00 01-05T08:00:00",
        ),
        (
            "*/20 0 12 * * *",
            "01-01T00:00",
            "01-01T11:00:00 01-01T11:00:20",
        ),
        ("0 0 12 1 6 * 2027", "01-01T00:00", "06-01T10:00:00 end"),
        // Odd days that are Mondays, and then the 2nd or any Monday.
        (
            "0 1 */2 * 1",
            "01-01T00:00",
            "01-11T00:00:00 01-25T00:00:00",
        ),
        (
            "0 0 1 2 * MON",
            "01-01T00:00",
            "01-02T00:00:00 01-04T00:00:00",
        ),
        (
            "0 1 13 * */5",
            "01-01T00:00",
            "06-12T23:00:00 08-12T23:00:00",
        ),
    ] {
        let schedule = pattern
            .parse::<Schedule>()
            .unwrap()
            .time_zone("Europe/Berlin")
            .unwrap();
        let mut at =
            SystemTime::try_from(format!("2027-{from}Z").parse::<jiff::Timestamp>().unwrap()).ok();
        let ticks = expected.split(' ').map(|_| {
            at = schedule.next_after(at.unwrap()).unwrap();
            at.map_or("end".into(), |at| {
                jiff::Timestamp::try_from(at).unwrap().to_string()[5..19].to_owned()
            })
        });
        assert_eq!(Vec::from_iter(ticks).join(" "), expected, "{pattern}");
    }
    for bad in [
        "",
        "soon",
        "0s",
        "-5s",
        "61 * * * *",
        "* * * *",
        "* * * * * * * *",
        "*/0 * * * *",
    ] {
        assert!(bad.parse::<Schedule>().is_err(), "{bad}");
    }
    assert!(hourly().time_zone("Mars/Olympus").is_err());
}

fn two_queues_can_have_schedules_of_one_name(site: &Site) {
    let desk = site.desk();
    let other = desk.jobs.queue("other").unwrap();
    for queue in [&desk.queue, &other, &other] {
        queue.upsert_schedule("s", &hourly(), &job("a")).unwrap();
    }
    let queues = || {
        Vec::from_iter(
            desk.jobs
                .schedules(ScheduleQuery::all())
                .unwrap()
                .into_iter()
                .map(|it| it.queue),
        )
    };
    assert_eq!(queues(), ["other", "q"]);
    assert!(
        desk.jobs
            .delete_schedule("s")
            .unwrap_err()
            .to_string()
            .contains("name the queue")
    );
    assert!(other.delete_schedule("s").unwrap());
    assert_eq!(queues(), ["q"]);
    assert!(desk.jobs.delete_schedule("s").unwrap() && queues().is_empty());
}

#[test]
fn a_time_of_day_is_refused_with_its_pattern() {
    for (text, pattern) in [
        ("09:00:00", "0 9 * * *"),
        ("3:30", "30 3 * * *"),
        ("9 PM", "0 21 * * *"),
        ("12:05:10am", "10 5 0 * * *"),
    ] {
        let refusal = text.parse::<Schedule>().unwrap_err().to_string();
        assert!(refusal.contains(&format!("`{pattern}`")), "{refusal}");
    }
    let interval: Schedule = "1h 30m".parse().unwrap();
    assert_eq!(
        interval.next_after(SystemTime::UNIX_EPOCH).unwrap(),
        Some(SystemTime::UNIX_EPOCH + 3 * HOUR / 2)
    );
    assert!(
        interval
            .time_zone("Europe/Berlin")
            .unwrap_err()
            .to_string()
            .contains("`0 9 * * *`")
    );
}

fn a_queue_with_an_overdue_tick_is_not_empty(site: &Site) {
    let (desk, at_once) = (site.desk(), std::time::Duration::ZERO);
    desk.queue
        .upsert_schedule("s", &hourly(), &job("a"))
        .unwrap();
    assert!(desk.queue.wait_until_empty(at_once).unwrap());
    desk.pass(HOUR);
    assert!(!desk.queue.wait_until_empty(at_once).unwrap());
}
