//! Lists, counts and purges among thousands of jobs, whose rows another program has written.

use rowwatch::jobs::{JobQuery, JobStatus};

use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(lists_and_counts_agree_with_the_table);

/// Long stretches of one kind, and rare jobs among them. Every third has only just finished.
const FILL: &str = "INSERT INTO rowwatch_jobs (queue, name, state, priority, created_at, due_at, finished_at, options, payload)
    WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 4500)
    SELECT CASE WHEN n % 700 = 0 THEN 'rare' ELSE 'q' END, 'a',
        CASE WHEN n % 1000 = 0 THEN 'ready' WHEN n > 3000 OR n % 500 = 1 THEN 'failed' ELSE 'completed' END,
        n % 3, 0, 0, CASE WHEN n % 1000 = 0 THEN NULL WHEN n % 3 = 0 THEN 9000000000000000 ELSE 1 END, '{}', '0'
    FROM numbers ORDER BY n";

fn lists_and_counts_agree_with_the_table(site: &Site) {
    let desk = site.desk();
    let check_counts = || {
        let counted = desk.jobs.queues().unwrap().into_iter();
        let counted =
            counted.map(|it| format!("{},{},{},{}", it.name, it.pending, it.completed, it.failed));
        let [ready, completed, failed] = ["ready", "completed", "failed"]
            .map(|it| format!("count(CASE WHEN state = '{it}' THEN 1 END)"));
        let sql = format!(
            "SELECT queue, {ready}, {completed}, {failed} FROM rowwatch_jobs GROUP BY queue ORDER BY queue"
        );
        assert_eq!(Vec::from_iter(counted).join(" "), site.select(&sql));
    };
    site.sql(FILL);
    check_counts();
    let all = JobQuery::all;
    for (query, condition) in [
        (all().after(4000), "id > 4000"),
        (all().queue("rare"), "queue = 'rare'"),
        (all().queue("none"), "1 = 0"),
        (all().status(JobStatus::Pending), "state = 'ready'"),
        (all().status(JobStatus::Failed), "state = 'failed'"),
        (all().status(JobStatus::Cancelled), "1 = 0"),
        (
            all().queue("rare").older_than(HOUR),
            "queue = 'rare' AND finished_at = 1",
        ),
    ] {
        let ids = desk.jobs.list(query).map(|it| it.unwrap().id().to_string());
        let sql = format!("SELECT id FROM rowwatch_jobs WHERE {condition} ORDER BY id");
        assert_eq!(
            Vec::from_iter(ids).join(" "),
            site.select(&sql),
            "{condition}"
        );
    }

    assert_eq!(
        desk.jobs
            .purge(all().queue("rare").older_than(HOUR))
            .unwrap(),
        4
    );
    assert_eq!(desk.jobs.queue("rare").unwrap().retry_failed().unwrap(), 1);
    check_counts();
    site.sql("UPDATE rowwatch_jobs SET queue = 'moved' WHERE id < 300; DELETE FROM rowwatch_jobs WHERE id > 500");
    check_counts();
    assert_eq!(desk.queue.delete().unwrap(), 201);
    check_counts();
    site.sql(if site.is_sqlite() {
        "DELETE FROM rowwatch_jobs"
    } else {
        "TRUNCATE rowwatch_jobs"
    });
    check_counts();
}
